"""Pictures of a result. They need matplotlib, which comes with the 'plot' extra.

Each function draws in a new pyplot figure, or in the empty `figure` that it is given, and returns it.
"""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vmlmm._study.covariates import Covariate, gating_matrix
from vmlmm._study.loading import points_frame
from vmlmm._study.study import Study, numeric_times
from vmlmm._utils.arrays import Bools, Floats, Ints
from vmlmm._utils.extras import require
from vmlmm.plot._time_axis import TimeAxis, label_ticks, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from vmlmm._api.result import Result

__all__ = ["curves", "evidence", "gating", "heatmap", "tree"]

# The first six stay apart for colour-blind readers.
_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#6a3d9a",
    "#8c564b",
    "#7f7f7f",
    "#bcbd22",
)
_WIDTH = 11.0
_MAX_MEMBERS = 60
_MAX_HEATMAP_ROWS = 2000


def curves(result: "Result", *, patterns: bool = False, figure: "Figure | None" = None) -> "Figure":
    """A panel for each cluster: up to 60 members, the mean curve and its 95% band, by condition.

    Parameters
    ----------
    result : Result
    patterns : bool
        Draw the patterns instead of the clusters.
    figure : matplotlib.figure.Figure, optional
    """
    axis, study = _time_axis(result), result._study
    order = np.arange(result.n_patterns) if patterns else np.argsort(result._cluster_patterns, kind="stable")
    labels = result._cluster_patterns[result._labels] if patterns else result._labels
    figure, panels = _panels(figure, len(order), axis)
    table = result._curves(_drawing_points(result), patterns=patterns)
    limits = []
    for axes, number in zip(panels, order, strict=True):
        members = np.flatnonzero(labels == number)
        limits.append(_draw_panel(axes, axis, study, members, table[table.iloc[:, 0] == number]))
        title, size = f"{'Pattern' if patterns else 'Cluster'} {number}", f"n={len(members):,}"
        if not patterns and result.n_patterns < result.n_clusters:
            size = f"P{result._cluster_patterns[number]}, {size}"
        axes.set_title(title, loc="left", y=1, pad=4, fontsize=9, fontweight="bold")
        axes.set_title(size, loc="right", y=1, pad=4, fontsize=8, color="0.3")
    _set_limits(panels, np.array(limits))
    shifted = ", members at one level" if study.baselines_dominate else ""
    figure.supylabel(_value_title(result) + shifted, x=0.1 / figure.get_figwidth(), fontsize=10)
    figure.supxlabel(axis.title, y=0.08 / figure.get_figheight(), fontsize=10)
    if axis.overlaid and len(axis.conditions) > 1:
        names = [f" {literal(name)}" for name in axis.conditions]
        figure.legend(panels[0].lines, names, loc="upper center", ncols=len(names), frameon=False, fontsize=9)
    return figure


def heatmap(result: "Result", *, figure: "Figure | None" = None) -> "Figure":
    """Units by samples, ordered by pattern, cluster and probability; an even selection of 2,000 if more.

    Units with times of their own are shown by their fitted curves, from their first time to their last.

    Parameters
    ----------
    result : Result
    figure : matplotlib.figure.Figure, optional
    """
    figure = _figure(figure, _WIDTH, max(6.0, min(0.22 * result.n_clusters, 12.0)))
    strip, axes = figure.subplots(1, 2, width_ratios=[1, 45], sharey=True)
    study, labels = result._study, result._labels
    if not len(labels):
        return figure
    rank = np.argsort(_leaf_order(result))
    units = _thin(np.lexsort([-result._responsibilities.max(axis=1), rank[labels]]), _MAX_HEATMAP_ROWS)
    values, points = _heatmap_values(result, units)
    title = _value_title(result) + ("" if study.is_dense else ", fitted")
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
    _label_columns(axes, points, _time_title(result))

    patterns = result._cluster_patterns[labels[units]]
    for start, stop in _runs(patterns):
        strip.axhspan(start - 0.5, stop - 0.5, facecolor=_colour(patterns[start]), edgecolor="white")
    _label_runs(strip, patterns, "pattern")
    right = axes.secondary_yaxis("right")
    _label_runs(right, labels[units], "cluster")
    for start, _ in _runs(labels[units])[1:]:
        axes.axhline(start - 0.5, color="black", linewidth=0.5)
    axes.tick_params(left=False)
    strip.set_xticks([])
    strip.spines[:].set_visible(False)
    return figure


