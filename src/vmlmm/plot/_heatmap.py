"""The heat map of units by samples."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vmlmm._results.clustering import Clustering, ResultLike, clustering_of
from vmlmm._utils.arrays import Floats, Ints
from vmlmm.plot._content import (
    drawing_points,
    leaf_order,
    subset,
    thin,
    time_axis,
    time_title,
    value_title,
    within,
)
from vmlmm.plot._figures import WIDTH, equal_runs, label_runs, nth_colour, sized_figure
from vmlmm.plot._time_axis import label_ticks, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_HEATMAP_ROWS = 2000


def heatmap(result: ResultLike, *, figure: "Figure | None" = None) -> "Figure":
    """Units by samples, ordered by pattern, cluster and probability; an even selection of 2,000 if more.

    Units with times of their own are shown by their fitted curves, from their first time to their last.

    Parameters
    ----------
    result : Result
    figure : matplotlib.figure.Figure, optional

    Examples
    --------
    >>> import numpy as np, pandas as pd, vmlmm
    >>> Y = np.repeat([[-3, -1, 1, 3], [3, 1, -1, -3]], [30, 20], axis=0)
    >>> table = pd.DataFrame(np.random.default_rng(0).normal(Y, 0.2), columns=["0h", "1h", "2h", "3h"])
    >>> result = vmlmm.cluster(table, patterns=2)
    >>> vmlmm.plot.heatmap(result).axes[1].images[0].get_array().shape
    (50, 4)
    """
    clustering = clustering_of(result)
    figure = sized_figure(figure, WIDTH, max(6.0, min(0.22 * clustering.n_clusters, 12.0)))
    strip, axes = figure.subplots(1, 2, width_ratios=[1, 45], sharey=True)
    study, labels = clustering.study, clustering.labels
    if not len(labels):
        return figure
    rank = np.argsort(leaf_order(clustering))
    units = thin(np.lexsort([-clustering.responsibilities.max(axis=1), rank[labels]]), _MAX_HEATMAP_ROWS)
    values, points = _heatmap_values(clustering, units)
    title = value_title(clustering) + ("" if study.is_dense else ", fitted")
    if study.baselines_dominate:
        values, title = values - np.nanmean(values, axis=1, keepdims=True), f"{title} less the unit's mean"
    low, high = np.nanquantile(values, [0.01, 0.99])
    signed = low < 0 < high and min(-low, high) > 0.2 * max(-low, high)
    limits = (-max(-low, high), max(-low, high)) if signed else (low, high)
    axes.set_facecolor("0.75")
    image = axes.imshow(
        values,
        aspect="auto",
        interpolation="nearest",
        cmap="RdBu_r" if signed else "viridis",
        vmin=limits[0],
        vmax=limits[1],
    )
    figure.colorbar(image, ax=axes, shrink=0.4, pad=0.06, label=title)
    _label_columns(axes, points, time_title(clustering))

    patterns = clustering.cluster_patterns[labels[units]]
    for start, stop in equal_runs(patterns):
        strip.axhspan(start - 0.5, stop - 0.5, facecolor=nth_colour(patterns[start]), edgecolor="white")
    label_runs(strip, patterns, "pattern")
    right = axes.secondary_yaxis("right")
    label_runs(right, labels[units], "cluster")
    for start, _ in equal_runs(labels[units])[1:]:
        axes.axhline(start - 0.5, color="black", linewidth=0.5)
    axes.tick_params(left=False)
    strip.set_xticks([])
    strip.spines[:].set_visible(False)
    return figure


def _heatmap_values(clustering: Clustering, units: Ints) -> tuple[Floats, pd.DataFrame]:
    """The rows of the heat map, and the point of each column."""
    study, recipe = clustering.study, clustering.recipe
    if not study.is_dense:
        points = drawing_points(clustering)
        X, W, V, _ = recipe.design.matrices(points)
        keep = np.isin(np.arange(len(study.ids)), units)
        values = clustering.model.fitted_curves(clustering.prepared.data(keep), X=X, W=W, V=V)
        values[~within(points, subset(study, units))] = np.nan
        return values[np.argsort(np.argsort(units))], points
    shown, axis = subset(study, units), time_axis(clustering)
    conditions = pd.Index(axis.conditions, dtype=object).get_indexer(pd.Index(shown.samples["condition"]))
    columns = np.lexsort([axis.place(shown.samples), conditions])
    return shown.matrix()[np.argsort(np.argsort(units))][:, columns], shown.samples.iloc[columns]


def _label_columns(axes: "Axes", points: pd.DataFrame, title: str) -> None:
    conditions, times = points["condition"].to_numpy(), points["time"].to_numpy()
    runs = equal_runs(np.array([repr(point) for point in zip(conditions, times, strict=True)]))
    names = [time if isinstance(time := times[start], str) else f"{time:.4g}" for start, _ in runs]
    label_ticks(
        axes,
        np.array([(start + stop - 1) / 2 for start, stop in runs]),
        names,
        room=70 if len(runs) < 100 else 20,
    )
    axes.set_xlabel(literal(title, 50))
    if len(blocks := equal_runs(conditions)) > 1:
        top: Any = axes.secondary_xaxis("top")
        middles = np.array([(start + stop - 1) / 2 for start, stop in blocks])
        label_ticks(top, middles, [conditions[start] for start, _ in blocks], room=70)
        for start, _ in blocks[1:]:
            axes.axvline(start - 0.5, color="black", linewidth=1)
