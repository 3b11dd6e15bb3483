"""The refined search with a learned covariance: moves with it held, and updates of it between them."""

import math
from dataclasses import replace

import numpy as np

from vmlmm._inference.covariance.ceiling import Ceiling
from vmlmm._inference.covariance.learner import Framed, Learner
from vmlmm._inference.runs import Fit
from vmlmm._inference.shortcuts import MANY_COMPONENTS
from vmlmm._search import moves, refined
from vmlmm._search.descent import Pace, descend, rivals
from vmlmm._search.driver import Search
from vmlmm._search.pieces import in_pieces, merged
from vmlmm._search.state import Goal, State
from vmlmm._search.swallowing import ceiling_for
from vmlmm._search.tails import CAUTIOUS_DF, tune_df
from vmlmm._utils.arrays import Floats

PIECES_PER_ROOT = 2.5  # the descent starts with this many times √n components, more than real tables keep
FEW_COMPONENTS = 12  # among so few, one component more or less moves the covariance
RIVAL_NATS = 50.0  # by which a fit of the descent may rise once it is converged
PACE = Pace(0.7, FEW_COMPONENTS, RIVAL_NATS)
HOPELESS_NATS_PER_UNIT = 0.2  # so far below the best, and 100 nats besides, a k gets no further rounds
UNWHITENED_STARTS = (2, 3, 5)  # the k that are also started from the raw values, if the descent ends low
PROBE_PIECES, PROBE_UNITS = 36, 6000  # enough to show whether clusters are slices of a continuum
ROUNDS = 2  # of the covariance, after each step