def tree(result: "Result", *, figure: "Figure | None" = None) -> "Figure":
    """The tree that merges clusters by the likeness of their curves, coloured by pattern.

    Parameters
    ----------
    result : Result
    figure : matplotlib.figure.Figure, optional
    """
    k, order = result.n_clusters, _leaf_order(result)
    figure = _figure(figure, min(_WIDTH, 5 + 0.25 * k), 3.6)
    axes = figure.subplots()
    x, height, pattern = (
        np.argsort(order).astype(float).tolist(),
        [0.0] * k,
        result._cluster_patterns.tolist(),
    )
    for left, right, distance, _ in result.model.tree_:
        a, b = int(left), int(right)
        pattern.append(pattern[a] if pattern[a] == pattern[b] else -1)
        colour = "0.55" if pattern[-1] < 0 else _colour(pattern[-1])
        axes.plot([x[a], x[a], x[b], x[b]], [height[a], distance, distance, height[b]], color=colour)
        x.append((x[a] + x[b]) / 2)
        height.append(distance)
    for number in range(result.n_patterns):
        leaves = np.flatnonzero(result._cluster_patterns[order] == number)
        axes.plot(leaves, 0 * leaves, "o", color=_colour(number), markersize=4)
        root = max(node for node, owner in enumerate(pattern) if owner == number)
        axes.annotate(
            f"P{number}",
            (x[root], height[root]),
            xytext=(0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            fontweight="bold",
            color=_colour(number),
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
        )
    label_ticks(axes, np.arange(k, dtype=float), [str(number) for number in order], room=100)
    axes.set(xlabel="cluster", ylabel="distance between curves")
    _tidy(axes)
    return figure


def evidence(result: "Result", *, figure: "Figure | None" = None) -> "Figure":
    """The best log evidence that the search met at each number of clusters, with a closer look at the top.

    Parameters
    ----------
    result : Result
    figure : matplotlib.figure.Figure, optional
    """
    best = (result.n_clusters, result.model.log_evidence_)
    met = np.array(sorted((dict([best]) | result.model.evidence_by_k_).items()))
    near = met[np.abs(met[:, 0] - best[0]) <= 5]
    views = [met, near] if len(met) >= len(near) + 4 and len(near) > 2 else [met]
    figure = _figure(figure, 5.5 * len(views), 3.2)
    for axes, view in zip(figure.subplots(1, len(views), squeeze=False)[0], views, strict=True):
        axes.plot(*view.T, ".-", color=_COLOURS[0])
        axes.plot(*best, "o", color=_COLOURS[1], label=f"the fit: {best[0]}")
        axes.set(
            xlabel="number of clusters", ylabel="log evidence", xlim=(view[0, 0] - 0.7, view[-1, 0] + 0.7)
        )
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.legend(frameon=False, loc="lower right")
        _tidy(axes)
    return figure


def gating(result: "Result", *, figure: "Figure | None" = None) -> "Figure":
    """The probability of each cluster before a unit's values are seen, against each covariate.

    The other covariates are held at their averages. Without covariates, the clusters' weights are drawn.

    Parameters
    ----------
    result : Result
    figure : matplotlib.figure.Figure, optional
    """
    covariates, k = result._recipe.covariates, result.n_clusters
    if not covariates:
        figure = _figure(figure, min(_WIDTH, 5 + 0.25 * k), 2.8)
        axes = figure.subplots()
        weights = result.model.predict_gating(np.ones((1, 1)))[0]
        axes.bar(np.arange(k), weights, color=[_colour(number) for number in result._cluster_patterns])
        label_ticks(axes, np.arange(k, dtype=float), [str(number) for number in range(k)], room=100)
        axes.set(xlabel="cluster", ylabel="gating probability")
        _tidy(axes)
        return figure
    n_columns = min(len(covariates), 2)
    n_rows = math.ceil(len(covariates) / n_columns)
    figure = _figure(
        figure, 8.0 if n_columns == 1 else _WIDTH, n_rows * float(np.clip(1.2 + 0.16 * k, 3.2, 9))
    )
    for place, covariate in enumerate(covariates):
        _draw_gating(figure.add_subplot(n_rows, n_columns, place + 1), result, covariate)
    return figure


def _figure(figure: "Figure | None", width: float, height: float) -> "Figure":
    if figure is None:
        figure = require("matplotlib.pyplot", extra="plot", purpose="Plotting").figure()
    assert figure is not None
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def _panels(figure: "Figure | None", n: int, axis: TimeAxis) -> tuple["Figure", list["Axes"]]:
    """A grid of n panels. Its margins are set in inches, as automatic layout takes a minute for a hundred."""
    n_columns = min(
        n if n < 4 else math.ceil(math.sqrt(n)), 5 if axis.is_numeric else 4 if axis.overlaid else 3
    )
    n_rows = math.ceil(n / n_columns)
    figure_width = min(_WIDTH, 5.5 * n_columns)
    left, right, across, down = 0.9, 0.15, 0.5, 0.5 if axis.is_numeric else 0.35
    width = (figure_width - left - right - (n_columns - 1) * across) / n_columns
    height = min(0.65 * width, 2.2)
    top = 0.65 if axis.overlaid and len(axis.conditions) > 1 else 0.3
    bottom = 0.6 + 0.06 * axis.longest_label
    figure_height = top + bottom + n_rows * height + (n_rows - 1) * down
    figure = _figure(figure, figure_width, figure_height)
    figure.set_layout_engine("none")
    grid = figure.add_gridspec(
        n_rows,
        n_columns,
        left=left / figure_width,
        right=1 - right / figure_width,
        bottom=bottom / figure_height,
        top=1 - top / figure_height,
        wspace=across / width,
        hspace=down / height,
    )
    panels = [figure.add_subplot(grid[place]) for place in range(n)]
    for place, axes in enumerate(panels):
        axis.label(axes, room=int(9 * width))
        axes.tick_params(labelbottom=axis.is_numeric or place + n_columns >= n)
        _tidy(axes)
    return figure, panels


def _colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def _tidy(axes: "Axes") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(axis="y", labelsize=8)


def _thin(units: Ints, most: int) -> Ints:
    return units if len(units) <= most else units[np.linspace(0, len(units) - 1, most).astype(np.int64)]


def _time_title(result: "Result") -> str:
    return result._recipe.layout.clock.title(result._recipe.layout.axis)


def _time_axis(result: "Result") -> TimeAxis:
    return TimeAxis(points_frame(result._recipe.points), _time_title(result))


def _value_title(result: "Result") -> str:
    preparation = result._recipe.preparation
    name = "log2 expression" if preparation.counts else literal(result._recipe.layout.roles.value or "value")
    return {"none": name, "center": f"centred {name}", "zscore": "z-score"}[preparation.scale]


def _drawing_points(result: "Result") -> pd.DataFrame:
    """The study's points, or a fine grid where the mean is a smooth curve."""
    points = points_frame(result._recipe.points)
    if not result._recipe.design.is_smooth or np.isnan(numeric_times(points["time"])).any():
        return points
    return points_frame(
        tuple(
            (str(condition), float(time))
            for condition, times in points.groupby("condition", sort=False)["time"]
            for time in np.linspace(times.min(), times.max(), 120)
        )
    )


def _subset(study: Study, units: Ints) -> Study:
    keep = np.zeros(len(study.ids), dtype=bool)
    keep[units] = True
    return study.take(keep).without_empty_samples()


def _within(points: pd.DataFrame, study: Study) -> Bools:
    """For each unit, mark the points from just before its first time to just after its last."""
    times, seen = numeric_times(points["time"]), numeric_times(study.samples["time"])[study.columns]
    if np.isnan(times).any() or np.isnan(seen).any():
        return np.ones((len(study.ids), len(points)), dtype=bool)
    margin = np.diff(np.unique(times)).max(initial=0) / 2
    first, last = (
        np.clip(study.reduce(end, seen), times.min(), times.max()) for end in (np.minimum, np.maximum)
    )
    return np.asarray((times >= first[:, None] - margin) & (times <= last[:, None] + margin))


def _series_colour(axis: TimeAxis, series: int) -> str:
    return _COLOURS[series if axis.overlaid else series % 2]


def _draw_panel(
    axes: "Axes", axis: TimeAxis, study: Study, members: Ints, curve: pd.DataFrame
) -> tuple[float, float]:
    """Draw one cluster, and return the range of heights that shows it well."""
    drawn = _draw_members(axes, axis, study, _thin(members, _MAX_MEMBERS))
    if not study.is_dense and len(members):
        curve = curve.iloc[np.flatnonzero(_within(curve, _subset(study, members)).any(axis=0))]
    _draw_curve(axes, axis, curve)
    # Neither a stray member nor the band where few were seen may flatten the curve.
    bulk = np.quantile(drawn, [0.005, 0.995]) if len(drawn) else drawn
    shown = np.concatenate([bulk, curve["mean"], curve[["lower", "upper"]].median()])
    return float(np.nanmin(shown)), float(np.nanmax(shown))


def _draw_members(axes: "Axes", axis: TimeAxis, study: Study, units: Ints) -> Floats:
    """Draw a line for each unit and condition, and return the heights drawn."""
    from matplotlib.collections import LineCollection

    heights = [np.empty(0)]
    if not len(units):
        return heights[0]
    shown = _subset(study, units)
    x, owner = axis.place(shown.samples)[shown.columns], shown.spread(np.arange(len(units)))
    y = shown.y
    if study.baselines_dominate:
        y = y - shown.spread(shown.means(y)) + y.mean()
    series = axis.series(shown.samples)
    alpha = float(np.clip(6 / (len(units) * (len(series) if axis.overlaid else 1)) ** 0.8, 0.1, 0.5))
    for number, on_series in enumerate(series):
        cells = on_series[shown.columns]
        means = pd.Series(y[cells]).groupby([owner[cells], x[cells]]).mean()
        if means.empty:
            continue
        vertices = np.column_stack([means.index.get_level_values(1), means])
        heights.append(vertices[:, 1])
        lines = np.split(vertices, np.flatnonzero(np.diff(means.index.get_level_values(0))) + 1)
        colour = _series_colour(axis, number) if axis.overlaid and len(series) > 1 else "0.35"
        axes.add_collection(LineCollection(lines, colors=colour, alpha=alpha, linewidths=0.6))
        lone = np.array([line[0] for line in lines if len(line) == 1])
        if len(lone):
            axes.scatter(lone[:, 0], lone[:, 1], s=5, color=colour, alpha=alpha, linewidths=0)
    return np.concatenate(heights)


def _draw_curve(axes: "Axes", axis: TimeAxis, curve: pd.DataFrame) -> None:
    from matplotlib.patheffects import withStroke

    curve = curve.assign(x=axis.place(curve)).sort_values("x")
    for number, on_series in enumerate(axis.series(curve)):
        part, colour = curve[on_series], _series_colour(axis, number)
        axes.fill_between(
            part["x"], part["lower"], part["upper"], color=colour, alpha=0.25, linewidth=0, zorder=3
        )
        halo = [withStroke(linewidth=2.4, foreground="white", alpha=0.6)]
        marker = "o" if len(part) == 1 else ""
        axes.plot(
            part["x"], part["mean"], color=colour, linewidth=1.6, marker=marker, zorder=4, path_effects=halo
        )


def _set_limits(panels: list["Axes"], limits: Floats) -> None:
    """Give the panels one time axis, and one vertical scale unless that would flatten the typical panel."""
    spans = np.array([axes.get_xlim() for axes in panels if axes.has_data()])
    if np.median(np.diff(limits)) >= 0.45 * np.ptp(limits):
        limits = np.tile([limits.min(), limits.max()], (len(limits), 1))
    for axes, (low, high) in zip(panels, limits, strict=True):
        axes.set_xlim(spans.min(), spans.max())
        if low < high:
            axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))


