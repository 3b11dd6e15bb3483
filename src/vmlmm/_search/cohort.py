"""A cohort's search. Ψ can swallow a cluster or shrink to fit a split, so each k is judged with it free."""

import math
from dataclasses import replace

import numpy as np

from vmlmm._inference.cohort.engine import ROUGH_SLACK, CohortEngine, Visited
from vmlmm._inference.cohort.forms import FormTerm
from vmlmm._inference.cohort.parameters import Parameters
from vmlmm._inference.runs import Fit
from vmlmm._inference.sweeper import Mixture
from vmlmm._search.cohort_forms import chosen_form, most_saved_by_tying, retied, tied_if_better
from vmlmm._search.cohort_moves import SHORT_RUN, best_splits, without
from vmlmm._search.cohort_starts import in_a_row, pieces
from vmlmm._search.descent import Pace, descend, rivals
from vmlmm._search.driver import Search
from vmlmm._search.refined import LEAST_GAIN
from vmlmm._search.state import Goal, State
from vmlmm._search.tails import CAUTIOUS_DF, tune_df
from vmlmm._utils.arrays import Floats

FIRST_COMPONENTS = (8, 16)  # the descent starts from √n/2 components, within these limits
PACE = Pace(0.75, 8, math.inf)  # every k that a cohort is likely to have is fitted
IN_A_ROW = 3  # the fewest classes that a descent and splits can both miss
HELD_SWEEPS = 6  # in which units keep their first pieces, so that Ψ shrinks before it can swallow them
RIVAL_NATS = 8.0  # by which such a run may rise once it is converged
FAR_NATS = 500.0  # so far behind, the last few nats of a fit are of no use to a comparison
SPLITS_TRIED = 2  # with everything free, in each step
MOST_DESCENTS = 3


