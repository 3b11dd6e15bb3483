"""After a search with a learned covariance: which model of those clusters the evidence prefers.

The search leaves the units' levels out, so that no level can found a cluster. Where levels vary no more than
shapes do, they may still help to tell which cluster a unit is in, and which clusters of like shapes are two.
"""

from dataclasses import replace

from scipy.spatial.distance import pdist

from vmlmm._inference.components import Components
from vmlmm._inference.sweeper import Mixture
from vmlmm._model.conclusion import learned_mixture
from vmlmm._model.source import Source
from vmlmm._search.continuum import settle_continuum
from vmlmm._search.driver import FixedSearch, run
from vmlmm._search.learned import LearnedSearch
from vmlmm._search.state import State
from vmlmm._search.tails import tune_df

BY_LEVEL = 4.0  # times the mean squared difference in shape
GLANCE = 4  # sweeps after which the fixed model is given up, if it trails by more than
BEHIND = 0.1  # nats for each unit, and 50 besides


def choose_model(source: Source, state: State, *, search: bool) -> State:
    """With `search`, another model that wins goes on to choose its own components."""
    space, first = state.space, state
    goal = source.settings.goal(source.summary.n_observed_units)
    if space is not None and space.centred and search:
        return settle_continuum(source.learner(space), state, goal)
    # Units that lie in a subspace have no density under the other models.
    if space is None or not space.whole or (space.free_level and not space.modest_levels):
        return state
    if space.free_level:
        state = max(state, _with_levels(source, state), key=lambda each: each.fit.evidence)
    if source.covariance == "auto" and not source.settings.equal_variances:
        state = _fixed(source, state) or state
        source.release_all_but(state.space)
    if state is first or not search:
        return state
    method = (
        FixedSearch(source.engine, "refined")
        if state.space is None
        else LearnedSearch(source.learner(state.space), 0)
    )
    start = replace(state, done=False, failed={}, evidence_by_k=dict(state.evidence_by_k))
    further = run(method, start, goal)
    return state if space.free_level and _differ_by_level(source, further) else further


def _differ_by_level(source: Source, state: State) -> bool:
    """Whether some two components are told apart by their level, far more than by their shape."""
    assert source.grid is not None
    curves = _in_design(source, state).mean @ source.grid.Z.T
    levels = curves.mean(axis=1, keepdims=True)
    between_shapes = pdist(curves - levels, "sqeuclidean") / curves.shape[1]
    return bool((pdist(levels, "sqeuclidean") > BY_LEVEL * between_shapes).any())


def _in_design(source: Source, state: State) -> Components:
    if state.space is None:
        return source.engine.sweeper.unpack(state.fit.mixture.parameters)
    assert source.grid is not None
    return learned_mixture(source, state).in_design(source.grid, source.prior)


def _with_levels(source: Source, state: State) -> State:
    """The same clusters, with the level as one more direction of the learned covariance."""
    assert state.space is not None
    q, mixture = source.learner(state.space).responsibilities(state.framed), state.fit.mixture
    space = source.space(free_baseline=False)
    if space is None:
        return state
    learner = source.learner(space)
    now = learner.begin(q, mixture.df, mixture.delta)
    other = replace(state, fit=now.fit, space=space, frame=now.frame, evidence_by_k=dict(state.evidence_by_k))
    LearnedSearch(learner, 0).settle(other, source.settings.tune_df)
    other.evidence_by_k[other.fit.k] = other.fit.evidence
    return other


def _fixed(source: Source, state: State) -> State | None:
    """The same clusters with the fixed covariance, if that has more evidence."""
    engine, mixture, target = source.engine, state.fit.mixture, state.fit.evidence - source.offset
    parameters = engine.sweeper.pack(_in_design(source, state))
    fit = engine.converge(Mixture(parameters, mixture.delta, mixture.df), max_sweeps=GLANCE)
    if fit.evidence < target - BEHIND * engine.everything.size - 50:
        return None
    fit = engine.converge(fit.mixture)
    if source.settings.tune_df:
        fit = tune_df(engine, fit, 3)
    met = {k: evidence - source.offset for k, evidence in state.evidence_by_k.items()} | {fit.k: fit.evidence}
    return State(fit, state.seed, evidence_by_k=met, capped=state.capped) if fit.evidence > target else None
