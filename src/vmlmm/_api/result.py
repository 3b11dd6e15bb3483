"""The labelled results of a fit or a prediction."""

import copy
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from vmlmm._files.outputs import write_result
from vmlmm._model.estimator import MLMM
from vmlmm._study.loading import points_frame
from vmlmm._study.prepared import PreparedStudy
from vmlmm._study.recipe import to_annex
from vmlmm._study.study import Time
from vmlmm._utils.arrays import Floats, Ints
from vmlmm._utils.checks import whole_number
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import counted
from vmlmm._version import __version__
from vmlmm.design import Design


class Result:
    """The clusters of a table, as `vmlmm.cluster` and `vmlmm.predict` return them.

    Tables of units have a row for every unit of the input, in its order, indexed by id.

    Attributes
    ----------
    model : MLMM
        The fitted model. Saving it also saves the design and the preparation.
    n_patterns : int
        The number of coarse groups of clusters.
    """

    def __init__(self, problem: PreparedStudy, model: MLMM, patterns: int, *, fitted: bool) -> None:
        self._notes = copy.deepcopy(problem.notes)
        if patterns > model.n_components_:
            found = counted(model.n_components_, "cluster")
            self._notes.warn(f"{patterns} patterns were asked for, but with {found} each is its own pattern")
        self.n_patterns = min(int(patterns), model.n_components_)
        self._recipe = replace(problem.recipe, n_patterns=self.n_patterns)
        self.model = copy.copy(model)
        self.model._annex = to_annex(self._recipe)
        self._problem, self._study, self._fitted = problem, problem.study, fitted
        # One row for each unit of the study, which leaves out some of the input's and may reorder them.
        self._responsibilities: Floats
        if fitted:
            self._responsibilities = model.responsibilities_
        elif len(self._study.ids):
            self._responsibilities = model.predict_proba(problem.data())
        else:
            self._responsibilities = np.empty((0, model.n_components_))
        self._labels: Ints = self._responsibilities.argmax(axis=1)
        self._cluster_patterns: Ints = np.asarray(model.component_patterns(self.n_patterns))

    def __repr__(self) -> str:
        return "\n".join([self._headline(), *(f"  {note}" for note in self.notes)])

    def _headline(self) -> str:
        n, total = len(self._labels), len(self._problem.ids)
        units = counted(n, "unit") if n == total else f"{n:,} of {counted(total, 'unit')}"
        return f"{units} in {counted(self.n_clusters, 'cluster')} and {counted(self.n_patterns, 'pattern')}"

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return int(self.model.n_components_)

    @property
    def design(self) -> Design:
        """The design that was used, with nothing left at "auto"."""
        return self._recipe.design.design

    @property
    def notes(self) -> list[str]:
        """What was read, set aside and chosen, followed by any warnings."""
        return [*self._notes.remarks, *(f"Warning: {text}." for text in self._notes.warnings)]

    @cached_property
    def clusters(self) -> pd.DataFrame:
        """Each unit's `cluster`, `probability`, `pattern`, `pattern_probability`, `weight` and `note`.

        A small `weight` marks an outlier; predictions have none. `note` says why a unit has no cluster.
        """
        units, patterns = np.arange(len(self._labels)), self._cluster_patterns[self._labels]
        columns = {
            "cluster": self._labels,
            "probability": self._responsibilities[units, self._labels],
            "pattern": patterns,
            "pattern_probability": self._pattern_responsibilities[units, patterns],
        }
        if self._fitted:
            columns["weight"] = self.model.unit_weights_
        frame = self._by_unit(np.column_stack(list(columns.values())), list(columns))
        return frame.astype({"cluster": "Int64", "pattern": "Int64"}).assign(note=self._problem.reasons)

    @cached_property
    def probabilities(self) -> pd.DataFrame:
        """Units by clusters: the probability of membership."""
        return self._by_unit(self._responsibilities, pd.RangeIndex(self.n_clusters, name="cluster"))

    @cached_property
    def pattern_probabilities(self) -> pd.DataFrame:
        """Units by patterns: the probability of membership."""
        return self._by_unit(self._pattern_responsibilities, pd.RangeIndex(self.n_patterns, name="pattern"))

    @cached_property
    def curves(self) -> pd.DataFrame:
        """Each cluster's `mean` and its 95% band, `lower` to `upper`, by `condition` and `time`."""
        return self._curves(points_frame(self._recipe.points), patterns=False)

    @cached_property
    def pattern_curves(self) -> pd.DataFrame:
        """As `curves`, for the patterns."""
        return self._curves(points_frame(self._recipe.points), patterns=True)

    @cached_property
    def observations(self) -> pd.DataFrame:
        """The prepared values, a row each: `id`, `condition`, `time`, `replicate`, `value`."""
        study = self._study
        cells = np.argsort(study.spread(study.rows), kind="stable")
        frame = study.samples.iloc[study.columns[cells]].reset_index(drop=True)
        frame.insert(0, "id", self._problem.ids[study.spread(study.rows)[cells]])
        return frame.assign(value=study.y[cells])

    @property
    def summary(self) -> dict[str, Any]:
        """Sizes, evidence, settings, seed and version: the content of summary.json."""
        model, options = self.model, self.model.get_params()
        summary = {
            "n_components": self.n_clusters,
            "n_patterns": self.n_patterns,
            "n_units": len(self._problem.ids),
            "n_clustered": len(self._labels),
            "n_samples": len(self._study.samples),
            "n_observations": len(self._study.y),
            "log_evidence": model.log_evidence_,
            "converged": model.converged_,
            "df": model.df_,
            "cluster_sizes": np.bincount(self._labels, minlength=self.n_clusters),
            "cluster_patterns": self._cluster_patterns,
            "evidence_by_k": dict(sorted(model.evidence_by_k_.items())),
            "seed": options["random_state"],
            "version": __version__,
            "settings": self._problem.settings | {"patterns": self.n_patterns, "model": options},
            "notes": self._notes.remarks,
            "warnings": self._notes.warnings,
        }
        if counts := self._recipe.preparation.counts:
            summary["size_factors"] = dict(zip(counts.samples, counts.size_factors, strict=True))
        return {name: _plain(value) for name, value in summary.items()}

    def curves_at(
        self, times: Iterable[Time], *, patterns: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """The mean curves and their bands at any times, in every condition.

        Parameters
        ----------
        times : list of numbers
            In the study's unit of time; for a study without times, names of its points.
        patterns : bool
            Give the patterns' curves instead of the clusters'.
        level : float
            The probability inside the band.

        Returns
        -------
        DataFrame
            Laid out as `curves`.
        """
        try:
            wanted = [time if isinstance(time, str) else float(time) for time in np.array(times, object).flat]
        except TypeError:
            wanted = []
        if not wanted or not all(isinstance(time, str) or math.isfinite(time) for time in wanted):
            raise InputError("times must be a list of one or more finite numbers")
        known = self._recipe.points
        timed = {condition for condition, time in known if not isinstance(time, str)}
        points = tuple(
            (condition, time)
            for condition in dict.fromkeys(condition for condition, _ in known)
            for time in wanted
            if (condition, time) in known or (condition in timed and not isinstance(time, str))
        )
        if unknown := set(wanted) - {time for _, time in points}:
            raise InputError(f"the study has no time {unknown.pop()!r}")
        return self._curves(points_frame(points), patterns=patterns, level=level)

    def with_patterns(self, n: int) -> Self:
        """The same result with the clusters grouped into `n` patterns. Nothing is fitted again."""
        return type(self)(self._problem, self.model, whole_number(n, "n", 1), fitted=self._fitted)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False, report: bool = True) -> None:
        """Write the tables, summary.json, the model of a fit, and report.html.

        Parameters
        ----------
        folder : path
            Made if it does not exist.
        overwrite : bool
            Replace earlier results there, instead of refusing.
        report : bool
            Draw report.html. Without matplotlib it is skipped, with a warning.
        """
        write_result(self, folder, overwrite=overwrite, report=report)

    @cached_property
    def _pattern_responsibilities(self) -> Floats:
        return np.minimum(self._responsibilities @ np.eye(self.n_patterns)[self._cluster_patterns], 1.0)

    def _by_unit(self, values: Floats, columns: Any) -> pd.DataFrame:
        full = np.full((len(self._problem.ids), values.shape[1]), np.nan)
        full[self._study.rows] = values
        return pd.DataFrame(full, index=self._problem.ids.to_flat_index().rename("id"), columns=columns)

    def _curves(self, points: pd.DataFrame, *, patterns: bool, level: float = 0.95) -> pd.DataFrame:
        X, _, V, _ = replace(self._recipe.design, W=(), error=None).matrices(points)
        mean, lower, upper = self.model.curves(
            X=X, V=V, level=level, patterns=self.n_patterns if patterns else None
        )
        frame = points.iloc[np.tile(np.arange(len(points)), len(mean))].reset_index(drop=True)
        frame.insert(0, "pattern" if patterns else "cluster", np.repeat(np.arange(len(mean)), len(points)))
        return frame.assign(mean=mean.ravel(), lower=lower.ravel(), upper=upper.ravel())


def _plain(value: Any) -> Any:
    """The value in the types of JSON, which has no infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value)