class CohortSearch(Search):
    """Down from too many components, then splits and deletions."""

    pilot_size, pilot_ratio = 2000, 1.5  # a pass costs more here, so a pilot pays sooner

    def __init__(self, engine: CohortEngine, start_seed: int = 0) -> None:
        self.engine, self.start_seed, self.size = engine, start_seed, engine.size
        self._examined: Fit | None = None  # the last fit whose form no change improved

    def sample(self, size: int, ratio: float) -> Search:
        if self.size <= ratio * size:
            return self
        places = np.sort(np.random.default_rng(self.start_seed).choice(self.size, size, replace=False))
        return CohortSearch(self.engine.among(places, shared=True), self.start_seed)

    def first(self, goal: Goal, df: float) -> State:
        """A skewed outcome looks like several classes, and classes like a skewed outcome. So the form is
        chosen on the way down, and the way is taken again with any terms that it gained."""
        engine, tuned = self.engine, self._tunes(goal.tune_df)
        start = engine.model.start(2 * CAUTIOUS_DF if tuned else df)
        one = engine.converge(engine.begin(start, np.ones((self.size, 1))), 2 * SHORT_RUN, ROUGH_SLACK)
        one = pooled = chosen_form(engine, one) if start.by_cell else one
        met: list[Fit] = []
        kept: list[Fit] = []
        for _ in range(MOST_DESCENTS):
            path = [*self._descent(goal, pooled), one]
            path += self._in_a_row(goal, pooled, max(path, key=lambda fit: fit.evidence).k)
            path = self._with_ties(path, goal)
            settled = [self._settled(engine.at(fit), tuned) for fit in rivals(path, goal, RIVAL_NATS)]
            best = max(settled + kept, key=lambda fit: fit.evidence)
            kept, terms = [self._best_form(best, path, goal)], _terms(engine, best)
            met += path + settled + kept
            if _terms(engine, kept[0]) <= terms:
                break
            held = engine.among(np.arange(self.size), shared=True, learns_form=False)
            now = engine.parameters(kept[0])
            pooled = held.converge(held.begin(now, np.ones((self.size, 1))), SHORT_RUN, ROUGH_SLACK)
            one = engine.converge(engine.at(pooled), 2 * SHORT_RUN, ROUGH_SLACK)
        state = State(kept[0])
        for fit in met:
            _keep(state, fit)
        return state

    def _best_form(self, best: Fit, path: list[Fit], goal: Goal) -> Fit:
        """With the best k; or with one fewer or just one, if other terms may do the work of the rest."""
        engine, df = self.engine, best.mixture.df
        best, ks = self._with_chosen_form(best, goal.tune_df), {best.k - 1, 1} - {best.k}
        of_each_k = {fit.k: fit for fit in sorted(path, key=lambda fit: fit.evidence)}
        for fit in (of_each_k[k] for k in sorted(ks, reverse=True) if k in of_each_k and k >= goal.fewest):
            if df > fit.mixture.df:  # a link would gain by making up for tails that are too heavy
                fit = max(fit, engine.with_df(fit, df), key=lambda each: each.evidence)
            if (new := chosen_form(engine, fit, best.evidence)).evidence > best.evidence:
                best = self._with_chosen_form(self._settled(engine.at(new), goal.tune_df), goal.tune_df)
        return best

    def _tunes(self, free_df: bool) -> bool:
        """Levels say next to nothing of the tails."""
        form = self.engine.units.form
        return free_df and not (form and all(measure.levels for measure in form.measures))

    def _descent(self, goal: Goal, one: Fit) -> list[Fit]:
        """It ends at two components. The residuals of the fit of `one` divide the units."""
        engine, rng = self.engine, np.random.default_rng(self.start_seed)
        k = min(int(np.clip(math.sqrt(self.size) / 2, *FIRST_COMPONENTS)), 2 * goal.most + 2)
        k = min(max(k, goal.fewest), self.size)
        if goal.most == 1 or k == 1:
            return []
        pooled = engine.parameters(one)
        start = engine.begin(pooled, np.eye(k)[pieces(engine, pooled, k, rng)], HELD_SWEEPS)
        many = engine.converge(start, 2 * SHORT_RUN, ROUGH_SLACK)
        down_to_two = replace(goal, fewest=max(2, goal.fewest))
        return descend(many, lambda fit, k, _: self._fewer(fit, k), down_to_two, PACE)

    def _in_a_row(self, goal: Goal, one: Fit, k: int) -> list[Fit]:
        """A fresh fit of three components, if the descent chose fewer.

        Where classes lie in a row, two components do no better than one, so no split leads to them.
        """
        engine, pooled = self.engine, self.engine.parameters(one)
        if not (max(k + 1, goal.fewest) <= IN_A_ROW <= min(goal.most, self.size) and pooled.psi.size):
            return []
        labels = in_a_row(engine, pooled, IN_A_ROW, np.random.default_rng(self.start_seed))
        start = engine.begin(pooled, np.eye(IN_A_ROW)[labels], HELD_SWEEPS)
        return [engine.converge(start, SHORT_RUN, ROUGH_SLACK)]

    def _with_ties(self, path: list[Fit], goal: Goal) -> list[Fit]:
        """Each fit with equal variances, where that is better and may make it a rival of the best."""
        fits: list[Fit] = []
        for fit in sorted(path, key=lambda fit: -fit.evidence):
            lead = rivals(path + fits, goal, math.inf)[0].evidence
            fits.append(tied_if_better(self.engine, fit, lead - RIVAL_NATS / 2))
        return fits

    def _fewer(self, fit: Fit, k: int) -> Fit:
        engine = self.engine
        return engine.converge(engine.visit(without(engine, engine.at(fit), k)), SHORT_RUN, ROUGH_SLACK)

    def _settled(self, at: Visited, free_df: bool) -> Fit:
        engine = self.engine
        if self._tunes(free_df):
            at = engine.at(tune_df(engine, engine.converge(at, slack=ROUGH_SLACK), 5))
        return engine.converge(at)

    def from_pilot(self, end: State, passed: dict[int, Fit], goal: Goal) -> State:
        """The pilot's other fits have no evidence on all units until `_compare` gives them one."""
        others = {k: [-math.inf, *kept[1:]] for k, kept in end.best_by_k.items()}
        return State(self._settled(self.engine.at(end.fit), goal.tune_df), best_by_k=others)

    def from_responsibilities(self, q: Floats, df: float, free_df: bool) -> State:
        engine = self.engine
        df = math.inf if free_df and not self._tunes(free_df) else df
        fit = self._settled(engine.begin(engine.model.start(df), q[engine.index]), free_df)
        return State(self._with_chosen_form(fit, free_df) if engine.tol else fit)

    def _with_chosen_form(self, fit: Fit, free_df: bool) -> Fit:
        """The form, whether variances are equal, and ν in turn, until they stay."""
        engine = self.engine
        for _ in range(MOST_DESCENTS):
            if fit is self._examined:
                break
            if (new := chosen_form(engine, fit)) is fit:
                new = (retied if engine.parameters(fit).tied else tied_if_better)(engine, fit)
            if new is fit:
                self._examined = fit
                break
            fit = self._settled(engine.at(new), free_df)
        return fit

    def step(self, state: State, goal: Goal, rng: np.random.Generator) -> bool:
        engine, fit = self.engine, state.fit
        at = engine.at(fit)
        _keep(state, fit)
        starts = [without(engine, at, fit.k - 1)] if fit.k > goal.fewest else []
        if fit.k < self.size and goal.most > 1:
            starts += best_splits(engine, at, range(fit.k), rng)[:SPLITS_TRIED]
        margin, empty = max(LEAST_GAIN, 4 * engine.tolerance(at)), _n_empty(at)
        for start in starts:
            target = (
                self._target(fit) - most_saved_by_tying(engine, start) if start.k <= goal.most else -math.inf
            )
            new = engine.converge(engine.visit(start), SHORT_RUN, ROUGH_SLACK, target)
            if new.k > goal.most:
                new = self._fewer(new, goal.most)
            new = tied_if_better(engine, new, fit.evidence - RIVAL_NATS / 2)
            if new.evidence > fit.evidence - RIVAL_NATS and _n_empty(engine.at(new)) <= empty:
                new = self._settled(engine.at(new), goal.tune_df)
            _keep(state, new)
            if new.evidence > fit.evidence + margin and _n_empty(engine.at(new)) <= empty:
                state.fit = new
                return True
        new = self._with_chosen_form(fit, goal.tune_df)
        if new.evidence <= fit.evidence + margin:
            new = self._compare(state, goal)
        if new.evidence > fit.evidence + margin and _n_empty(engine.at(new)) <= empty:
            state.fit = new
            return True
        if empty and fit.k > goal.fewest:
            members = np.bincount(at.q.argmax(axis=1), minlength=fit.k)
            kept = np.argsort(-members, kind="stable")[: max(goal.fewest, fit.k - empty)]
            state.fit = self._settled(engine.visit(at.parameters.take(kept.tolist())), goal.tune_df)
        return False

    def _target(self, best: Fit) -> float:
        """The bound that a rival's run must be heading for. Among many units a real move is no close call."""
        large = self.size > self.pilot_ratio * self.pilot_size
        return best.bounds[-1] - RIVAL_NATS if large else -math.inf

    def _compare(self, state: State, goal: Goal) -> Fit:
        """Give each k up to the last rival the chosen terms and ν, and a longer run. Returns the best."""
        engine, chosen, best = self.engine, self.engine.parameters(state.fit), state.fit
        last = last_rival(state)
        for k, now in best_by_k(engine, state).items():
            if k == chosen.k or not goal.fewest <= k <= min(goal.most, last):
                continue
            if now.form and chosen.form and now.form.terms.keys() != chosen.form.terms.keys():
                q = engine.visit(now, sums=False).q
                now = engine.follow(replace(now, form=chosen.form, range=chosen.range), q).parameters
            start = engine.visit(replace(now, df=chosen.df))
            target = self._target(state.fit) - FAR_NATS
            new = engine.converge(start, 3 * SHORT_RUN, ROUGH_SLACK / 3, target)
            new = tied_if_better(engine, new, state.fit.evidence - RIVAL_NATS)
            if new.evidence > state.fit.evidence:
                new = self._settled(engine.at(new), goal.tune_df)
            _keep(state, new)
            best = max(best, new, key=lambda fit: fit.evidence)
        return best


