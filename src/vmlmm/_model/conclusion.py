"""From where a search ended to a solution, in the user's terms."""

from dataclasses import replace

import numpy as np

from vmlmm._inference.engine import Engine
from vmlmm._inference.surveys import Survey
from vmlmm._model.learned import LearnedMixture
from vmlmm._model.learned_prediction import assign_whitened
from vmlmm._model.patterns import find_patterns
from vmlmm._model.prediction import assign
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


def size_order(sizes: Floats, counts: Floats) -> Ints:
    return np.lexsort((-counts, -sizes))


def conclude(source: Source, state: State, *, by_size: bool) -> Solution:
    """With each unit's posterior. Components are numbered `by_size`, or keep their order."""
    fit, engine, U = state.fit, engine_of(source, state), source.data.U
    survey, learned = engine.survey(fit), None if state.space is None else learned_mixture(source, state)
    engine.release()
    if learned is None:
        found = assign(engine.sweeper, fit.mixture, U, fit.q)
    else:
        assert source.grid is not None
        found = assign_whitened(learned, engine.sweeper, fit.mixture, source.grid, source.prior.y_scale, U)
    sizes = np.bincount(found.responsibilities.argmax(axis=1), minlength=fit.k).astype(np.float64)
    order = size_order(sizes, fit.counts) if by_size else np.arange(fit.k)
    found = replace(found, responsibilities=found.responsibilities.take(order, axis=1))
    return solution_of(source, state, learned, replace(survey, members=sizes), order, found)


def solution_of(
    source: Source,
    state: State,
    learned: LearnedMixture | None,
    survey: Survey,
    order: Ints,
    found: Assignment,
) -> Solution:
    """Only `found` is already in the components' final `order`."""
    fit, engine, data, sizes = state.fit, engine_of(source, state), source.data, survey.members[order]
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
    shapes = shapes_of(components, source.prior, source.summary, source.sample)
    tree, n_patterns = find_patterns(shapes, sizes, survey.overlap[np.ix_(order, order)])
    return Solution(
        family=engine.sweeper.family,
        prior=source.prior,
        components=components,
        n_effects=data._rows.W.shape[1],
        gated=engine.sweeper.gated,
        delta=delta[order] - delta[order[0]],
        delta_covariance=change @ covariance @ change.T,
        df=fit.mixture.df,
        lower_bounds=np.array(fit.bounds) + offset,
        log_evidence=fit.evidence + offset,
        converged=fit.converged,
        evidence_by_k={k: value + offset for k, value in sorted(state.evidence_by_k.items())},
        evidence_change=None,
        sizes=sizes,
        tree=tree,
        n_patterns=n_patterns,
        grid=source.grid,
        columns=data._columns,
        ids=data.ids,
        U=data.U if engine.sweeper.gated else None,
        assignment=found,
        learned=learned,
    )
