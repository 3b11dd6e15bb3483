"""The loop that both searches share."""

from collections.abc import Callable

import numpy as np

from vmlmm._inference.engine import Engine
from vmlmm._search import greedy, refined
from vmlmm._search.checkpoint import Checkpoint
from vmlmm._search.state import Goal, State
from vmlmm._search.tails import tune_df

STEPS = {"refined": refined.step, "greedy": greedy.step}


def search(
    engine: Engine,
    method: str,
    goal: Goal,
    df: float,
    seed: int,
    checkpoint: Checkpoint | None,
    report: Callable[[State], None],
) -> State:
    """Search from one component. Each step has its own random stream, so a resumed search repeats them."""
    state = None if checkpoint is None else checkpoint.load()
    if state is None:
        fit = engine.begin(df)
        state = State(tune_df(engine, fit) if goal.tune_df else fit, seed)
    while True:
        state.note(state.fit.k, state.fit.evidence)
        if checkpoint is not None:
            checkpoint.save(state)
        report(state)
        if state.done:
            break
        rng = np.random.default_rng([state.seed, state.steps])
        state.done = not STEPS[method](engine, state, goal, rng) or state.done
        state.steps += 1
    state.evidence_by_k[state.fit.k] = state.fit.evidence
    return state
