"""The refined search: informed splits, merges and deletions, until no move raises the evidence."""

from typing import NamedTuple

import numpy as np

from vmlmm._inference.engine import Engine
from vmlmm._inference.runs import Fit
from vmlmm._search import moves
from vmlmm._search.failures import Core, Failures
from vmlmm._search.measures import Move
from vmlmm._search.moves import Plan
from vmlmm._search.samples import OFFSHOOT_SHARE, TRIAL_UNITS
from vmlmm._search.state import Goal, State
from vmlmm._search.tails import tune_df

LEAST_GAIN = 0.05  # nats by which a move must raise the evidence: as much as it is measured to
MINOR_GAIN_SHARE = 0.02  # a move that gains less of the best one's gain may only be a symptom, and waits
MOST_NEIGHBOURS = 6  # with a split's two children they fill one AVX-512 vector


class Bars(NamedTuple):
    """What a move must do to be made, or to be tried again."""

    gain: float  # nats
    gain_per_unit: float
    narrow_loss: float  # a move that loses fewer nats is tried again with its neighbours free
    changed_share: float  # of its units, before a move that failed is tried again


USUAL = Bars(LEAST_GAIN, 0.0, 25.0, 0.03)
IN_CONTINUUM = Bars(
    3.0, 1e-3, 15.0, 0.12
)  # where some move always gains a little, and none is right or wrong


def step(engine: Engine, state: State, goal: Goal, rng: np.random.Generator) -> bool:
    """Make the cheapest kind of move that helps. Returns whether there was one."""
    current = Round(engine, state, goal, rng)
    better = current.improve()
    state.fit = better or without_empty(engine, state.fit, goal)
    return better is not None


def without_empty(engine: Engine, fit: Fit, goal: Goal) -> Fit:
    """The fit less the components that are no unit's most likely one."""
    while (empty := np.flatnonzero(engine.survey(fit).members == 0)[: fit.k - goal.fewest]).size:
        fit = moves.without(engine, fit, empty.tolist())
    return fit


def is_offshoot(move: Move) -> bool:
    """A few units leaving a large component. Several such moves at once are often one rare cluster."""
    counts = move.fit.counts
    large = move.scope.active == move.core and move.growth > 0 and counts.sum() > TRIAL_UNITS
    return bool(large and counts.min() < OFFSHOOT_SHARE * counts.sum())


