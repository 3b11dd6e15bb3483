"""The units of a fit, and the engines that sweep them under each model."""

import math
from functools import cached_property

from vmlmm._data.data import MAX_WIDTH, Data, Rows
from vmlmm._inference.covariance.learner import Learner
from vmlmm._inference.covariance.space import SampleSpace, find_space
from vmlmm._inference.covariance.units import GridUnits
from vmlmm._inference.engine import Engine
from vmlmm._inference.priors import Summary, WorkingPrior, resolve, whitened_prior
from vmlmm._inference.structure import KernelStructure
from vmlmm._inference.sweeper import Sweeper
from vmlmm._inference.trend import shared_trend
from vmlmm._inference.units import Units, covariates
from vmlmm._kernels.threads import thread_count
from vmlmm._model.settings import Settings
from vmlmm._utils.arrays import Floats
from vmlmm._utils.errors import InputError

SAMPLE = 5000  # units from which the pooled curve, the space and the patterns' anchors are found
LEAST_SEEN = 0.4  # of a matrix's cells, for its units to count as sharing their samples
MOST_GAP_ENTRIES = 2e8  # the sum over the schedules of their squared number of missing cells


class Source:
    """Units in this process. A sharded fit overrides what visits them all, and holds a sample as `data`."""

    def __init__(self, data: Data, settings: Settings) -> None:
        settings.family.check(data._rows)
        self.data, self.settings, self.U = data, settings, covariates(data)
        self.n_threads = thread_count(settings.n_threads)
        self.grid: Rows | None = None if data._grid is None else data._rows.take(data._grid)
        self._learner: Learner | None = None

    def digest(self) -> str:
        return self.data._digest()

    @cached_property
    def sample(self) -> Data:
        return self.data._take(self.data._some(SAMPLE))

    # The fixed covariance

    @cached_property
    def trend(self) -> Floats | None:
        """The curve on which the priors are centred, if they are left to the data and it is strong."""
        priors = self.settings.priors
        if self.settings.covariance == "fixed" or (priors is not None and priors._of_components):
            return None
        return shared_trend(self.sample)

    @cached_property
    def summary(self) -> Summary:
        return Summary.of(self.data, self.trend)

    @cached_property
    def prior(self) -> WorkingPrior:
        return resolve(self.settings.priors, self.data._rows, self.summary, self.U, self.trend)

    @property
    def offset(self) -> float:
        """From a log density of `engine` to one on the user's scale."""
        return -self.summary.n_observations * math.log(self.prior.y_scale)

    @cached_property
    def engine(self) -> Engine:
        data, prior, settings = self.data, self.prior, self.settings
        structure = KernelStructure.of(data, data._rows.n_blocks, prior.beta_precision != 0)
        # A search that was asked for a fixed covariance takes the units as they come, as it always has.
        by_value = self.covariance != "fixed"
        units = Units(data, structure, prior, self.n_threads, gated=self.U is not None, by_value=by_value)
        sweeper = Sweeper(units, structure, prior, settings.family, self.n_threads)
        return Engine(sweeper, settings.max_iter, settings.tol, plain=settings.search == "greedy")

    # The learned covariance

    @property
    def covariance(self) -> str:
        """The setting, with its default resolved: a design or priors that are spelled out are fitted so."""
        priors, wanted = self.settings.priors, self.settings.covariance
        if wanted is None:
            wanted = "auto" if self.data._bare else "fixed"
        return "fixed" if wanted == "auto" and priors is not None and priors._of_components else wanted

    def space(self, *, free_baseline: bool = True) -> SampleSpace | None:
        """Where a covariance is to be learned, or None if it is not."""
        if self.covariance == "fixed":
            return None
        if obstacle := self._obstacle():
            if self.covariance == "learned":
                raise InputError(f"covariance='learned' is over the samples that units share, but {obstacle}")
            return None
        assert self.grid is not None
        return find_space(self.sample._matrix(), self.grid, free_baseline=free_baseline)

    def _obstacle(self) -> str:
        masks = self.data._masks
        if masks is None:
            return "these are ragged; see Data.from_matrix"
        if masks.shape[1] > MAX_WIDTH:
            return f"there are {masks.shape[1]:,}, and the limit is {MAX_WIDTH:,}"
        seen = self.sample.n_observations / max(1, len(self.sample) * masks.shape[1])
        if ((~masks).sum(axis=1) ** 2).sum() > MOST_GAP_ENTRIES or (
            seen < LEAST_SEEN and self.covariance == "auto"
        ):
            return f"too many cells are missing ({1 - seen:.0%})"
        return ""

    def learner(self, space: SampleSpace) -> Learner:
        if self._learner is None or self._learner.space is not space:
            self._learner = self._new_learner(
                space, whitened_prior(self.settings.priors, space.y_scale, self.U)
            )
        return self._learner

    def _new_learner(self, space: SampleSpace, prior: WorkingPrior) -> Learner:
        units = GridUnits(self.data, space, self.n_threads, gated=self.U is not None)
        return Learner(units, prior, self.settings.max_iter, self.settings.tol)
