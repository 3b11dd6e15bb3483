"""From where a search ended to a solution, in the user's terms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vmlmm._inference.cohort.information import uncertainty
from vmlmm._inference.cohort.parameters import Parameters
from vmlmm._inference.components import Components
from vmlmm._inference.engine import Engine
from vmlmm._inference.surveys import Survey
from vmlmm._model.assignment import assign, unobserved_gating
from vmlmm._model.cohort import BoundCohort, CohortMixture
from vmlmm._model.learned import LearnedMixture
from vmlmm._model.learned_prediction import assign_whitened
from vmlmm._model.patterns import find_patterns
from vmlmm._model.shapes import shapes_of
from vmlmm._model.solution import Assignment, Solution
from vmlmm._model.source import Source
from vmlmm._search.state import State
from vmlmm._utils.arrays import Floats, Ints


def engine_of(source: Source, state: State) -> Engine:
    return source.engine if state.space is None else source.learner(state.space).engine(state.framed.frame)


def learned_mixture(source: Source, state: State) -> LearnedMixture:
    assert state.space is not None
    learner, now = source.learner(state.space), state.framed
    return LearnedMixture(
        state.space, now.frame, learner.components(now), learner.level_sums(now), source.data._samples
    )


def with_exact_evidence(source: Source, state: State) -> State:
    fit = engine_of(source, state).exact(state.fit)
    if fit is state.fit:
        return state
    return replace(state, fit=fit, evidence_by_k=state.evidence_by_k | {fit.k: fit.evidence})


def size_order(sizes: Floats, counts: Floats) -> Ints:
    return np.lexsort((-counts, -sizes))


def _sizes(q: Floats) -> Floats:
    return np.bincount(q.argmax(axis=1), minlength=q.shape[1]).astype(np.float64)


def conclude(source: Source, state: State, *, by_size: bool) -> Solution:
    """With each unit's posterior. Components are numbered `by_size`, or keep their order."""
    if state.fit.mixture.shared is not None:
        return _conclude_cohort(source, state, by_size=by_size)
    state = with_exact_evidence(source, state)
    fit, engine, U = state.fit, engine_of(source, state), source.data.U
    survey, learned = engine.survey(fit), None if state.space is None else learned_mixture(source, state)
    source.release_all_but(state.space)
    engine.release()
    sizes = survey.members + _sizes(unobserved_gating(engine.sweeper, fit.mixture, U))
    order = size_order(sizes, fit.counts) if by_size else np.arange(fit.k)
    if learned is None:
        found = assign(engine.sweeper, fit.mixture, U, fit.q, order)
    else:
        assert source.grid is not None
        found = assign_whitened(
            learned, engine.sweeper, fit.mixture, source.grid, source.prior.y_scale, U, order
        )
    return solution_of(source, state, learned, replace(survey, members=sizes), order, found)


def _conclude_cohort(source: Source, state: State, *, by_size: bool) -> Solution:
    engine = source.cohort_engine
    now = Parameters.unpacked(state.fit.mixture, engine.model.sizes)
    if by_size:
        q = engine.visit(now).q
        now = now.take(size_order(_sizes(q), state.fit.counts).tolist())
    now = replace(now, delta=now.delta - now.delta[0])
    spread = uncertainty(engine, engine.visit(now))
    cohort = CohortMixture(now, spread.coefficients, engine.units.free_level, source.covariance != "fixed")
    bound = BoundCohort(cohort, source.prior, source.data, source.n_threads, gated=source.U is not None)
    found = Assignment(*bound.assignment())
    q = found.responsibilities
    whole = _Whole(
        bound.components(q),
        now.delta,
        spread.delta,
        _sizes(q),
        q.T @ q,
    )
    return replace(_solution(source, state, whole, found, source.offset), cohort=cohort)


def solution_of(
    source: Source,
    state: State,
    learned: LearnedMixture | None,
    survey: Survey,
    order: Ints,
    found: Assignment,
) -> Solution:
    """Only `found` is already in the components' final `order`."""
    fit, engine = state.fit, engine_of(source, state)
    if learned is None:
        components, offset = engine.sweeper.unpack(fit.mixture.parameters).take(order), source.offset
    else:
        assert source.grid is not None
        learned = replace(learned, parts=learned.parts.take(order), level_sums=learned.level_sums[order])
        components, offset = learned.in_design(source.grid, source.prior), 0.0
    delta = fit.mixture.delta
    covariance = engine.everything.gating.covariance(delta, fit.counts.sum())
    # Measuring δ from another first component is a linear map, which changes no probability.
    change = np.kron((np.eye(fit.k)[order[1:]] - np.eye(fit.k)[order[0]])[:, 1:], np.eye(delta.shape[1]))
    whole = _Whole(
        components,
        delta[order] - delta[order[0]],
        change @ covariance @ change.T,
        survey.members[order],
        survey.overlap[np.ix_(order, order)],
    )
    return replace(_solution(source, state, whole, found, offset), learned=learned)


class _Whole(NamedTuple):
    """What is known of the components, in their final order."""

    components: Components
    delta: Floats
    delta_covariance: Floats
    sizes: Floats
    overlap: Floats


def _solution(source: Source, state: State, whole: _Whole, found: Assignment, offset: float) -> Solution:
    fit, data = state.fit, source.data
    shapes = shapes_of(whole.components, source.prior, source.summary, source.sample)
    tree, n_patterns = find_patterns(shapes, whole.sizes, whole.overlap, source.n_threads)
    return Solution(
        family=source.settings.family,
        prior=source.prior,
        components=whole.components,
        n_effects=data._rows.W.shape[1],
        gated=source.U is not None,
        delta=whole.delta,
        delta_covariance=whole.delta_covariance,
        df=fit.mixture.df,
        lower_bounds=np.array(fit.bounds) + offset,
        log_evidence=fit.evidence + offset,
        converged=fit.converged,
        evidence_by_k={k: value + offset for k, value in sorted(state.evidence_by_k.items())},
        evidence_change=None,
        sizes=whole.sizes,
        tree=tree,
        n_patterns=n_patterns,
        grid=source.grid,
        columns=data._columns,
        ids=data.ids,
        U=source.U,
        assignment=found,
    )
