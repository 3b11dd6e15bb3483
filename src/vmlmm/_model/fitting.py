"""From data and settings to a solution."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vmlmm._data.data import Data, Rows
from vmlmm._inference.components import Components
from vmlmm._inference.engine import Engine
from vmlmm._inference.priors import Summary, WorkingPrior, resolve
from vmlmm._inference.structure import KernelStructure
from vmlmm._inference.sweeper import Sweeper
from vmlmm._inference.units import Units, covariates
from vmlmm._kernels.threads import single_threaded_blas, thread_count
from vmlmm._model.patterns import default_count, shape_tree
from vmlmm._model.prediction import assign, bind
from vmlmm._model.settings import Settings
from vmlmm._model.solution import Assignment, Solution
from vmlmm._search import moves
from vmlmm._search.checkpoint import Checkpoint
from vmlmm._search.driver import search
from vmlmm._search.progress import progress_bar
from vmlmm._search.state import State
from vmlmm._search.tails import CAUTIOUS_DF, tune_df
from vmlmm._utils.arrays import Floats, Ints
from vmlmm._utils.checks import matrix
from vmlmm._utils.errors import InputError
from vmlmm._version import __version__


@dataclass
class Estimation:
    """An engine, with what is needed to take its results back to the user's terms."""

    engine: Engine
    settings: Settings
    summary: Summary
    digest: Callable[[], str]

    @classmethod
    def of(cls, data: Data, settings: Settings) -> "Estimation":
        settings.family.check(data._rows)
        summary, U, n_threads = Summary.of(data), covariates(data), thread_count(settings.n_threads)
        prior = resolve(settings.priors, data._rows, summary, U)
        structure = KernelStructure.of(data, data._rows.n_blocks, prior.beta_precision != 0)
        units = Units(data, structure, prior, n_threads, gated=U is not None)
        sweeper = Sweeper(units, structure, prior, settings.family, n_threads)
        engine = Engine(sweeper, settings.max_iter, settings.tol, plain=settings.search == "greedy")
        return cls(engine, settings, summary, data._digest)

    @property
    def offset(self) -> float:
        """From a log density on the working scale to one on the user's."""
        return -self.summary.n_observations * math.log(self.engine.sweeper.prior.y_scale)

    @cached_property
    def _identity(self) -> dict[str, str]:
        relevant = replace(self.settings, n_init=1, n_threads=None, progress=None, checkpoint=None)
        return {"data": self.digest(), "settings": repr(relevant), "version of vmlmm": __version__}

    def search(self, restart: int, seed: int, seeded: bool) -> State:
        settings, checkpoint = self.settings, None
        if settings.checkpoint is not None:
            path = f"{settings.checkpoint}.{restart}" if restart else settings.checkpoint
            checkpoint = Checkpoint(path, {**self._identity, "random_state": repr(seed if seeded else None)})
        goal = settings.goal(self.summary.n_observed_units)
        with progress_bar(settings.progress, self.offset) as report:
            return search(self.engine, settings.search, goal, settings.df, seed, checkpoint, report)

    def solution(
        self, state: State, assignment: Assignment, sizes: Floats, order: Ints, like: Data
    ) -> Solution:
        """`sizes` and `assignment` are already in the components' final `order`."""
        fit, sweeper = state.fit, self.engine.sweeper
        components = sweeper.unpack(fit.mixture.parameters).take(order)
        rows = sweeper.structure.rows
        covariance = self.engine.everything.gating.covariance(fit.mixture.delta, fit.counts.sum())
        # Measuring δ from another first component is a linear map, which changes no probability.
        change = np.kron(
            (np.eye(fit.k)[order[1:]] - np.eye(fit.k)[order[0]])[:, 1:], np.eye(fit.mixture.delta.shape[1])
        )
        curves = _curves(components, sweeper.prior, rows, self.summary)
        tree = shape_tree(curves, sizes)
        return Solution(
            family=sweeper.family,
            prior=sweeper.prior,
            components=components,
            n_effects=rows.W.shape[1],
            gated=sweeper.gated,
            delta=fit.mixture.delta[order] - fit.mixture.delta[order[0]],
            delta_covariance=change @ covariance @ change.T,
            df=fit.mixture.df,
            lower_bounds=np.array(fit.bounds) + self.offset,
            log_evidence=fit.evidence + self.offset,
            converged=fit.converged,
            evidence_by_k={k: value + self.offset for k, value in sorted(state.evidence_by_k.items())},
            evidence_change=None,
            sizes=sizes,
            tree=tree,
            n_patterns=default_count(tree, curves, sizes),
            grid=None if like._grid is None else rows.take(like._grid),
            columns=like._columns,
            ids=like.ids,
            U=like.U if sweeper.gated else None,
            assignment=assignment,
        )

    def conclude(self, state: State, data: Data, *, by_size: bool) -> Solution:
        fit = state.fit
        self.engine.release()
        assignment = assign(self.engine.sweeper, fit.mixture, data.U, fit.q)
        sizes = np.bincount(assignment.responsibilities.argmax(axis=1), minlength=fit.k).astype(np.float64)
        order = size_order(sizes, fit.counts) if by_size else np.arange(fit.k)
        assignment = replace(assignment, responsibilities=assignment.responsibilities.take(order, axis=1))
        return self.solution(state, assignment, sizes[order], order, data)


