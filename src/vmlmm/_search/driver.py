"""The loop that both searches share."""

from collections.abc import Callable

import numpy as np

from vmlmm._inference.engine import Engine
from vmlmm._inference.runs import Fit
from vmlmm._search import greedy, refined
from vmlmm._search.checkpoint import Checkpoint
from vmlmm._search.state import Goal, State
from vmlmm._search.tails import tune_df

STEPS = {"refined": refined.step, "greedy": greedy.step}
PILOT = 4000  # the refined search of three times as many units, or more, starts from a search of this many


def search(
    engine: Engine,
    method: str,
    goal: Goal,
    df: float,
    seed: int,
    checkpoint: Checkpoint | None,
    report: Callable[[State], None],
) -> State:
    """Each step has its own random stream, so a resumed search repeats them."""
    state = None if checkpoint is None else checkpoint.load()
    if state is None:
        state = _start(engine, method, goal, df, seed)
    while True:
        state.note(state.fit.k, state.fit.evidence)
        if checkpoint is not None:
            checkpoint.save(state)
        report(state)
        if state.done:
            break
        rng = np.random.default_rng([state.seed, state.steps])
        state.done = not STEPS[method](engine, state, goal, rng)
        state.steps += 1
    state.evidence_by_k[state.fit.k] = state.fit.evidence
    return state


def _start(engine: Engine, method: str, goal: Goal, df: float, seed: int) -> State:
    earlier: dict[int, Fit] = {}
    if method == "refined" and engine.everything.size >= 3 * PILOT and goal.fewest < PILOT / 10:
        pilot = engine.thinned(PILOT, seed)
        found = search(
            pilot, method, goal, df, seed + 1, None, lambda state: earlier.update({state.fit.k: state.fit})
        )
        fit = engine.converge(found.fit.mixture)
    else:
        fit = engine.begin(df)
    state = State(tune_df(engine, fit) if goal.tune_df else fit, seed)
    for k in earlier.keys() - {fit.k}:  # so that the evidence by k covers the whole way, on all the units
        state.note(k, engine.converge(earlier[k].mixture, max_sweeps=1).evidence)
    return state