class Round:
    """The moves from one fit."""

    def __init__(self, engine: Engine, state: State, goal: Goal, rng: np.random.Generator) -> None:
        self.engine, self.state, self.goal, self.rng = engine, state, goal, rng
        self.fit = state.fit
        self.survey = engine.survey(self.fit)
        self.singles: list[Core] = [(j,) for j in range(self.fit.k)]
        many = engine.shortcuts.crowded(self.fit.k) or (state.frame is not None and state.frame.held)
        self.in_continuum = many and self.survey.is_continuum
        self.bars = IN_CONTINUUM if self.in_continuum else USUAL
        self.bar = max(self.bars.gain, self.bars.gain_per_unit * engine.size)
        self.failures = Failures(state.failed, self.survey.sketch, self.fit.counts, self.bars.changed_share)

    def helps(self, move: Move) -> bool:
        return move.gain > self.bar

    def is_narrow(self, move: Move) -> bool:
        return move.gain > -self.bars.narrow_loss and not self.helps(move)

    def improve(self) -> Fit | None:
        """A better fit, from the first of these that gives one: splits, ν, rearrangements, a swap."""
        goal, tune = self.goal, self.goal.tune_df and not self.in_continuum
        splits, narrow = self.try_splits()
        # While the mixture is growing fast, it is too early for the dearer moves.
        growing = 4 * sum(self.helps(move) for move in splits) > len(narrow)
        if better := self.accept(splits if growing else splits + self.rearrangements(narrow)):
            return tune_df(self.engine, better, 1) if tune else better
        if tune and (better := tune_df(self.engine, self.fit)) is not self.fit:
            return better
        if growing and (better := self.accept(self.rearrangements(narrow))):
            return better
        if self.fit.k < goal.fewest:
            return self.forced_split()
        return self.swap() if self.fit.k == goal.most > 1 else None

    def try_splits(self) -> tuple[list[Move], list[Move]]:
        """The best split of each component that has changed, and those of them that failed narrowly."""
        fit = self.fit
        untried = self.failures.untried("split", self.singles) if fit.k < self.goal.most else []
        splits = moves.splits(
            self.engine, fit, [j for (j,) in untried], self.rng, few_starts=self.in_continuum
        )
        # Among many units a real split is no close call.
        small = fit.counts < TRIAL_UNITS / 2
        narrow = [move for move in splits if self.is_narrow(move) and small[move.core[0]]]
        self.failures.remember("split", [m.core for m in splits if not self.helps(m) and m not in narrow])
        return splits, narrow

    def try_merges(self) -> tuple[list[Move], list[Core]]:
        """Each component merged with the one that it overlaps most, and the components worth deleting."""
        if self.fit.k <= self.goal.fewest:
            return [], []
        overlap = self.survey.overlap / np.sqrt(self.fit.counts + 1e-9)
        np.fill_diagonal(overlap, -1)
        partner = overlap.argmax(axis=1).tolist()
        pairs = sorted({tuple(sorted(pair)) for pair in enumerate(partner)})
        merges = moves.merges(self.engine, self.fit, self.failures.untried("merge", pairs))
        if self.in_continuum:  # with so many neighbours, each deletion would take a step of its own
            return merges, []
        # Sharing a component out cannot make up for a merge that loses far more than its parameters cost.
        hopeless = -2 * self.bars.narrow_loss - 4 * self.engine.sweeper.structure.basis.shape[1]
        return merges, [(j,) for m in merges if m.gain > hopeless for j in m.core if partner[j] in m.core]

    def rearrangements(self, narrow: list[Move]) -> list[Move]:
        """Merges, then deletions and the narrowly failed moves with their neighbours free to adapt."""
        merges, deletable = self.try_merges()
        retried = narrow + [move for move in merges if self.is_narrow(move) and not self.in_continuum]
        plans = [Plan(move.core, move, self.neighbours(move.core)) for move in retried]
        plans += [Plan(core, None, self.neighbours(core)) for core in deletable]
        widened = moves.widen(self.engine, self.fit, plans, bar=self.bar)
        if self.in_continuum:  # so that splits with neighbours in common can be made in one step
            widened[: len(narrow)] = map(moves.without_neighbours, narrow, widened)
        found = merges + widened
        helpful = {j for move in found if self.helps(move) for j in move.core}
        for kind, tried in (("split", narrow), ("merge", merges)):
            self.failures.remember(kind, [move.core for move in tried if helpful.isdisjoint(move.core)])
        return found

    def neighbours(self, core: Core) -> list[int]:
        overlap = self.survey.overlap[list(core)].sum(axis=0)
        ranked = [int(j) for j in np.argsort(-overlap, kind="stable") if j not in core]
        return ranked[:1] + [j for j in ranked[1:MOST_NEIGHBOURS] if overlap[j] > 0.02 * overlap[ranked[0]]]

    def accept(self, found: list[Move]) -> Fit | None:
        """Make all the helpful moves that do not touch one another; failing that, each alone."""
        fit = self.fit
        for move in found:
            if move.gain < 0 and move.fit.all_alive:
                self.state.note(fit.k + move.growth, fit.evidence + move.gain)
        helpful = sorted((move for move in found if self.helps(move)), key=lambda move: -move.gain)
        together = self.compatible(helpful)
        for attempt in [together] * (len(together) > 1) + [[move] for move in helpful]:
            new = moves.apply(self.engine, fit, attempt)
            self.state.note(new.k, new.evidence)
            if new.evidence > fit.evidence + LEAST_GAIN:
                return new
        return None

    def compatible(self, helpful: list[Move]) -> list[Move]:
        """Of moves in order of gain, those that can be made at once: k stays in range, and scopes apart."""
        chosen: list[Move] = []
        taken: set[int] = set()
        k = self.fit.k
        for move in helpful:
            in_range = min(self.goal.fewest, k) <= k + move.growth <= self.goal.most
            second_offshoot = is_offshoot(move) and any(map(is_offshoot, chosen))
            minor = move.gain < MINOR_GAIN_SHARE * helpful[0].gain
            if in_range and not second_offshoot and not minor and taken.isdisjoint(move.scope.active):
                chosen.append(move)
                taken.update(move.scope.active)
                k += move.growth
        return chosen

    def forced_split(self) -> Fit:
        """The split that costs least, among the first few that leave every component some units."""
        found = sorted(moves.splits(self.engine, self.fit, range(self.fit.k), self.rng), key=moves.merit)
        if not found:
            return moves.divided(self.engine, self.fit, 0, self.rng)
        for move in found[:-6:-1]:
            new = moves.apply(self.engine, self.fit, [move])
            if self.is_as_full(new):
                break
        return new

    def is_as_full(self, new: Fit) -> bool:
        """An empty component costs little evidence, but is not what a user who fixes k asks for."""
        return bool((self.engine.survey(new).members == 0).sum() <= (self.survey.members == 0).sum())

    def swap(self) -> Fit | None:
        """With no room for another component: the best split, then the deletion that costs least."""
        other = Round(self.engine, State(self.forced_split()), self.goal, self.rng)
        plans = [Plan(core, None, other.neighbours(core)) for core in other.singles]
        found = moves.widen(self.engine, other.fit, plans, thorough=True)
        new = moves.apply(self.engine, other.fit, [max(found, key=lambda move: move.gain)])
        gained = new.evidence - self.fit.evidence > max(LEAST_GAIN, 1e-5 * abs(self.fit.evidence))
        return new if gained and self.is_as_full(new) else None
