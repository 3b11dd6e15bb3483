"""What a move gains: a partial run of it, against one that leaves things alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from vmlmm._inference.engine import Engine
from vmlmm._inference.runs import Fit, PartialScope, Task
from vmlmm._inference.sweeper import Mixture
from vmlmm._kernels.requests import Stop
from vmlmm._search.samples import FAILED_SCREEN_GAIN, SCREEN_UNITS, Screen, is_large
from vmlmm._utils.arrays import Floats

MOST_MOVE_SWEEPS = 60  # a move that is still undecided after so many is too close to matter
MOVE_PRECISION = 0.05  # nats to which a move is measured, for each 5000 units that it visits
SHARE_OF_BAR = 0.04  # of what a move must gain: sweeps that add less cannot take it far


@dataclass(frozen=True, eq=False)
class Move:
    """The components of `scope` replaced by those of `fit`. `core` are those that the move is about."""

    core: tuple[int, ...]
    scope: PartialScope
    fit: Fit
    gain: float

    @property
    def growth(self) -> int:
        return self.fit.k - len(self.scope.active)


class Proposal(NamedTuple):
    """Components to start from, in place of those of `scope`, and their responsibilities if known."""

    core: tuple[int, ...]
    start: Mixture
    scope: PartialScope
    q: Floats | None = None
    screen: Screen | None = None


def measure(
    engine: Engine, proposals: Sequence[Proposal], *, thorough: bool = False, bar: float = 0.0
) -> list[Move]:
    """Run each proposal and its control. Unless `thorough`, stop as soon as the winner is plain.

    The higher the `bar` that a gain must clear, the more roughly it is measured.
    In a large scope, a proposal that plainly fails on a sample gets no run over all the units.
    """
    if engine.plain or not any(is_large(proposal.scope) for proposal in proposals):
        return _measure(engine, proposals, thorough, bar)
    bare = {id(p.scope): p.scope for p in proposals if p.screen is None and is_large(p.scope)}
    drawn = engine.draw(list(bare.values()), SCREEN_UNITS, 0, [0] * len(bare))
    fair = {name: Screen(sample.scope) for name, sample in zip(bare, drawn, strict=True)}
    screens = {
        i: screen
        for i, proposal in enumerate(proposals)
        if (screen := proposal.screen or fair.get(id(proposal.scope))) and screen.scope.size
    }
    screened = [proposals[i]._replace(scope=screen.scope) for i, screen in screens.items()]
    found, left = {}, dict(enumerate(proposals))
    tried = _measure(engine, screened, thorough, bar, MOST_MOVE_SWEEPS // 3)
    for i, move in zip(screens, tried, strict=True):
        if screens[i].passes(move.gain, move.fit.counts):
            left[i] = left[i]._replace(start=move.fit.mixture)
        else:
            found[i] = _extended(move, left.pop(i).scope)
    found |= zip(left, _measure(engine, list(left.values()), thorough, bar), strict=True)
    return [found[i] for i in range(len(proposals))]


def _extended(move: Move, scope: PartialScope) -> Move:
    """A move that failed on a sample, as one of the whole scope.

    What a split loses is the cost of its parameters, which hardly grows with the units.
    """
    times = scope.base.counts[list(scope.active)].sum() / move.fit.counts.sum()
    gain = min(move.gain if move.growth > 0 else move.gain * times, FAILED_SCREEN_GAIN)
    return Move(move.core, scope, replace(move.fit, counts=move.fit.counts * times), gain)


def _measure(
    engine: Engine, proposals: Sequence[Proposal], thorough: bool, bar: float, sweeps: int = MOST_MOVE_SWEEPS
) -> list[Move]:
    scopes = {id(proposal.scope): proposal.scope for proposal in proposals}
    runs = engine.run([engine.control(scope, _stop(scope, sweeps, bar)) for scope in scopes.values()])
    controls = dict(zip(scopes, runs, strict=True))
    tasks = []
    for _, start, scope, q, _ in proposals:
        target = -math.inf if thorough else controls[id(scope)].bounds[-1]
        tasks.append(Task(start, scope, _stop(scope, sweeps, bar, target), q))
    return [
        Move(proposal.core, proposal.scope, fit, fit.evidence - controls[id(proposal.scope)].evidence)
        for proposal, fit in zip(proposals, engine.run(tasks), strict=True)
    ]


def _stop(scope: PartialScope, sweeps: int, bar: float, target: float = -math.inf) -> Stop:
    precision = max(MOVE_PRECISION * max(1.0, scope.size / 5000), SHARE_OF_BAR * bar)
    return Stop(sweeps, absolute=precision, target=target)
