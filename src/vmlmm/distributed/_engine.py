"""The engine for units that are spread over Dask workers.

The components are updated here, by the same jobs as ever; only their passes over units go to the shards.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from vmlmm._inference.engine import Engine
from vmlmm._inference.priors import Summary
from vmlmm._inference.runs import Fit, PartialScope, Scope, Task
from vmlmm._inference.surveys import Survey
from vmlmm._inference.sweeper import Mixture, Sweeper
from vmlmm._kernels import Phase, sweeps
from vmlmm._utils.arrays import Floats
from vmlmm.distributed import _workers
from vmlmm.distributed._tables import Tables
from vmlmm.distributed._workers import Common, PassRequest, Shard

NO_UNITS = np.zeros(0, np.int64), np.zeros(0)


class ShardedEngine(Engine):
    """`parts` are the futures of the shards. A remote scope stands for units among them."""

    def __init__(self, tables: Tables, common: Common, summary: Summary, max_iter: int, tol: float) -> None:
        nobody = Shard.of(np.full((1, len(common.grid.X)), np.nan), common)
        super().__init__(nobody.sweeper, max_iter, tol, plain=False)
        self.tables, self.common = tables, common
        self.parts = tables.submit(Shard.of, tables.futures, common=common)
        self.n_observations = summary.n_observations
        self.everything = Scope(self.sweeper, self.everything.gating, summary.n_observed_units, remote=True)
        self._q: tuple[Fit, list[Any]] | None = None
        self._before: list[Any] = []

    def shared_responsibilities(self, fit: Fit) -> list[Any]:
        if self._q is None or self._q[0] is not fit:
            self._q = fit, self.tables.submit(_workers.responsibilities, self.parts, mixture=fit.mixture)
        return self._q[1]

    def _thinned(self, fraction: float, seed: int) -> Sweeper:
        return Shard.of(self.tables.rows(fraction, seed), self.common).sweeper

    def _proceed(self, tasks: list[Task], jobs: list[sweeps.Job]) -> None:
        if not tasks[0].scope.remote:
            super()._proceed(tasks, jobs)
            return
        # Runs that wait for their second pass go first, while the workers hold what the first one stored.
        phase = Phase.EFFECTS if any(job.phase == Phase.EFFECTS for job in jobs) else Phase.ASSIGN
        runs = [(task, job) for task, job in zip(tasks, jobs, strict=True) if job.phase == phase]
        if phase == Phase.ASSIGN or self.sweeper.structure.rows.W.shape[1]:
            for (_, job), sums in zip(runs, self._visit(phase, runs), strict=True):
                job.sums = sums if phase == Phase.ASSIGN else job.sums + sums
        for _, job in runs:
            job.advance()

    def _visit(self, phase: Phase, runs: list[tuple[Task, sweeps.Job]]) -> list[Floats]:
        requests = [
            PassRequest(
                id(job),
                Mixture(job.parameters, job.offsets[:, None], task.mixture.df),
                task.scope.active if isinstance(task.scope, PartialScope) else (),
                job.fresh,
            )
            for task, job in runs
        ]
        scope, nothing = runs[0][0].scope, [None] * len(self.parts)
        q = self.shared_responsibilities(scope.base) if isinstance(scope, PartialScope) else nothing
        before = self._before if phase == Phase.EFFECTS else nothing
        self._before = self.tables.submit(
            _workers.visit, self.parts, q, before, phase=phase, requests=requests
        )
        by_shard = self.tables.gather(_workers.sums_of, self._before)
        return [reduce(operator.add, sums) for sums in zip(*by_shard, strict=True)]

    def scope(self, fit: Fit, active: Sequence[int]) -> PartialScope:
        size = int(np.ceil(fit.counts[list(active)].sum()))
        return PartialScope(
            self.sweeper, self.everything.gating, size, fit, tuple(active), *NO_UNITS, remote=True
        )

    def samples(
        self, scope: PartialScope, size: int, n_worst: int, seed: int
    ) -> tuple[PartialScope, PartialScope]:
        q = self.shared_responsibilities(scope.base)
        found = self.tables.gather(
            _workers.sample,
            self.parts,
            q,
            self.tables.seeds(seed),
            fit=scope.base,
            active=scope.active,
            fraction=size / scope.size,
            n_worst=n_worst,
        )
        fair, worst = (np.vstack(rows) for rows in zip(*found, strict=True))
        worst = worst[np.argsort(-worst[:, 0], kind="stable")[:n_worst], 1:]
        return self._nearby(scope, fair), self._nearby(
            scope, np.unique(np.vstack([fair[::4], worst]), axis=0)
        )

    def _nearby(self, scope: PartialScope, rows: Floats) -> PartialScope:
        """A scope over rows of (mass, observations) that have come from the workers."""
        if len(rows) == 0:
            return replace(scope, size=0, remote=False)
        shard = Shard.of(rows[:, 1:], self.common)
        index, mass = np.arange(len(rows), dtype=np.int64), rows[shard.units.order, 0]
        return PartialScope(shard.sweeper, scope.gating, len(rows), scope.base, scope.active, index, mass)

    def survey(self, fit: Fit) -> Survey:
        total: Survey = self.tables.total(_workers.survey_of, self.shared_responsibilities(fit))
        return total

    def misfit(self, fit: Fit) -> Floats:
        return np.vstack(self.tables.gather(_workers.misfit, self.parts, mixture=fit.mixture))
