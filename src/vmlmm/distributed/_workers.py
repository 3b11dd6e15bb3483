"""What a worker does with its shard. Every function is pure, so a lost result can be made again."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmlmm._data.data import Data, Rows
from vmlmm._inference.covariance.frame import Frame, Statistics
from vmlmm._inference.covariance.space import SampleSpace
from vmlmm._inference.covariance.units import GridUnits, WhitenedUnits
from vmlmm._inference.families import COLLAPSED
from vmlmm._inference.gating import Gating
from vmlmm._inference.priors import WorkingPrior
from vmlmm._inference.runs import Fit, PartialScope, draw, held
from vmlmm._inference.structure import KernelStructure
from vmlmm._inference.surveys import Survey, survey
from vmlmm._inference.sweeper import Mixture, Sweeper
from vmlmm._inference.units import Units
from vmlmm._kernels import Phase
from vmlmm._kernels.requests import EVERY_UNIT, NOTHING, ONE_PASS, Share, Steps
from vmlmm._kernels.threads import single_threaded_blas, thread_count
from vmlmm._utils.arrays import Floats, Ints


@dataclass(frozen=True)
class Fixed:
    """What all shards have in common, under a fixed covariance."""

    grid: Rows
    structure: KernelStructure
    prior: WorkingPrior
    n_threads: int | None

    def units(self, data: Data) -> Units:
        return Units(data, self.structure, self.prior, thread_count(self.n_threads), gated=False)

    def sweeper(self, units: Units) -> Sweeper:
        return Sweeper(units, self.structure, self.prior, COLLAPSED, thread_count(self.n_threads))


@dataclass(frozen=True)
class Whitened:
    """The same under a learned one. `gapped` says that some shard has missing cells."""

    grid: Rows
    space: SampleSpace
    frame: Frame
    prior: WorkingPrior
    n_threads: int | None
    gapped: bool

    def units(self, data: Data) -> Units:
        return WhitenedUnits(
            GridUnits(data, self.space, thread_count(self.n_threads), gated=False), self.frame
        )

    def sweeper(self, units: Units) -> Sweeper:
        return _whitened(units).sweeper(self.prior, thread_count(self.n_threads), gapped=self.gapped)


Common = Fixed | Whitened


def _whitened(units: Units) -> WhitenedUnits:
    assert isinstance(units, WhitenedUnits)
    return units


@dataclass(frozen=True)
class Shard:
    Y: Floats
    units: Units
    common: Common

    @classmethod
    def of(cls, Y: Floats, common: Common) -> "Shard":
        with single_threaded_blas():
            return cls(Y, common.units(Data._on_grid(Y, common.grid)), common)

    @property
    def sweeper(self) -> Sweeper:
        """Made on each use: it holds pointers, and a shard must be able to move between workers."""
        return self.common.sweeper(self.units)

    def __sizeof__(self) -> int:  # so that the scheduler sends tasks to shards, and not the reverse
        return self.Y.nbytes + self.units.moments.nbytes


class PassRequest(NamedTuple):
    """One run's part in a pass. `active` is empty for a run over all units."""

    number: int
    mixture: Mixture
    active: tuple[int, ...]
    fresh: bool


class Pass(NamedTuple):
    """The sums of each run, and by its number what the next pass needs. Only the sums leave the worker."""

    sums: list[Floats]
    stored: dict[int, Floats]


def visit(
    shard: Shard, q: Floats | None, before: Pass | None, phase: Phase, requests: list[PassRequest]
) -> Pass:
    sweeper, out = shard.sweeper, Pass([], {})
    for request in requests:
        share = Share(*held(q, request.active)) if q is not None and request.active else EVERY_UNIT
        job = sweeper.job(
            sweeper.start(request.mixture, fresh=request.fresh), share, Steps(), ONE_PASS, NOTHING
        )
        if before is not None:
            job.stored = before.stored[request.number]
        job.visit(phase)
        out.sums.append(job.sums)
        if phase == Phase.ASSIGN:
            out.stored[request.number] = job.stored
    return out


def sums_of(done: Pass) -> list[Floats]:
    return done.sums


def responsibilities(shard: Shard, mixture: Mixture) -> Floats:
    return shard.sweeper.responsibilities(mixture)


def survey_of(q: Floats) -> Survey:
    with single_threaded_blas():
        return survey(q)


def misfit(shard: Shard, mixture: Mixture) -> Floats:
    return shard.sweeper.misfit(mixture)


def thin(Y: Floats, seed: list[int], fraction: float) -> Floats:
    return Y[np.random.default_rng(seed).random(len(Y)) < fraction]


def constant(shard: Shard) -> float:
    return float(_whitened(shard.units).constants.sum())


def statistics(shard: Shard, mixture: Mixture) -> Statistics:
    with single_threaded_blas():
        return _whitened(shard.units).statistics(shard.sweeper, mixture)


def first_statistics(shard: Shard, q: Floats, df: float) -> Statistics:
    with single_threaded_blas():
        return _whitened(shard.units).first_statistics(q, df)


def level_sums(shard: Shard, q: Floats, theta: Floats) -> Floats:
    with single_threaded_blas():
        return _whitened(shard.units).level_sums(q, theta)


def sample(
    shard: Shard, q: Floats, seed: list[int], fit: Fit, active: tuple[int, ...], fraction: float, n_worst: int
) -> tuple[Floats, Floats]:
    """Rows of (mass, observations) for a fair sample, and of (misfit, mass, observations) for the worst."""
    sweeper, (index, mass) = shard.sweeper, held(q, active)
    gating = Gating(sweeper.prior.delta_precision, None, None, 1)
    scope = PartialScope(sweeper, gating, len(index), fit, active, index, mass)
    fair, worst, badness = draw(scope, fraction, n_worst, np.random.default_rng(seed))
    rows = shard.units.order[index]
    return np.column_stack([mass[fair], shard.Y[rows[fair]]]), np.column_stack(
        [badness, mass[worst], shard.Y[rows[worst]]]
    )


def probabilities(shard: Shard, q: Floats, order: Ints, gating: Floats) -> Floats:
    return shard.units.restore(q[:, order], gating)