def _leaf_order(result: "Result") -> Ints:
    """The clusters from left to right in the tree, which keeps each pattern together."""
    leaves = [[number] for number in range(result.n_clusters)]
    for left, right, _, _ in result.model.tree_:
        leaves.append(leaves[int(left)] + leaves[int(right)])
    return np.array(leaves[-1], dtype=np.int64)


def _heatmap_values(result: "Result", units: Ints) -> tuple[Floats, pd.DataFrame]:
    """The rows of the heat map, and the point of each column."""
    study, recipe = result._study, result._recipe
    if not study.is_dense:
        points = _drawing_points(result)
        X, W, V, _ = recipe.design.matrices(points)
        keep = np.isin(np.arange(len(study.ids)), units)
        values = result.model.fitted_curves(result._problem.data(keep), X=X, W=W, V=V)
        values[~_within(points, _subset(study, units))] = np.nan
        return values[np.argsort(np.argsort(units))], points
    shown, axis = _subset(study, units), _time_axis(result)
    conditions = pd.Index(axis.conditions, dtype=object).get_indexer(pd.Index(shown.samples["condition"]))
    columns = np.lexsort([axis.place(shown.samples), conditions])
    return shown.matrix()[np.argsort(np.argsort(units))][:, columns], shown.samples.iloc[columns]


