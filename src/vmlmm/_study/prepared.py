"""A table made ready for the model: read, prepared and given a design."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vmlmm._data.data import Data, Rows
from vmlmm._study.basis import fix_design
from vmlmm._study.cohort import MOST_OUTCOMES, check_shared_effects, covariate_columns_of, fit_cohort
from vmlmm._study.controls import shared_starts
from vmlmm._study.covariates import Gating, fit_covariates, gating_matrix, repeat_covariates
from vmlmm._study.default_design import complete_cohort_design, complete_design
from vmlmm._study.floors import warn_if_unlogged, warn_of_piles
from vmlmm._study.loading import load
from vmlmm._study.notes import Notes
from vmlmm._study.points import curve_points
from vmlmm._study.preprocessing import Scale, fit_preparation, repeat_preparation
from vmlmm._study.recipe import Recipe
from vmlmm._study.roles import Roles
from vmlmm._study.sample_checks import checks_in_order, warn_of_samples
from vmlmm._study.schema import Loaded, Zeros
from vmlmm._study.sources import Source
from vmlmm._study.study import Study, numeric_times
from vmlmm._table import Table
from vmlmm._utils.arrays import Bools, Floats
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import counted, listing
from vmlmm.design import Design


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The arguments that say where things are. `vmlmm.cluster` documents them."""

    table: Source | Table
    samples: Source | None = None
    time: str | None = None
    condition: str | Sequence[str] | None = None
    replicate: str | None = None
    long: bool = False
    unit: str | None = None
    value: str | Sequence[str] | None = None
    covariates: Source | None = None
    encoding: str | None = None
    sample_checks: bool = True

    @property
    def is_long(self) -> bool:
        return self.long or self.value is not None

    @property
    def values(self) -> list[str]:
        values = _names(self.value, "value")
        if self.value is not None and not values:
            raise InputError("value must name a column, or list several")
        return values

    @property
    def outcomes(self) -> list[str]:
        """The columns of values, if there are several."""
        return self.values if len(self.values) > 1 else []

    @property
    def roles(self) -> Roles:
        names = [self.condition] if isinstance(self.condition, str) else self.condition
        condition = None if names is None else tuple(str(name) for name in names if name != "")
        time, replicate, unit = (
            None if name is None else str(name) for name in (self.time, self.replicate, self.unit)
        )
        return Roles(time, condition, replicate, unit, next(iter(self.values), None))

    def settings(self) -> dict[str, Any]:
        """The arguments, with a table in memory reduced to its shape."""

        def brief(value: object) -> object:
            value = value.values if isinstance(value, Table) else value
            if isinstance(value, pd.DataFrame):
                return f"DataFrame of {value.shape[0]} x {value.shape[1]}"
            return os.fspath(value) if isinstance(value, os.PathLike) else value

        return {field.name: brief(getattr(self, field.name)) for field in dataclasses.fields(self)}


@dataclass(frozen=True, kw_only=True)
class Request(Reading):
    """With the arguments that say how to prepare and model the table."""

    counts: bool = False
    min_count: float = 10.0
    top: int | None = None
    fdr: float | None = None
    scale: Scale | None = None
    design: Design | None = None
    gating: Gating | None = None
    zeros: Zeros = "auto"
    adjust: str | Sequence[str] | None = None
    autocorrelation: bool = False
    covariance: str | None = "auto"

    @property
    def adjusted(self) -> list[str]:
        return _names(self.adjust, "adjust")


