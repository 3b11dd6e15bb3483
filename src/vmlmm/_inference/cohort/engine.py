"""Runs of sweeps over a cohort, with everything free."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from weakref import WeakValueDictionary

import numpy as np
from scipy import special

from vmlmm._inference.cohort.parameters import CohortSums, Parameters, UnitDetails
from vmlmm._inference.cohort.units import CohortUnits
from vmlmm._inference.cohort.updates import CohortUpdates
from vmlmm._inference.gating import Gating
from vmlmm._inference.runs import Fit
from vmlmm._inference.surveys import misfit_histogram
from vmlmm._inference.sweeper import student_constants
from vmlmm._kernels import TAU_A, TAU_B, TAU_ERROR, series
from vmlmm._kernels.requests import CohortRequest, CohortResult
from vmlmm._utils.arrays import Floats, Ints, even_width
from vmlmm._utils.errors import InputError
from vmlmm._utils.refits import stop_if_abandoned

LONGEST_LEAP = 64.0  # in plain steps; longer ones overshoot
ROUGH_SLACK = 10.0  # times the tolerance, for a run that need only rank its fit
MOST_DETAILS = 4_000_000  # doubles held for the units of one pass


def visit(
    units: CohortUnits,
    index: Ints,
    now: Parameters,
    n_threads: int,
    q: Floats | None = None,
    *,
    details: bool = False,
    sums: bool = True,
) -> CohortResult:
    """One pass over these units."""
    stop_if_abandoned()
    logits = now.delta.T if units.U is None else units.U[index] @ now.delta.T
    terms = student_constants(now.df, units.longest) if now.df < math.inf else None
    log_gating = np.ascontiguousarray(logits - np.logaddexp.reduce(logits, axis=1, keepdims=True))
    given = None if q is None else np.ascontiguousarray(q)
    cells = now.form.request(now.range) if now.form and now.by_cell else None
    request = CohortRequest(_lanes(now), log_gating, now.range, now.df, terms, given, details, cells, sums)
    return series.cohort_pass(units, np.ascontiguousarray(index), request, n_threads)


def in_detail(
    units: CohortUnits, index: Ints, now: Parameters, n_threads: int
) -> Iterator[tuple[Ints, Floats, UnitDetails]]:
    """For as many of these units at a time as fit in memory: their numbers, q, and the rest by component."""
    sizes = units.lengths
    step = 1 + MOST_DETAILS // (now.k * (sizes.s + 2) * (sizes.d + sizes.s) + now.delta.size)
    for some in (index[start : start + step] for start in range(0, len(index), step)):
        found = visit(units, some, now, n_threads, details=True)
        yield some, found.responsibilities, UnitDetails.of(found.details, sizes)


def _lanes(now: Parameters) -> Floats:
    parts, (k, p), s = now.parts, now.parts.mean.shape, len(now.psi)
    phi = coefficients(now)
    moment = phi[:, :, None] * phi[:, None]
    moment[:, :p, :p] += parts.covariance
    moment[:, p:-1, p:-1] += now.gamma_covariance
    tau, log_tau = parts.shape / parts.scale, special.digamma(parts.shape) - np.log(parts.scale)
    prior = np.outer(tau[:, TAU_A], np.linalg.inv(now.psi))
    constant = (s * log_tau[:, TAU_A] - np.linalg.slogdet(now.psi)[1]) / 2
    return np.column_stack(
        [moment.reshape(k, -1), phi, prior, tau[:, TAU_ERROR:], log_tau[:, TAU_ERROR:], constant]
    )


def coefficients(now: Parameters) -> Floats:
    """φ = (θ, γ, −1) for each component."""
    return np.column_stack([now.parts.mean, np.tile(now.gamma, (now.k, 1)), np.full(now.k, -1.0)])


@dataclass(frozen=True, eq=False)
class Visited:
    """Parameters, with what a pass found under them."""

    parameters: Parameters
    found: CohortResult
    bound: float

    @property
    def q(self) -> Floats:
        return self.found.responsibilities


class CohortEngine:
    """Sweeps over the units `index`. Unless `shared`, what all components have in common is held.

    Unless it `learns_form`, the form is held in any case.
    """

    of_directions = False

    def __init__(
        self, units: CohortUnits, model: CohortUpdates, max_iter: int, tol: float, n_threads: int
    ) -> None:
        self.units, self.model, self.shared, self.learns_form = units, model, True, True
        self.max_iter, self.tol, self.n_threads = max_iter, tol, n_threads
        self._take(units.order)

    def _take(self, index: Ints) -> None:
        self.index, self.size = index, len(index)
        self._last: Visited | None = None
        self._ends: WeakValueDictionary[Fit, Visited] = WeakValueDictionary()
        self._n_observations = int(self.units.sizes[index].sum())
        self.U = None if self.units.U is None else self.units.U[index]
        covariates = None if self.U is None else even_width(self.U)
        self.gating = Gating(self.model.prior.delta_precision, covariates, None, self.n_threads)

    def among(self, places: Ints, *, shared: bool, learns_form: bool = True) -> "CohortEngine":
        """An engine over some of these units."""
        other = copy.copy(self)
        other._take(self.index[places])
        other.shared, other.learns_form = shared, shared and learns_form
        return other

    def visit(self, now: Parameters, q: Floats | None = None, *, sums: bool = True) -> Visited:
        """Without `sums` the pass is shorter, and no update can follow from it."""
        found = visit(self.units, self.index, now, self.n_threads, q, sums=sums)
        bound = float(found.density.sum()) + self.model.log_prior(now)
        bound += self.gating.log_prior(now.delta - now.delta[0])
        return Visited(now, found, bound if math.isfinite(bound) else -math.inf)

    def parameters(self, fit: Fit) -> Parameters:
        return Parameters.unpacked(fit.mixture, self.model.sizes, self.units.form)

    def at(self, fit: Fit) -> Visited:
        """Where a run ended. That of the last one is at hand, and any that a caller still holds."""
        self._ends[fit] = at = self._ends.get(fit) or self.visit(self.parameters(fit))
        return at

    def misfit(self, fit: Fit) -> Floats:
        return misfit_histogram(self.at(fit).found.distance, self.units.sizes[self.index])

    def with_df(self, fit: Fit, df: float) -> Fit:
        return self.converge(self.visit(replace(self.parameters(fit), df=df)), slack=ROUGH_SLACK)

    def updated(
        self, at: Visited, *, means: bool = True, variances: bool = True, bold: bool = True, form: bool = True
    ) -> Parameters:
        """The gating, and the means or the variances or both, from one pass."""
        model, now, counts = self.model, at.parameters, at.q.sum(axis=0)
        sums = CohortSums.of(at.found.sums, at.found.totals, model.sizes)
        if variances:
            now = model.with_variances(now, sums, counts, shared=self.shared, bold=bold)
        if means:
            now = model.with_means(now, sums, shared=self.shared)
        if form and means and variances and bold and self._moves_form(now):
            now = model.with_form(now, at.found.scores)
        S = counts[:, None] if self.U is None else at.q.T @ self.U
        return replace(now, delta=self.gating.fit(S, now.delta)[0])

    def _moves_form(self, now: Parameters) -> bool:
        return self.learns_form and now.by_cell and bool(now.range or now.form_values.size)

    def sweep(self, at: Visited) -> Visited:
        """All updates from one pass. Each is sure to help only if made alone, so that is the way back."""
        new = self.visit(self.updated(at))
        if new.bound >= at.bound - 1e-12 * abs(at.bound):
            return new
        if at.parameters.by_cell:
            return self._in_turn(at)
        new = self.visit(self.updated(at, variances=False))
        return self.visit(self.updated(new, means=False, bold=False))

    def _in_turn(self, at: Visited) -> Visited:
        """Under sites no update is sure to help, so each is kept only if it does."""

        def better(new: Parameters) -> Visited:
            return max(at, self.visit(new), key=lambda each: each.bound)

        at = better(self.updated(at, variances=False))
        at = better(self.updated(at, means=False, bold=False))
        for length in (0.5, 0.1) if self._moves_form(at.parameters) else ():
            if (new := better(self.model.with_form(at.parameters, at.found.scores, length))) is not at:
                return new
        return at

    def follow(self, now: Parameters, q: Floats) -> Visited:
        """After a change of form: the components catch up with it while the units keep their clusters."""
        return self.visit(self.updated(self.visit(now, q), bold=False))

    def begin(self, like: Parameters, q: Floats, rounds: int = 3) -> Visited:
        """From responsibilities, with each component a copy of the first of `like`.

        σ²_b starts afresh: where peaks and troughs cancel, that of their mean curve would let neither bend.
        """
        now = like.take([0] * q.shape[1]).untied()
        now.parts.scale[:, TAU_B] = now.parts.shape[:, TAU_B]
        now = self.updated(self.visit(now, q), variances=False)
        for _ in range(rounds - 1):
            now = self.updated(self.visit(now, q), form=False)
        return self.visit(now)

    def converge(
        self, at: Visited, max_sweeps: int | None = None, slack: float = 1.0, target: float = -math.inf
    ) -> Fit:
        """Sweep until a round gains less than `slack` times the tolerance, or too little for `target`.

        A round is two sweeps and a longer step along their path (SQUAREM), which is kept if it helps.
        """
        limit, converged, longest = min(max_sweeps or self.max_iter, self.max_iter), False, 4.0
        bounds: list[float] = []
        while len(bounds) < limit and not converged:
            path = [at]
            while len(path) < 3 and len(bounds) < limit:
                path.append(self.sweep(path[-1]))
                bounds.append(path[-1].bound)
            at = path[-1]
            if self.tol and len(bounds) < limit:
                leap, length = self._leap(path, longest)
                if leap is not None and leap.bound > at.bound:
                    at = leap
                    bounds.append(at.bound)
                    longest = min(max(longest, 4 * length), LONGEST_LEAP)
                elif leap is not None:
                    longest = max(2.0, length / 2)
                converged = bool(at.bound - path[0].bound < slack * self.tolerance(at))
                if at.bound + 5 * (at.bound - path[0].bound) < target:
                    break
        if not math.isfinite(at.bound):
            raise InputError("the fit overflowed: bring y, the design and the priors to comparable scales")
        fit = Fit(at.parameters.packed(), at.q.sum(axis=0), tuple(bounds), self.evidence(at), converged, None)
        self._ends[fit] = self._last = at
        return fit

    def evidence(self, at: Visited) -> float:
        return at.bound - self.bound_over_evidence(at)

    def bound_over_evidence(self, at: Visited) -> float:
        now = at.parameters
        gating = self.gating.laplace(now.delta - now.delta[0], self.size)
        return self.model.occam(now, self.size) - gating - float(at.found.correction.sum())

    def tolerance(self, at: Visited) -> float:
        return self.tol * max(abs(at.bound), self._n_observations / 10) / 4

    def _leap(self, path: list[Visited], longest: float) -> tuple[Visited | None, float]:
        first, second, third = (at.parameters.coordinates() for at in path)
        step, bend = second - first, third - 2 * second + first
        length = min(longest, float(np.linalg.norm(step) / (np.linalg.norm(bend) + 1e-300)))
        if not length > 1.2:
            return None, longest
        try:
            landed = self.visit(path[-1].parameters.at(first + 2 * length * step + length**2 * bend))
            return (self.visit(self.updated(landed)) if landed.bound > -math.inf else None), length
        except np.linalg.LinAlgError:
            return None, length
