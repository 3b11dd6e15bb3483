"""What a run of sweeps is given, which units it visits, and where it ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vmlmm._arrays import Floats, Ints
from vmlmm._gating import Gating
from vmlmm._inference.sweeper import Mixture, Sweeper

NO_MASS = 1e-3  # a partial run passes over units that its components hold less of


@dataclass(frozen=True)
class Stop:
    """When a run ends; see `Job`."""

    max_sweeps: int
    relative: float = 0.0
    absolute: float = 0.0
    target: float = -math.inf
    min_sweeps: int = 0
    balance: float = 0.0


@dataclass(frozen=True)
class Scope:
    """The units that a run visits. A partial run's components share out `mass` in the units `index`.

    `sweeper` is None where the units are on other machines; they then work out the rest from `base`.
    """

    sweeper: Sweeper | None
    gating: Gating
    size: int
    active: tuple[int, ...] = ()
    index: Ints | None = None
    mass: Floats | None = None
    frozen: Floats | None = None
    base: "Fit | None" = None


@dataclass(frozen=True)
class Task:
    """A run to make. `q` is over the scope's units. `fresh` starts from the paper's initial values."""

    mixture: Mixture
    scope: Scope
    stop: Stop
    q: Floats | None = None
    fresh: bool = False
    paired: bool = False


@dataclass(frozen=True, eq=False)
class Fit:
    """Where a run ended. After a partial run the figures are comparable only within its scope.

    `q` is kept only where it does not follow from the mixture.
    """

    mixture: Mixture
    counts: Floats
    bounds: tuple[float, ...]
    evidence: float
    converged: bool
    q: Floats | None

    @property
    def k(self) -> int:
        return self.mixture.k


def part_of(mixture: Mixture, components: Sequence[int]) -> Mixture:
    rows = np.array(components, np.intp)
    return Mixture(mixture.parameters.take(rows, axis=0), mixture.delta.take(rows, axis=0), mixture.df)


def held(q: Floats, active: Sequence[int]) -> tuple[Ints, Floats]:
    """The units in which the active components have mass, and that mass."""
    chosen = np.zeros(q.shape[1])
    chosen[list(active)] = 1
    mass = q[:, active[0]] if len(active) == 1 else q @ chosen
    index = (mass > NO_MASS).nonzero()[0]
    return index, mass[index]


def draw(
    sweeper: Sweeper, scope: Scope, fraction: float, n_worst: int, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """Places in a scope: a fair sample, then the members that fit worst, with their misfit."""
    assert scope.base is not None
    assert scope.mass is not None
    report = sweeper.integrated(
        part_of(scope.base.mixture, scope.active), index=scope.index, report=True
    ).report
    sizes = sweeper.units.sizes[sweeper.units.pattern[scope.index]]
    misfit = (scope.mass > 0.3) * (report[:, 1] - sizes) / np.sqrt(sizes + 1)
    worst = np.argpartition(-misfit, n_worst)[:n_worst] if len(misfit) > n_worst else np.arange(len(misfit))
    return np.flatnonzero(rng.random(len(misfit)) < fraction), worst, misfit[worst]
