import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.metrics import adjusted_rand_score

import vmlmm
from vmlmm import DataWarning, InputError

LONG = {"unit": "subject", "time": "age", "value": "score"}


def agreement(result, labels):
    return adjusted_rand_score(labels, result.clusters["cluster"].iloc[: len(labels)].to_numpy(int))


def test_clusters_and_curves_are_found(fitted, experiment):
    assert agreement(fitted, experiment.labels) == 1
    rising = fitted.curves[fitted.curves["cluster"] == fitted.clusters.loc["g0", "cluster"]]
    assert rising["condition"].tolist() == ["wt"] * 5 + ["mut"] * 5
    truth = (rising["time"] / 60 - 1) * np.repeat([1, 0.6], 5)
    np.testing.assert_allclose(rising["mean"], truth, atol=0.1)
    assert ((rising["lower"] < rising["mean"]) & (rising["mean"] < rising["upper"])).all()


def test_clusters_are_found_in_counts(counts):
    result = vmlmm.cluster(counts.table, samples=counts.sheet, counts=True, top=90)
    assert agreement(result, counts.labels[:90]) > 0.95


@pytest.mark.parametrize("replicates", [("r1",), ("r1", "r2")])
def test_large_baselines_do_not_hide_the_clusters(experiment, replicates):
    sheet = experiment.sheet[experiment.sheet["replicate"].isin(replicates)]
    table = experiment.table[sheet["sample"]] + np.random.default_rng(0).normal(8, 3, (90, 1))
    assert agreement(vmlmm.cluster(table, samples=sheet), experiment.labels) > 0.95


@pytest.mark.parametrize("with_sheet", [True, False])
def test_reordering_samples_changes_no_result(counts, with_sheet):
    table = counts.table.iloc[:120]
    rng = np.random.default_rng(0)
    first, second = (
        vmlmm.cluster(
            table.iloc[:, rng.permutation(20)],
            samples=counts.sheet.iloc[rng.permutation(20)] if with_sheet else None,
            counts=True,
        )
        for _ in range(2)
    )
    assert_frame_equal(first.clusters, second.clusters, check_exact=True)


def test_irregular_times_get_a_spline_and_row_order_changes_nothing(visits):
    result = vmlmm.cluster(visits, **LONG)
    assert "spline" in repr(result.design.V)
    assert result.clusters.index.tolist() == visits["subject"].unique().tolist()
    assert agreement(result, np.arange(90) % 3) > 0.95
    shuffled = vmlmm.cluster(visits.sample(frac=1, random_state=0), **LONG)
    assert_frame_equal(shuffled.clusters.loc[result.clusters.index], result.clusters, check_exact=True)


def test_a_long_table_on_a_grid_is_modelled_as_the_wide_one(fitted):
    result = vmlmm.cluster(fitted.observations, long=True)
    assert result.design == fitted.design
    assert agreement(result, fitted.clusters["cluster"].to_numpy(int)) == 1
    assert result.model.log_evidence_ == pytest.approx(fitted.model.log_evidence_, abs=0.5)


def test_a_long_table_accounts_for_every_unit(visits):
    visits.loc[visits["subject"] == "s1", "score"] = np.nan
    visits.loc[0, "age"] = np.nan
    with pytest.warns(DataWarning, match="1 value with no time: 's0'"):
        result = vmlmm.cluster(visits, **LONG, n_components=3)
    assert result.clusters.loc["s1", "note"] == "no observations"
    assert len(result.observations) == visits["score"].count() - 1


@pytest.mark.parametrize(
    ("column", "cell"), [("age", "soon"), ("score", "high"), ("score", "inf"), ("subject", "")]
)
def test_a_bad_cell_of_a_long_table_is_named(visits, column, cell):
    visits = visits.astype(str)
    visits.loc[4, column] = cell
    with pytest.raises(InputError, match=f"row 5.*{column}|{column}.*row 5"):
        vmlmm.build_data(visits, **LONG)


@pytest.mark.parametrize("rows", [1, 3])
def test_a_tiny_table_runs(experiment, rows):
    result = vmlmm.cluster(experiment.table.iloc[:rows], samples=experiment.sheet)
    np.testing.assert_allclose(result.probabilities.sum(axis=1), np.ones(rows))


def test_small_whole_numbers_and_repeated_ids_run(experiment):
    table = (3 * experiment.table).round().astype(int).rename(index={"g1": "g0"})
    with pytest.warns(DataWarning, match="g0"):
        result = vmlmm.cluster(table, samples=experiment.sheet)
    assert result.clusters.index.tolist() == table.index.tolist()
    assert agreement(result, experiment.labels) > 0.9
    assert any("repeated id" in text for text in result.summary["warnings"])


def test_an_empty_sample_is_set_aside_with_a_warning(experiment):
    experiment.table["S3"] = np.nan
    with pytest.warns(DataWarning, match="S3"):
        result = vmlmm.cluster(experiment.table, samples=experiment.sheet, n_components=3)
    assert result.summary["n_samples"] == 19


def test_covariates_are_matched_by_id_and_drive_the_weights(experiment):
    ids = experiment.table.index
    covariates = pd.DataFrame(
        {"symbol": ids.str.upper(), "family": np.array(list("abc"))[experiment.labels]}, ids
    )
    result = vmlmm.cluster(experiment.table, samples=experiment.sheet, covariates=covariates.iloc[::-1])
    assert result.model.gating_probabilities_[np.arange(90), result.model.labels_].min() > 0.8
    assert any("'symbol' is not used" in note for note in result.notes)


def test_a_unit_without_covariates_is_still_clustered(experiment):
    covariates = pd.DataFrame({"length": np.linspace(1, 9, 90)}, experiment.table.index).iloc[1:]
    with pytest.warns(DataWarning, match=r"'length'.*1 unit \('g0'\)"):
        result = vmlmm.cluster(
            experiment.table, samples=experiment.sheet, covariates=covariates, gating={"length": 2}
        )
    assert agreement(result, experiment.labels) == 1


def test_bad_covariates_are_named(experiment, visits):
    table, sheet, _ = experiment
    with pytest.raises(InputError, match="holds the ids"):
        vmlmm.build_data(table, samples=sheet, covariates=pd.DataFrame({"id": ["x", "y"], "a": [1, 2]}))
    with pytest.raises(InputError, match="no column 'family'"):
        vmlmm.build_data(table, samples=sheet, gating="family")
    with pytest.raises(InputError, match="'age' has several values for unit"):
        vmlmm.build_data(visits, **LONG, gating="age")
