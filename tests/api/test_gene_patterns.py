"""Patterns as a model of their own, from the table to the result."""

import count_study
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from patterns import patterns_of, share_right
from scipy import stats
from sklearn.metrics import adjusted_rand_score as ari

import vmlmm
from vmlmm import DataWarning

pytestmark = pytest.mark.filterwarnings("error::vmlmm.DataWarning")
U = np.linspace(0, 1, 6)
SHAPES = np.array([U, -U, np.sin(np.pi * U), -np.sin(np.pi * U)])


def table_of(curves, noise=0.25, replicates=3, seed=0):
    rng, names = (
        np.random.default_rng(seed),
        [f"t{t}_r{r + 1}" for t in range(curves.shape[1]) for r in range(replicates)],
    )
    values = curves.repeat(replicates, axis=1) + rng.normal(8, 1, (len(curves), 1))
    return pd.DataFrame(values + rng.normal(0, noise, values.shape), columns=names).rename(index="g{}".format)


@pytest.fixture(scope="module")
def study():
    """Four shapes of 150, 120, 90 and 60 genes at amplitudes of their own, and 200 flat genes."""
    truth = np.repeat(range(5), [150, 120, 90, 60, 200])
    amplitudes = np.random.default_rng(0).uniform(1.5, 5, (len(truth), 1))
    table = table_of(amplitudes * np.r_[SHAPES, [0 * U]][truth])
    return table, truth, vmlmm.cluster(table, scale="zscore", stability=2)


def test_distinct_shapes_are_counted_and_numbered_by_size_with_the_flat_pattern_last(study):
    _, truth, result = study
    assert (result.n_patterns, result.summary["flat_pattern"]) == (5, 4)
    assert (result.clusters["pattern"] == truth).mean() > 0.98
    groups = result.group_summary.query("level == 'pattern'")
    assert groups["changes"].tolist() == ["yes"] * 4 + ["no"]
    assert groups["jaccard"].min() > 0.9
    commonest = result.clusters.groupby("cluster")["pattern"].agg(lambda members: members.mode()[0])
    assert result.summary["cluster_patterns"] == commonest.tolist()
    assert list(result.clusters.columns[-2:]) == ["amplitude", "change_fdr"]


def test_a_patterns_curve_is_the_mean_of_its_members(study):
    result = study[2]
    cells = result.observations.join(result.clusters["pattern"], on="id")
    means = cells.groupby(["pattern", "time"])["value"].mean()
    np.testing.assert_allclose(result.pattern_curves["mean"], means, atol=1e-12)
    between = result.curves_at([0.5], patterns=True)["mean"]
    np.testing.assert_allclose(between, means.unstack()[[0, 1]].mean(axis=1))


@pytest.mark.parametrize("name", ["no flat genes", "two replicates", "no replicates", "loose shapes"])
def test_a_simulated_genome_comes_near_its_classifier_and_its_probabilities_hold(name):
    table, truth, best = count_study.draw(7, **count_study.STUDIES[name])
    genes = patterns_of(table, counts=True).clusters.assign(truth=truth, best=best).dropna(subset="cluster")
    assert ari(genes["truth"], genes["pattern"]) > ari(genes["truth"], genes["best"]) - 0.06
    right = share_right(genes["truth"], genes["pattern"])
    assert genes["pattern_probability"].mean() == pytest.approx(right, abs=0.05)


def test_gaps_unequal_replicates_and_batches_do_not_hide_the_shapes(study):
    table, truth, _ = study
    rng = np.random.default_rng(1)
    table = (table + np.tile(rng.normal(0, 2, (len(table), 3)), 6)).drop(columns=["t1_r1", "t1_r2", "t4_r3"])
    result = patterns_of(table.mask(rng.random(table.shape) < 0.15), adjust="replicate")
    assert result.n_patterns == 5
    assert (result.clusters["pattern"] == truth).mean() > 0.94


def test_more_than_a_dozen_distinct_shapes_are_all_found():
    truth = np.arange(900) % 15
    result = patterns_of(table_of(np.random.default_rng(2).normal(size=(15, 10))[truth]))
    assert (result.n_patterns, result.summary["flat_pattern"]) == (15, None)
    assert ari(truth, result.clusters["pattern"]) > 0.99