@dataclass(frozen=True)
class PreparedStudy:
    """`ids` and `reasons` cover every input unit; `study` and `covariates` only those that are clustered."""

    ids: "pd.Index[Any]"
    reasons: NDArray[np.object_]
    study: Study
    covariates: pd.DataFrame
    recipe: Recipe
    notes: Notes
    settings: dict[str, Any]
    sample_checks: pd.DataFrame | None = None  # None in the pickles of the first release
    annotations: pd.DataFrame | None = None  # likewise; of a wide table, with a row for each of `ids`
    adjusters: Floats | None = None  # of a cohort: its covariates at each observation of `study`

    def data(self, keep: Bools | None = None) -> Data:
        """The clustered units, or the marked ones of them, with their design."""
        study, cohort, adjusters = self.study, self.recipe.cohort, self.adjusters
        U = gating_matrix(self.recipe.covariates, self.covariates)
        if keep is not None:
            adjusters = None if adjusters is None else adjusters[study.spread(keep)]
            study, U = study.take(keep).without_empty_samples(), None if U is None else U[keep]
        X, W, V, blocks = self.recipe.design.matrices(study.samples)
        if study.is_dense and cohort is None:
            data = Data.from_matrix(study.matrix(), X=X, W=W, V=V, blocks=blocks, U=U, ids=study.ids)
            data._samples = study.sample_keys
            return data
        rows, y = Rows.checked(X, W, V, blocks, None, "sample"), study.y
        if cohort is not None:
            centre, scale = cohort.scales(study.samples["condition"])
            y = (y - centre[study.columns]) / scale[study.columns]
        data = Data._from_rows(y, study.indptr, rows, study.columns, U, study.ids)
        if cohort is not None and adjusters is not None:
            data._series = cohort.series(study, adjusters)
        return data


def pose(request: Request) -> PreparedStudy:
    """Learn a recipe from a table, and apply it."""
    design = Design() if request.design is None else request.design
    if not isinstance(design, Design):
        raise InputError(f"design must be a vmlmm.design.Design, not {type(design).__name__}")
    notes = Notes()
    loaded = load(
        request.table,
        request.samples,
        request.roles,
        notes,
        long=request.is_long,
        encoding=request.encoding,
        zeros=request.zeros,
        adjust=request.adjusted,
        outcomes=request.outcomes,
    )
    notes.add(f"Read {counted(len(loaded.ids), 'unit')}: {_shape(loaded.study)}.")
    if not request.counts and not warn_if_unlogged(loaded.study, notes, long=request.is_long):
        warn_of_piles(loaded.study, notes, zeros_are_values=request.zeros == "values")
    is_cohort = _is_cohort(request, loaded.study) or bool(loaded.layout.outcomes)
    preparation, (study, reasons, screened) = fit_preparation(
        loaded.study,
        loaded.layout.factors,
        notes,
        counts=request.counts,
        scale=request.scale,
        min_count=request.min_count,
        top=request.top,
        fdr=request.fdr,
        fixed=request.covariance == "fixed",
        by_condition=is_cohort,
    )
    checks = checks_in_order(screened, loaded.study if request.counts else None, loaded.order)
    if request.sample_checks and checks is not None:
        warn_of_samples(checks, notes)
    if study.baselines_dominate and not is_cohort:
        notes.add(
            "Units differ more in level than they change; --scale center or zscore compares shapes alone."
        )
    centred = preparation.scale != "none"
    design = (
        complete_cohort_design(design, study, notes, centred=centred and design.error != "time")
        if is_cohort
        else complete_design(design, study, notes)
    )
    fixed = fix_design(design, study.samples)
    if not is_cohort and any("condition" in basis.term._by for basis in fixed.X + fixed.V):
        fixed = dataclasses.replace(fixed, starts=shared_starts(study.samples, notes))
    if not loaded.layout.has_conditions and "condition" in repr(fixed.design):
        notes.warn("the design goes by condition, but the study has only one: name the column with condition")
    notes.add(f"{fixed.design}")
    covariates, values = fit_covariates(request.covariates, request.gating, loaded, study.ids, notes)
    points = curve_points(loaded, fixed.starts, smooth=fixed.is_smooth)
    cohort = adjusters = None
    if is_cohort:
        adjust = request.adjusted if request.is_long else []
        cohort = fit_cohort(
            loaded,
            study,
            fixed,
            adjust,
            notes,
            autocorrelation=bool(request.autocorrelation),
            centred=centred,
        )
        adjusters = covariate_columns_of(cohort, loaded, study, notes)
        if cohort.adjust:
            X, _, V, _ = fixed.matrices(study.samples)
            check_shared_effects(cohort, study, adjusters, X if V is None else np.hstack([X, V]))
    recipe = Recipe(loaded.layout, preparation, fixed, covariates, points, n_patterns=1, cohort=cohort)
    settings = request.settings() | {"scale": preparation.scale, "design": repr(fixed.design)}
    return PreparedStudy(
        loaded.ids, reasons, study, values, recipe, notes, settings, checks, _annotations(loaded), adjusters
    )


