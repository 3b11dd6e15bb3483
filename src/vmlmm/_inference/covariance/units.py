"""The units of a grid, and their whitened form for the kernels.

With the *loadings* A = Q × rotation, a unit is whitened to z = Aᵀ(y − pooled)/y_scale, and Λ = AAᵀ is the
precision of its samples. Its missing cells m have a variational factor of their own in each component, with
the precision τ w Λ_mm. The factor L of Λ_mm = L Lᵀ is therefore the same for all components.
"""

import copy
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vmlmm._data.data import Data, Rows
from vmlmm._inference.covariance.frame import Frame, Statistics
from vmlmm._inference.covariance.space import SampleSpace
from vmlmm._inference.families import COLLAPSED
from vmlmm._inference.priors import WorkingPrior
from vmlmm._inference.structure import KernelStructure
from vmlmm._inference.sweeper import Mixture, Sweeper, kept
from vmlmm._inference.units import Units, gate_rows
from vmlmm._kernels import TAU_ERROR, whitening
from vmlmm._kernels.requests import Gaps, Keep
from vmlmm._utils.arrays import Bools, Floats, Ints, Sparse, starts

PARALLEL = 50_000  # entries of all the L together, from which threads pay
WILD_LEVEL = 20.0  # standard deviations


class GridUnits:
    """Row i of every array by unit is unit `order[i]` of the data, as in `Units`.

    Attributes
    ----------
    residuals : (y − pooled)/y_scale, with zero at the missing cells.
    gaps : each schedule's missing cells, less those that only repeat a free direction.
    sizes : the number of modelled directions that each schedule observes.
    constants : each unit's terms of the log density that no parameter enters.
    """

    def __init__(self, data: Data, space: SampleSpace, n_threads: int, *, gated: bool) -> None:
        assert data._masks is not None
        self.space, self.n_threads, self.masks = space, n_threads, data._masks
        self.empty, self.order = np.diff(data.indptr) == 0, data._order
        self.schedule = data._schedules.of_unit[self.order]
        self.covariates = gate_rows(data, self.order, gated=gated)
        self.residuals = data._matrix()[self.order]
        self.residuals -= space.pooled
        self.residuals /= space.y_scale
        np.nan_to_num(self.residuals, copy=False)

        missing = ~self.masks & self.masks.any(axis=1, keepdims=True)
        every = _gaps(missing)
        log_dets = whitening.factorise_gaps(every, space.basis @ space.basis.T, 1e-9, n_threads)
        missing[missing] = every.root[_diagonal(every)] > 0
        self.gaps = _gaps(missing)
        self.sizes = space.basis.shape[1] - np.diff(self.gaps.start)
        self.constants = (log_dets / 2 - self.sizes * math.log(space.y_scale))[self.schedule]
        centre, variance = space.levels
        if space.free_level and variance > 0:  # the density of the level, which all clusters share
            counts = self.masks.sum(axis=1)[self.schedule]
            misfit = (self.residuals.sum(axis=1) / counts - centre) ** 2 / variance
            self.constants -= (misfit + np.log(2 * np.pi * variance * counts * space.y_scale**2)) / 2

    def __len__(self) -> int:
        return len(self.order)

    @property
    def has_gaps(self) -> bool:
        return len(self.gaps.cell) > 0

    def take(self, rows: Ints) -> "GridUnits":
        other = copy.copy(self)
        for name in ("order", "covariates", "residuals", "constants"):
            setattr(other, name, getattr(self, name)[rows])
        used, schedule = np.unique(self.schedule[rows], return_inverse=True)
        missing = np.zeros(self.masks.shape, bool)
        missing[np.repeat(np.arange(len(missing)), np.diff(self.gaps.start)), self.gaps.cell] = True
        other.schedule, other.masks = schedule.astype(np.int32), self.masks[used]
        other.gaps, other.sizes = _gaps(missing[used]), self.sizes[used]
        return other


