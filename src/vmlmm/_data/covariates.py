"""A covariate's values as columns of a design."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vmlmm._utils.arrays import Floats
from vmlmm._utils.checks import check_values, numbers
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import listing


def legendre(values: Floats, low: float, high: float, degree: int) -> Floats:
    """Polynomials up to `degree`, each with mean square 1 on [low, high]."""
    basis = np.polynomial.legendre.legvander(2 * (values - low) / (high - low) - 1, degree)
    return np.asarray(basis * np.sqrt(2 * np.arange(degree + 1) + 1), dtype=np.float64)


def covariate_columns(
    values: "pd.Series[Any]", categories: Sequence[str], span: Sequence[float], degree: int
) -> Floats:
    """An indicator for each category but the first; or else the polynomials but the constant."""
    if categories:
        return np.asarray(values.to_numpy(object)[:, None] == np.array(categories[1:], object), np.float64)
    return legendre(values.to_numpy(np.float64), span[0], span[1], degree)[:, 1:]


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