def _runs(values: np.ndarray[Any, Any]) -> list[tuple[int, int]]:
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return list(pairwise(edges))


def _label_runs(axes: Any, numbers: Ints, title: str) -> None:
    """Number each run of rows that has the room."""
    middles, names = [-math.inf], []
    for start, stop in _runs(numbers):
        if (middle := (start + stop - 1) / 2) - middles[-1] >= len(numbers) / max(
            50, 1.8 * len(set(numbers))
        ):
            middles.append(middle)
            names.append(str(numbers[start]))
    axes.set_yticks(middles[1:], names, fontsize=8)
    axes.set_ylabel(title)


def _label_columns(axes: "Axes", points: pd.DataFrame, title: str) -> None:
    conditions, times = points["condition"].to_numpy(), points["time"].to_numpy()
    runs = _runs(np.array([repr(point) for point in zip(conditions, times, strict=True)]))
    names = [time if isinstance(time := times[start], str) else f"{time:.4g}" for start, _ in runs]
    label_ticks(
        axes,
        np.array([(start + stop - 1) / 2 for start, stop in runs]),
        names,
        room=70 if len(runs) < 100 else 20,
    )
    axes.set_xlabel(literal(title, 50))
    if len(blocks := _runs(conditions)) > 1:
        top: Any = axes.secondary_xaxis("top")
        middles = np.array([(start + stop - 1) / 2 for start, stop in blocks])
        label_ticks(top, middles, [conditions[start] for start, _ in blocks], room=70)
        for start, _ in blocks[1:]:
            axes.axvline(start - 0.5, color="black", linewidth=1)


