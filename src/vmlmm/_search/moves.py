"""Splits, merges and deletions, each tried by a partial run and measured against leaving things alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from vmlmm._inference.engine import Engine
from vmlmm._inference.runs import Drawn, Fit, PartialScope, Task, part_of
from vmlmm._inference.sweeper import Mixture
from vmlmm._kernels.requests import Stop
from vmlmm._search.samples import (
    N_WORST,
    PLAIN_FAILURE,
    SAMPLE,
    SCREENED,
    Screen,
    for_screening,
    for_trials,
    is_large,
)
from vmlmm._search.starts import informed_halves
from vmlmm._utils.arrays import Bools, Floats

TRIAL = Stop(30, absolute=0.2, min_sweeps=3, balance=0.1)
SWEEPS, GLANCE = 60, 20  # at most, to measure a move and to try it on a sample
PRECISION = 0.05  # nats to which a move is measured, for each 5000 units that it visits
BATCH = 3e7  # doubles held by the runs of one batch

T = TypeVar("T")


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


class Plan(NamedTuple):
    """A move to try again with `neighbours` free to adapt. Without a move, `core` is deleted."""

    core: tuple[int, ...]
    move: Move | None
    neighbours: Sequence[int]


def batches(items: Sequence[T], fit: Fit, size: Callable[[T], float]) -> Iterator[list[T]]:
    """Groups of moves whose runs fit in memory together. `size` is the number of units that one visits."""
    batch: list[T] = []
    total = 0.0
    for item in items:
        batch.append(item)
        total += 16 * size(item) + 64 * fit.mixture.parameters.shape[1]
        if total > BATCH:
            yield batch
            batch, total = [], 0.0
    if batch:
        yield batch


def try_halves(
    engine: Engine, trials: Sequence[tuple[PartialScope, Bools]], stop: Stop, *, integrated: bool
) -> list[list[Fit]]:
    """For each scope of one component, short runs from the given divisions, best first."""
    starts = [np.stack([~halves, halves], 2) * scope.mass[:, None, None] for scope, halves in trials]
    found = engine.try_pairs([scope for scope, _ in trials], starts, stop, integrated=integrated)
    return [sorted(fits, key=lambda fit: -fit.bounds[-1]) for fits in found]


def promising(trials: list[Fit]) -> list[Fit]:
    """The best trial that kept both children, and the best even one, which is slower to show its worth."""
    living = [fit for fit in trials if fit.counts.min() > 0.5] or trials
    even = [fit for fit in living if fit.counts.min() > TRIAL.balance * fit.counts.sum()]
    return list(dict.fromkeys(living[:1] + even[:1]))


def measure(engine: Engine, proposals: Sequence[Proposal], *, thorough: bool = False) -> list[Move]:
    """Run each proposal and its control. Unless `thorough`, stop as soon as the winner is plain.

    In a large scope, a proposal that plainly fails on a sample gets no run over all the units.
    """
    if engine.plain or not any(is_large(proposal.scope) for proposal in proposals):
        return _measure(engine, proposals, thorough)
    bare = {id(p.scope): p.scope for p in proposals if p.screen is None and is_large(p.scope)}
    drawn = engine.draw(list(bare.values()), SCREENED, 0, [0] * len(bare))
    fair = {name: Screen(sample.scope) for name, sample in zip(bare, drawn, strict=True)}
    screens = {
        i: screen
        for i, proposal in enumerate(proposals)
        if (screen := proposal.screen or fair.get(id(proposal.scope))) and screen.scope.size
    }
    glances = [proposals[i]._replace(scope=screen.scope) for i, screen in screens.items()]
    found, left = {}, dict(enumerate(proposals))
    for i, move in zip(screens, _measure(engine, glances, thorough, GLANCE), strict=True):
        if screens[i].passes(move.gain, move.fit.counts):
            left[i] = left[i]._replace(start=move.fit.mixture)
        else:
            found[i] = _extended(move, left.pop(i).scope)
    found |= zip(left, _measure(engine, list(left.values()), thorough), strict=True)
    return [found[i] for i in range(len(proposals))]


def _extended(move: Move, scope: PartialScope) -> Move:
    """A move that failed on a sample, as one of the whole scope.

    What a split loses is the cost of its parameters, which hardly grows with the units.
    """
    times = scope.base.counts[list(scope.active)].sum() / move.fit.counts.sum()
    gain = min(move.gain if move.growth > 0 else move.gain * times, PLAIN_FAILURE)
    return Move(move.core, scope, replace(move.fit, counts=move.fit.counts * times), gain)


def _measure(
    engine: Engine, proposals: Sequence[Proposal], thorough: bool, sweeps: int = SWEEPS
) -> list[Move]:
    scopes = {id(proposal.scope): proposal.scope for proposal in proposals}
    runs = engine.run([engine.control(scope, _stop(scope, sweeps)) for scope in scopes.values()])
    controls = dict(zip(scopes, runs, strict=True))
    tasks = []
    for _, start, scope, q, _ in proposals:
        target = -math.inf
        if not thorough:
            # The evidence differs from the bound by about this much for each component.
            laplace = scope.gating.width * math.log(scope.size + 1) / 2
            target = controls[id(scope)].bounds[-1] + min(0, start.k - len(scope.active)) * laplace
        tasks.append(Task(start, scope, _stop(scope, sweeps, target), q))
    return [
        Move(proposal.core, proposal.scope, fit, fit.evidence - controls[id(proposal.scope)].evidence)
        for proposal, fit in zip(proposals, engine.run(tasks), strict=True)
    ]


def _stop(scope: PartialScope, sweeps: int, target: float = -math.inf) -> Stop:
    return Stop(sweeps, absolute=PRECISION * max(1.0, scope.size / 5000), target=target)


def splits(
    engine: Engine, fit: Fit, components: Sequence[int], rng: np.random.Generator, *, hasty: bool = False
) -> list[Move]:
    """The best split found for each component."""
    best: dict[tuple[int, ...], Move] = {}
    for batch in batches(components, fit, lambda j: min(2 * fit.counts[j], fit.counts[j] / 4 + 3 * SCREENED)):
        scopes = [scope for j in batch if (scope := engine.scope(fit, (j,))).size > 1]
        for move in _tried_splits(engine, scopes, rng, hasty):
            if move.core not in best or merit(move) > merit(best[move.core]):
                best[move.core] = move
    return list(best.values())


def _tried_splits(
    engine: Engine, scopes: list[PartialScope], rng: np.random.Generator, hasty: bool
) -> list[Move]:
    trials, wholes = [], []
    drawn: dict[int, Drawn] = {}
    for size, some in (
        (SCREENED, [scope for scope in scopes if is_large(scope)]),
        (SAMPLE, [scope for scope in scopes if scope.remote and not is_large(scope)]),
    ):
        seeds = rng.integers(2**63, size=len(some)).tolist()
        drawn |= zip(map(id, some), engine.draw(some, size, N_WORST, seeds), strict=True)
    for scope in scopes:
        if id(scope) not in drawn and scope.size > 1.5 * SAMPLE:
            (drawn[id(scope)],) = engine.draw([scope], SAMPLE, N_WORST, [int(rng.integers(2**63))])
        parts: list[tuple[PartialScope, Screen | None]] = [(scope, None)]
        if sample := drawn.get(id(scope)):
            screens = for_screening(engine, sample) if is_large(scope) else (None, None)
            parts = list(zip(for_trials(engine, sample), screens, strict=True))
        trials += [(part, informed_halves(part, rng, few=hasty)) for part, _ in parts if part.size]
        wholes += [(scope, screen) for part, screen in parts if part.size]
    proposals = [
        Proposal(scope.active, trial.mixture, scope, trial.q if part is scope else None, screen)
        for (scope, screen), (part, _), found in zip(
            wholes, trials, try_halves(engine, trials, TRIAL, integrated=True), strict=True
        )
        for trial in promising(found)
    ]
    return measure(engine, proposals)


def merit(split: Move) -> tuple[bool, float]:
    """A split that emptied a child loses little, but is no split."""
    return bool(split.fit.counts.min() > 0.5), split.gain


def merges(engine: Engine, fit: Fit, pairs: Sequence[tuple[int, ...]]) -> list[Move]:
    """Each pair as one component, started from the larger."""
    moves = []
    for batch in batches(pairs, fit, lambda pair: 2 * fit.counts[list(pair)].sum()):
        proposals = []
        for pair in batch:
            larger = max(pair, key=lambda j: fit.counts[j])
            proposals.append(Proposal(pair, part_of(fit.mixture, (larger,)), engine.scope(fit, pair)))
        moves += measure(engine, proposals, thorough=True)
    return moves


def widen(engine: Engine, fit: Fit, plans: Sequence[Plan], *, thorough: bool = False) -> list[Move]:
    """The moves of these plans."""
    moves = []
    for batch in batches(plans, fit, lambda plan: 2 * fit.counts[[*plan.core, *plan.neighbours]].sum()):
        proposals = []
        scopes: dict[frozenset[int], PartialScope] = {}
        for core, move, neighbours in batch:
            start = part_of(fit.mixture, neighbours)
            if move is not None:
                new = engine.placed(fit, move.scope, move.fit)
                start = Mixture(
                    np.vstack([start.parameters, new.parameters]),
                    np.vstack([start.delta, new.delta]),
                    start.df,
                )
            active = frozenset((*core, *neighbours))
            if active not in scopes:
                scopes[active] = engine.scope(fit, sorted(active))
            proposals.append(Proposal(core, start, scopes[active]))
        moves += measure(engine, proposals, thorough=thorough)
    return moves


def without_neighbours(move: Move, widened: Move) -> Move:
    """A move with what it found once widened, but for the neighbours, which are left to the next sweeps."""
    own = range(widened.fit.k - move.fit.k, widened.fit.k)
    fit = replace(move.fit, mixture=part_of(widened.fit.mixture, own), counts=widened.fit.counts[own.start :])
    return Move(move.core, move.scope, fit, widened.gain)


def apply(engine: Engine, fit: Fit, moves: Sequence[Move]) -> Fit:
    """Make moves whose scopes share no component, and sweep until convergence with all components free."""
    return engine.converge(*engine.combine(fit, [(move.scope, move.fit) for move in moves]))


def without(engine: Engine, fit: Fit, components: Sequence[int]) -> Fit:
    rest = [j for j in range(fit.k) if j not in components]
    q = None
    if fit.q is not None and fit.q[:, list(components)].max() < 0.5:
        q = fit.q[:, rest] + 1e-12
        q /= q.sum(axis=1, keepdims=True)
    return engine.converge(part_of(fit.mixture, rest), q)


def divided(engine: Engine, fit: Fit, j: int, rng: np.random.Generator) -> Fit:
    """Component j split in two, whatever that does to the evidence. One too small to split is doubled."""
    found = splits(engine, fit, [j], rng)
    if found:
        return apply(engine, fit, found)
    return engine.converge(part_of(fit.mixture, [*range(fit.k), j]))
