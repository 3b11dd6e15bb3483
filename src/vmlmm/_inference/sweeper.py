"""Kernel jobs for one family over one set of units."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special

from vmlmm._arrays import Floats, Ints, even_width
from vmlmm._inference.components import Components, Packing
from vmlmm._inference.families import COLLAPSED, Family
from vmlmm._inference.surveys import misfit_histogram
from vmlmm._inference.units import Units
from vmlmm._kernels import Phase, sweeps
from vmlmm._layout import Layout
from vmlmm._priors import Prior


@dataclass(frozen=True)
class Mixture:
    """Packed components with their gating coefficients (k, d) and degrees of freedom."""

    parameters: Floats
    delta: Floats
    df: float

    @property
    def k(self) -> int:
        return len(self.parameters)


class Sweeper:
    def __init__(self, units: Units, layout: Layout, prior: Prior, family: Family, n_threads: int) -> None:
        self.units, self.layout, self.prior, self.family, self.n_threads = (
            units,
            layout,
            prior,
            family,
            n_threads,
        )
        self.gated = units.covariates.shape[1] > 0
        structure = sweeps.Structure(layout, prior, family.code, units.covariates.shape[1])
        self._table = sweeps.UnitTable(structure, units)
        self._longest = int(units.sizes.max(initial=0))

    @cached_property
    def _packing(self) -> Packing:
        return Packing(self.layout)

    def pack(self, components: Components) -> Floats:
        return self._packing.pack(self.family.to_own(components))

    def unpack(self, parameters: Floats) -> Components:
        return self.family.from_own(self._packing.unpack(parameters))

    def job(self, mixture: Mixture, **options: Any) -> sweeps.Job:
        """A job that has not started. With covariates, its logits are not normalised."""
        if self.gated:
            offsets, options["slopes"] = np.zeros(mixture.k), even_width(mixture.delta)
        else:
            offsets = mixture.delta[:, 0]
            offsets = offsets - np.logaddexp.reduce(offsets)
        if mixture.df < math.inf:
            options.update(df=mixture.df, df_terms=student_constants(mixture.df, self._longest))
        options.setdefault("n_threads", self.n_threads)
        return sweeps.Job(self._table, mixture.parameters, offsets, **options)

    def once(self, mixture: Mixture, **options: Any) -> sweeps.Job:
        """A finished job that leaves the components as they are."""
        job = self.job(mixture, learn=False, **options)
        while job.phase != Phase.DONE:
            sweeps.run_jobs([job], self.n_threads)
        return job

    @property
    def collapsed(self) -> "Sweeper":
        """The same units with their effects integrated out."""
        return self if self.family.collapsed else self._collapsed

    @cached_property
    def _collapsed(self) -> "Sweeper":
        return Sweeper(self.units, self.layout, self.prior, COLLAPSED, self.n_threads)

    def adopt(self, mixture: Mixture, source: "Sweeper") -> Mixture:
        """A mixture of another family, as a start for this one."""
        if source.family == self.family:
            return mixture
        return Mixture(self.pack(source.unpack(mixture.parameters)), mixture.delta, mixture.df)

    def integrated(self, mixture: Mixture, **options: Any) -> sweeps.Job:
        """One pass of the collapsed family, which needs no responsibilities to start from."""
        return self.collapsed.once(self.collapsed.adopt(mixture, self), **options)

    def responsibilities(
        self, mixture: Mixture, index: Ints | None = None, mass: Floats | None = None
    ) -> Floats:
        return kept(self.integrated(mixture, keep=True, index=index, mass=mass))

    def misfit(self, mixture: Mixture) -> Floats:
        sizes = self.units.sizes[self.units.pattern]
        return misfit_histogram(self.once(mixture, report=True).report[:, 1], sizes)


def kept(job: sweeps.Job) -> Floats:
    assert job.responsibilities is not None
    return job.responsibilities


@lru_cache(maxsize=8)
def student_constants(df: float, longest: int) -> Floats:
    """log Γ((ν + n)/2) − log Γ(ν/2) − (n/2) log(ν/2) for n = 0 … longest, without cancellation at large ν."""
    half = np.arange(1, longest + 1) / 2
    return np.append(0.0, special.gammaln(half) - special.betaln(df / 2, half) - half * np.log(df / 2))
