"""A covariate's values as columns of a design."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vmlmm._utils.arrays import Floats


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
