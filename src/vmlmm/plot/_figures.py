"""What the pictures share in looks: the figure, the colours and the axes."""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from vmlmm._utils.arrays import Ints
from vmlmm._utils.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The first six stay apart for colour-blind readers.
COLOURS = (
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
WIDTH = 11.0


def sized_figure(figure: "Figure | None", width: float, height: float) -> "Figure":
    if figure is None:
        figure = require("matplotlib.pyplot", extra="plot", purpose="Plotting").figure()
    assert figure is not None
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def nth_colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def tidy(axes: "Axes") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(axis="y", labelsize=8)


def equal_runs(values: np.ndarray[Any, Any]) -> list[tuple[int, int]]:
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return list(pairwise(edges))


def label_runs(axes: Any, numbers: Ints, title: str) -> None:
    """Number each run of rows that has the room."""
    middles, names = [-math.inf], []
    for start, stop in equal_runs(numbers):
        if (middle := (start + stop - 1) / 2) - middles[-1] >= len(numbers) / max(
            50, 1.8 * len(set(numbers))
        ):
            middles.append(middle)
            names.append(str(numbers[start]))
    axes.set_yticks(middles[1:], names, fontsize=8)
    axes.set_ylabel(title)
