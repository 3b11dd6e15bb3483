"""Where a study's points go on the horizontal axis of a picture."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from vmlmm._study.study import numeric_times
from vmlmm._utils.arrays import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_OVERLAID = 6
_LONGEST_TICK = 18
_MOST_TICKED = 40  # more times than these are no schedule, and get round ticks


def literal(text: object, most: int = 28) -> str:
    """Text that matplotlib shows as it is, cut to a length that leaves room for the picture."""
    line = "".join(filter(str.isprintable, " ".join(str(text).split())))
    return (line if len(line) <= most else f"{line[: most - 1]}…").replace("$", r"\$")


class _Track:
    """A stretch of the axis: the labelled points, evenly spaced, then the numeric times to scale."""

    def __init__(self, times: "pd.Series[float]") -> None:
        numbers = numeric_times(times)
        self.labels = list(dict.fromkeys(times[np.isnan(numbers)]))
        self.numbers = np.unique(numbers[~np.isnan(numbers)])
        self.size = len(self.labels) + len(self.numbers)

    def place(self, times: "pd.Series[float]") -> Floats:
        """Positions from 0 to size − 1."""
        x = numeric_times(times)
        labelled = np.isnan(x)
        if len(self.numbers):
            x = np.interp(x, self.numbers[[0, -1]], [len(self.labels), self.size - 1])
        return np.where(
            labelled, pd.Index(self.labels, dtype=object).get_indexer(pd.Index(times, dtype=object)), x
        )


class TimeAxis:
    """Conditions lie over one another if they are few and cover the same times, else side by side."""

    def __init__(self, points: pd.DataFrame, title: str) -> None:
        self.conditions = list(dict.fromkeys(points["condition"]))
        self._whole = _Track(points["time"])
        self._tracks = [_Track(points["time"][points["condition"] == name]) for name in self.conditions]
        # With one point in each condition, the conditions themselves are the curve.
        self.joined = len(points) == len(self.conditions) > 1
        self.overlaid = (
            len(self.conditions) <= _MAX_OVERLAID and not self.joined and all(map(self._covers, self._tracks))
        )
        gap = 0 if self.joined else max(len(points) // 50, 1)
        self._starts = np.cumsum([0] + [track.size + gap for track in self._tracks])
        self.title = title
        if not self.overlaid:
            self.title = "condition" if self.joined else f"{title}, by condition"

    def _covers(self, track: _Track) -> bool:
        whole = self._whole
        if len(track.labels) < len(whole.labels) / 2:
            return False
        return not len(whole.numbers) or (
            len(track.numbers) > 0 and bool(np.ptp(track.numbers) >= np.ptp(whole.numbers) / 2)
        )

    @property
    def is_numeric(self) -> bool:
        return self.overlaid and not self._whole.labels

    @property
    def longest_label(self) -> int:
        names = self._whole.labels if self.overlaid else self.conditions
        return min(max((len(str(name)) for name in names), default=0), _LONGEST_TICK)

    def series(self, points: pd.DataFrame) -> list[Bools]:
        """For each line to draw, which of the points lie on it."""
        if self.joined:
            return [np.ones(len(points), dtype=bool)]
        return [(points["condition"] == name).to_numpy() for name in self.conditions]

    def place(self, points: pd.DataFrame) -> Floats:
        if self.overlaid:
            return numeric_times(points["time"]) if self.is_numeric else self._whole.place(points["time"])
        x = np.full(len(points), np.nan)
        for name, track, start in zip(self.conditions, self._tracks, self._starts, strict=False):
            rows = (points["condition"] == name).to_numpy()
            x[rows] = start + track.place(points["time"][rows])
        return x

    def ticks(self) -> tuple[Floats, list[str]] | None:
        """The places and names of the sampled times or the conditions. None if any round numbers will do."""
        if not self.overlaid:
            middles = self._starts[:-1] + (np.array([track.size for track in self._tracks]) - 1) / 2
            return middles, self.conditions
        if self.is_numeric and self._whole.size > _MOST_TICKED:
            return None
        times = pd.Series([*self._whole.labels, *self._whole.numbers], dtype=object)
        places = self._whole.numbers if self.is_numeric else self._whole.place(times)
        return places, [time if isinstance(time, str) else f"{time:g}" for time in times]

    def label(self, axes: "Axes", inches: float) -> None:
        """Put ticks on an axis of this length, and name those that have room."""
        ticks = self.ticks()
        if ticks is None:
            axes.locator_params(axis="x", nbins=5)
            axes.tick_params(axis="x", labelsize=8)
        elif self.is_numeric:
            axes.set_xticks(ticks[0], _spaced(*ticks, inches), fontsize=8)
        else:
            label_ticks(axes, *ticks, room=int(7 * inches))


def _spaced(ticks: Floats, names: list[str], inches: float) -> list[str]:
    """The names of numbers, with "" for each that would touch the one before."""
    places = (ticks - ticks[0]) / (np.ptp(ticks) or 1) * inches / 1.1  # the axis has margins
    spaced, edge = [], -np.inf
    for place, name in zip(places, names, strict=True):
        half = 0.036 * len(name) + 0.02
        fits = place - half >= edge
        spaced.append(name if fits else "")
        edge = place + half if fits else edge
    return spaced


def label_ticks(axes: "Axes", ticks: Floats, names: list[str], room: int) -> None:
    """Name ticks on the horizontal axis, skipping those that would come closer than 1/room of its length."""
    shown = [0]
    for i in range(1, len(ticks)):
        if ticks[i] - ticks[shown[-1]] >= np.ptp(ticks) / room:
            shown.append(i)
    labels = [literal(names[i], _LONGEST_TICK) for i in shown]
    closest = np.diff(ticks[shown]).min() / np.ptp(ticks) if len(shown) > 1 else 1
    upright = max(map(len, labels)) + 1 > 1.5 * room * closest
    axes.set_xticks(ticks[shown], labels, rotation=90 if upright else 0, fontsize=7 if upright else 8)
