"""Runs of sweeps, full and partial: all that a search may ask of a family."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vmlmm._inference.gating import Gating, Point
from vmlmm._inference.holdings import Holdings
from vmlmm._inference.runs import Drawn, Fit, PartialScope, Scope, Task, draw, joined, part_of
from vmlmm._inference.shortcuts import NEGLIGIBLE, Shortcuts
from vmlmm._inference.surveys import Survey, survey
from vmlmm._inference.sweeper import Mixture, Sweeper, kept
from vmlmm._kernels import GateUpdate, Phase, sweeps
from vmlmm._kernels.requests import Keep, Share, Steps, Stop
from vmlmm._utils.arrays import Floats, Ints, even_width, thinned
from vmlmm._utils.blocks import on_threads
from vmlmm._utils.errors import InputError
from vmlmm._utils.refits import stop_if_abandoned

JOBS_AT_ONCE = 64  # so that each makes several sweeps while its units are in cache
UNITS_FOR_THREADED_SCOPES = 100_000  # among fewer, starting the threads costs more than finding the scopes


class Engine:
    """Sweeps over units in this process. `plain` keeps to the paper's steps, and keeps q with every fit.

    `constant` is added to the bound of every run over all the units.
    """

    constant, shortcuts = 0.0, Shortcuts()

    def __init__(self, sweeper: Sweeper, max_iter: int, tol: float, *, plain: bool) -> None:
        self.sweeper, self.stop = sweeper, Stop(max_iter, relative=tol)
        self.plain = plain or not sweeper.family.collapsed
        self.n_observations, self.of_directions = sweeper.units.n_observations, sweeper.units.directional
        self.everything = Scope(sweeper, self._gating(None, None), len(sweeper.units))
        self._last: tuple[Mixture, Holdings] | None = None

    @property
    def size(self) -> int:
        return self.everything.size

    @property
    def _floor(self) -> float:
        """The least size that a relative tolerance refers to, since a bound can pass through zero."""
        return self.n_observations / 10

    def tolerance(self, fit: Fit) -> float:
        """The gain of a sweep below which a run has converged."""
        return self.stop.relative * max(abs(fit.bounds[-1] - self.constant), self._floor)

    def least_share(self, k: int) -> float:
        """See `Shortcuts`. The paper's steps and those of IRLS need every responsibility."""
        return 0.0 if self.plain or self.sweeper.gated else self.shortcuts.least_share(k, self.size)

    def is_rough(self, k: int) -> bool:
        """Whether a sweep over k components leaves out enough to lower its bound."""
        return self.least_share(k) > NEGLIGIBLE

    def _gating(self, index: Ints | None, mass: Floats | None) -> Gating:
        sweeper, covariates = self.sweeper, None
        if sweeper.gated:
            covariates = sweeper.units.covariates if index is None else sweeper.units.covariates[index]
        elif index is not None:
            return self.everything.gating
        return Gating(sweeper.prior.delta_precision, covariates, mass, sweeper.n_threads)

    def thinned(self, size: int, seed: int) -> "Engine":
        """An engine over a random sample of about this many units."""
        whole, lots = self.sweeper, np.random.default_rng(seed).random(self.size)
        units = whole.units.take(np.flatnonzero(lots < size / self.size))
        sweeper = Sweeper(units, whole.structure, whole.prior, whole.family, whole.n_threads)
        return type(self)(sweeper, self.stop.max_sweeps, self.stop.relative, plain=self.plain)

    def begin(self, df: float, q: Floats | None = None) -> Fit:
        """Sweep from the paper's starting values: one component, or as many as `q` has columns."""
        sweeper, k = self.sweeper, 1 if q is None else q.shape[1]
        parameters = sweeper.pack(sweeper.family.start(sweeper.prior, sweeper.structure.n_cluster_effects, k))
        mixture = Mixture(parameters, np.zeros((k, self.everything.gating.width)), df)
        if q is None and not sweeper.family.collapsed:
            q = np.ones((self.size, 1))
        return self.run([Task(mixture, self.everything, self.stop, q, fresh=True)])[0]

    def converge(
        self, mixture: Mixture, q: Floats | None = None, *, second: bool = False, **stop: Any
    ) -> Fit:
        return self.run([Task(mixture, self.everything, self.stop._replace(**stop), q, second=second)])[0]

    def with_df(self, fit: Fit, df: float) -> Fit:
        """Among many components the next rounds go on from here, so two sweeps need only show the way."""
        sweeps = min(2, self.stop.max_sweeps) if self.shortcuts.crowded(fit.k) else self.stop.max_sweeps
        return self.converge(replace(fit.mixture, df=df), max_sweeps=sweeps)

    def exact(self, fit: Fit) -> Fit:
        """The fit with its last bound and its evidence from the survey, which leaves no component out."""
        if not self.is_rough(fit.k):
            return fit
        bound = self.survey(fit).bound + self._under(fit.mixture, self.sweeper).components_bound(fit.mixture)
        bound += self.constant + self.everything.gating.log_prior(fit.mixture.delta)
        return replace(fit, bounds=(*fit.bounds[:-1], bound), evidence=fit.evidence + bound - fit.bounds[-1])

    def _under(self, mixture: Mixture, sweeper: Sweeper) -> Sweeper:
        """The sweeper with the priors that hold for this mixture."""
        return sweeper

    def evaluate(self, mixture: Mixture, q: Floats) -> Fit:
        """The evidence of a state as it stands, with the gating at its mode."""
        job = self.sweeper.once(mixture, q=q)
        gating, S = self.everything.gating, self._gate_sums(job)
        logits = np.vdot(S, mixture.delta) if self.sweeper.gated else job.counts @ job.offsets
        delta, gated = gating.fit(S, mixture.delta)
        bound = float(job.bounds[0] - logits + gated) + gating.log_prior(delta)
        evidence = bound + gating.laplace(delta, self.size)
        return Fit(replace(mixture, delta=delta), job.counts, (bound,), evidence, False, q)

    def run(self, tasks: Sequence[Task]) -> list[Fit]:
        """Make the runs side by side."""
        return [self._finish(*run) for run in self._complete(tasks)]

    def try_pairs(
        self,
        scopes: Sequence[PartialScope],
        starts: Sequence[Floats],
        stop: Stop,
        *,
        integrated: bool = False,
    ) -> list[list[Fit]]:
        """For each scope of one component, runs of two children from each of the starts (units, trials, 2).

        `integrated` runs them in the collapsed family, where no unit effect can absorb the difference
        between the children. Having no state per unit, its trials also share vectors.
        """
        together, tasks = integrated or self.sweeper.family.collapsed, []
        for scope, q in zip(scopes, starts, strict=True):
            parent = scope.mixture
            if together:
                children = part_of(scope.sweeper.collapsed.adopt(parent, scope.sweeper), [0] * q[0].size)
                within = replace(scope, sweeper=scope.sweeper.collapsed, frozen=None)
                tasks.append(Task(children, within, stop, q.reshape(len(q), -1), paired=True))
            else:
                tasks += [Task(part_of(parent, [0, 0]), scope, stop, start) for start in q.transpose(1, 0, 2)]
        if together:
            return [self._pairs(task, job) for task, job, _ in self._complete(tasks)]
        fits = iter(self.run(tasks))
        return [[next(fits) for _ in range(q.shape[1])] for q in starts]

    def _complete(self, tasks: Sequence[Task]) -> list[tuple[Task, sweeps.Job, Point | None]]:
        jobs = [self._job(task, alone=len(tasks) == 1) for task in tasks]
        points: list[Point | None] = [None] * len(tasks)
        waiting = list(range(len(tasks)))
        while waiting:
            stop_if_abandoned()
            self._proceed([tasks[i] for i in waiting], [jobs[i] for i in waiting])
            for i in waiting:
                if jobs[i].phase == Phase.GATE:
                    points[i] = self._update_gating(tasks[i], jobs[i], points[i])
            waiting = [i for i in waiting if jobs[i].phase != Phase.DONE]
        if not all(math.isfinite(job.history[-1]) for job in jobs):
            raise InputError("the fit overflowed: bring y, the design and the priors to comparable scales")
        return list(zip(tasks, jobs, points, strict=True))

    def _proceed(self, tasks: list[Task], jobs: list[sweeps.Job]) -> None:
        sweeps.run_jobs(jobs[:JOBS_AT_ONCE], self.sweeper.n_threads)

    def _job(self, task: Task, *, alone: bool) -> sweeps.Job:
        scope, sweeper, q = task.scope, self._under(task.mixture, task.scope.sweeper), task.q
        if q is None and not sweeper.family.collapsed:
            q = sweeper.responsibilities(task.mixture, scope.share)
        gate = GateUpdate.SHARES if task.paired else GateUpdate.CALLER if sweeper.gated else GateUpdate.MODE
        return sweeper.job(
            sweeper.start(task.mixture, q, fresh=task.fresh),
            scope.share,
            Steps(
                gate,
                extrapolate=not self.plain and self.stop.relative > 0,
                least=self.least_share(task.mixture.k),
            ),
            task.stop._replace(floor=self._floor),
            Keep(responsibilities=self.plain, second=task.second),
            sweeper.n_threads if alone or scope.size > 20_000 else 1,
        )

    def _gate_sums(self, job: sweeps.Job) -> Floats:
        width = self.everything.gating.width
        return job.covariate_sums[:, :width] if self.sweeper.gated else job.counts[:, None]

    def _update_gating(self, task: Task, job: sweeps.Job, point: Point | None) -> Point:
        gating, delta = task.scope.gating, task.mixture.delta
        tolerance = 0.1 * max(task.stop.absolute, min(task.stop.relative * self._floor, 1.0))
        point = gating.climb(
            self._gate_sums(job), point or gating.at(delta - delta[0]), max(tolerance, 1e-24)
        )
        job.set_gating(
            np.zeros(len(delta)), even_width(point.delta), gating.log_prior(point.delta) - point.normaliser
        )
        job.advance()
        return point

    def _pairs(self, task: Task, job: sweeps.Job) -> list[Fit]:
        delta = task.mixture.delta if self.sweeper.gated else job.offsets[:, None]
        children = Mixture(job.parameters, delta, task.mixture.df)
        children, counts, q = self.sweeper.adopt(children, self.sweeper.collapsed), job.counts, kept(job)
        fits = []
        for number, bound in enumerate(job.bounds.tolist()):
            pair = slice(2 * number, 2 * number + 2)
            mixture = Mixture(children.parameters[pair], delta[pair], children.df)
            fits.append(
                Fit(mixture, counts[pair], (bound,), bound, False, q[:, pair] if self.plain else None)
            )
        return fits

    def _finish(self, task: Task, job: sweeps.Job, point: Point | None) -> Fit:
        counts, offsets, q = job.counts, job.offsets, job.responsibilities if self.plain else None
        delta = (offsets - offsets[0])[:, None] if point is None else point.delta
        constant = self.constant if task.scope is self.everything else 0.0
        bounds = tuple(bound + constant for bound in job.history)
        evidence = bounds[-1] + task.scope.gating.laplace(delta, sum(counts.tolist()))
        mixture = Mixture(job.parameters, delta, task.mixture.df)
        return Fit(mixture, counts, bounds, evidence, job.converged, q, job.whitened_sums)

    def responsibilities(self, fit: Fit) -> Floats:
        return self.sweeper.responsibilities(fit.mixture) if fit.q is None else fit.q

    def holdings(self, fit: Fit) -> Holdings:
        """Of a fit that keeps no q."""
        if self._last is None or self._last[0] is not fit.mixture:
            self.release()
            least = self.shortcuts.least_held(fit.k, self.size)
            self._last = fit.mixture, Holdings.under(fit.mixture, self.sweeper, least)
        return self._last[1]

    def release(self) -> None:
        """Let go of the last fit's holdings, before other large arrays are made."""
        self._last = None

    def scopes(self, fit: Fit, groups: Sequence[Sequence[int]]) -> list[PartialScope]:
        """For each group of components, the units in which they have mass. All others are frozen."""
        least, q = self.shortcuts.least_mass(fit.k), fit.q
        if q is None:
            holdings = self.holdings(fit)
            threads = self.sweeper.n_threads if self.size >= UNITS_FOR_THREADED_SCOPES else 1
            held = on_threads(lambda active: holdings.held(active, least), groups, threads)
        else:
            masses = (q[:, list(active)].sum(axis=1) for active in groups)
            held = [(np.flatnonzero(mass > least), mass[mass > least]) for mass in masses]
        return [self._scope(fit, active, *units) for active, units in zip(groups, held, strict=True)]

    def _scope(self, fit: Fit, active: Sequence[int], index: Ints, mass: Floats) -> PartialScope:
        frozen = None
        if not self.sweeper.family.collapsed and self.sweeper.structure.rows.W.shape[1]:
            others = self.responsibilities(fit)[index]
            others[:, list(active)] = 0
            frozen = self.sweeper.once(fit.mixture, Keep(frozen=True), Share(index), others).frozen
        gating = self._gating(index, mass)
        return PartialScope(self.sweeper, gating, len(index), fit, tuple(active), index, mass, frozen)

    def draw(
        self, scopes: Sequence[PartialScope], size: int, n_worst: int, seeds: Sequence[int]
    ) -> list[Drawn]:
        """From each scope, a fair sample of about this size, and the members that fit worst."""

        def one(seeded: tuple[PartialScope, int]) -> Drawn:
            scope, rng = seeded[0], np.random.default_rng(seeded[1])
            places, lot, misfit = draw(scope, size / scope.size, n_worst, rng)
            return Drawn(self.part(scope, places), scope.size, lot, misfit > -np.inf)

        return on_threads(one, list(zip(scopes, seeds, strict=True)), self.sweeper.n_threads)

    def part(self, scope: PartialScope, places: Ints, weights: Floats | float = 1.0) -> PartialScope:
        """Some units of a scope in this process, each counted so many times."""
        index, mass = scope.index[places], scope.mass[places] * weights
        frozen = None if scope.frozen is None else scope.frozen[places]
        return replace(
            scope, gating=self._gating(index, mass), size=len(index), index=index, mass=mass, frozen=frozen
        )

    def survey(self, fit: Fit) -> Survey:
        return self.holdings(fit).survey if fit.q is None else survey(fit.q)

    def misfit(self, fit: Fit) -> Floats:
        return self.sweeper.misfit(fit.mixture)

    def control(self, scope: PartialScope, stop: Stop) -> Task:
        """The run that changes nothing, against which a move over the same scope is measured."""
        q = None if scope.base.q is None else scope.base.q[np.ix_(scope.index, np.array(scope.active))]
        return Task(scope.mixture, scope, stop, q)

    def combine(self, fit: Fit, changes: Sequence[tuple[PartialScope, Fit]]) -> tuple[Mixture, Floats | None]:
        """`fit` with each scope's components replaced by those of a partial run, which go last."""
        replaced = {j for scope, _ in changes for j in scope.active}
        same = [j for j in range(fit.k) if j not in replaced]
        mixture = joined([part_of(fit.mixture, same), *(self.placed(fit, *change) for change in changes)])
        if fit.q is None:
            return mixture, None
        columns = [fit.q[:, same]]
        for scope, new in changes:
            columns.append(q := np.zeros((len(fit.q), new.k)))
            q[:, 0] = fit.q[:, scope.active].sum(axis=1)
            q[scope.index] = new.q
        return mixture, np.hstack(columns)

    def placed(self, fit: Fit, scope: PartialScope, new: Fit) -> Mixture:
        """A partial run's mixture, with δ moved so that its components weigh about what the old ones did."""
        old, delta = fit.mixture.delta[list(scope.active)], new.mixture.delta
        if not self.sweeper.gated:
            return replace(new.mixture, delta=delta + np.logaddexp.reduce(old) - np.logaddexp.reduce(delta))
        U = self.sweeper.units.covariates[thinned(scope.index, 1000), : old.shape[1]]
        gap = np.logaddexp.reduce(U @ old.T, axis=1) - np.logaddexp.reduce(U @ delta.T, axis=1)
        shift = np.linalg.solve(U.T @ U + self.sweeper.prior.delta_precision, U.T @ gap)
        return replace(new.mixture, delta=delta + shift)