class LearnedSearch(Search):
    def __init__(self, learner: Learner, start_seed: int = 0) -> None:
        self.learner, self.start_seed, self.size = learner, start_seed, learner.size

    def sample(self, size: int, ratio: float) -> Search:
        pilot = self.learner.pilot(size, self.start_seed, ratio)
        return self if pilot is self.learner else LearnedSearch(pilot, self.start_seed)

    def grows_with_units(self, state: State, goal: Goal) -> bool:
        return FEW_COMPONENTS < state.fit.k < goal.most and self.learner.is_continuum(state.framed)

    def first(self, goal: Goal, df: float) -> State:
        # With light tails, the way down would pay for outliers with broad components, and keep them.
        learner, path = self.learner, self._path(goal, CAUTIOUS_DF if goal.tune_df else df)
        top = max(path, key=lambda now: now.evidence).k
        capped = top > goal.most
        best, *others = rivals(path, replace(goal, fewest=goal.most) if capped else goal, RIVAL_NATS)
        # Among many components, the moves that follow change the evidence by far more than the rivals differ.
        if others and not learner.shortcuts.crowded(best.k):
            converged = (learner.adapt(now, 5 * ROUNDS) for now in (best, *others))
            best = max(converged, key=lambda now: now.evidence)
        if best.frame.ceiling is not None:  # its updates may lower the bound, and steps must only climb
            best = learner.adapt(best, ROUNDS)
            best = Framed(replace(best.frame, held=True, ceiling=None), best.fit)
        state = self._for_steps(best, goal, capped)
        for now in [*path, best]:
            if now.k <= max(top, FEW_COMPONENTS):  # the first, crowded fits are too raw to stand for their k
                state.note(now.k, now.evidence)
        return state

    def _path(self, goal: Goal, df: float) -> list[Framed]:
        """The descent, under the ceiling that a short one with R free calls for, whatever the goal."""
        probe = LearnedSearch(self.learner.pilot(PROBE_UNITS, 0, 2.0))
        pieces = math.ceil(PIECES_PER_ROOT * math.sqrt(self.size))
        small = pieces <= 2 * PROBE_PIECES  # then the whole descent costs little more
        free = probe._descent(Goal(1, self.size if small else PROBE_PIECES // 3, False), df, None)
        ceiling = ceiling_for(probe.learner, free)
        if small and ceiling is None and (goal.fewest, self.start_seed) == (1, 0) and goal.most >= pieces:
            return free
        return self._descent(goal, df, ceiling)

    def _descent(self, goal: Goal, df: float, ceiling: Ceiling | None) -> list[Framed]:
        learner, rng = self.learner, np.random.default_rng(self.start_seed)

        def fewer(now: Framed, k: int, best: float) -> Framed:
            now = merged(learner, now, k)
            hopeful = now.evidence > best - HOPELESS_NATS_PER_UNIT * self.size - 100
            return learner.adapt(now, ROUNDS) if hopeful or k == goal.most else now

        k = min(math.ceil(PIECES_PER_ROOT * math.sqrt(self.size)), max(3 * goal.most, 2 * FEW_COMPONENTS))
        k = min(max(k, goal.fewest), self.size)
        # Whitened halfway, the values lie between the descent's two ways of going wrong.
        rounds = ROUNDS if k > 3 * MANY_COMPONENTS else 2 * ROUNDS
        path = descend(learner.adapt(in_pieces(learner, k, df, rng, 0.5, ceiling), rounds), fewer, goal, PACE)
        if max(path, key=lambda now: now.evidence).k < max(UNWHITENED_STARTS):  # R may have swallowed some
            ks = [k for k in UNWHITENED_STARTS if goal.fewest <= k <= min(goal.most, self.size)]
            path += [learner.adapt(in_pieces(learner, k, df, rng, 0.0, ceiling), ROUNDS) for k in ks]
        return path

    def from_pilot(self, end: State, passed: dict[int, Fit], goal: Goal) -> State:
        frame = end.framed.frame
        fit = self.learner.engine(frame).converge(end.fit.mixture, second=True, max_sweeps=1)
        return self._for_steps(Framed(frame, fit), goal, end.capped)

    def _for_steps(self, now: Framed, goal: Goal, capped: bool) -> State:
        """Among many components, the steps' own rounds will finish the settling."""
        state = State(now.fit, space=self.learner.space, frame=now.frame, capped=capped)
        self.settle(state, goal.tune_df, ROUNDS if self.learner.shortcuts.crowded(now.k) else math.inf)
        return state

    def from_responsibilities(self, q: Floats, df: float, free_df: bool) -> State:
        now = self.learner.adapt(self.learner.begin(q[self.learner.units.order], df))
        state = State(now.fit, space=self.learner.space, frame=now.frame)
        if now.fit.converged:
            self.settle(state, free_df)
        return state

    def step(self, state: State, goal: Goal, rng: np.random.Generator) -> bool:
        learner = self.learner
        state.fit = replace(state.fit, sums=None)  # as in a resumed search: a checkpoint does not hold them
        if not state.fit.all_alive:  # or each empty component would take a step of its own to merge away
            state.fit = refined.without_empty(learner.engine(state.framed.frame), state.fit, goal)
        if refined.step(learner.engine(state.framed.frame), state, goal, rng):
            state.hold(learner.adapt(state.framed, 1 if learner.shortcuts.crowded(state.fit.k) else ROUNDS))
            return True
        self.settle(state, goal.tune_df)
        free = not state.framed.frame.held
        if free and state.fit.k <= FEW_COMPONENTS and self._move_with_covariance(state, goal, rng):
            return True
        state.fit = refined.without_empty(learner.engine(state.framed.frame), state.fit, goal)
        return False

    def settle(self, state: State, free_df: bool, rounds: float = math.inf) -> None:
        """Converge with the covariance free, or stop so many `rounds` after ν has moved."""
        state.hold(self.learner.adapt(state.framed, ROUNDS))
        first = state.fit
        if free_df:
            state.fit = tune_df(self.learner.engine(state.framed.frame), state.fit)
        if state.fit is not first or not first.converged:
            state.hold(self.learner.adapt(state.framed, rounds))

    def _move_with_covariance(self, state: State, goal: Goal, rng: np.random.Generator) -> bool:
        """The best merge and the best split, each judged after the covariance has followed it."""
        learner, now, tried = self.learner, state.framed, []
        if now.k < goal.most:
            engine = learner.engine(now.frame)
            if splits := moves.splits(engine, now.fit, range(now.k), rng):
                tried.append(Framed(now.frame, moves.apply(engine, now.fit, [max(splits, key=moves.merit)])))
        if now.k > goal.fewest:
            tried.append(merged(learner, now, now.k - 1))
        for new in tried:
            new = learner.adapt(new, 3 * ROUNDS)
            state.note(new.k, new.evidence)
            margin = max(refined.LEAST_GAIN, 4 * learner.engine(new.frame).tolerance(new.fit))
            if new.evidence > now.evidence + margin and new.fit.all_alive:
                state.hold(new)
                return True
        return False
