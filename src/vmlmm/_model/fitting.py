"""From data and settings to a solution."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from vmlmm._data.data import Data
from vmlmm._inference.cohort.engine import CohortEngine
from vmlmm._inference.cohort.parameters import Parameters
from vmlmm._inference.covariance.learner import Framed
from vmlmm._inference.engine import Engine
from vmlmm._inference.runs import Fit
from vmlmm._inference.sweeper import Mixture
from vmlmm._kernels.threads import single_threaded_blas
from vmlmm._model.choice import choose_model
from vmlmm._model.conclusion import conclude
from vmlmm._model.settings import Settings
from vmlmm._model.solution import Solution
from vmlmm._model.source import Source
from vmlmm._search import moves
from vmlmm._search.checkpoint import Checkpoint
from vmlmm._search.cohort import CohortSearch, best_splits, settle
from vmlmm._search.driver import FixedSearch, Search, run
from vmlmm._search.learned import LearnedSearch
from vmlmm._search.progress import progress_bar
from vmlmm._search.state import State
from vmlmm._search.tails import CAUTIOUS_DF, tune_df
from vmlmm._utils.arrays import Floats
from vmlmm._utils.checks import matrix
from vmlmm._utils.errors import InputError
from vmlmm._version import __version__


def search(source: Source, restart: int, seed: int, seeded: bool) -> State:
    """One search. With a learned covariance, the first one's start does not depend on the seed."""
    settings, offset = source.settings, source.offset
    checkpoint = _checkpoint(source, restart, seed if seeded else None)
    state = None if checkpoint is None else checkpoint.load()
    space = source.space() if state is None else state.space
    method: Search
    if space is None and source.is_cohort:
        method = CohortSearch(source.cohort_engine, seed if restart else 0)
    elif space is None:
        method = FixedSearch(source.engine, settings.search)
    else:
        method, offset = LearnedSearch(source.learner(space), seed if restart else 0), 0.0
    goal = settings.goal(source.summary.n_observed_units)
    with progress_bar(settings.progress, offset) as report:
        return run(method, state or method.start(goal, settings.df, seed), goal, checkpoint, report)


def _checkpoint(source: Source, restart: int, seed: int | None) -> Checkpoint | None:
    settings = source.settings
    if settings.checkpoint is None:
        return None
    relevant = replace(
        settings, covariance=source.covariance, n_init=1, n_threads=None, progress=None, checkpoint=None
    )
    identity = {
        "data": source.digest(),
        "settings": repr((relevant, source.trend is None)),
        "version of vmlmm": __version__,
        "random_state": repr(seed),
    }
    return Checkpoint(f"{settings.checkpoint}.{restart}" if restart else settings.checkpoint, identity)


def best_of(states: Sequence[State]) -> State:
    best = max(states, key=lambda state: state.fit.evidence)
    for state in states:
        for k, evidence in state.evidence_by_k.items():
            best.note(k, evidence)
    best.evidence_by_k[best.fit.k] = best.fit.evidence
    return best


def _restart(data: Data, settings: Settings, restart: int, seed: int, seeded: bool) -> State:
    with single_threaded_blas():
        return search(Source(data, replace(settings, progress=False)), restart, seed, seeded)


def fit_by_search(
    data: Data, settings: Settings, seeds: list[int], seeded: bool, executor: Executor | None
) -> Solution:
    source = Source(data, settings)
    if executor is None:
        states = [search(source, restart, seed, seeded) for restart, seed in enumerate(seeds)]
    else:
        futures = [
            executor.submit(_restart, data, settings, *restart, seeded) for restart in enumerate(seeds)
        ]
        states = [future.result() for future in futures]
    return conclude(source, choose_model(source, best_of(states), search=True), by_size=True)