def test_a_continuum_gets_a_readable_number_and_a_few_unlike_genes_get_their_own():
    rng = np.random.default_rng(3)
    peaks = 2 * rng.choice([-1, 1], (2000, 1)) * np.exp(-((U - rng.uniform(0.1, 0.9, (2000, 1))) ** 2) / 0.06)
    offsets = np.outer(np.repeat([0.7, -0.7], 20), np.repeat([0, 1], 6))
    table = table_of(np.r_[offsets, np.tile(peaks, 2)], noise=0.35)
    sheet = pd.DataFrame(
        {"sample": table.columns, "time": np.arange(36) // 3 % 6, "strain": np.repeat(["a", "b"], 18)}
    )
    result = patterns_of(table, samples=sheet, scale="zscore")
    assert 10 <= result.n_patterns <= 13
    pattern, groups = result.clusters["pattern"], result.group_summary.query("level == 'pattern'")
    higher, lower = pattern[:20].mode()[0], pattern[20:40].mode()[0]
    assert set(groups.query("differs != 'no'")["group"]) == {higher, lower}
    assert groups.query("differs == 'yes' and changes == 'no'")["size"].between(17, 25).sum() == 2


@pytest.mark.parametrize(("times", "n_patterns"), [(2, 2), (3, 8)])
def test_genes_that_change_in_all_directions_alike_get_patterns_that_they_resemble(times, n_patterns):
    curves = stats.zscore(np.random.default_rng(4).normal(size=(600, times)), axis=1)
    result = patterns_of(table_of(curves, noise=0.1), scale="zscore")
    assert result.n_patterns == n_patterns
    means = stats.zscore(result.pattern_curves["mean"].to_numpy().reshape(-1, times), axis=1)
    assert (curves * means[result.clusters["pattern"].to_numpy(int)]).mean(axis=1).min() > 0.7


@pytest.mark.parametrize(("times", "replicates", "top"), [(3, 1, None), (6, 1, None), (4, 2, 200)])
def test_pure_noise_is_flat_and_says_so_first_and_none_of_its_groups_changes(times, replicates, top):
    table = count_study.draw(0, 1500, range(times), replicates, flat=1)[0]
    with pytest.warns(DataWarning, match="nothing in this table changes"):
        result = vmlmm.cluster(table, counts=True, top=top, n_components=8, covariance="fixed")
    assert (result.n_patterns, result.summary["flat_pattern"], result.summary["n_changing"]) == (1, 0, 0)
    assert result.notes[0].startswith("0 of ")
    divided = result.with_patterns(6)
    assert (divided.n_patterns, divided.summary["flat_pattern"]) == (6, None)
    assert set(divided.group_summary["changes"]) == {"no"}


def test_two_genes_that_change_among_noise_draw_no_others_after_them():
    curves = np.r_[[3 * U] * 2, np.zeros((600, 6))]
    with pytest.warns(DataWarning, match="next to nothing.* 2 of 602 genes"):
        result = patterns_of(table_of(curves))
    assert result.clusters["pattern"].tolist() == [0] * 2 + [1] * 600


def test_the_command_and_the_report_say_first_that_nothing_changes(command, tmp_path):
    table_of(np.zeros((300, 4))).rename_axis("gene").to_csv(tmp_path / "noise.csv")
    status, _, errors = command(
        "fit", tmp_path / "noise.csv", "--out", tmp_path, "--stability", 1, "--clusters", 1
    )
    assert status == 0
    assert errors.startswith("vmlmm: warning: nothing in this table changes")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.split("</h1>")[1].lstrip().startswith('<p class="warning">Warning: nothing in this table')


def test_a_saved_model_gives_any_genes_the_patterns_of_the_fit_at_any_number(study, tmp_path):
    table, _, result = study
    result.model.save(path := tmp_path / "model.npz")
    some = table.iloc[::97].rename_axis("id")
    for n in (None, 1, 3, 12):
        again, fit = vmlmm.predict(path, some, patterns=n), result.with_patterns(n or 5)
        assert again.n_patterns == (n or 5)
        assert_frame_equal(again.pattern_probabilities, fit.pattern_probabilities.loc[some.index], atol=1e-9)
        assert_frame_equal(again.pattern_curves, fit.pattern_curves)
    with pytest.warns(DataWarning, match="15 patterns were asked for.* only 12"):
        vmlmm.predict(path, some, patterns=15)
    assert vmlmm.predict(result.with_patterns(15), some).n_patterns == 15


def test_new_genes_may_have_other_times_and_no_replicates(study):
    u = np.array([0, 0.3, 0.5, 0.9, 1])
    curves = 3 * np.array([u, -u, np.sin(np.pi * u), -np.sin(np.pi * u), 0.01 * u])
    new = pd.DataFrame(8 + curves, list("abcde"), list("vwxyz"))
    sheet = pd.DataFrame({"sample": new.columns, "time": 5 * u})
    with pytest.warns(DataWarning, match="fewer points"):
        genes = vmlmm.predict(study[2], new, samples=sheet).clusters
    assert genes["pattern"].tolist() == [0, 1, 2, 3, 4]
    assert (genes["change_fdr"] < 0.05).tolist() == [True] * 4 + [False]


def test_the_bits_are_the_same_at_any_thread_count():
    table = count_study.draw(0)[0]
    one, two = (patterns_of(table, counts=True, n_threads=n).pattern_probabilities for n in (1, 2))
    assert_frame_equal(one, two, check_exact=True)


def test_patterns_are_learned_from_a_sample_of_a_large_table(study, monkeypatch):
    table, truth, _ = study
    monkeypatch.setattr("vmlmm._results.pattern_search._MOST_GENES", 150)
    assert (patterns_of(table).clusters["pattern"] == truth).mean() > 0.98


def test_a_long_table_of_genes_is_fitted_as_the_wide_one_and_one_of_subjects_as_a_cohort():
    wide = table_of(2 * SHAPES[np.arange(80) % 4], replicates=1).set_axis([f"{t}h" for t in range(6)], axis=1)
    long = wide.set_axis(range(6), axis=1).rename_axis("gene").reset_index().melt("gene", var_name="time")
    genes = vmlmm.cluster(long, long=True)
    assert_frame_equal(genes.clusters, vmlmm.cluster(wide).clusters)
    subjects = vmlmm.cluster(long.rename(columns={"gene": "subject"}), long=True)
    assert (subjects.summary["model"], subjects.summary["flat_pattern"]) == ("cohort", None)
    assert subjects.clusters["pattern"].equals(subjects.clusters["cluster"])
    assert "amplitude" not in subjects.clusters


def test_nested_patterns_must_be_true_or_false_and_have_a_flag(files, command):
    with pytest.raises(vmlmm.InputError, match="nested_patterns"):
        vmlmm.cluster("table.csv", nested_patterns="yes")
    words = ["--samples", "sheet.csv", "--nested-patterns", "--patterns", 2, "--out", "out", "--no-report"]
    assert command("fit", "table.csv", *words)[0] == 0
    result = vmlmm.predict("out/model.npz", "table.csv")
    np.testing.assert_allclose(result.pattern_probabilities, result.model.pattern_proba(2), atol=1e-9)
