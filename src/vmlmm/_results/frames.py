"""A clustering's tables. `Result` documents their columns."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vmlmm._results.annotations import annotations_of
from vmlmm._results.clustering import Clustering
from vmlmm._utils.arrays import Floats
from vmlmm._utils.blocks import rows_in_cache


def clusters_frame(clustering: Clustering) -> pd.DataFrame:
    units, patterns = np.arange(len(clustering.labels)), clustering.cluster_patterns[clustering.labels]
    columns = {
        "cluster": clustering.labels,
        "probability": clustering.responsibilities[units, clustering.labels],
        "pattern": patterns,
        "pattern_probability": clustering.pattern_responsibilities[units, patterns],
    }
    if clustering.fitted:
        columns["weight"] = clustering.model.unit_weights_
    frame = _by_unit(clustering, np.column_stack(list(columns.values())), list(columns))
    core = np.zeros(len(frame), dtype=bool)
    core[clustering.study.rows] = clustering.core
    frame = frame.astype({"cluster": "Int64", "pattern": "Int64"})
    return frame.assign(note=clustering.prepared.reasons, core=core)


def with_annotations(clusters: pd.DataFrame, clustering: Clustering) -> pd.DataFrame:
    """The table of clusters as the user holds it, followed by the input's annotation columns."""
    annotations = annotations_of(clustering.prepared)
    if annotations.columns.empty:
        return clusters
    if not annotations.index.equals(clusters.index):  # rows were dropped or sorted in place
        annotations = annotations[~annotations.index.duplicated(keep=False)]
        annotations = annotations.reindex(clusters.index, fill_value="")
    clusters = clusters.copy()
    for label, cells in annotations.items():
        name = str(label)
        if name in clusters and np.array_equal(clusters[name].astype(str), cells):
            continue
        while name == "id" or name in clusters:
            name = f"input_{name}"
        clusters[name] = cells.to_numpy()
    return clusters


def _probabilities(clustering: Clustering, patterns: bool) -> tuple[Floats, pd.RangeIndex]:
    values = clustering.pattern_responsibilities if patterns else clustering.responsibilities
    return values, pd.RangeIndex(values.shape[1], name="pattern" if patterns else "cluster")


def probabilities_frame(clustering: Clustering, *, patterns: bool) -> pd.DataFrame:
    values, columns = _probabilities(clustering, patterns)
    return _by_unit(clustering, values, columns)


def probabilities_in_parts(clustering: Clustering, *, patterns: bool) -> Iterator[pd.DataFrame]:
    """`probabilities_frame`, in runs of its rows."""
    values, columns = _probabilities(clustering, patterns)
    ids, place = _ids(clustering), np.full(len(clustering.prepared.ids), -1)
    place[clustering.study.rows] = np.arange(len(values))
    step = rows_in_cache(values.shape[1])
    for start in range(0, max(len(ids), 1), step):
        rows = place[start : start + step]
        part = np.full((len(rows), len(columns)), np.nan)
        part[rows >= 0] = values[rows[rows >= 0]]
        yield pd.DataFrame(part, index=ids[start : start + step], columns=columns)


def curves_frame(
    clustering: Clustering, points: pd.DataFrame, *, patterns: bool, level: float = 0.95
) -> pd.DataFrame:
    X, _, V, _ = replace(clustering.recipe.design, W=(), error=None).matrices(points)
    mean, lower, upper = clustering.model.curves(
        X=X, V=V, level=level, patterns=clustering.n_patterns if patterns else None
    )
    frame = points.iloc[np.tile(np.arange(len(points)), len(mean))].reset_index(drop=True)
    frame.insert(0, "pattern" if patterns else "cluster", np.repeat(np.arange(len(mean)), len(points)))
    centre, scale = clustering.scales(points)
    mean, lower, upper = ((centre + scale * part).ravel() for part in (mean, lower, upper))
    return frame.assign(mean=mean, lower=lower, upper=upper)


def observations_frame(clustering: Clustering) -> pd.DataFrame:
    study = clustering.study
    cells = np.argsort(study.spread(study.rows), kind="stable")
    frame = study.samples.iloc[study.columns[cells]].reset_index(drop=True)
    frame.insert(0, "id", clustering.prepared.ids[study.spread(study.rows)[cells]])
    return frame.assign(value=study.y[cells])


def _by_unit(clustering: Clustering, values: Floats, columns: Any) -> pd.DataFrame:
    """A row for every unit of the input, in its order, and empty for those that were left out."""
    full = np.full((len(clustering.prepared.ids), values.shape[1]), np.nan)
    full[clustering.study.rows] = values
    return pd.DataFrame(full, index=_ids(clustering), columns=columns)


def _ids(clustering: Clustering) -> "pd.Index[Any]":
    return clustering.prepared.ids.to_flat_index().rename("id")
