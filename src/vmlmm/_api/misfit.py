"""A check that a cohort's clusters are not there to make up for errors that are correlated in time."""

import warnings
from dataclasses import replace

import numpy as np

from vmlmm._model.estimator import MLMM
from vmlmm._model.source import MOST_COHORT_EFFECTS
from vmlmm._study.prepared import PreparedStudy
from vmlmm._study.study import numeric_times
from vmlmm._utils.arrays import every_nth
from vmlmm._utils.errors import ConvergenceWarning

_SAMPLE, _SWEEPS = 1000, 30
_CLEAR = 10.0  # nats


def warn_of_autocorrelation(prepared: PreparedStudy, model: MLMM) -> None:
    """Refit the same clusters with autocorrelation and without.

    The residuals would not show it, as the extra clusters have taken it up.
    """
    cohort = prepared.recipe.cohort
    if not cohort or cohort.autocorrelation or model.n_components or model.n_components_ == 1:
        return
    if not _allows_autocorrelation(prepared, model):
        return
    n = len(prepared.study.ids)
    keep = every_nth(n, _SAMPLE)
    options = {"df": model.df_, "max_iter": _SWEEPS, "n_init": 1, "checkpoint": None, "progress": False}
    refit = MLMM(**model.get_params()).set_params(**options, random_state=0)

    def evidence(*, autocorrelation: bool) -> float:
        recipe = replace(prepared.recipe, cohort=replace(cohort, autocorrelation=autocorrelation))
        data = replace(prepared, recipe=recipe).data(keep)
        return refit.fit(data, init=model.responsibilities_[keep]).log_evidence_

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        gain = evidence(autocorrelation=True) - evidence(autocorrelation=False)
    if gain > _CLEAR:
        prepared.notes.warn(
            "a unit's errors are correlated in time, which can make up clusters: autocorrelation=True "
            f"(--autocorrelation) raises the log evidence by {gain:,.0f}"
        )


def _allows_autocorrelation(prepared: PreparedStudy, model: MLMM) -> bool:
    return not (
        prepared.recipe.design.design.error == "time"
        or np.isnan(numeric_times(prepared.study.samples["time"])).any()
        or model._settings().is_papers
        or model._fitted.n_effects > MOST_COHORT_EFFECTS
    )
