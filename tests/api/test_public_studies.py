"""The public data sets, from their files. The large ones are cut short to keep the tests quick."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import vmlmm
from vmlmm._search.learned import LearnedSearch
from vmlmm._study.options import StudyOptions
from vmlmm._study.pipeline import prepare_study
from vmlmm.design import Design, levels

COMMANDS = {
    "spellman_alpha800": ("expression.csv --samples samples.csv", 800, 18),
    "spellman_genome": ("all77.csv.gz --samples samples.csv --top 300", 6178, 77),
    "fission": ("counts.csv.gz --samples samples.csv --counts --top 300", 7039, 36),
    "galactose205": ("expression.csv --samples samples.csv --covariates labels.csv", 205, 80),
    "tcell58": ("expression.csv --samples samples.csv", 58, 340),
    "sparkling_lake": ("temperature.csv --samples samples.csv --gating date:3", 200, 20),
    "paquid": ("long.csv --long --unit ID --time age --value MMSE", 500, None),
    "chickweight": (
        "long.csv --long --unit Chick --time Time --value weight --gating Diet --autocorrelation",
        50,
        12,
    ),
    "berkeley_growth": (
        "long.csv --long --unit child --time age --value height_cm --autocorrelation",
        93,
        31,
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "tcell58")) for name in COMMANDS]
)
def test_each_data_set_runs_in_one_command(name, public_data, command, tmp_path, monkeypatch):
    words, n_units, n_samples = COMMANDS[name]
    monkeypatch.chdir(public_data / name)
    status, _, errors = command("fit", *words.split(), "--max-clusters", 6, "--no-report", "--out", tmp_path)
    assert status == 0
    assert [line for line in errors.splitlines() if not ("--long" in words and "slices" in line)] == []
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["n_units"] == len(pd.read_csv(tmp_path / "clusters.tsv", sep="\t")) == n_units
    assert n_samples in (None, summary["n_samples"])
    assert summary["n_components"] > 1 or name == "chickweight"  # whose spread grows with age


def test_the_default_design_finds_the_galactose_classes(public_data):
    folder = public_data / "galactose205"
    result = vmlmm.cluster(folder / "expression.csv", samples=folder / "samples.csv", patterns=4)
    classes = pd.read_csv(folder / "labels.csv")["go_class"]
    assert adjusted_rand_score(classes, result.clusters["pattern"].to_numpy(int)) >= 0.9


def test_the_evidence_plot_has_no_pit_or_cliff_at_the_fit(public_data):
    folder = public_data / "fission"
    result = vmlmm.cluster(folder / "counts.csv.gz", samples=folder / "samples.csv", counts=True)
    curve, fit = (line.get_xydata() for line in vmlmm.plot.evidence(result).axes[0].lines)
    assert fit[0, 0] == result.n_clusters
    assert fit[0, 1] > curve[:, 1].max() - 20
    assert np.ptp(curve[np.abs(curve[:, 0] - result.n_clusters) <= 5, 1]) < 500


def test_the_papers_galactose_design_has_its_shape(public_data):
    folder = public_data / "galactose205"
    result = vmlmm.cluster(
        folder / "expression.csv",
        samples=folder / "samples.csv",
        design=Design(X=levels(), W=levels(), V=levels(by="replicate"), error="time"),
        covariates=folder / "labels.csv",
        algorithm="partially_centered",
        n_components=4,
    )
    posterior = result.model.posterior_
    parts = (posterior.beta_mean, posterior.b_mean, posterior.error_variance, posterior.delta)
    assert [part.shape[1] for part in parts] == [20, 80, 20, 4]


@pytest.mark.filterwarnings("error::vmlmm.DataWarning")
def test_the_other_public_tables_draw_no_false_warning(public_data):
    for path in (public_data / "files").iterdir():
        options = StudyOptions(table=path, counts=path.name in ("featurecounts.txt", "write_table.txt"))
        if path.name.startswith(("GSE", "spellman", "test_p100")):
            with pytest.warns(vmlmm.DataWarning, match="no times could be read"):
                prepare_study(options)
        else:
            prepare_study(options)
    liver, spores = public_data / "mouse_liver", public_data / "bsubtilis_sporulation"
    prepare_study(StudyOptions(table=liver / "counts.csv.gz", samples=liver / "samples.csv", counts=True))
    # This sample is seven times as far from its replicates as they are apart, and lies among the next hour's.
    # Another has a median that is 1.2 below those of its replicates.
    with (
        pytest.warns(vmlmm.DataWarning, match="mislabelled: 'S3_3';"),
        pytest.warns(vmlmm.DataWarning, match="unequal loading.*'S6_2'"),
    ):
        prepare_study(StudyOptions(table=spores / "expression.csv.gz", samples=spores / "samples.csv"))


def test_components_that_the_descent_leaves_empty_take_no_steps_of_their_own(public_data, monkeypatch):
    folder, step, counts = public_data / "thp1_proteome", LearnedSearch.step, []

    def watched(self, state, *rest):
        counts.append(state.fit.counts)
        return step(self, state, *rest)

    monkeypatch.setattr(LearnedSearch, "step", watched)
    table, sheet = folder / "expression.csv.gz", folder / "samples.csv"
    vmlmm.MLMM(covariance="auto").fit(
        vmlmm.build_data(table, samples=sheet, scale="zscore", adjust="replicate")
    )
    assert (counts[0] < 0.5).sum() > 10 > len(counts)