def _terms(engine: CohortEngine, fit: Fit) -> set[FormTerm]:
    form = engine.parameters(fit).form
    return set(form.terms) if form else set()


def _keep(state: State, fit: Fit) -> None:
    """Note the fit's evidence, and keep it if it is the best of its k."""
    state.note(fit.k, fit.evidence)
    mixture, old = fit.mixture, state.best_by_k.get(str(fit.k))
    if old is None or fit.evidence >= old[0]:
        assert mixture.shared is not None
        arrays = mixture.parameters, mixture.delta, mixture.shared
        state.best_by_k[str(fit.k)] = [fit.evidence, mixture.df, *(array.tolist() for array in arrays)]


def best_by_k(engine: CohortEngine, state: State) -> dict[int, Parameters]:
    found = {}
    for _, df, rows, delta, shared in state.best_by_k.values():
        mixture = Mixture(np.array(rows), np.array(delta), df, np.array(shared))
        found[len(delta)] = Parameters.unpacked(mixture, engine.model.sizes, engine.units.form)
    return dict(sorted(found.items()))


def last_rival(state: State) -> int:
    """The best k above the chosen one. It is the next, unless the evidence dips there and rises again."""
    above = {k: evidence for k, evidence in state.evidence_by_k.items() if k > state.fit.k}
    return max(above, key=lambda k: above[k], default=state.fit.k + 1)


def _n_empty(at: Visited) -> int:
    return at.parameters.k - len(set(at.q.argmax(axis=1).tolist()))
