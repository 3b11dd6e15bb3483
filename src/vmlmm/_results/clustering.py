"""The record of a fit or a prediction, which the tables, the plots and the report read."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from vmlmm._model.estimator import MLMM
from vmlmm._study.notes import Notes
from vmlmm._study.prepared import PreparedStudy
from vmlmm._study.recipe import Recipe, to_annex
from vmlmm._study.study import Study
from vmlmm._utils.arrays import Floats, Ints
from vmlmm._utils.wording import counted


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustering:
    """A study's units in k clusters, and the clusters in patterns.

    Arrays over units have a row for each of the n units of `study`, which leaves out some of the input's and
    may reorder them.

    Attributes
    ----------
    prepared : PreparedStudy
        As it was before the model saw it.
    recipe, notes
        Those of `prepared`, with the number of patterns and any warning about it.
    model : MLMM
        It carries `recipe`, and saves it.
    fitted : bool
        The model was fitted to these units. Otherwise it only assigned them.
    responsibilities : array of shape (n, k)
    cluster_patterns : array of shape (k,)
        The pattern of each cluster.
    """

    prepared: PreparedStudy
    recipe: Recipe
    notes: Notes
    model: MLMM
    fitted: bool
    responsibilities: Floats
    cluster_patterns: Ints

    @property
    def study(self) -> Study:
        return self.prepared.study

    @property
    def n_clusters(self) -> int:
        return int(self.model.n_components_)

    @property
    def n_patterns(self) -> int:
        return self.recipe.n_patterns

    @cached_property
    def labels(self) -> Ints:
        """Each unit's most probable cluster."""
        return np.asarray(self.responsibilities.argmax(axis=1))

    @cached_property
    def pattern_responsibilities(self) -> Floats:
        return np.minimum(self.responsibilities @ np.eye(self.n_patterns)[self.cluster_patterns], 1.0)

    @property
    def headline(self) -> str:
        n, total = len(self.labels), len(self.prepared.ids)
        units = counted(n, "unit") if n == total else f"{n:,} of {counted(total, 'unit')}"
        return f"{units} in {counted(self.n_clusters, 'cluster')} and {counted(self.n_patterns, 'pattern')}"


def record_clustering(prepared: PreparedStudy, model: MLMM, patterns: int, *, fitted: bool) -> Clustering:
    """Assign the units, unless the model was `fitted` to them, and group the clusters into `patterns`."""
    notes, k = copy.deepcopy(prepared.notes), model.n_components_
    if patterns > k:
        found = counted(k, "cluster")
        notes.warn(f"{patterns} patterns were asked for, but with {found} each is its own pattern")
    recipe = replace(prepared.recipe, n_patterns=min(int(patterns), k))
    if fitted:
        responsibilities = model.responsibilities_
    elif len(prepared.study.ids):
        responsibilities = model.predict_proba(prepared.data())
    else:
        responsibilities = np.empty((0, k))
    with_recipe = copy.copy(model)
    with_recipe._annex = to_annex(recipe)
    return Clustering(
        prepared=prepared,
        recipe=recipe,
        notes=notes,
        model=with_recipe,
        fitted=fitted,
        responsibilities=responsibilities,
        cluster_patterns=np.asarray(model.component_patterns(recipe.n_patterns)),
    )


class HoldsClustering(Protocol):
    """A `vmlmm.Result`, as the layers below it see it."""

    _clustering: Clustering


ResultLike = HoldsClustering | Clustering


def clustering_of(result: ResultLike) -> Clustering:
    """The one way from a `Result` to its record."""
    return result if isinstance(result, Clustering) else result._clustering
