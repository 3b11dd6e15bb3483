"""The refined search with a learned covariance: moves with it held, and updates of it between them."""

import math
from dataclasses import replace

import numpy as np

from vmlmm._inference.covariance.learner import Framed, Learner
from vmlmm._inference.shortcuts import CROWD
from vmlmm._search import moves, refined
from vmlmm._search.descent import CLOSE, FEW, PLAIN, descend, first_fit, merged, plain_fits
from vmlmm._search.driver import run
from vmlmm._search.state import PILOT, Goal, State
from vmlmm._search.tails import CAUTIOUS_DF, tune_df

ROUNDS = 2  # of the covariance, after each step
WIDE_PILOT = 50_000  # units on which a continuum's search starts


class LearnedSearch:
    """`start_seed` is that of the descent and of the pilot's sample."""

    def __init__(self, learner: Learner, start_seed: int) -> None:
        self.learner, self.start_seed = learner, start_seed

    def start(self, goal: Goal, df: float, seed: int) -> State:
        learner = self.learner
        # With light tails, the way down would pay for outliers with broad components, and keep them.
        pilot, path = self._descent(goal, CAUTIOUS_DF if goal.tune_df else df)
        capped = max(path, key=lambda now: now.fit.evidence).fit.k > goal.most
        best = _best(pilot, [now for now in path if now.fit.k == goal.most] if capped else path, goal)
        state = State(best.fit, seed, space=learner.space, frame=best.frame, capped=capped)
        if pilot is learner:
            for now in [*path, best]:
                state.note(now.fit.k, now.fit.evidence)
        else:
            now = LearnedSearch(pilot, self.start_seed)._as_pilot(state, goal)
            fit = learner.engine(now.frame).converge(now.fit.mixture, second=True, max_sweeps=1)
            state.hold(Framed(now.frame, fit))
        # Among many components, the steps' own rounds go on from here.
        self.settle(state, goal.tune_df, ROUNDS if state.fit.k > CROWD else math.inf)
        return state

    def _descent(self, goal: Goal, df: float) -> tuple[Learner, list[Framed]]:
        """The learner on which it was made, and its fits."""
        learner, rng = self.learner, np.random.default_rng(self.start_seed)
        pilot = learner.pilot(PILOT * goal.fewest // 100 + PILOT, self.start_seed)
        path = list(descend(pilot, first_fit(pilot, goal, df, rng), goal))
        top = max(path, key=lambda now: now.fit.evidence)
        if top.fit.k < max(PLAIN):
            return pilot, [*path, *plain_fits(pilot, goal, df, rng)]
        # A continuum takes more clusters the more units it has, and splits alone would stop far short.
        small = pilot.size < min(learner.size, WIDE_PILOT / 2)
        if small and FEW < top.fit.k < goal.most and pilot.is_continuum(top):
            pilot = learner.pilot(WIDE_PILOT, self.start_seed, 1.3)
            path = list(descend(pilot, first_fit(pilot, goal, df, rng), goal))
        return pilot, path

    def _as_pilot(self, start: State, goal: Goal) -> Framed:
        """Go on for a search of more units. Where moves are cheap, they spare it many of its own."""
        state = replace(start, seed=self.start_seed + 1, evidence_by_k={}, failed={})
        self.settle(state, goal.tune_df, ROUNDS)
        return (run(self, state, goal) if self.learner.size < WIDE_PILOT / 2 else state).framed

    def step(self, state: State, goal: Goal, rng: np.random.Generator) -> bool:
        assert state.frame is not None
        if refined.step(self.learner.engine(state.frame), state, goal, rng):
            state.hold(self.learner.adapt(state.framed, 1 if state.fit.k > CROWD else ROUNDS))
            return True
        self.settle(state, goal.tune_df)
        # Among more components, no one of them can move the covariance much.
        if state.fit.k <= FEW and self._move_with_covariance(state, goal, rng):
            return True
        state.fit = refined.without_empty(self.learner.engine(state.frame), state.fit, goal)
        return False

    def settle(self, state: State, free_df: bool, rounds: float = math.inf) -> None:
        """Converge with the covariance free, or stop so many `rounds` after ν has moved."""
        state.hold(self.learner.adapt(state.framed, ROUNDS))
        first = state.fit
        if free_df:
            state.fit = tune_df(self.learner.engine(state.framed.frame), state.fit, 3)
        if state.fit is not first or not first.converged:
            state.hold(self.learner.adapt(state.framed, rounds))

    def _move_with_covariance(self, state: State, goal: Goal, rng: np.random.Generator) -> bool:
        """The best merge and the best split, each judged after the covariance has followed it."""
        learner, now, tried = self.learner, state.framed, []
        if now.fit.k < goal.most:
            engine = learner.engine(now.frame)
            if splits := moves.splits(engine, now.fit, range(now.fit.k), rng):
                tried.append(Framed(now.frame, moves.apply(engine, now.fit, [max(splits, key=moves.merit)])))
        if now.fit.k > goal.fewest:
            tried.append(merged(learner, now, now.fit.k - 1))
        for new in tried:
            new = learner.adapt(new, 3 * ROUNDS)
            state.note(new.fit.k, new.fit.evidence)
            margin = max(refined.GAIN, 4 * learner.engine(new.frame).tolerance(new.fit))
            if new.fit.evidence > now.fit.evidence + margin and new.fit.counts.min() > 0.5:
                state.hold(new)
                return True
        return False


def _best(learner: Learner, path: list[Framed], goal: Goal) -> Framed:
    """The fit with the most evidence. Close rivals are converged further first, unless in a crowd.

    There the moves that follow change the evidence by far more than the rivals differ.
    """
    best, *rivals = sorted((now for now in path if now.fit.k <= goal.most), key=lambda now: -now.fit.evidence)
    rivals = [now for now in rivals[:2] if now.fit.evidence > best.fit.evidence - CLOSE]
    if rivals and best.fit.k <= CROWD:
        return max(
            (learner.adapt(now, 5 * ROUNDS) for now in (best, *rivals)), key=lambda now: now.fit.evidence
        )
    return best
