"""Sweeps and updates of the covariance, in turn."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vmlmm._inference.components import DiagonalComponents
from vmlmm._inference.covariance.ceiling import Ceiling
from vmlmm._inference.covariance.frame import Frame, Statistics, update, with_means
from vmlmm._inference.covariance.units import GridUnits, WhitenedUnits
from vmlmm._inference.engine import Engine
from vmlmm._inference.priors import WorkingPrior
from vmlmm._inference.runs import Fit
from vmlmm._inference.shortcuts import Shortcuts
from vmlmm._inference.sweeper import Mixture
from vmlmm._kernels import TAU_B, TAU_ERROR
from vmlmm._utils.arrays import Floats

SWEEPS_PER_ROUND = 4  # between two updates of the covariance
MANY_UNITS = 50_000  # units, which leave the covariance little to learn from one sweep


@dataclass(frozen=True)
class Framed:
    """A fit, with the frame that its components are in."""

    frame: Frame
    fit: Fit

    @property
    def k(self) -> int:
        return self.fit.k

    @property
    def evidence(self) -> float:
        return self.fit.evidence


class Learner:
    """Runs with the covariance free, over units in this process. `engine` gives runs with it held."""

    def __init__(self, units: GridUnits, prior: WorkingPrior, max_iter: int, tol: float) -> None:
        self.units, self.space, self.prior, self.max_iter, self.tol = units, units.space, prior, max_iter, tol
        self.size, self.shortcuts = len(units), Shortcuts.for_tolerance(tol)
        self._last: tuple[Frame, Engine] | None = None

    def pilot(self, size: int, seed: int, ratio: float) -> "Learner":
        """A learner over a sample of about this many units; itself, unless it has `ratio` times as many."""
        if self.size < ratio * size:
            return self
        rows = np.flatnonzero(np.random.default_rng(seed).random(self.size) < size / self.size)
        return Learner(self.units.take(rows), self.prior, self.max_iter, self.tol)

    def engine(self, frame: Frame) -> Engine:
        if self._last is None or self._last[0] is not frame:
            self.release()
            engine, constant = self._engine(frame)
            engine.constant, engine.shortcuts = constant - frame.divergence, self.shortcuts
            self._last = frame, engine
        return self._last[1]

    def release(self) -> None:
        """Let go of the whitened units, before another copy of the units is made."""
        self._last = None

    def _engine(self, frame: Frame) -> tuple[Engine, float]:
        """With the sum of its units' constants."""
        units = WhitenedUnits(self.units, frame)
        sweeper = units.sweeper(self.prior, self.units.n_threads)
        return Engine(sweeper, self.max_iter, self.tol, plain=False), units.constant

    def whitened(self, frame: Frame) -> WhitenedUnits:
        units = self.engine(frame).sweeper.units
        assert isinstance(units, WhitenedUnits)
        return units

    def statistics(self, now: Framed) -> Statistics:
        engine, fit = self.engine(now.frame), now.fit
        return self.whitened(now.frame).statistics(
            engine.sweeper, fit.mixture, fit.sums, engine.least_share(fit.k)
        )

    def first_statistics(self, frame: Frame, q: Any, df: float) -> Statistics:
        return self.whitened(frame).first_statistics(q, df)

    def responsibilities(self, now: Framed) -> Any:
        """In the form that `begin` takes."""
        return self.engine(now.frame).holdings(now.fit)

    def level_sums(self, now: Framed) -> Floats:
        if not self.space.free_level:
            return np.outer(now.fit.counts, [1.0, 0.0, 0.0])
        return self._level_sums(now)

    def _level_sums(self, now: Framed) -> Floats:
        return self.whitened(now.frame).level_sums(self.engine(now.frame).sweeper, now.fit.mixture)

    def is_continuum(self, now: Framed) -> bool:
        return self.engine(now.frame).survey(now.fit).is_continuum

    def components(self, now: Framed) -> DiagonalComponents:
        return self.engine(now.frame).sweeper.packing.diagonal(now.fit.mixture.parameters)

    def begin(self, q: Any, df: float, delta: Floats | None = None, ceiling: Ceiling | None = None) -> Framed:
        """One round from responsibilities. Without `delta`, the gating is fitted to them."""
        frame = Frame.plain(self.space)
        sums, frame = self.first_statistics(frame, q, df), replace(frame, ceiling=ceiling)
        (r, p), k = self.space.mean_basis.shape, len(sums.totals)
        shape = np.tile(self.prior.shape, (k, 1))
        scale = np.tile(self.prior.scale, (k, 1))
        shape[:, TAU_B] += p / 2
        shape[:, TAU_ERROR] += r * sums.totals / 2
        scale[:, [TAU_B, TAU_ERROR]] = shape[:, [TAU_B, TAU_ERROR]]
        if self.space.directional:  # R cannot carry the scale of the errors
            explained = ((sums.first**2).sum(axis=1) / (sums.totals + 1)).sum() / sums.second.trace()
            scale[:, TAU_ERROR] *= 1 - explained
            sums = Statistics(*(each / (1 - explained) for each in vars(sums).values()))
        parts = with_means(frame, DiagonalComponents(np.zeros((k, p)), np.zeros((k, p)), shape, scale), sums)
        if delta is not None:
            return self.round(frame, parts, sums, Mixture(parts.mean, delta, df))
        gate = Mixture(parts.mean, np.zeros((k, len(self.prior.delta_precision))), df)
        return self.round(frame, parts, sums, gate, q)

    def round(
        self,
        frame: Frame,
        parts: DiagonalComponents,
        sums: Statistics,
        gate: Mixture,
        q: Floats | None = None,
        *,
        made: int = 0,
    ) -> Framed:
        """An update of the covariance, and a few sweeps after those already `made`. `gate` gives δ and ν."""
        frame, parts = update(self.space, self.prior, self.size, frame, parts, sums)
        engine = self.engine(frame)
        mixture = replace(gate, parameters=engine.sweeper.packing.pack_diagonal(parts))
        sweeps = min(self._sweeps(mixture.k, made), self.max_iter - made)
        return Framed(frame, engine.converge(mixture, q, second=True, max_sweeps=sweeps))

    def _sweeps(self, k: int, made: int) -> int:
        """At most, between two updates of the covariance. Without a tolerance, a run makes them all."""
        if not self.tol:
            return 1 if self.size < MANY_UNITS else 2 * SWEEPS_PER_ROUND
        if (
            self.shortcuts.crowded(k) and made > SWEEPS_PER_ROUND
        ):  # so many drift on long after the covariance has settled
            return 3 * SWEEPS_PER_ROUND
        return (
            SWEEPS_PER_ROUND // 2
            if self.size >= MANY_UNITS or self.shortcuts.crowded(k)
            else SWEEPS_PER_ROUND
        )

    def adapt(self, now: Framed, rounds: float = math.inf) -> Framed:
        """Rounds until one gains less than the tolerance, or `max_iter` sweeps have been made."""
        bounds, converged = list(now.fit.bounds[-1:]), False
        while not converged and rounds > 0 and len(bounds) < self.max_iter:
            last, before, rounds = now, now.fit.bounds[-1], rounds - 1
            now = self.round(
                now.frame, self.components(now), self.statistics(now), now.fit.mixture, made=len(bounds)
            )
            if self.space.directional and now.frame.ceiling is None and now.fit.bounds[-1] < before:
                # The update of R for directions can overshoot near its end, and a search must only climb.
                fit = self.engine(last.frame).converge(
                    last.fit.mixture, max_sweeps=self.max_iter - len(bounds)
                )
                return Framed(last.frame, replace(fit, bounds=(*bounds, *fit.bounds)))
            bounds += now.fit.bounds
            tolerance = self.engine(now.frame).tolerance(now.fit)
            converged = now.fit.converged and abs(bounds[-1] - before) < 2 * tolerance
        return Framed(now.frame, replace(now.fit, bounds=tuple(bounds), converged=converged))
