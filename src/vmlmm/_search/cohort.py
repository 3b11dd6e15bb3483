"""A cohort's search. Ψ can swallow a cluster or shrink to fit a split, so each k is judged with it free."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from vmlmm._inference.cohort.engine import CohortEngine, Visited, coefficients
from vmlmm._inference.cohort.parameters import Parameters
from vmlmm._inference.components import Components
from vmlmm._inference.kmeans import kmeans, nearest
from vmlmm._inference.runs import Fit
from vmlmm._inference.summary import tame
from vmlmm._inference.surveys import misfit_histogram
from vmlmm._search.driver import run as run_search
from vmlmm._search.samples import N_WORST, PLAIN_FAILURE, SCREENED
from vmlmm._search.state import Goal, State
from vmlmm._search.tails import CAUTIOUS_DF, propose_df
from vmlmm._utils.arrays import Bools, Floats, Ints

PILOT = 2000  # half as many units again, or more, are first searched through a sample of this many
FIRST = (8, 16)  # the way down starts from √n/2 components, within these limits
FEW, SHRINK = 8, 0.75  # it keeps this share of the components at a step, and from FEW on drops one
SHORT, SLACK = 9, 10.0  # the sweeps and the multiple of the tolerance for a first look at a k
CLOSE = 8.0  # nats within which a first look earns a full run
TRIED = 2  # splits that are run with everything free, in each step
GAIN = 0.05


class Run(NamedTuple):
    at: Visited
    fit: Fit


class CohortSearch:
    """Down from too many components, then splits and deletions. `start_seed` is that of the way down."""

    def __init__(self, engine: CohortEngine, start_seed: int) -> None:
        self.engine, self.start_seed = engine, start_seed

    def start(self, goal: Goal, df: float, seed: int) -> State:
        engine, rng = self.engine, np.random.default_rng(self.start_seed)
        pilot, size = engine, PILOT + 40 * goal.fewest
        if engine.size > 1.5 * size:
            pilot = engine.among(np.sort(rng.choice(engine.size, size, replace=False)), shared=True)
        path = _descend(pilot, goal, 2 * CAUTIOUS_DF if goal.tune_df else df, rng)
        ranked = sorted(
            (run for run in path if goal.fewest <= run.fit.k <= goal.most), key=lambda run: -run.fit.evidence
        )
        rivals = [run for run in ranked[:3] if run.fit.evidence > ranked[0].fit.evidence - CLOSE]
        path += [settle(pilot, run.at, goal.tune_df) for run in rivals]
        best = max(path[-len(rivals) :], key=lambda run: run.fit.evidence)
        if pilot is not engine:
            found = run_search(CohortSearch(pilot, self.start_seed), State(best.fit, seed + 1), goal).fit
            best = Run(pilot.visit(Parameters.unpacked(found.mixture, engine.model.sizes)), found)
            path = [best := settle(engine, engine.visit(best.at.parameters), goal.tune_df)]
        state = State(best.fit, seed)
        for run in path:
            state.note(run.fit.k, run.fit.evidence)
        return state

    def step(self, state: State, goal: Goal, rng: np.random.Generator) -> bool:
        engine, fit = self.engine, state.fit
        at = engine.visit(Parameters.unpacked(fit.mixture, engine.model.sizes))
        starts = [without(engine, at, fit.k - 1)] if fit.k > goal.fewest else []
        if (
            starts
            and engine.size > 3 * SCREENED
            and (gain := _gain_on_sample(engine, at, starts[0])) < PLAIN_FAILURE
        ):
            state.note(fit.k - 1, fit.evidence + gain * engine.size / SCREENED)
            starts = []
        swapping = fit.k == goal.most
        if fit.k < engine.size and not (swapping and fit.k == 1):
            # Among many units a real split is no close call, and the pilot has tried the others.
            least = 0.0 if engine.size > 1.5 * PILOT else -math.inf
            starts += best_splits(engine, at, list(range(fit.k)), rng, least)[:TRIED]
        margin = max(GAIN, 4 * engine.tolerance(at))
        for start in starts:
            target = at.bound - CLOSE if engine.size > 1.5 * PILOT and start.k <= goal.most else -math.inf
            run = Run(*engine.converge(engine.visit(start), SHORT, SLACK, target))
            if run.fit.k > goal.most:
                run = Run(*engine.converge(engine.visit(without(engine, run.at, goal.most)), SHORT, SLACK))
            if run.fit.evidence > fit.evidence - CLOSE and _n_empty(run.at) <= _n_empty(at):
                run = settle(engine, run.at, goal.tune_df)
            state.note(run.fit.k, run.fit.evidence)
            if run.fit.evidence > fit.evidence + margin and _n_empty(run.at) <= _n_empty(at):
                state.fit = run.fit
                return True
        if _n_empty(at) and fit.k > goal.fewest:
            members = np.bincount(at.q.argmax(axis=1), minlength=fit.k)
            kept = np.argsort(-members, kind="stable")[: max(goal.fewest, fit.k - _n_empty(at))]
            state.fit = settle(engine, engine.visit(at.parameters.take(kept.tolist())), goal.tune_df).fit
        return False


def _gain_on_sample(engine: CohortEngine, at: Visited, other: Parameters) -> float:
    some = engine.among(np.linspace(0, engine.size - 1, SCREENED).astype(np.int64), shared=True)
    before, after = (some.converge(some.visit(now), SHORT // 3, SLACK)[1] for now in (at.parameters, other))
    return after.evidence - before.evidence


def _n_empty(at: Visited) -> int:
    return at.parameters.k - len(set(at.q.argmax(axis=1).tolist()))


def settle(engine: CohortEngine, at: Visited, free_df: bool) -> Run:
    """Converge, and with `free_df` move ν while that raises the evidence."""
    run = Run(*engine.converge(at, slack=SLACK if free_df else 1.0))
    for _ in range(5 * free_df):
        now = run.at.parameters
        df = propose_df(misfit_histogram(run.at.found.distance, engine.units.sizes[engine.index]), now.df)
        if df == now.df:
            break
        new = Run(*engine.converge(engine.visit(replace(now, df=df)), slack=SLACK))
        if new.fit.evidence <= run.fit.evidence:
            break
        run = new
    return Run(*engine.converge(run.at)) if free_df else run


def _descend(engine: CohortEngine, goal: Goal, df: float, rng: np.random.Generator) -> list[Run]:
    one = Run(
        *engine.converge(engine.begin(engine.model.start(df), np.ones((engine.size, 1))), 2 * SHORT, SLACK)
    )
    k = min(
        engine.size,
        max(goal.fewest, min(int(np.clip(math.sqrt(engine.size) / 2, *FIRST)), 2 * goal.most + 2)),
    )
    if goal.most == 1 or k == 1:
        return [one]
    features = _features(engine, one.at)
    usual = features[tame((features**2).sum(axis=1), np.zeros(engine.size))]
    labels = nearest(features, kmeans(usual, np.ones(len(usual)), k, rng, starts=2, steps=10))
    path = [Run(*engine.converge(engine.begin(one.at.parameters, np.eye(k)[labels]), 2 * SHORT, SLACK))]
    while k > max(2, goal.fewest):
        k = max(k - 1 if k <= FEW else int(SHRINK * k), goal.most if k > goal.most else goal.fewest)
        path.append(Run(*engine.converge(engine.visit(without(engine, path[-1].at, k)), SHORT, SLACK)))
    return [*path, one]


def _pulls(engine: CohortEngine, now: Parameters, places: Ints | slice) -> tuple[Floats, Floats, Floats]:
    """Under the first component, for each unit: its effects a, its whitened pull on θ, and Δ."""
    found, details = engine.details(now, places)
    covariance = now.parts.covariance[0]
    root = np.linalg.cholesky(covariance + 1e-9 * np.diag(covariance.diagonal()))
    return -details.KF[:, 0] @ coefficients(now)[0], details.scores[:, 0, : len(root)] @ root, found.distance


def _features(engine: CohortEngine, one: Visited) -> Floats:
    """How each unit departs from the pooled curve: by its effects, and by what those leave."""
    effects, pulls, _ = _pulls(engine, one.parameters, slice(None))
    parts = []
    for values, power in ((effects, -0.25), (pulls, 0.5)):
        if values.size:
            spread, vectors = np.linalg.eigh(values.T @ values)
            values = values @ vectors * np.maximum(spread / (spread[-1] + 1e-300), 1e-6) ** power
            parts.append(values / (np.linalg.norm(values) + 1e-300) * math.sqrt(len(values)))
    return np.hstack(parts)


def without(engine: CohortEngine, at: Visited, k: int) -> Parameters:
    """The k components left after deleting, one by one, that whose units the others explain best."""
    now, q = at.parameters, at.q + 1e-300
    kept = list(range(now.k))
    gating = special.softmax(now.delta.T if engine.U is None else engine.U @ now.delta.T, axis=1) + 1e-300
    while len(kept) > k:
        others = 1 - np.eye(len(kept))
        height = np.log(q[:, kept] @ others).sum(axis=0) - len(q) * np.log(gating[:, kept] @ others).mean(
            axis=0
        )
        kept.pop(int(height.argmax()))
    return now.take(kept)


def best_splits(
    engine: CohortEngine,
    at: Visited,
    components: list[int],
    rng: np.random.Generator,
    least: float = -math.inf,
) -> list[Parameters]:
    """The mixture with each component's best split, best first, if with all else held it gains `least`."""
    now, labels, found = at.parameters, at.q.argmax(axis=1), []
    for j in components:
        members, parent = np.flatnonzero(labels == j), now.take([j])
        if len(members) < 2:
            continue
        if len(members) > PILOT:
            worst = members[
                np.argsort(-at.found.distance[members] / (engine.units.sizes[engine.index[members]] + 1))[
                    :N_WORST
                ]
            ]
            members = np.union1d(rng.choice(members, PILOT, replace=False), worst)
        within = engine.among(members, shared=False)
        alone = within.converge(within.visit(parent), 2)[1]
        trials = [
            Run(*within.converge(within.begin(parent, np.eye(2)[half.astype(int)], 2), SHORT // 2, SLACK))
            for half in _halves(within, parent)
        ]
        best = max(trials, key=lambda run: (run.fit.counts.min() > 0.5, run.fit.evidence))
        if best.fit.evidence - alone.evidence > least:
            found.append((best.fit.evidence - alone.evidence, j, best.at.parameters))
    return [
        _with_children(engine, now, j, children)
        for _, j, children in sorted(found, key=lambda each: -each[0])
    ]


def _halves(engine: CohortEngine, parent: Parameters) -> list[Bools]:
    """Along the two directions in which the units pull hardest, and by how badly they fit."""
    _, pulls, distance = _pulls(engine, parent, slice(None))
    along = pulls @ np.linalg.eigh(pulls.T @ pulls)[1][:, :-3:-1]
    misfit = distance / (engine.units.sizes[engine.index] + 1)
    return [*(along.T > 0), misfit >= np.quantile(misfit, 0.9)]


def _with_children(engine: CohortEngine, now: Parameters, j: int, children: Parameters) -> Parameters:
    rest = now.take([other for other in range(now.k) if other != j])
    parts = Components(
        *(
            np.concatenate(pair)
            for pair in zip(vars(rest.parts).values(), vars(children.parts).values(), strict=True)
        )
    )
    # The children share their parent's weight. With covariates, the first sweep sees to that.
    shares = children.delta - (
        np.logaddexp.reduce(children.delta) if engine.U is None else children.delta.mean(axis=0)
    )
    return replace(now, parts=parts, delta=np.vstack([rest.delta, now.delta[j] + shares]))