def pose_again(reading: Reading, recipe: Recipe) -> PreparedStudy:
    """Apply a saved recipe to a new table."""
    notes = Notes()
    long = reading.is_long or (recipe.layout.is_long and reading.samples is None)
    loaded = load(
        reading.table,
        reading.samples,
        reading.roles,
        notes,
        long=long,
        saved=recipe.layout,
        encoding=reading.encoding,
        outcomes=reading.outcomes,
        adjust=[covariate.name for covariate in recipe.cohort.adjust] if recipe.cohort and long else (),
    )
    notes.add(f"Read {counted(len(loaded.ids), 'unit')}: {_shape(loaded.study)}.")
    samples = loaded.study.samples
    beyond = samples["time"][recipe.design.outside(samples)]
    if len(beyond):
        times = listing(f"{time:g}" for time in beyond.unique())
        notes.warn(f"the model was not fitted as far as time {times}: its curves keep their end values there")
    n_points = len(recipe.points) - len(recipe.design.starts)
    if recipe.preparation.scale != "none" and loaded.study.n_points < n_points and not long:
        notes.warn(
            "units are centred over fewer points than in training, which shifts them against the curves"
        )
    factors = loaded.layout.factors
    if recipe.preparation.selection and (
        lost := {f.name for f in recipe.layout.factors} - {f.name for f in factors}
    ):
        notes.warn(
            f"units were selected within each {listing(sorted(lost))}: give a sample sheet with that column"
        )
    study, reasons, screened = repeat_preparation(recipe.preparation, loaded.study, factors, notes)
    checks = checks_in_order(screened, loaded.study if recipe.preparation.counts else None, loaded.order)
    if reading.sample_checks and checks is not None:
        warn_of_samples(checks, notes)
    values, adjusters = pd.DataFrame(), None
    if len(study.ids):
        values = repeat_covariates(recipe.covariates, reading.covariates, loaded, study.ids, notes)
        if recipe.cohort:
            adjusters = covariate_columns_of(recipe.cohort, loaded, study, notes)
    return PreparedStudy(
        loaded.ids,
        reasons,
        study,
        values,
        recipe,
        notes,
        reading.settings(),
        checks,
        _annotations(loaded),
        adjusters,
    )


def _is_cohort(request: Request, study: Study) -> bool:
    """A long table is a cohort unless its units share samples like genes: counted, replicated or untimed."""
    if not isinstance(request.autocorrelation, bool | np.bool_):
        raise InputError(f"autocorrelation must be True or False, not {request.autocorrelation!r}")
    if request.autocorrelation or (request.is_long and request.adjusted):
        return True
    if (
        not request.is_long
        or request.covariance == "fixed"
        or study.samples["condition"].nunique() > MOST_OUTCOMES
    ):
        return False
    replicated = study.has_replicates and study.variation.within_df.sum() > 0.1 * len(study.y)
    untimed = np.isnan(numeric_times(study.samples["time"])).any()
    return not (study.is_dense and (request.counts or replicated or untimed))


def _names(given: object, argument: str) -> list[str]:
    names = (
        ()
        if given is None
        else given
        if isinstance(given, Iterable) and not isinstance(given, str)
        else [given]
    )
    if isinstance(given, bool) or (argument == "adjust" and not isinstance(given, Iterable | None)):
        raise InputError(f"{argument} must name a column, or list several, not {given!r}")
    return [str(name) for name in names]


def _annotations(loaded: Loaded) -> pd.DataFrame | None:
    return loaded.annotations if len(loaded.annotations) == len(loaded.ids) else None


def _shape(study: Study) -> str:
    if not study.is_dense:
        return f"{counted(len(study.y), 'observation')} at {counted(study.n_points, 'point')}"
    shape = f"{counted(len(study.samples), 'sample')} at {counted(study.n_points, 'point')}"
    conditions = study.samples["condition"].unique()
    return shape + (
        f" in {len(conditions)} conditions ({listing(conditions)})" if len(conditions) > 1 else ""
    )
