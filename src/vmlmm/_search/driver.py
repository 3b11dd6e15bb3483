"""The loop that all searches share, and the searches with a fixed covariance."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from vmlmm._inference.engine import Engine
from vmlmm._inference.runs import Fit
from vmlmm._search import greedy, refined
from vmlmm._search.checkpoint import Checkpoint
from vmlmm._search.state import PILOT, Goal, State
from vmlmm._search.tails import tune_df

STEPS = {"refined": refined.step, "greedy": greedy.step}
Report = Callable[[State], None]


class Search(Protocol):
    def start(self, goal: Goal, df: float, seed: int) -> State: ...

    def step(self, state: State, goal: Goal, rng: np.random.Generator) -> bool:
        """Improve the state. Returns whether to go on."""


def run(
    search: Search,
    state: State,
    goal: Goal,
    checkpoint: Checkpoint | None = None,
    report: Report = lambda state: None,
) -> State:
    """Step until done. Each step has its own random stream, so a resumed search repeats them."""
    if state.capped:
        goal = replace(goal, fewest=goal.most)
    while True:
        state.fit = replace(state.fit, sums=None)  # which a checkpoint does not hold
        state.note(state.fit.k, state.fit.evidence)
        if checkpoint is not None:
            checkpoint.save(state)
        report(state)
        if state.done:
            break
        state.done = not search.step(state, goal, np.random.default_rng([state.seed, state.steps]))
        state.steps += 1
    state.evidence_by_k[state.fit.k] = state.fit.evidence
    return state


class FixedSearch:
    """The refined or the greedy search, up from one component."""

    def __init__(self, engine: Engine, method: str) -> None:
        self.engine, self.method = engine, method

    def step(self, state: State, goal: Goal, rng: np.random.Generator) -> bool:
        return STEPS[self.method](self.engine, state, goal, rng)

    def start(self, goal: Goal, df: float, seed: int) -> State:
        engine = self.engine
        earlier: dict[int, Fit] = {}
        if self.method == "refined" and engine.everything.size >= 3 * PILOT and goal.fewest < PILOT / 10:
            pilot = FixedSearch(engine.thinned(PILOT, seed), self.method)
            found = run(
                pilot,
                pilot.start(goal, df, seed + 1),
                goal,
                None,
                lambda at: earlier.update({at.fit.k: at.fit}),
            )
            fit = engine.converge(found.fit.mixture)
        else:
            fit = engine.begin(df)
        state = State(tune_df(engine, fit) if goal.tune_df else fit, seed)
        for k in earlier.keys() - {fit.k}:  # so that the evidence by k covers the whole way, on all the units
            state.note(k, engine.converge(earlier[k].mixture, max_sweeps=1).evidence)
        return state
