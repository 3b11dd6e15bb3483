"""A fitted mixture applied to units."""

from dataclasses import replace

import numpy as np
from scipy import special

from vmlmm._data.data import Data, Rows
from vmlmm._inference.covariance.units import WhitenedUnits
from vmlmm._inference.structure import KernelStructure
from vmlmm._inference.sweeper import Mixture, Sweeper
from vmlmm._inference.units import Units, covariates
from vmlmm._kernels.requests import Keep
from vmlmm._model.assignment import assign
from vmlmm._model.cohort import BoundCohort
from vmlmm._model.learned_prediction import AtOtherSamples, assign_whitened, on_own_samples, whiten
from vmlmm._model.solution import Assignment, Solution
from vmlmm._utils.arrays import Floats, Ints, even_width
from vmlmm._utils.errors import InputError

SURE = 1e12  # so large a shape makes E[log τ] equal to log E[τ]


def check_design(solution: Solution, rows: Rows, names: str = "XWV") -> None:
    widths = {"X": solution.n_fixed, "W": solution.n_effects, "V": solution.n_cluster_effects}
    for name in names:
        if (found := getattr(rows, name).shape[1]) != widths[name]:
            raise InputError(f"{name} has {found} columns, but the model was fitted with {widths[name]}")
    if rows.n_blocks > solution.n_blocks:
        raise InputError(
            f"blocks has block {rows.n_blocks - 1}, but the model has {solution.n_blocks} error blocks"
        )


def check_data(solution: Solution, data: Data) -> None:
    check_design(solution, data._rows)
    solution.family.check(data._rows)
    if solution.cohort is None and data._series is not None and data._series.S.size:
        raise InputError("the data have covariates to adjust for, but the model was fitted without")
    width = solution.delta.shape[1]
    if solution.gated and (data.U is None or data.U.shape[1] != width):
        found = "no U" if data.U is None else f"{data.U.shape[1]} columns in U"
        raise InputError(f"the model was fitted with {width} gating covariates, but the data have {found}")
    if not solution.gated and covariates(data) is not None:
        raise InputError("the data have gating covariates U, but the model was fitted without")


def bind(solution: Solution, data: Data, n_threads: int) -> tuple[Sweeper, Mixture]:
    """The kernels' view of these units, and of a mixture with a fixed covariance."""
    structure = KernelStructure.of(data, solution.n_blocks, solution.prior.beta_precision != 0)
    units = Units(data, structure, solution.prior, n_threads, gated=solution.gated)
    sweeper = Sweeper(units, structure, solution.prior, solution.family, n_threads)
    return sweeper, Mixture(sweeper.pack(solution.components), solution.delta, solution.df)


def bind_cohort(solution: Solution, data: Data, n_threads: int) -> BoundCohort:
    assert solution.cohort is not None
    return BoundCohort(solution.cohort, solution.prior, data, n_threads, gated=solution.gated)


def predict(solution: Solution, data: Data, n_threads: int) -> Assignment:
    """Each new unit's posterior."""
    check_data(solution, data)
    if solution.cohort is not None:
        return Assignment(*bind_cohort(solution, data, n_threads).assignment())
    if (learned := solution.learned) is None:
        return assign(*bind(solution, data, n_threads), data.U)
    if (own := on_own_samples(solution, data)) is None:
        other = AtOtherSamples(solution, learned)
        return other.in_design(predict(other.solution, other.data(data), n_threads))
    assert solution.grid is not None
    sweeper, mixture = whiten(solution, learned, own, n_threads)
    return assign_whitened(learned, sweeper, mixture, solution.grid, solution.prior.y_scale, data.U)


def log_density(solution: Solution, data: Data, n_threads: int) -> Floats:
    """log p(y_i) with the unit effects integrated out and the components at their estimates."""
    check_data(solution, data)
    if solution.cohort is not None:
        return bind_cohort(solution, data, n_threads).log_density(SURE)
    if (learned := solution.learned) is None:
        parts = solution.components
        point = replace(
            parts,
            covariance=0 * parts.covariance,
            shape=np.full_like(parts.shape, SURE),
            scale=parts.scale * SURE / parts.shape,
        )
        sweeper, mixture = bind(replace(solution, components=point), data, n_threads)
        constants = -np.diff(data.indptr)[sweeper.units.order] * np.log(solution.prior.y_scale)
    elif (own := on_own_samples(solution, data)) is None:
        other = AtOtherSamples(solution, learned)
        return log_density(other.solution, other.data(data), n_threads)
    else:
        old, frame = learned.parts, learned.frame
        sure = replace(
            old,
            variance=0 * old.variance,
            shape=np.full_like(old.shape, SURE),
            scale=old.scale * SURE / old.shape,
        )
        frame = replace(frame, unit_term=float(np.linalg.slogdet(frame.rotation)[1]))
        sweeper, mixture = whiten(solution, replace(learned, parts=sure, frame=frame), own, n_threads)
        assert isinstance(sweeper.units, WhitenedUnits)
        constants = sweeper.units.constants
    density = sweeper.integrated(mixture, Keep(report=True)).report.density + constants
    if solution.gated:
        density -= special.logsumexp(sweeper.units.covariates @ even_width(solution.delta).T, axis=1)
    return sweeper.units.restore(density)


def unit_curves(
    solution: Solution, data: Data, unit: Ints, points: Rows, S: Floats, n_threads: int
) -> tuple[Floats, Floats]:
    """The mean and variance of the curve of unit[t] of the data at row t of the points."""
    if solution.cohort is not None:
        return bind_cohort(solution, data, n_threads).unit_curves(unit, points, S)
    found, scale = predict(solution, data, n_threads), solution.prior.y_scale
    row, distinct = points.distinct()
    means, Z = solution.means(distinct), distinct.Z
    spreads = np.array([((Z @ each) * Z).sum(axis=1) for each in solution.components.covariance]) * scale**2
    mean, variance = np.zeros((2, len(unit)))
    for j in range(solution.k):
        mean += found.responsibilities[unit, j] * means[j, row]
        variance += found.responsibilities[unit, j] * (spreads[j, row] + means[j, row] ** 2)
    variance = (
        np.maximum(variance - mean**2, 0)
        + (found.effect_variances[unit] * points.W**2).sum(axis=1) * scale**2
    )
    return mean + (found.effects[unit] * points.W).sum(axis=1) * scale, variance