def _gaps(missing: Bools) -> Gaps:
    counts = missing.sum(axis=1)
    root_start = starts(counts * (counts + 1) // 2)
    return Gaps(starts(counts), np.nonzero(missing)[1].astype(np.int32), root_start, np.zeros(root_start[-1]))


def _diagonal(gaps: Gaps) -> Ints:
    """The place in `root` of each missing cell's diagonal entry."""
    schedule = np.repeat(np.arange(len(gaps.start) - 1), np.diff(gaps.start))
    row = np.arange(len(gaps.cell)) - gaps.start[schedule]
    return np.asarray(gaps.root_start[schedule] + row * (row + 3) // 2)


@dataclass(frozen=True)
class WhitenedPrior(WorkingPrior):
    """The priors on the variances and the gating, with B's term for each component."""

    component_term: float

    @property
    def log_determinant(self) -> float:
        return 2 * self.component_term


class WhitenedUnits(Units):
    """Units in a frame. To the kernels they have the design V = diag(spreads), and no X or W.

    `constants` holds each unit's terms of the log density that are the same in every component.
    """

    def __init__(self, units: GridUnits, frame: Frame) -> None:
        self._units, self.frame, self.loadings = units, frame, units.space.basis @ frame.rotation
        self.empty, self.order, self.schedule = units.empty, units.order, units.schedule
        self.covariates, self.sizes = units.covariates, units.sizes
        self.gaps = units.gaps._replace(root=np.zeros(len(units.gaps.root)))
        self.constants = units.constants + frame.unit_term
        self._has_gaps = units.has_gaps
        self._n_threads = units.n_threads if len(self.gaps.root) > PARALLEL else 1
        z = units.residuals @ self.loadings
        if self._has_gaps:
            gram = self.loadings @ self.loadings.T
            self.constants -= (
                whitening.factorise_gaps(self.gaps, gram, 0.0, self._n_threads)[self.schedule] / 2
            )
            z -= self.filling(z @ self.loadings.T)

        p, n_schedules = len(frame.spreads), len(self.sizes)
        self.moments = np.zeros((len(z), (p + 2) // 2 * 2))
        self.moments[:, :p], self.moments[:, p] = z[:, :p], np.einsum("ij,ij->i", z, z)
        self.z = self.moments[:, :p] if p == z.shape[1] else z
        self.wy = np.zeros((len(z), 0))
        self.zz = Sparse.indicator(np.full(n_schedules, p))  # the slot of ZᵀZ with nothing missing
        self.counts = Sparse(self.zz.start, np.zeros(n_schedules, np.int32), self.sizes.astype(np.float64))
        self.wz = self.ww = Sparse.of(np.zeros((n_schedules, 0)))

    def filling(self, pulls: Floats) -> Floats:
        """What z gains, Aᵀf, when a unit's gaps are filled to suit its row g of `pulls`, which is spent."""
        whitening.solve_gaps(self.gaps, self.schedule, pulls, self._n_threads)
        return pulls @ self.loadings

    def pulls(self, theta: Floats) -> Floats:
        """g = Aμ for each component."""
        return (theta * self.frame.spreads) @ self.loadings[:, : theta.shape[1]].T

    def sweeper(self, prior: WorkingPrior, n_threads: int, *, gapped: bool = False) -> Sweeper:
        """`gapped` makes room in the sums for gaps that only other shards have."""
        spreads = self.frame.spreads
        structure = copy.copy(_plain_structure(len(spreads)))
        structure.basis = np.diag(spreads)
        structure.to_theta = Sparse(structure.to_theta.start, structure.to_theta.columns, spreads)
        if gapped or self._has_gaps:
            structure.loadings = np.ascontiguousarray(self.loadings[:, : len(spreads)])
        whitened = WhitenedPrior(**vars(prior), component_term=self.frame.component_term)
        return Sweeper(self, structure, whitened, COLLAPSED, n_threads)

    def statistics(self, sweeper: Sweeper, mixture: Mixture) -> Statistics:
        """The sums for an update of the covariance, from one pass."""
        job, parts = sweeper.once(mixture, Keep(shares=True)), sweeper.packing.diagonal(mixture.parameters)
        if not self._has_gaps:
            return self._sums(kept(job))
        tau = parts.shape[:, [TAU_ERROR]] / parts.scale[:, [TAU_ERROR]]
        return self._sums(kept(job), self.pulls(parts.mean), tau * job.filled)

    def first_statistics(self, q: Floats, df: float) -> Statistics:
        """Those to start from, with the gaps at the pooled curve and outliers weighed down."""
        squares, sizes = self.moments[:, len(self.frame.spreads)], self.sizes[self.schedule]
        shares = q if df == math.inf else q * np.minimum(1, 4 * (df + sizes) / (df + squares))[:, None]
        nothing = np.zeros((q.shape[1], len(self.loadings)))
        return self._sums(np.ascontiguousarray(shares), *([nothing, nothing] if self._has_gaps else []))

    def departures(self, q: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Each unit's expected z less its cluster's mean, and its free level on the working scale."""
        z = self.z + self.filling(q @ self.pulls(theta)) if self._has_gaps else self.z.copy()
        levels, units = np.zeros(len(z)), self._units
        if units.space.free_level:
            levels = units.residuals.sum(axis=1)
            if not units.masks.all():  # a shape sums to zero only over all the samples
                shapes = z @ (self.frame.back @ units.space.basis.T)
                levels -= np.einsum("ij,ij->i", shapes, units.masks[self.schedule])
            levels /= units.masks.sum(axis=1)[self.schedule]
        z[:, : theta.shape[1]] -= q @ (theta * self.frame.spreads)
        return z, levels

    def level_sums(self, q: Floats, theta: Floats) -> Floats:
        """Σ q, Σ q level and Σ q level² for each component. A wild level counts as a merely extreme one."""
        space, (z, levels) = self._units.space, self.departures(q, theta)
        reach = WILD_LEVEL * (1 + np.sqrt(space.levels[1]))
        # The anchor makes a cluster's curve pass through a constant sample, although its shape is shrunk.
        levels = np.clip(
            levels + z @ (self.frame.back @ space.anchor), space.levels[0] - reach, space.levels[0] + reach
        )
        return np.asarray(q.T @ np.vander(levels, 3, increasing=True))

    def _sums(self, shares: Floats, pulls: Floats | None = None, filled: Floats | None = None) -> Statistics:
        """`filled` is Σ_i share × f by component."""
        z, A, back = self.z, self.loadings, self.frame.back
        first, second = shares.T @ z, (z.T * shares.sum(axis=1)) @ z
        if pulls is not None and filled is not None:
            cross = z.T @ self.filling(shares @ pulls)
            scatter = whitening.gap_scatter(self.gaps, self.schedule, shares, pulls, self._n_threads)
            first, second = first + filled @ A, second + cross + cross.T + A.T @ scatter @ A
        return Statistics(shares.sum(axis=0), first @ back, back.T @ second @ back)


@lru_cache(maxsize=4)
def _plain_structure(p: int) -> KernelStructure:
    nothing = np.zeros((p, 0))
    rows = Rows(nothing, nothing, np.eye(p), np.zeros(p, np.int64))
    return KernelStructure(rows, 1, np.ones(p), True, np.zeros((0, 0), bool))