def _draw_gating(axes: "Axes", result: "Result", covariate: Covariate) -> None:
    covariates, k = result._recipe.covariates, result.n_clusters
    steps: Any = list(covariate.categories) or np.linspace(*covariate.span, 200)
    values = pd.DataFrame({other.name: np.full(len(steps), np.nan) for other in covariates})
    values[covariate.name] = steps
    U = gating_matrix(covariates, values)
    assert U is not None
    probabilities = result.model.predict_gating(U)
    axes.set_xlabel(literal(covariate.clock.title(covariate.name), 50))
    if not covariate.categories and k <= len(_COLOURS):
        for number in range(k):
            axes.plot(steps, probabilities[:, number], color=_colour(number), label=str(number))
        axes.legend(title="cluster", frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
        axes.set_ylabel("gating probability")
        _tidy(axes)
        return
    left, right = (-0.5, len(steps) - 0.5) if covariate.categories else covariate.span
    image = axes.imshow(
        probabilities.T,
        aspect="auto",
        interpolation="nearest",
        cmap="Blues",
        vmin=0,
        extent=(left, right, k - 0.5, -0.5),
    )
    axes.figure.colorbar(image, ax=axes, label="gating probability")
    _label_runs(axes, np.arange(k), "cluster")
    if covariate.categories:
        label_ticks(axes, np.arange(len(steps), dtype=float), steps, room=40)
