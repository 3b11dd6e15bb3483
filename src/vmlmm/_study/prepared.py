"""A table made ready for the model: read, prepared and given a design."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vmlmm._data.data import Data
from vmlmm._study.basis import fix_design
from vmlmm._study.controls import shared_starts
from vmlmm._study.covariates import Gating, fit_covariates, gating_matrix, repeat_covariates
from vmlmm._study.default_design import complete_design
from vmlmm._study.floors import warn_if_unlogged, warn_of_piles
from vmlmm._study.loading import load
from vmlmm._study.notes import Notes
from vmlmm._study.points import curve_points
from vmlmm._study.preprocessing import Scale, fit_preparation, repeat_preparation
from vmlmm._study.recipe import Recipe
from vmlmm._study.roles import Roles
from vmlmm._study.sample_checks import check_samples, warn_of_samples
from vmlmm._study.schema import Loaded, Zeros
from vmlmm._study.sources import Source
from vmlmm._study.study import Study
from vmlmm._table import Table
from vmlmm._utils.arrays import Bools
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
    value: str | None = None
    covariates: Source | None = None
    encoding: str | None = None
    sample_checks: bool = True

    @property
    def is_long(self) -> bool:
        return self.long or self.value is not None

    @property
    def roles(self) -> Roles:
        names = [self.condition] if isinstance(self.condition, str) else self.condition
        condition = None if names is None else tuple(str(name) for name in names if name != "")
        time, replicate, unit, value = (
            None if name is None else str(name) for name in (self.time, self.replicate, self.unit, self.value)
        )
        return Roles(time, condition, replicate, unit, value)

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

    @property
    def adjusted(self) -> list[str]:
        names = [self.adjust] if isinstance(self.adjust, str) else () if self.adjust is None else self.adjust
        if not isinstance(names, Iterable):
            raise InputError(f"adjust must name a column, or list several, not {self.adjust!r}")
        return [str(name) for name in names]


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

    def data(self, keep: Bools | None = None) -> Data:
        """The clustered units, or the marked ones of them, with their design."""
        study = self.study
        U = gating_matrix(self.recipe.covariates, self.covariates)
        if keep is not None:
            study, U = study.take(keep).without_empty_samples(), None if U is None else U[keep]
        X, W, V, blocks = self.recipe.design.matrices(study.samples)
        if study.is_dense:
            data = Data.from_matrix(study.matrix(), X=X, W=W, V=V, blocks=blocks, U=U, ids=study.ids)
            data._samples = study.sample_keys
            return data
        W, V = (None if matrix is None else matrix[study.columns] for matrix in (W, V))
        blocks = None if blocks is None else blocks[study.columns]
        return Data(study.y, study.indptr, X=X[study.columns], W=W, V=V, blocks=blocks, U=U, ids=study.ids)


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
    )
    notes.add(f"Read {counted(len(loaded.ids), 'unit')}: {_shape(loaded.study)}.")
    if not request.counts and not warn_if_unlogged(loaded.study, notes, long=request.is_long):
        warn_of_piles(loaded.study, notes, zeros_are_values=request.zeros == "values")
    preparation, (study, reasons, screened) = fit_preparation(
        loaded.study,
        loaded.layout.factors,
        notes,
        counts=request.counts,
        scale=request.scale,
        min_count=request.min_count,
        top=request.top,
        fdr=request.fdr,
    )
    checks = check_samples(screened, loaded.study if request.counts else None).iloc[loaded.order]
    if request.sample_checks:
        warn_of_samples(checks, notes)
    if study.baselines_dominate:
        notes.add(
            "Units differ more in level than they change; --scale center or zscore compares shapes alone."
        )
    fixed = fix_design(complete_design(design, study, notes), study.samples)
    if any("condition" in basis.term._by for basis in fixed.X + fixed.V):
        fixed = dataclasses.replace(fixed, starts=shared_starts(study.samples, notes))
    if not loaded.layout.has_conditions and "condition" in repr(fixed.design):
        notes.warn("the design goes by condition, but the study has only one: name the column with condition")
    notes.add(f"{fixed.design}")
    covariates, values = fit_covariates(request.covariates, request.gating, loaded, study.ids, notes)
    points = curve_points(loaded, fixed.starts, smooth=fixed.is_smooth)
    recipe = Recipe(loaded.layout, preparation, fixed, covariates, points, n_patterns=1)
    settings = request.settings() | {"scale": preparation.scale, "design": repr(fixed.design)}
    return PreparedStudy(
        loaded.ids, reasons, study, values, recipe, notes, settings, checks, _annotations(loaded)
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
    checks = check_samples(screened, loaded.study if recipe.preparation.counts else None).iloc[loaded.order]
    if reading.sample_checks:
        warn_of_samples(checks, notes)
    values = pd.DataFrame()
    if len(study.ids):
        values = repeat_covariates(recipe.covariates, reading.covariates, loaded, study.ids, notes)
    return PreparedStudy(
        loaded.ids, reasons, study, values, recipe, notes, reading.settings(), checks, _annotations(loaded)
    )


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
