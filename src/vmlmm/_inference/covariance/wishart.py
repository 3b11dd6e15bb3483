"""The posterior of a covariance, under an inverse-Wishart prior whose strength the evidence chooses.

The prior is centred on a diagonal C, with a variance for each stratum and |C| = 1. That is the shape of
the fixed model, and the components' variances carry the scale. After n vectors with the scatter S, a prior
with ν degrees of freedom becomes one with ν + n and the matrix νC + S.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from vmlmm._utils.arrays import Floats, Ints

LADDER = 2.0 ** np.arange(0, 22, 0.5)  # the choices of ν, less the dimension
TEMPERING = 0.85  # the power of the eigenvalues; above the median it is halved
WIDEST = 1e6  # ratio of two strata's variances


@dataclass(frozen=True)
class Shrinkage:
    """The prior: ν, and the variance of each stratum."""

    dof: float
    variances: Floats


class Multipliers(NamedTuple):
    """The precisions τ_j that multiply the matrix's inverse, as their priors see them: Σ α and Σ λ τ_j."""

    shape: float
    rate: float


class Covariance(NamedTuple):
    """q of a covariance.

    `matrix` is the inverse of the expected precision, and `slack` the expected log determinant of the
    precision less that of its expectation. Every τ_j is to be multiplied by `rescaling`.
    """

    matrix: Floats
    prior: Shrinkage
    slack: float
    divergence: float
    rescaling: float


def posterior(
    scatter: Floats, n: float, strata: Ints, taus: Multipliers, before: Shrinkage, *, tempered: bool = False
) -> Covariance:
    """The prior, the rescaling and the posterior that together give the highest bound.

    If `tempered`, the matrix is then moved off that best.
    """
    d = len(scatter)
    moments = np.add.reduceat(scatter.diagonal(), np.cumsum(strata) - strata) / strata
    logs = np.log(np.maximum(moments, moments.max() / WIDEST) + 1e-300)
    centres = [np.exp(logs - logs @ strata / d)] + [before.variances] * (len(strata) > 1)
    _, prior, rescaling, values = max(
        (_best_strength(scatter, n, strata, taus, centre) for centre in centres), key=lambda found: found[0]
    )
    dof, ratios = prior.dof + n, rescaling * values / prior.dof
    centre = prior.dof * np.repeat(prior.variances, strata)
    matrix = (np.diag(centre) + rescaling * scatter) / dof
    if tempered:
        matrix = temper(matrix, int(strata[0]))
        ratios = np.linalg.eigvalsh(dof * matrix / np.sqrt(np.outer(centre, centre))) - 1
    digammas = float(special.digamma((dof - np.arange(d)) / 2).sum())
    divergence = (
        prior.dof / 2 * np.log1p(ratios).sum()
        - dof / 2 * (ratios / (1 + ratios)).sum()
        + special.multigammaln(prior.dof / 2, d)
        - special.multigammaln(dof / 2, d)
        + n / 2 * digammas
    )
    return Covariance(matrix, prior, digammas - d * float(np.log(dof / 2)), float(divergence), rescaling)


def temper(matrix: Floats, n_leading: int) -> Floats:
    """Draw the eigenvalues together, and most of all those above the median of the leading ones."""
    values, vectors = np.linalg.eigh(matrix)
    logs = np.log(values)
    logs = logs.mean() + TEMPERING * (logs - logs.mean())
    logs -= np.maximum(logs - np.median(logs[-n_leading:]), 0) / 2
    return np.asarray((vectors * np.exp(logs)) @ vectors.T)


def _best_strength(
    scatter: Floats, n: float, strata: Ints, taus: Multipliers, centre: Floats
) -> tuple[float, Shrinkage, float, Floats]:
    """With the covariance integrated out: the best height, prior and rescaling c; and C⁻¹S's eigenvalues."""
    d, spread = len(scatter), np.sqrt(np.repeat(centre, strata))
    values = np.maximum(np.linalg.eigvalsh(scatter / spread / spread[:, None]), 0)
    dof, power = d + LADDER, n * d / 2 + taus.shape
    relative = values / dof[:, None]
    c = np.full(len(dof), power / (taus.rate + values.sum() / 2))  # right for a prior of infinite strength
    for _ in range(60):  # Newton's method in log c, in which the height is concave
        share = 1 - 1 / (1 + c[:, None] * relative)
        slope = power - taus.rate * c - (dof + n) / 2 * share.sum(axis=1)
        step = slope / (taus.rate * c + (dof + n) / 2 * (share * (1 - share)).sum(axis=1))
        c *= np.exp(np.clip(step, -1, 1))
        if np.abs(step).max() < 1e-6:
            break
    heights = (
        power * np.log(c)
        - taus.rate * c
        - (dof + n) / 2 * np.log1p(c[:, None] * relative).sum(axis=1)
        + _normalisers(d, n)
    )
    best = int(heights.argmax())
    return float(heights[best]), Shrinkage(float(dof[best]), centre), float(c[best]), values


@lru_cache(maxsize=32)
def _normalisers(d: int, n: float) -> Floats:
    halves = ((d + LADDER)[:, None] - np.arange(d)) / 2
    ratios = (special.gammaln(halves + n / 2) - special.gammaln(halves)).sum(axis=1)
    return np.asarray(ratios - n * d / 2 * np.log(d + LADDER))