def fit_from(data: Data, settings: Settings, init: object) -> Solution:
    """Sweeps from given responsibilities."""
    q = matrix(init, "init", data.n_units, "unit", data._name)
    bad = np.flatnonzero((q < 0).any(axis=1) | (np.abs(q.sum(axis=1) - 1) > 1e-4))
    if bad.size:
        raise InputError(
            f"init must hold probabilities that sum to one for each unit, unlike {data._name(bad[0])}"
        )
    if settings.n_components not in (None, q.shape[1]) or q.shape[1] > (
        settings.max_components or q.shape[1]
    ):
        raise InputError(
            f"init has {q.shape[1]} columns, which n_components or max_components does not allow"
        )
    source = Source(data, replace(settings, search="refined"))
    q = q / q.sum(axis=1, keepdims=True)
    # Outliers would undo a good start under Gaussian errors, before ν had been chosen.
    df = CAUTIOUS_DF if settings.tune_df and settings.tol > 0 else settings.df
    if (space := source.space()) is None and source.is_cohort:
        cohort = source.cohort_engine
        at = cohort.begin(cohort.model.start(df), q[cohort.index])
        state = State(settle(cohort, at, settings.tune_df and settings.tol > 0).fit, 0)
    elif space is None:
        fit = source.engine.begin(df, q[source.engine.sweeper.units.order])
        state = State(tune_df(source.engine, fit, 10) if settings.tune_df and fit.converged else fit, 0)
    else:
        learner = source.learner(space)
        now = learner.adapt(learner.begin(q[learner.units.order], df))
        state = State(now.fit, 0, space=space, frame=now.frame)
        if now.fit.converged:
            LearnedSearch(learner, 0).settle(state, settings.tune_df)
            state = choose_model(source, state, search=False)
    state.evidence_by_k = {state.fit.k: state.fit.evidence}
    return conclude(source, state, by_size=False)


def fit_after_move(
    solution: Solution, data: Data, settings: Settings, core: tuple[int, ...], rng: np.random.Generator
) -> Solution:
    """Merge two components or split one, then sweep until convergence."""
    source = Source(data, replace(settings, family=solution.family, search="refined"))
    source.prior = solution.prior

    def moved(engine: Engine, parameters: Floats) -> Fit:
        q = solution.assignment.responsibilities[engine.sweeper.units.order]
        # One sweep restores the parts of the packed state that a solution does not keep.
        fit = engine.converge(Mixture(parameters, solution.delta, solution.df), q, max_sweeps=1)
        if len(core) == 2:
            return moves.apply(engine, fit, moves.merges(engine, fit, [core]))
        return moves.divided(engine, fit, core[0], rng)

    if solution.cohort is not None:
        state = State(_cohort_moved(source.cohort_engine, solution.cohort.parameters, core, rng), 0)
    elif (learned := solution.learned) is None:
        state = State(moved(source.engine, source.engine.sweeper.pack(solution.components)), 0)
    else:
        learner = source.learner(learned.space)
        engine = learner.engine(learned.frame)
        now = learner.adapt(
            Framed(learned.frame, moved(engine, engine.sweeper.packing.pack_diagonal(learned.parts)))
        )
        state = State(now.fit, 0, space=learned.space, frame=now.frame)
    new = conclude(source, state, by_size=True)
    return replace(
        new,
        evidence_change=new.log_evidence - solution.log_evidence,
        evidence_by_k=dict(sorted({**solution.evidence_by_k, new.k: new.log_evidence}.items())),
    )


def _cohort_moved(
    engine: CohortEngine, now: Parameters, core: tuple[int, ...], rng: np.random.Generator
) -> Fit:
    at = engine.visit(now)
    if len(core) == 1:
        splits = best_splits(engine, at, list(core), rng)
        return engine.converge(engine.visit(splits[0] if splits else now.take([*range(now.k), *core])))[1]
    smaller, larger = sorted(core, key=lambda j: at.q[:, j].sum())
    kept, q = [j for j in range(now.k) if j != smaller], at.q.copy()
    q[:, larger] += q[:, smaller]
    return engine.converge(engine.visit(engine.updated(engine.visit(now.take(kept), q[:, kept]))))[1]
