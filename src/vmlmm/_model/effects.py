"""The effects of covariates, and each unit's own curve, with their uncertainty."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vmlmm._data.covariates import covariate_columns
from vmlmm._data.data import Data, Rows
from vmlmm._inference.cohort.information import observed_covariance
from vmlmm._model import prediction
from vmlmm._model.solution import Solution
from vmlmm._utils.arrays import Floats, Ints
from vmlmm._utils.checks import check_values, numbers
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import listing


def shared_effects(solution: Solution) -> tuple[Floats, Floats]:
    """The mean and covariance of γ, in the units of the data."""
    assert solution.cohort is not None
    p, scale = solution.components.mean.shape[1], solution.prior.y_scale
    return solution.cohort.parameters.gamma * scale, solution.cohort.covariance[0, p:, p:] * scale**2


def gating_covariance(solution: Solution) -> Floats:
    """That of δ's free rows, allowing for the uncertainty of the units' clusters."""
    if solution.cohort is not None or solution.U is None or solution.k == 1:
        return solution.delta_covariance
    q, U = solution.assignment.responsibilities[:, 1:], solution.U
    scores = (q[:, :, None] * U[:, None]).reshape(len(U), -1)
    lost, width = -scores.T @ scores, U.shape[1]
    for j in range(q.shape[1]):
        lost[j * width : (j + 1) * width, j * width : (j + 1) * width] += (U.T * q[:, j]) @ U
    return observed_covariance(np.asarray(np.linalg.inv(solution.delta_covariance), np.float64), lost)


def unit_curves(
    solution: Solution, data: Data, unit: Ints, points: Rows, S: Floats, n_threads: int
) -> tuple[Floats, Floats]:
    """The mean and variance of the curve of unit[t] of the data at row t of the points."""
    if solution.cohort is not None:
        return prediction.bind_cohort(solution, data, n_threads).unit_curves(unit, points, S)
    found, scale = prediction.predict(solution, data, n_threads), solution.prior.y_scale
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


def gating_rows(frame: pd.DataFrame, covariates: Sequence[Mapping[str, Any]]) -> Floats:
    """U from covariates in their own units, for a model whose saved recipe describes them so."""
    columns = [np.ones((len(frame), 1))]
    for covariate in covariates:
        name, categories = covariate["name"], covariate["categories"]
        if name not in frame.columns:
            raise InputError(
                f"the covariates lack the column {name!r}: "
                f"the model has {listing(c['name'] for c in covariates)}"
            )
        values = frame[name]
        if categories:
            known = {
                key: category for category in categories for key in (category, category.removesuffix(".0"))
            }
            text = values.map(lambda value: f"{value:g}" if isinstance(value, float) else str(value))
            if not (values := text.map(known)).notna().all():
                raise InputError(
                    f"covariate {name!r} has no category {listing(text[values.isna()], 1)}: "
                    f"it has {listing(categories)}"
                )
        else:
            values = pd.Series(numbers(values, f"covariate {name!r}"))
            check_values(np.asarray(values, np.float64), f"covariate {name!r}", lambda i: f"row {i}")
        columns.append(covariate_columns(values, categories, covariate["span"], covariate["degree"]))
    return np.hstack(columns)
