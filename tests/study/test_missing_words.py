import numpy as np
import pandas as pd
import pytest

from vmlmm import DataWarning
from vmlmm._study.options import StudyOptions
from vmlmm._study.pipeline import prepare_study

LABELS = ["none", "None", "ND", "nil", "missing", "?"]


def with_covariate(experiment, values):
    covariates = pd.DataFrame({"x": np.resize(values, 90)}, experiment.table.index)
    return prepare_study(
        StudyOptions(table=experiment.table, samples=experiment.sheet, covariates=covariates)
    )


@pytest.mark.parametrize("word", LABELS)
def test_a_word_that_can_be_a_label_names_a_category(experiment, word):
    prepared = with_covariate(experiment, ["high", "low", word])
    assert set(prepared.recipe.covariates[0].categories) == {"high", "low", word}
    assert prepared.covariates["x"].notna().all()


@pytest.mark.parametrize("word", LABELS)
def test_a_word_that_can_be_a_label_names_a_condition_or_a_point(experiment, word):
    sheet = experiment.sheet.replace({"wt": word})
    sheet["time"] = sheet["time"].map({0: word, 15: "early", 30: "middle", 60: "late", 120: "last"})
    points = prepare_study(StudyOptions(table=experiment.table, samples=sheet)).recipe.points
    assert points[0] == (word, word)
    assert len(points) == 10


@pytest.mark.parametrize("word", ["NA", "n/a", "#N/A", "NULL", "-", "."])
def test_a_word_that_is_always_missing_names_no_category(experiment, word):
    with pytest.warns(DataWarning, match="missing or unknown for 30 units"):
        prepared = with_covariate(experiment, ["high", "low", word])
    assert prepared.recipe.covariates[0].categories == ("high", "low")


@pytest.mark.parametrize("word", [*LABELS, "NA"])
def test_every_such_word_is_missing_among_numbers(experiment, word):
    with pytest.warns(DataWarning, match="missing or unknown for 30 units"):
        prepared = with_covariate(experiment, ["0.5", "2.5", word])
    assert prepared.recipe.covariates[0].span == (0.5, 2.5)
