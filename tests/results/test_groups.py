import numpy as np
import pytest
from experiments import TIMES, true_curves

import vmlmm


def of_genes(result, genes):
    """The rows of these genes' clusters."""
    clusters = result.group_summary.query("level == 'cluster'").set_index("group")
    return clusters.loc[result.clusters.loc[genes, "cluster"]]


def test_stability_is_that_of_the_bootstrap_and_new_patterns_have_none(experiment):
    table = experiment.table + np.random.default_rng(0).normal(0, 1.2, experiment.table.shape)
    options = {"n_components": 3, "patterns": 2, "covariance": "fixed", "nested_patterns": True}
    result = vmlmm.cluster(table, samples=experiment.sheet, stability=2, **options)
    expected = vmlmm.bootstrap(result.model, n_resamples=2, patterns=2, random_state=0)
    jaccard = result.group_summary["jaccard"].tolist()
    assert jaccard == [*expected.clusters["jaccard"], *expected.patterns["jaccard"]]
    assert min(jaccard) < 1
    np.testing.assert_array_equal(result.with_patterns(1).group_summary["jaccard"], [*jaccard[:3], np.nan])
    core = result.clusters.eval("probability >= 0.9 and weight >= 0.5") & (expected.stayed == 1)
    assert result.clusters["core"].tolist() == core.tolist()
    assert 0 < result.group_summary["core"][:3].sum() == core.sum() < 90
    with pytest.raises(vmlmm.InputError, match="stability"):
        vmlmm.cluster(table, stability=-1)


def test_changes_are_measured_and_one_odd_sample_makes_none(experiment):
    table, sheet, _ = experiment
    rise, mutant = true_curves(sheet["time"])[0], (sheet["condition"] == "mut").to_numpy()
    shapes = np.array([0 * rise, rise, 1.0 * mutant, 3.0 * (sheet["sample"] == "S3")])
    table.iloc[:] = shapes[np.arange(90) % 4] + np.random.default_rng(0).normal(0, 0.15, table.shape)
    rows = of_genes(
        vmlmm.cluster(table, samples=sheet, sample_checks=False, n_components=4), ["g0", "g1", "g2", "g3"]
    )
    assert rows["changes"].tolist() == ["no", "yes", "no", "unclear"]
    assert rows["differs"].tolist() == ["no", "no", "yes", "unclear"]
    np.testing.assert_allclose(rows["time_change"][:3], [0, 2, 0], atol=0.15)
    np.testing.assert_allclose(rows["condition_difference"][:3], [0, 0, 1], atol=0.15)


def test_a_cohorts_change_is_that_of_the_times_at_which_it_was_followed(visits):
    visits = visits[(visits["kind"] != 0) | (visits["age"] < TIMES[-1] / 2)]
    result = vmlmm.cluster(visits, unit="subject", time="age", value="score", n_components=3)
    rows = of_genes(result, ["s0", "s1"])
    np.testing.assert_allclose(rows["time_change"], [0.95, 1.9], atol=0.15)
    assert rows["differs"].tolist() == ["", ""]


def test_refits_side_by_side_give_what_one_after_another_does():
    table = vmlmm.simulate.paper_study(n_units=200, random_state=0).Y
    one, two = (vmlmm.cluster(table, stability=3, n_threads=n, random_state=0) for n in (1, 2))
    assert one.group_summary["jaccard"].nunique() > 3
    assert one.group_summary.equals(two.group_summary)
    assert one.clusters.equals(two.clusters)
