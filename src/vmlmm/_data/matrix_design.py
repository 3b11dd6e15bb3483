"""The design for a bare units × samples matrix."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vmlmm._data.data import Data, Rows, check_width, checked_matrix, column_names
from vmlmm._utils.arrays import Floats, thinned
from vmlmm._utils.checks import LARGEST
from vmlmm._utils.errors import InputError


def default_rows(n_samples: int, *, centred: bool) -> Rows:
    """A free curve for each cluster and, unless the rows are centred, a baseline for each unit."""
    check_width(n_samples + 1, "too many columns for an intercept and one level per sample")
    ones = np.ones((n_samples, 1))
    return Rows(ones, ones[:, : int(not centred)], np.eye(n_samples), np.zeros(n_samples, np.int64))


def rows_are_centred(Y: Floats) -> bool:
    """Whether all rows have the same mean, up to the rounding of a text file. Judged on a few thousand."""
    some = thinned(Y, 2000)
    some = some[np.isfinite(some).any(axis=1) & ~(np.abs(some) > LARGEST).any(axis=1)]
    if len(some) == 0:
        return False
    means = np.nanmean(some, axis=1)
    return bool(means.std() <= 2e-3 * np.nanstd(some - means[:, None]))


def for_fitting(data: Data | ArrayLike, n_threads: int = 1) -> Data:
    if isinstance(data, Data):
        return data
    values = checked_matrix(data)
    grid = default_rows(values.shape[1], centred=rows_are_centred(values))
    if isinstance(data, pd.DataFrame):
        return _bare(pd.DataFrame(values, data.index, data.columns, copy=False), grid, n_threads)
    return _bare(values, grid, n_threads)


def for_prediction(data: Data | ArrayLike, grid: Rows | None, columns: list[str] | None) -> Data:
    """A matrix takes the design of the one that was fitted. Named columns are matched by name."""
    if isinstance(data, Data):
        return data
    if grid is None:
        raise InputError(
            "the model was fitted to ragged Data, so new units must be Data too, not a bare matrix"
        )
    names = column_names(data)
    if isinstance(data, pd.DataFrame) and names and columns and names != columns:
        if sorted(names) != sorted(columns) or len(set(names)) < len(names):
            differing = sorted(set(names) ^ set(columns)) or "their repeats"
            raise InputError(f"the columns differ from those that were fitted, in {differing}")
        data = data.iloc[:, [names.index(name) for name in columns]]
    if (width := checked_matrix(data).shape[1]) != len(grid.X):
        raise InputError(
            f"the matrix has {width} columns, unlike the one that was fitted: "
            f"X has {width} features, but MLMM is expecting {len(grid.X)} features as input"
        )
    return _bare(data, grid)


def _bare(Y: ArrayLike, grid: Rows, n_threads: int = 1) -> Data:
    data = Data._on_grid(Y, grid, n_threads)
    data._bare = True
    return data
