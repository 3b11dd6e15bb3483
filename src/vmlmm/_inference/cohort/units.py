"""A cohort's observations as the kernel reads them."""

from functools import cached_property

import numpy as np

from vmlmm._data.data import Data
from vmlmm._data.series import Series, SeriesOptions
from vmlmm._inference.cohort.forms import Form
from vmlmm._inference.cohort.outcomes import measure_of
from vmlmm._inference.cohort.parameters import Sizes
from vmlmm._inference.priors import WorkingPrior
from vmlmm._utils.arrays import Bools, Floats, Int32s, Ints
from vmlmm._utils.blocks import in_blocks
from vmlmm._utils.errors import InputError

BLOCK = 1000  # units


class CohortUnits:
    """The arrays by observation are in the order of the data, and `order` lists the units to visit.

    Attributes
    ----------
    own : the covariates by cluster, S and y, on the working scale.
    back, gap : how many places back, and how long ago, each observation's series was last seen. 0 if never.
    sizes : each unit's number of observations, less its free levels.
    form : the simplest that the data ask for, or the given one. None if they are Gaussian as they stand.
    ends : the interval that each observation stands for, in the units of the data. None if all are exact.
    """

    def __init__(self, data: Data, prior: WorkingPrior, form: Form | None = None, *, gated: bool) -> None:
        rows, series = data._rows, data._series or Series(np.zeros((len(data.y), 0)))
        self.order, self.indptr, self.row = data._by_value(), data.indptr, data._observed_rows()
        self.U = data.U if gated else None
        self.X, self.V, self.W = (np.ascontiguousarray(part) for part in (rows.X, rows.V, rows.W))
        self.block, self.n_means = rows.blocks.astype(np.int32), rows.n_means
        self.n_effects, self.n_blocks, self.free_level = rows.W.shape[1], prior.n_blocks, series.centred
        self.centre, self.y_scale = prior.centre(rows)[self.row], prior.y_scale
        by_cluster = np.zeros((len(data.y), 0)) if series.by_cluster is None else series.by_cluster
        self.own = np.column_stack([by_cluster, series.S, (data.y - self.centre) / prior.y_scale])
        self.options, self.autocorrelated = series.options, series.autocorrelated
        self.n_shared, self.sizes = series.S.shape[1], np.diff(data.indptr)
        self.lengths = Sizes(self.n_means + by_cluster.shape[1], self.n_shared, self.n_effects, self.n_blocks)
        self.longest = int(self.sizes.max(initial=0))
        if series.centred:
            levels = np.unique(_owners(self.indptr) * self.n_blocks + self.block[self.row])
            self.sizes = self.sizes - np.bincount(levels // self.n_blocks, minlength=len(data))
        self.back: Int32s | None = None
        self.gap: Floats | None = None
        if series.times is not None and series.labels is not None:
            self.back, self.gap = _steps(self.indptr, series.times, series.labels)
        self.form = form
        if series.options is not None and series.outcome is not None:
            self._describe_cells(data.y, series, series.options, np.asarray(series.outcome, np.int32))

    def _describe_cells(self, y: Floats, series: Series, options: SeriesOptions, outcome: Int32s) -> None:
        self.y, self.outcome, self.n_outcomes = y, outcome, len(options.outcomes)
        self.times = np.zeros(len(y)) if series.times is None else np.ascontiguousarray(series.times)
        cells: list[Bools | slice] = [slice(None)]  # which copies nothing
        if self.n_outcomes > 1:
            cells = [outcome == o for o in range(self.n_outcomes)]
        if self.form is not None and len(self.form.measures) != self.n_outcomes:
            raise InputError(
                f"the data have {self.n_outcomes} outcomes, and the model {len(self.form.measures)}"
            )
        if self.form is None:
            pairs = zip(cells, options.outcomes, strict=True)
            measures = tuple(measure_of(y[own], self.times[own], asked) for own, asked in pairs)
            self.form = Form.simplest(measures, self.typical_gap)
        self.ends: Floats | None = None
        if any(measure.has_intervals for measure in self.form.measures):
            self.ends = np.empty((len(y), 2))
            for own, measure in zip(cells, self.form.measures, strict=True):
                self.ends[own] = measure.ends(y[own])

    @cached_property
    def typical_gap(self) -> float:
        """Between two visits of a series; zero if there are none."""
        return float(np.median(self.gap[self.gap > 0])) if self.gap is not None and self.gap.any() else 0.0


def _owners(indptr: Ints) -> Ints:
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))


def _steps(indptr: Ints, times: Floats, labels: Ints) -> tuple[Int32s, Floats]:
    """`back` and `gap`, a block of units at a time."""
    back, gap = np.zeros(len(times), np.int32), np.zeros(len(times))

    def fill(units: slice) -> None:
        pointer = indptr[units.start : units.stop + 1]
        unit, own = _owners(pointer), slice(pointer[0], pointer[-1])
        order = np.lexsort((times[own], labels[own], unit))
        gaps = np.diff(times[own][order])
        linked = (np.diff(unit[order]) == 0) & (np.diff(labels[own][order]) == 0) & (gaps > 0)
        later, earlier = order[1:][linked], order[:-1][linked]
        assert (later > earlier).all(), "a series is not in order of time"
        back[own][later], gap[own][later] = later - earlier, gaps[linked]

    in_blocks(fill, len(indptr) - 1, BLOCK)
    return back, gap
