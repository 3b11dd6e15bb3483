"""The units as the kernels read them: sums in place of observations, sorted by pattern."""

import copy

import numpy as np

from vmlmm._arrays import Floats, Ints, Sparse, even_width
from vmlmm._data import Data
from vmlmm._kernels.ragged import unit_moments
from vmlmm._layout import Layout
from vmlmm._priors import Prior


class Units:
    """Row i of every array here is unit `order[i]` of the data. Units with no observations take no part."""

    def __init__(self, data: Data, layout: Layout, prior: Prior, n_threads: int, *, gated: bool) -> None:
        patterns = data._patterns
        self.empty = np.diff(data.indptr) == 0
        order = np.argsort(patterns.of_unit, kind="stable").astype(np.int64)
        self.order = order[~self.empty[order]]
        self.pattern = patterns.of_unit[self.order]
        products = layout.cross_products(patterns.start, patterns.rows)
        self.sizes, self.counts = products.sizes, products.counts
        self.zz, self.wz, self.ww = products.zz, products.wz, products.ww
        centre, threads = layout.rows.X @ prior.origin, n_threads if len(data.y) > 100_000 else 1

        def moments(linear: Sparse, square_slot: Ints, width: int) -> Floats:
            out = np.zeros((len(self), width))
            unit_moments(
                data.y, data.indptr, self.order, patterns.of_unit, patterns.start, patterns.rows, centre,
                prior.unit, linear, square_slot.astype(np.int32), out, threads,
            )  # fmt: skip
            return out

        self.moments = moments(layout.zy_rows, len(layout.zy) + layout.rows.blocks, layout.n_moments)
        self.wy = moments(layout.wy_rows, np.zeros(0, np.int64), len(layout.wy))
        U = data.U if gated else None
        self.covariates = np.zeros((len(self), 0)) if U is None else even_width(U[self.order])

    def __len__(self) -> int:
        return len(self.order)

    def take(self, rows: Ints) -> "Units":
        other = copy.copy(self)
        for name in ("order", "pattern", "moments", "wy", "covariates"):
            setattr(other, name, getattr(self, name)[rows])
        return other

    def restore(self, array: Floats, absent: Floats | float = 0.0) -> Floats:
        """Rows back in the order of the data, with `absent` for the units that have no observations."""
        out = np.empty((len(self.empty), *array.shape[1:]))
        out[self.order], out[self.empty] = array, absent
        return out


def covariates(data: Data) -> Floats | None:
    """U, unless it is no more than the default intercept."""
    return None if data.U is None or (data.U.shape[1] == 1 and (data.U == 1).all()) else data.U
