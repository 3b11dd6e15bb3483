"""A fitted cohort's mixture, and what it says of units."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vmlmm._data.data import Data, Rows
from vmlmm._inference.cohort.engine import coefficients, in_detail, visit
from vmlmm._inference.cohort.forms import FormTerm
from vmlmm._inference.cohort.parameters import Parameters
from vmlmm._inference.cohort.units import CohortUnits
from vmlmm._inference.components import Components
from vmlmm._inference.gating import probabilities
from vmlmm._inference.priors import WorkingPrior
from vmlmm._kernels import TAU_A, TAU_ERROR
from vmlmm._model.cohort.comparison import Compared, at_estimates
from vmlmm._model.solution import Assignment
from vmlmm._utils.arrays import Floats, Ints, spans, thinned
from vmlmm._utils.errors import InputError


@dataclass(frozen=True)
class CohortMixture:
    """`parameters` are variational, and assign units. `covariance` is that of each component's (θ, γ).

    Levels are free if `centred`, and Ψ is the identity unless `learned`. `comparison` has a row for each
    number of clusters, and `gains` what each chosen term of the form adds to the evidence.
    """

    parameters: Parameters
    covariance: Floats
    centred: bool
    learned: bool
    comparison: tuple[Compared, ...] = ()
    gains: tuple[tuple[FormTerm, float], ...] = ()


class BoundCohort:
    """A cohort's mixture with some units."""

    def __init__(
        self, cohort: CohortMixture, prior: WorkingPrior, data: Data, units: CohortUnits, n_threads: int
    ) -> None:
        self.cohort, self.prior, self.data, self.n_threads = cohort, prior, data, n_threads
        self.now = now = cohort.parameters
        self.units, units.free_level = units, cohort.centred
        if (
            units.lengths[:2] != (now.parts.mean.shape[1], len(now.gamma))
            or (now.range and units.gap is None)
            or (now.by_cell and units.options is None)
        ):
            raise InputError(
                "the model has shared effects, a link or errors that depend on time, which need a table: "
                "use vmlmm.predict"
            )

    def assignment(self) -> Assignment:
        """A unit without observations keeps its priors."""
        now, n = self.now, len(self.data)
        q = probabilities(self.units.U, now.delta, n)
        weights, effects = np.ones(n), np.zeros((n, len(now.psi)))
        variances = np.outer(q @ (now.parts.scale / now.parts.shape)[:, TAU_A], now.psi.diagonal())
        for index, shares, details in in_detail(self.units, self.units.order, now, self.n_threads):
            means = -np.einsum("ijsd,jd->ijs", details.KF, coefficients(now))
            squares = means**2 + np.einsum("ijss->ijs", details.K) / details.weights[:, :, None]
            q[index], weights[index] = shares, (shares * details.weights).sum(axis=1)
            effects[index] = np.einsum("ij,ijs->is", shares, means)
            variances[index] = np.maximum(np.einsum("ij,ijs->is", shares, squares) - effects[index] ** 2, 0)
        return Assignment(q, weights if np.isfinite(now.df) else np.ones(n), effects, variances)

    def log_density(self) -> Floats:
        """With the components at their estimates."""
        now, order = at_estimates(self.now), self.units.order
        density = np.zeros(len(self.data))
        density[order] = visit(self.units, order, now, self.n_threads, sums=False).log_likelihood
        return np.asarray(density - self.units.sizes * np.log(self.prior.y_scale))

    def _block_means(self, index: Ints) -> tuple[Floats, Floats]:
        """For each unit and block, the mean of [Z S y W] over its observations, and their number."""
        units = self.units
        pointer, places = spans(units.indptr, index)
        owner = np.repeat(np.arange(len(index)), np.diff(pointer))
        cell = owner * units.n_blocks + units.block[units.row[places]]
        shape = (len(index) * units.n_blocks, len(places))
        design = self.data._rows.take(units.row[places])
        rows = np.hstack([design.Z, units.own[places], design.W])
        sums = sparse.csr_array((np.ones(len(places)), (cell, np.arange(len(places)))), shape=shape) @ rows
        counts = np.bincount(cell, minlength=shape[0]).reshape(len(index), -1).astype(np.float64)
        return sums.reshape(*counts.shape, -1) / np.maximum(counts, 1)[:, :, None], counts

    def unit_curves(self, unit: Ints, points: Rows, S: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of Sγ + Zθ + Wa at each point, for the unit that it belongs to.

        `S` starts with the covariates by cluster.
        """
        now, d = self.now, self.units.lengths.d
        phi, errors = coefficients(now), (now.parts.scale / now.parts.shape)[:, TAU_ERROR:]
        mean, variance = np.full((2, len(unit)), np.nan)
        for index, q, details in in_detail(self.units, self.units.order, now, self.n_threads):
            place = np.full(len(self.data), -1)
            place[index] = np.arange(len(index))
            at = np.flatnonzero(place[unit] >= 0)
            own, blocks = place[unit[at]], points.blocks[at]
            level = np.zeros(len(at))
            x = np.hstack([points.Z[at], S[at], level[:, None], points.W[at]])
            if self.cohort.centred:  # the curve passes through the unit's own mean
                means, counts = self._block_means(index)
                x, level = x - means[own, blocks], 1 / np.where(counts > 0, counts, np.nan)[own, blocks]
            first, second = np.zeros((2, len(at)))
            for j in range(now.k):
                row = x[:, :d] - np.einsum("is,isd->id", x[:, d:], details.KF[own, j])
                spread = np.einsum("is,ist,it->i", x[:, d:], details.K[own, j], x[:, d:])
                spread += level * errors[j, blocks]
                spread *= self._inverse_weights(index, details.weights[:, j])[own]
                spread += ((row[:, :-1] @ self.cohort.covariance[j]) * row[:, :-1]).sum(axis=1)
                first += q[own, j] * (row @ phi[j])
                second += q[own, j] * (spread + (row @ phi[j]) ** 2)
            mean[at], variance[at] = first, np.maximum(second - first**2, 0)
        return mean * self.prior.y_scale + self.prior.centre(points), variance * self.prior.y_scale**2

    def _inverse_weights(self, index: Ints, weights: Floats) -> Floats:
        """E[1/w], from E[w]."""
        return np.asarray(1 / weights / np.maximum(1 - 2 / (self.now.df + self.units.sizes[index]), 0.2))

    def components(self, q: Floats) -> Components:
        """For curves and bands. Where levels are free, a curve passes through the mean of its members."""
        parts, p, rows = self.now.parts, self.units.n_means, self.data._rows
        mean, covariance = parts.mean[:, :p].copy(), self.cohort.covariance[:, :p, :p].copy()
        if self.cohort.centred:
            index = thinned(self.units.order, 20_000)
            means, counts = self._block_means(index)
            shares = q[index][:, :, None] * counts[:, None] + 1e-12
            shares /= shares.sum(axis=0)
            centres = np.einsum("ijb,iba->jba", shares, means[:, :, : self.units.lengths.d])
            rows = rows.take(thinned(np.arange(len(rows.X)), 200_000))
            levels = np.linalg.lstsq(rows.Z, np.eye(self.units.n_blocks)[rows.blocks], rcond=1e-10)[0]
            mean -= np.einsum("jba,ja->jb", centres, coefficients(self.now)) @ levels.T
            change = np.eye(p) - levels @ centres[:, :, :p]
            covariance = change @ covariance @ change.transpose(0, 2, 1)
        return Components(mean, covariance, parts.shape, parts.scale)
