"""The refined search: informed splits, merges and deletions, until no move raises the evidence."""

from collections.abc import Sequence

import numpy as np

from vmlmm._arrays import Bools, Floats
from vmlmm._inference.engine import Engine, Fit
from vmlmm._search import moves
from vmlmm._search.moves import Move
from vmlmm._search.state import Goal, State
from vmlmm._search.tails import tune_df

GAIN = 0.05  # nats by which a move must raise the evidence
NARROW = 25.0  # a move that fails by less is tried again with its neighbours free
NEIGHBOURHOOD = 8  # components in such a run
CHANGED = 0.03  # a failed move is tried again once this share of its units has changed


def step(engine: Engine, state: State, goal: Goal, rng: np.random.Generator) -> bool:
    """Make the cheapest kind of move that helps. Returns whether the fit changed."""
    fit = Round(engine, state, goal, rng).improve()
    if fit is None:
        return False
    state.fit = fit
    return True


class Round:
    """The moves from one fit."""

    def __init__(self, engine: Engine, state: State, goal: Goal, rng: np.random.Generator) -> None:
        self.engine, self.state, self.goal, self.rng = engine, state, goal, rng
        self.fit = state.fit
        self.survey = engine.survey(self.fit)

    def improve(self) -> Fit | None:
        fit, goal = self.fit, self.goal
        room = goal.most - fit.k
        splits = self.splits(self.untried("split", [(j,) for j in range(fit.k)])) if room else []
        self.remember("split", [move.core for move in splits if move.gain < -NARROW])
        if better := self.accept(splits):
            return tune_df(self.engine, better) if goal.tune_df else better
        if goal.tune_df and (better := tune_df(self.engine, fit, 3)) is not fit:
            return better
        self.remember("split", [move.core for move in splits])
        if better := self.accept(self.rearrangements([move for move in splits if move.gain >= -NARROW])):
            return better
        if fit.k < goal.fewest:
            return self.forced_split(fit)
        if not room and fit.k > 1 and (better := self.swap()):
            return better
        empty = np.flatnonzero(self.survey.members == 0)[: fit.k - goal.fewest]
        if empty.size:
            self.state.done = bool(
                self.state.failed.get("emptied")
            )  # at most twice, or it could go on for ever
            self.state.failed["emptied"] = [[]]
            return self.without_empty(fit)
        return None

    def splits(self, cores: Sequence[tuple[int, ...]]) -> list[Move]:
        return moves.splits(self.engine, self.fit, [core[0] for core in cores], self.rng)

    def rearrangements(self, narrow: list[Move]) -> list[Move]:
        """Merges, deletions and narrowly failed splits, with the neighbours free to adapt."""
        fit = self.fit
        plans: list[tuple[tuple[int, ...], Move | None]] = [(move.core, move) for move in narrow]
        found = []
        if fit.k > self.goal.fewest:
            for move in moves.merges(
                self.engine, fit, [(a, b) for a, b in self.untried("merge", self.pairs())]
            ):
                if move.gain > GAIN:
                    found.append(move)
                elif move.gain > -NARROW:
                    plans.append((move.core, move))
                if move.gain <= GAIN:
                    self.remember("merge", [move.core])
            plans += [(core, None) for core in self.untried("delete", [(j,) for j in range(fit.k)])]
        wide = moves.widen(self.engine, fit, [(core, move, self.neighbours(core)) for core, move in plans])
        for move in wide:
            if move.gain > GAIN:
                self.forget(move.core)
            elif move.growth < 0 and len(move.core) == 1:
                self.remember("delete", [move.core])
        return found + wide

    def pairs(self) -> list[tuple[int, ...]]:
        """Each component with the one that it overlaps most."""
        overlap = self.survey.overlap / np.sqrt(self.fit.counts + 1e-9)
        np.fill_diagonal(overlap, -1)
        return sorted(
            {(min(j, int(other)), max(j, int(other))) for j, other in enumerate(overlap.argmax(axis=1))}
        )

    def neighbours(self, core: tuple[int, ...]) -> list[int]:
        overlap = self.survey.overlap[list(core)].sum(axis=0)
        ranked = [int(j) for j in np.argsort(-overlap, kind="stable") if j not in core]
        close = [j for j in ranked[1 : NEIGHBOURHOOD - 2] if overlap[j] > 0.02 * overlap[ranked[0]]]
        return ranked[:1] + close

    def accept(self, found: list[Move]) -> Fit | None:
        """Make all the helpful moves that do not touch one another; failing that, each alone."""
        for move in found:
            if move.gain < 0:
                self.state.note(self.fit.k + move.growth, self.fit.evidence + move.gain)
        helpful = sorted((move for move in found if move.gain > GAIN), key=lambda move: -move.gain)
        together: list[Move] = []
        taken: set[int] = set()
        k = self.fit.k
        for move in helpful:
            if (
                taken.isdisjoint(move.scope.active)
                and min(self.goal.fewest, k) <= k + move.growth <= self.goal.most
            ):
                together.append(move)
                taken.update(move.scope.active)
                k += move.growth
        attempts = [together] if len(together) > 1 else []
        for attempt in attempts + [[move] for move in helpful]:
            new = moves.apply(self.engine, self.fit, attempt)
            vanished = np.flatnonzero(new.counts < 0.1)[: max(0, new.k - self.goal.fewest)]
            if vanished.size:
                new = moves.without(self.engine, new, vanished.tolist())
            self.state.note(new.k, new.evidence)
            if new.evidence > self.fit.evidence + GAIN:
                return new
        return None

    def forced_split(self, fit: Fit) -> Fit:
        """The split that costs least, among those that leave both children some units if there is one."""
        found = moves.splits(self.engine, fit, range(fit.k), self.rng)
        if not found:
            return moves.divided(self.engine, fit, 0, self.rng)
        return moves.apply(
            self.engine, fit, [max(found, key=lambda move: (move.fit.counts.min() > 1, move.gain))]
        )

    def swap(self) -> Fit | None:
        """With no room for another component: the best split, then the deletion that costs least."""
        other = Round(self.engine, State(self.forced_split(self.fit), 0), self.goal, self.rng)
        plans = [((j,), None, other.neighbours((j,))) for j in range(other.fit.k)]
        found = moves.widen(self.engine, other.fit, plans, slack=None)
        new = moves.apply(self.engine, other.fit, [max(found, key=lambda move: move.gain)])
        return new if new.evidence > self.fit.evidence + max(GAIN, 1e-5 * abs(self.fit.evidence)) else None

    def without_empty(self, fit: Fit) -> Fit:
        """Drop the components that are no unit's most likely one."""
        while (
            empty := np.flatnonzero(self.engine.survey(fit).members == 0)[: fit.k - self.goal.fewest]
        ).size:
            fit = moves.without(self.engine, fit, empty.tolist())
        return fit

    def _sketch(self, core: tuple[int, ...]) -> Floats:
        return np.asarray(self.survey.sketch[list(core)].sum(axis=0))

    def _matches(self, kind: str, core: tuple[int, ...]) -> Bools:
        known = np.array(self.state.failed.get(kind, [])).reshape(-1, self.survey.sketch.shape[1])
        return np.asarray(
            ((known - self._sketch(core)) ** 2).mean(axis=1) < CHANGED * self.fit.counts[list(core)].sum()
        )

    def untried(self, kind: str, cores: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
        return [core for core in cores if not self._matches(kind, core).any()]

    def remember(self, kind: str, cores: list[tuple[int, ...]]) -> None:
        self.state.failed.setdefault(kind, []).extend(self._sketch(core).tolist() for core in cores)

    def forget(self, core: tuple[int, ...]) -> None:
        """A move that helps may have to wait for a later round."""
        for kind in ("split", "merge"):
            known = self.state.failed.get(kind, [])
            self.state.failed[kind] = [
                s for s, same in zip(known, self._matches(kind, core), strict=True) if not same
            ]
