"""Splits, merges and deletions, from their proposal to their place in the mixture."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from vmlmm._inference.engine import Engine
from vmlmm._inference.runs import Drawn, Fit, PartialScope, joined, part_of
from vmlmm._inference.sweeper import Mixture
from vmlmm._kernels.requests import Stop
from vmlmm._search.measures import Move, Proposal, measure
from vmlmm._search.samples import N_WORST, SCREEN_UNITS, TRIAL_UNITS, Screen, is_large, parts_of
from vmlmm._search.starts import draw_lots, informed_halves
from vmlmm._utils.arrays import Bools, Floats

SPLIT_TRIAL = Stop(30, absolute=0.2, min_sweeps=3, balance=0.1)  # long enough to rank the starts
BATCH_DOUBLES = 3e7  # held by the runs that are made side by side: a quarter of a GiB

T = TypeVar("T")


class Plan(NamedTuple):
    """A move to try again with `neighbours` free to adapt. Without a move, `core` is deleted."""

    core: tuple[int, ...]
    move: Move | None
    neighbours: Sequence[int]

    @property
    def active(self) -> tuple[int, ...]:
        return tuple(sorted({*self.core, *self.neighbours}))


def batches(items: Sequence[T], fit: Fit, size: Callable[[T], float]) -> Iterator[list[T]]:
    """Groups of moves whose runs fit in memory together. `size` is the number of units that one visits."""
    batch: list[T] = []
    total = 0.0
    for item in items:
        batch.append(item)
        total += 16 * size(item) + 64 * fit.mixture.parameters.shape[1]
        if total > BATCH_DOUBLES:
            yield batch
            batch, total = [], 0.0
    if batch:
        yield batch


def divisible(engine: Engine, fit: Fit, components: Sequence[int]) -> list[PartialScope]:
    """The scope of each of these components that has units enough to split."""
    return [scope for scope in engine.scopes(fit, [(j,) for j in components]) if scope.size > 1]


def try_halves(
    engine: Engine, trials: Sequence[tuple[PartialScope, Bools]], stop: Stop, *, integrated: bool
) -> list[list[Fit]]:
    """For each scope of one component, short runs from the given divisions, best first."""
    starts = [np.stack([~halves, halves], 2) * scope.mass[:, None, None] for scope, halves in trials]
    found = engine.try_pairs([scope for scope, _ in trials], starts, stop, integrated=integrated)
    return [sorted(fits, key=lambda fit: -fit.bounds[-1]) for fits in found]


def splits(
    engine: Engine, fit: Fit, components: Sequence[int], rng: np.random.Generator, *, few_starts: bool = False
) -> list[Move]:
    """The best split found for each component."""
    found: list[Move] = []
    visited = np.minimum(2 * fit.counts, fit.counts / 4 + 3 * SCREEN_UNITS)
    for batch in batches(components, fit, lambda j: visited[j]):
        found += _tried_splits(engine, divisible(engine, fit, batch), rng, few_starts)
    return [max(same, key=merit) for _, same in groupby(found, key=lambda move: move.core)]


class _Part(NamedTuple):
    """The `units` among which splits of a `scope` are looked for, and where those are first tried."""

    scope: PartialScope
    units: PartialScope
    screen: Screen | None
    lots: Floats | None


def _parts(
    engine: Engine, scopes: list[PartialScope], rng: np.random.Generator, few_starts: bool
) -> list[_Part]:
    """All of a small scope in this process, and two samples of any other.

    What a seed gives depends on the order in which the numbers are drawn here.
    """
    drawn: dict[int, Drawn] = {}
    for size, some in (
        (SCREEN_UNITS, [scope for scope in scopes if is_large(scope)]),
        (TRIAL_UNITS, [scope for scope in scopes if scope.remote and not is_large(scope)]),
    ):
        seeds = rng.integers(2**63, size=len(some)).tolist()
        drawn |= zip(map(id, some), engine.draw(some, size, N_WORST, seeds), strict=True)
    parts = []
    for scope in scopes:
        if id(scope) not in drawn and scope.size > 1.5 * TRIAL_UNITS:
            (drawn[id(scope)],) = engine.draw([scope], TRIAL_UNITS, N_WORST, [int(rng.integers(2**63))])
        samples = parts_of(engine, scope, drawn.get(id(scope)))
        parts += [
            _Part(scope, units, screen, None if few_starts else draw_lots(units, rng))
            for units, screen in samples
            if units.size
        ]
    return parts


def _tried_splits(
    engine: Engine, scopes: list[PartialScope], rng: np.random.Generator, few_starts: bool
) -> list[Move]:
    parts = _parts(engine, scopes, rng, few_starts)
    halves = informed_halves(
        [part.units for part in parts], [part.lots for part in parts], engine.sweeper.n_threads
    )
    trials = [(part.units, starts) for part, starts in zip(parts, halves, strict=True)]
    proposals = []
    for part, found in zip(parts, try_halves(engine, trials, SPLIT_TRIAL, integrated=True), strict=True):
        best = max(found, key=lambda fit: fit.all_alive)  # the first that kept both children
        q = best.q if part.units is part.scope else None
        proposals.append(Proposal(part.scope.active, best.mixture, part.scope, q, part.screen))
    return measure(engine, proposals)


def merit(split: Move) -> tuple[bool, float]:
    """A split that emptied a child loses little, but is no split."""
    return split.fit.all_alive, split.gain


def merges(engine: Engine, fit: Fit, pairs: Sequence[tuple[int, ...]]) -> list[Move]:
    """Each pair as one component, started from the larger."""
    moves = []
    for batch in batches(pairs, fit, lambda pair: 2 * fit.counts[list(pair)].sum()):
        proposals = []
        for pair, scope in zip(batch, engine.scopes(fit, batch), strict=True):
            larger = max(pair, key=lambda j: fit.counts[j])
            proposals.append(Proposal(pair, part_of(fit.mixture, (larger,)), scope))
        moves += measure(engine, proposals, thorough=True)
    return moves


def widen(
    engine: Engine, fit: Fit, plans: Sequence[Plan], *, thorough: bool = False, bar: float = 0.0
) -> list[Move]:
    """The moves of these plans. `measure` explains the options."""
    moves = []
    for batch in batches(plans, fit, lambda plan: 2 * fit.counts[[*plan.core, *plan.neighbours]].sum()):
        proposals = []
        groups = list(dict.fromkeys(plan.active for plan in batch))
        scopes = dict(zip(groups, engine.scopes(fit, groups), strict=True))
        for plan in batch:
            core, move, neighbours = plan
            start = part_of(fit.mixture, neighbours)
            if move is not None:
                new = engine.placed(fit, move.scope, move.fit)
                start = joined([start, new])
            proposals.append(Proposal(core, start, scopes[plan.active]))
        moves += measure(engine, proposals, thorough=thorough, bar=bar)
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


def moved(
    engine: Engine, mixture: Mixture, q: Floats, core: tuple[int, ...], rng: np.random.Generator
) -> Fit:
    """A solution with one component split or two merged. Its q is in the order of the data."""
    # One sweep restores the parts of the packed state that a solution does not keep.
    fit = engine.converge(mixture, q[engine.sweeper.units.order], max_sweeps=1)
    if len(core) == 1:
        return divided(engine, fit, core[0], rng)
    return apply(engine, fit, merges(engine, fit, [core]))


def divided(engine: Engine, fit: Fit, j: int, rng: np.random.Generator) -> Fit:
    """Component j split in two, whatever that does to the evidence. One too small to split is doubled."""
    found = splits(engine, fit, [j], rng)
    if found:
        return apply(engine, fit, found)
    return engine.converge(part_of(fit.mixture, [*range(fit.k), j]))
