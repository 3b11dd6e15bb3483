"""After a search with a learned covariance: which model of those clusters the evidence prefers.

The search leaves the units' levels out, so that no level can found a cluster. Where levels vary no more than
shapes do, they may still help to tell which cluster a unit is in, and which clusters of like shapes are two.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist

from vmlmm._inference.components import Components
from vmlmm._inference.covariance.independent import Cells
from vmlmm._inference.covariance.learner import Framed
from vmlmm._inference.sweeper import Mixture
from vmlmm._model.choice import Choice
from vmlmm._model.fixed import FixedModel
from vmlmm._model.learned.mixture import LearnedMixture
from vmlmm._model.source import Source
from vmlmm._search.fixed import FixedSearch
from vmlmm._search.learned import ROUNDS, LearnedSearch
from vmlmm._search.pieces import merged
from vmlmm._search.state import State
from vmlmm._search.tails import tune_df

LEVEL_OVER_SHAPE = 4.0  # ratio of squared differences from which two components differ by level alone
TRIAL_SWEEPS = 4  # the fixed model starts near its best, so it is given up if it then trails by more than
TRAILING_NATS_PER_UNIT = 0.1  # and 50 nats besides
TESTED_UNITS = 20_000  # in which the samples are tested for independence
MOST_NATS_PER_CELL = 0.4  # no skew t gains more over Gaussian noise, so clusters that do need no comparison


def compared(source: Source, state: State, *, search: bool) -> tuple[Choice, State]:
    """With `search`, another model that wins goes on to choose its own components."""
    choice, space, first = source.choice, state.space, state
    goal = source.settings.goal(source.summary.n_observed_units)
    assert space is not None
    if search and goal.fewest == 1 < state.fit.k and (one := _one_population(source, state)):
        reason = f"skewed or heavy-tailed noise has more evidence than {state.fit.k} clusters"
        return choice._replace(reason=reason), one
    # Units that lie in a subspace have no density under the other models. A held R forgoes evidence.
    if state.framed.frame.held or not space.whole or (space.free_level and not space.modest_levels):
        return choice, state
    if space.free_level:
        state = max(state, _with_levels(source, state), key=lambda each: each.fit.evidence)
    if choice.covariance == "auto" and not source.settings.equal_variances:
        if fixed := _fixed(source, state):
            choice, state = Choice("fixed", "auto", "it has more evidence than a learned covariance"), fixed
        source.release_all_but(state.space)
    if state is first or not search:
        return choice, state
    method = (
        LearnedSearch(source.learner(state.space)) if state.space else FixedSearch(source.engine, "refined")
    )
    further = method.run(replace(state, done=False, failed={}, evidence_by_k=dict(state.evidence_by_k)), goal)
    return choice, state if space.free_level and _differ_by_level(source, further) else further


def _one_population(source: Source, state: State) -> State | None:
    """One cluster, if the samples are independent and a skew t gains as much as the clusters do."""
    assert state.space is not None
    learner = source.learner(state.space)
    units = learner.pilot(TESTED_UNITS, 0, 1.0).units
    Y = units.residuals(slice(None))
    if state.space.directional:  # their pooled curve was left in
        Y -= Y.mean(axis=0)
    Y[~units.masks[units.schedule]] = np.nan
    cells = Cells.of(Y)
    if not cells.look_independent():
        return None
    free = Framed(replace(state.framed.frame, held=False, errors=None), state.fit)
    clusters = learner.adapt(free, ROUNDS) if state.framed.frame.held else free
    now = learner.adapt(merged(learner, clusters, 1), ROUNDS)
    one = State(now.fit, state.seed, space=state.space, frame=now.frame)
    LearnedSearch(learner).settle(one, source.settings.tune_df)
    # BIC charges the two parameters log n.
    needed = (clusters.evidence - one.fit.evidence + math.log(learner.size)) / learner.size
    if (
        needed > MOST_NATS_PER_CELL * Y.shape[1]
        or cells.gain(with_lengths=not state.space.directional) < needed
    ):
        return None
    return replace(one, evidence_by_k={1: one.fit.evidence})


def _differ_by_level(source: Source, state: State) -> bool:
    """Whether some two components are told apart by their level, far more than by their shape."""
    assert source.grid is not None
    curves = _in_design(source, state).mean @ source.grid.Z.T
    levels = curves.mean(axis=1, keepdims=True)
    between_shapes = pdist(curves - levels, "sqeuclidean") / curves.shape[1]
    return bool((pdist(levels, "sqeuclidean") > LEVEL_OVER_SHAPE * between_shapes).any())


def _in_design(source: Source, state: State) -> Components:
    if state.space is None:
        return source.engine.sweeper.unpack(state.fit.mixture.parameters)
    assert source.grid is not None
    return LearnedMixture.of(source.learner(state.space), state.framed).in_design(source.grid, source.prior)


def _with_levels(source: Source, state: State) -> State:
    """The same clusters, with the level as one more direction of the learned covariance."""
    assert state.space is not None
    q, mixture = source.learner(state.space).responsibilities(state.framed), state.fit.mixture
    if (space := source.space(free_baseline=False)) is None:
        return state
    learner = source.learner(space)
    now = learner.begin(q, mixture.df, mixture.delta)
    other = replace(state, fit=now.fit, space=space, frame=now.frame)
    LearnedSearch(learner).settle(other, source.settings.tune_df)
    return replace(other, evidence_by_k=state.evidence_by_k | {other.fit.k: other.fit.evidence})


def _fixed(source: Source, state: State) -> State | None:
    """The same clusters with the fixed covariance, if that has more evidence."""
    assert state.space is not None
    components = _in_design(source, state)
    source.learner(state.space).release()
    engine, mixture, offset = source.engine, state.fit.mixture, FixedModel.offset(source)
    parameters, target = engine.sweeper.pack(components), state.fit.evidence - offset
    fit = engine.converge(Mixture(parameters, mixture.delta, mixture.df), max_sweeps=TRIAL_SWEEPS)
    if fit.evidence < target - TRAILING_NATS_PER_UNIT * engine.size - 50:
        return None
    fit = tune_df(engine, engine.converge(fit.mixture), 3 if source.settings.tune_df else 0)
    met = {k: evidence - offset for k, evidence in state.evidence_by_k.items()} | {fit.k: fit.evidence}
    return State(fit, state.seed, evidence_by_k=met, capped=state.capped) if fit.evidence > target else None
