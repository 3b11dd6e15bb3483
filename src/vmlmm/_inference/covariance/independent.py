"""One population of independent cells, whose noise may be skewed or heavy-tailed.

Such noise is not round: a cell that strays pulls its unit towards that sample's axis, so a mixture gains by a
cluster on each axis. This model has that gain from two parameters, those of Jones and Faddy's skew t.
Each sample has a scale of its own, and each unit's level and scale are integrated out.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from vmlmm._utils.arrays import Floats, Ints, evenly

MOST_CELLS, FITTED_CELLS = 100_000, 8_000  # on which the gain is measured, and the two parameters are fitted
SHAPES = (1.0, 100.0)  # the range of each; the tails go from those of a t with ν = 2 to nearly Gaussian
DEPENDENCE_LEVEL = 1e-4  # of the test that the samples are correlated


@dataclass(frozen=True)
class Cells:
    """Each unit over the samples' scales, less its level, at unit length. A missing cell is zero.

    `levels` has the direction in which each unit's level would move it, and `lengths` what z was divided by.
    """

    z: Floats
    levels: Floats
    lengths: Floats

    @classmethod
    def of(cls, Y: Floats) -> "Cells":
        """With the scales at which every sample has its due share. Y is NaN in its gaps."""
        Y = Y[np.isfinite(Y).sum(axis=1) > 2]
        seen, Y, scales = np.isfinite(Y), np.nan_to_num(Y), np.ones(Y.shape[1])
        shares = 1 / (seen.sum(axis=1) - 1.0)
        in_all = shares @ seen
        for _ in range(30):
            levels = _unit(seen / scales)
            x = Y / scales
            x -= np.einsum("ij,ij->i", x, levels)[:, None] * levels
            z = _unit(x)
            due = in_all - shares @ levels**2  # the diagonal of `expected`
            ratio = (np.einsum("ij,ij->j", z, z) + 1e-9) / (due + 1e-9)
            if np.abs(ratio - 1).max() < 1e-3:
                break
            scales = np.clip(scales * np.sqrt(ratio), 1e-3, 1e3)
        found = cls(z, levels, np.einsum("ij,ij->i", x, z))
        return found._take(np.flatnonzero(found.lengths))

    def _take(self, rows: Ints) -> "Cells":
        return Cells(self.z[rows], self.levels[rows], self.lengths[rows])

    @property
    def dimensions(self) -> Floats:
        return np.asarray((self.levels > 0).sum(axis=1) - 1.0)

    def expected(self) -> Floats:
        """zᵀz, if the cells are independent."""
        shares = 1 / self.dimensions
        return np.asarray(np.diag(shares @ (self.levels > 0)) - (self.levels.T * shares) @ self.levels)

    def look_independent(self) -> bool:
        """Three samples always do: their scales can account for any covariance."""
        m = self.z.shape[1]
        if m < 4 or len(self.z) == 0:
            return len(self.z) > 0
        variance = (1 - 1 / self.dimensions).sum() / (m * (m - 1) / 2 - 1)
        squares = ((self.z.T @ self.z - self.expected()) ** 2).sum()
        return bool(special.chdtrc(m * (m - 3) / 2, squares / variance) > DEPENDENCE_LEVEL)

    def gain(self, *, with_lengths: bool) -> float:
        """The nats for each unit by which the best skew t beats Gaussian noise.

        A stray cell also makes its unit longer. `with_lengths` adds what directions so tell of lengths.
        """
        n, m = self.z.shape
        few, many = (self._take(evenly(n, 1 + cells // m)) for cells in (FITTED_CELLS, MOST_CELLS))

        def loss(logs: Floats) -> float:
            return -float(few.under(*np.clip(np.exp(logs), *SHAPES))[0].mean())

        start = np.log([[4.0, 4.0], [2.0, 8.0], [8.0, 8.0]])
        best = optimize.fmin(loss, start[0], initial_simplex=start, maxiter=16, disp=False)
        gains, expected = many.under(*np.clip(np.exp(best), *SHAPES))
        seen = np.log(many.lengths / np.sqrt(many.dimensions))
        unexplained = np.var(seen - expected) / np.var(seen) if with_lengths else 1.0
        return float(gains.mean() - math.log(unexplained) / 2)

    def under(self, a: float, b: float) -> tuple[Floats, Floats]:
        """Each direction's log density against the uniform one, and the mean log scale of its cells.

        The scale and the level are integrated by the trapezoid rule.
        """
        quantiles = special.betaincinv(a, b, [0.16, 0.5, 0.84])
        low, median, high = math.sqrt(a + b) * (quantiles - 0.5) / np.sqrt(quantiles * (1 - quantiles))
        d, seen, spread = self.dimensions, self.levels > 0, (high - low) / 2
        typical = np.nanmedian(np.where(seen, self.z / (self.levels + 1e-300), np.nan), axis=1, keepdims=True)
        z, step = self.z - typical * self.levels, 1 / math.sqrt(d.mean())
        centre = median * self.levels.sum(axis=1, keepdims=True)
        log_scales = np.arange(-0.3 - 2.5 * step - 4 / d.mean(), 1.2 + 2 * step, step)
        terms = np.full((len(log_scales), len(d)), -np.inf)
        for log_scale, term in zip(log_scales, terms, strict=True):
            radius = spread * np.sqrt(d) * math.exp(log_scale)
            for level in spread * np.arange(-4.5, 5, 1.5):
                x = radius[:, None] * z + (centre + level) * self.levels
                x = np.arcsinh(x / math.sqrt(a + b))
                cells = (a - b) * x - (a + b + 1) * np.log(np.cosh(x))  # zero at a missing cell
                np.logaddexp(term, cells.sum(axis=1) + d * np.log(radius), out=term)
        constant = (a + b - 1) * math.log(2) + special.betaln(a, b) + math.log(a + b) / 2
        area = math.log(2) + d / 2 * math.log(math.pi) - special.gammaln(d / 2)
        gains = special.logsumexp(terms, axis=0) + math.log(1.5 * spread * step) - (d + 1) * constant + area
        return gains, log_scales @ special.softmax(terms, axis=0)


def _unit(x: Floats) -> Floats:
    lengths = np.sqrt(np.einsum("ij,ij->i", x, x))[:, None]
    return np.asarray(x / np.where(lengths > 1e-9, lengths, np.inf))