def size_order(sizes: Floats, counts: Floats) -> Ints:
    return np.lexsort((-counts, -sizes))


def _curves(components: Components, prior: WorkingPrior, rows: Rows, summary: Summary) -> Floats:
    """The mean curves less the overall mean, in a basis where length is the root mean square."""
    Z = np.column_stack([rows.Z, np.ones(len(rows.X))])
    theta = np.column_stack([components.mean, np.full(len(components.mean), -summary.mean / prior.y_scale)])
    if prior.origin.any():  # the working scale has the overall mean taken off already
        theta[:, -1] = 0
    gram = (Z.T * (summary.row_counts / summary.n_observations)) @ Z
    spread = np.sqrt(gram.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(gram / spread / spread[:, None])
    return np.asarray(theta * spread @ vectors * np.sqrt(np.maximum(values, 0)))


def best_of(states: Sequence[State]) -> State:
    best = max(states, key=lambda state: state.fit.evidence)
    for state in states:
        for k, evidence in state.evidence_by_k.items():
            best.note(k, evidence)
    best.evidence_by_k[best.fit.k] = best.fit.evidence
    return best


def _restart(data: Data, settings: Settings, restart: int, seed: int, seeded: bool) -> State:
    with single_threaded_blas():
        return Estimation.of(data, replace(settings, progress=False)).search(restart, seed, seeded)


def fit_by_search(
    data: Data, settings: Settings, seeds: list[int], seeded: bool, executor: Executor | None
) -> Solution:
    problem = Estimation.of(data, settings)
    if executor is None:
        states = [problem.search(restart, seed, seeded) for restart, seed in enumerate(seeds)]
    else:
        futures = [
            executor.submit(_restart, data, settings, *restart, seeded) for restart in enumerate(seeds)
        ]
        states = [future.result() for future in futures]
    return problem.conclude(best_of(states), data, by_size=True)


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
    problem = Estimation.of(data, replace(settings, search="refined"))
    q = q[problem.engine.sweeper.units.order]
    q /= q.sum(axis=1, keepdims=True)
    # Outliers would undo a good start under Gaussian errors, before ν had been chosen.
    fit = problem.engine.begin(CAUTIOUS_DF if settings.tune_df and settings.tol > 0 else settings.df, q)
    if settings.tune_df and fit.converged:
        fit = tune_df(problem.engine, fit, 10)
    return problem.conclude(State(fit, 0, evidence_by_k={fit.k: fit.evidence}), data, by_size=False)


def fit_after_move(
    solution: Solution, data: Data, settings: Settings, core: tuple[int, ...], rng: np.random.Generator
) -> Solution:
    """Merge two components or split one, then sweep until convergence."""
    sweeper, mixture = bind(solution, data, thread_count(settings.n_threads))
    engine = Engine(sweeper, settings.max_iter, settings.tol, plain=False)
    q = solution.assignment.responsibilities[sweeper.units.order]
    # One sweep restores the parts of the packed state that a solution does not keep.
    fit = engine.converge(mixture, q, max_sweeps=1)
    if len(core) == 2:
        fit = moves.apply(engine, fit, moves.merges(engine, fit, [core]))
    else:
        fit = moves.divided(engine, fit, core[0], rng)
    problem = Estimation(engine, settings, Summary.of(data), data._digest)
    new = problem.conclude(State(fit, 0), data, by_size=True)
    return replace(
        new,
        evidence_change=new.log_evidence - solution.log_evidence,
        evidence_by_k=dict(sorted({**solution.evidence_by_k, new.k: new.log_evidence}.items())),
    )
