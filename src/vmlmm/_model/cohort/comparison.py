"""The fits with other numbers of clusters, as a paper's table compares them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from vmlmm._inference.cohort.engine import CohortEngine, Visited
from vmlmm._inference.cohort.parameters import Parameters
from vmlmm._utils.arrays import Floats, thinned


class Compared(NamedTuple):
    """The evidence and the log likelihood are in the units of the data. Sizes are in falling order."""

    evidence: float
    log_likelihood: float
    parameters: int
    entropy: float | None
    sizes: tuple[int, ...]


def at_estimates(now: Parameters) -> Parameters:
    return replace(now, parts=now.parts.at_estimates(), gamma_covariance=0 * now.gamma_covariance)


def compared(engine: CohortEngine, at: Visited, offset: float, *, tuned_df: bool) -> Compared:
    now, q = at.parameters, at.q
    sizes = np.sort(np.bincount(q.argmax(axis=1), minlength=now.k))[::-1]
    return Compared(
        engine.evidence(at) + offset,
        float(engine.visit(at_estimates(now), sums=False).found.log_likelihood.sum()) + offset,
        _n_parameters(engine, now) + (tuned_df and math.isfinite(now.df)),
        float(1 - special.entr(q).sum() / (len(q) * math.log(now.k))) if now.k > 1 else None,
        tuple(sizes.tolist()),
    )


def _n_parameters(engine: CohortEngine, now: Parameters) -> int:
    """A curve counts as many as it has free values. The scale of a yes-or-no outcome is none."""
    units, model = engine.units, engine.model
    rows = thinned(np.arange(len(units.X)), 20_000)
    Z: Floats = np.hstack([units.X[rows], units.V[rows]])
    curve = int(np.linalg.matrix_rank(Z)) - units.free_level * units.n_blocks + model.sizes.p - units.n_means
    variances = model.sizes.n_variances * (1 if model.are_equal(now) else now.k)
    variances -= sum(len(measure.levels) == 2 for measure in now.form.measures) if now.form else 0
    return now.k * curve + variances + model.sizes.g + now.delta[1:].size + int(model.n_modes(now))
