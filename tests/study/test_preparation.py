import warnings

import numpy as np
import pytest

import vmlmm
from vmlmm import DataWarning, InputError
from vmlmm._study.options import StudyOptions
from vmlmm._study.pipeline import prepare_study


def prepare(table, sheet, **options):
    return prepare_study(StudyOptions(table=table, samples=sheet, **options))


def size_factors(prepared, table):
    scale = prepared.recipe.preparation.counts
    found = dict(zip(scale.samples, scale.size_factors, strict=True))
    return np.array([found[name] for name in table.columns])


def test_size_factors_are_the_median_of_ratios(counts):
    logs = np.log(counts.table[(counts.table > 0).all(axis=1)])
    expected = np.exp(logs.sub(logs.mean(axis=1), axis=0).median())
    prepared = prepare(counts.table, counts.sheet, counts=True)
    np.testing.assert_allclose(size_factors(prepared, counts.table), expected)


def test_depths_are_found_when_every_gene_has_a_zero(counts, depths):
    table = counts.table.mask(np.eye(20, dtype=bool)[np.arange(300) % 20], 0)
    found = size_factors(prepare(table, counts.sheet, counts=True), table)
    np.testing.assert_allclose(found, depths / np.exp(np.log(depths).mean()), rtol=0.1)


def test_the_transform_levels_the_variance_and_approaches_log2(counts):
    rng = np.random.default_rng(0)
    means = np.repeat([12.0, 100.0, 10_000.0], 100)[:, None]
    table = counts.table * 0 + rng.poisson(means * rng.gamma(50, 1 / 50, (300, 20)))
    values = prepare(table, counts.sheet, counts=True, scale="none", min_count=0).study.matrix()
    spread = values.std(axis=1).reshape(3, 100).mean(axis=1)
    assert spread.max() / spread.min() < 1.1
    assert values[200:].mean() == pytest.approx(np.log2(10_000), abs=0.05)


def test_counts_are_filtered_and_z_scored_by_default(counts):
    prepared = prepare(counts.table, counts.sheet, counts=True)
    assert [reason.startswith("low counts") for reason in prepared.reasons] == [False] * 290 + [True] * 10
    values = prepared.study.matrix()
    np.testing.assert_allclose(values.mean(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(values.std(axis=1, ddof=1), 1)


@pytest.mark.parametrize("options", [{"top": 90}, {"fdr": 0.001}])
def test_selection_keeps_the_genes_that_change(counts, options):
    kept = prepare(counts.table, counts.sheet, counts=True, **options).reasons == ""
    assert kept[:90].all()
    assert kept[90:].sum() <= 2


def test_selection_without_replicates_goes_by_variance(experiment):
    table = experiment.table
    kept = prepare(table, None, top=10).reasons == ""
    assert set(table.index[kept]) == set(table.var(axis=1).nlargest(10).index)
    with pytest.raises(InputError, match="needs replicates"):
        prepare(table, None, fdr=0.05)


def test_undeclared_counts_get_a_warning_and_log_ratios_do_not(counts, experiment):
    with pytest.warns(DataWarning, match="--counts"):
        prepare(counts.table, counts.sheet)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        prepare(experiment.table, experiment.sheet)


def test_bad_counts_are_named(counts):
    counts.table["S7"] = 0
    with pytest.raises(InputError, match="'S7' has no counts"):
        prepare(counts.table, counts.sheet, counts=True)
    counts.table.loc["g4", "S2"] = -1
    with pytest.raises(InputError, match=r"negative.*'g4', sample 'S2'"):
        prepare(counts.table, counts.sheet, counts=True)


@pytest.mark.parametrize(
    ("scale", "reasons"),
    [
        ("none", ["no observations", "", ""]),
        ("center", ["no observations", "one observation", ""]),
        ("zscore", ["no observations", "one observation", "constant"]),
    ],
)
def test_a_unit_left_out_keeps_its_row_and_a_reason(experiment, scale, reasons):
    table = experiment.table
    table.iloc[0], table.iloc[1, 1:], table.iloc[2] = np.nan, np.nan, 0.1
    result = vmlmm.cluster(table, samples=experiment.sheet, scale=scale, n_components=3)
    clusters = result.clusters
    assert clusters.index.tolist() == table.index.tolist()
    assert [note.split(":")[0] for note in clusters["note"]] == reasons + [""] * 87
    assert (clusters["cluster"].isna() == (clusters["note"] != "")).all()
    assert (result.probabilities.isna().all(axis=1) == (clusters["note"] != "")).all()


def test_a_table_with_nothing_to_cluster_says_why(experiment):
    with pytest.raises(InputError, match="90 constant"):
        prepare(experiment.table * 0, experiment.sheet, scale="zscore")


def test_build_data_says_which_units_it_left_out(experiment):
    experiment.table.iloc[0] = np.nan
    with pytest.warns(DataWarning, match="1 of 90.*no observations"):
        data = vmlmm.build_data(experiment.table, samples=experiment.sheet)
    assert list(data.ids) == experiment.table.index[1:].tolist()


@pytest.mark.parametrize(
    "option", [{"scale": "log"}, {"top": 0}, {"fdr": 2}, {"min_count": -1}, {"design": "spline"}]
)
def test_bad_options_are_named(experiment, option):
    with pytest.raises(InputError, match=next(iter(option))):
        prepare(experiment.table, experiment.sheet, **option)
