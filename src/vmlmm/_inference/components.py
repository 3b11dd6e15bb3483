"""The components' posterior, and its packed form for the kernels."""

from dataclasses import dataclass

import numpy as np

from vmlmm._arrays import Floats, Ints
from vmlmm._layout import Layout


@dataclass(frozen=True)
class Components:
    """q(β, b) and the inverse-gamma variances (a, b, then each error block), a row per component."""

    mean: Floats
    covariance: Floats
    shape: Floats
    scale: Floats

    def take(self, order: Ints) -> "Components":
        return Components(self.mean[order], self.covariance[order], self.shape[order], self.scale[order])


class Packing:
    """Between `Components` and rows of parameters in the order of `Bundle` in `records.pxi`."""

    def __init__(self, layout: Layout) -> None:
        n, variances = len(layout.role), layout.n_blocks + 2
        entry = np.full(n, -1)
        entry[layout.position] = np.arange(len(layout.position))
        rows, columns = (entry[index] for index in layout.theta.entries())
        real = np.flatnonzero((rows >= 0) & (columns >= 0))
        self._position, self._covariance = layout.position, 2 * n + real
        self._rows, self._columns = rows[real], columns[real]
        start = 2 * n + layout.theta.size
        self._shape, self._scale = (
            slice(start, start + variances),
            slice(start + variances, start + 2 * variances),
        )
        self._length = start + 2 * variances + 2

    def pack(self, components: Components) -> Floats:
        """The log determinants are left at zero: they enter only the bound, and the first sweep sets them."""
        out = np.zeros((len(components.mean), self._length))
        out[:, self._position] = components.mean
        out[:, self._covariance] = components.covariance[:, self._rows, self._columns]
        out[:, self._shape], out[:, self._scale] = components.shape, components.scale
        return out

    def unpack(self, parameters: Floats) -> Components:
        width = len(self._position)
        covariance = np.zeros((len(parameters), width, width))
        covariance[:, self._rows, self._columns] = parameters[:, self._covariance]
        shape, scale = parameters[:, self._shape].copy(), parameters[:, self._scale].copy()
        return Components(parameters[:, self._position], covariance, shape, scale)
