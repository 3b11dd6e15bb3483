"""report.html: one page that holds its own pictures and runs no script."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from html import escape
from pathlib import PurePath
from typing import Any

import numpy as np

from vmlmm import plot
from vmlmm._results.clustering import Clustering
from vmlmm._results.summary import summarize
from vmlmm._utils.extras import require

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 1100px;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; }
h2 { margin: 1.8em 0 .2em; border-bottom: 1px solid #ddd; }
p { margin: .3em 0 .8em; color: #555; }
img { max-width: 100%; height: auto; }
table { border-collapse: collapse; font-size: 14px; }
th, td { padding: .15em 1.2em .15em 0; border-bottom: 1px solid #eee; text-align: right; vertical-align: top;
         white-space: nowrap; }
th:last-child, td:last-child { text-align: left; white-space: normal; }
.warning { background: #fff4e0; border-left: 4px solid #e69f00; padding: .4em .8em; color: #222; }
</style>"""
# Pictures are drawn finer than they are shown, to stay sharp on dense screens.
_DPI, _SHOWN_DPI = 140, 100


def render_report(clustering: Clustering) -> str:
    """The page, as text."""
    require("matplotlib", extra="plot", purpose="it")
    summary = summarize(clustering)
    name = summary["settings"]["table"]
    title = "Clusters" if name.startswith("DataFrame of ") else f"Clusters of {PurePath(name).name}"
    origin = "" if clustering.fitted else ", assigned by a saved model"
    parts = [
        _HEAD,
        _tag("title", title),
        _tag("h1", title),
        _tag("p", f"{clustering.headline}{origin}. vmlmm {summary['version']}, seed {summary['seed']}."),
        *(f'<p class="warning">{escape(f"Warning: {text}.")}</p>' for text in summary["warnings"]),
        "<ul>",
        *(_tag("li", note) for note in summary["notes"]),
        "</ul>",
    ]
    for heading, caption, content in _sections(clustering):
        parts += [_tag("h2", heading), _tag("p", caption)]
        parts.append(content if isinstance(content, str) else _picture(content, clustering, heading))
    return "\n".join([*parts, "</html>\n"])


def _sections(clustering: Clustering) -> Iterable[tuple[str, str, str | Callable[..., object]]]:
    lines = "Thin lines are members, up to 60 a panel; the thick line is the mean, with its 95% band."
    if clustering.study.has_replicates:
        lines += " Replicates are averaged for this picture only."
    if clustering.n_patterns < clustering.n_clusters:
        yield (
            "Patterns",
            f"A pattern gathers clusters with similar curves. {lines}",
            partial(plot.curves, patterns=True),
        )
        lines = (
            "In order of pattern (P). The band is the uncertainty of the mean, not the spread of the members."
        )
    yield "Clusters", lines, plot.curves
    if len(clustering.labels):
        yield (
            "Members",
            "clusters.tsv lists every unit. A low mean probability marks a cluster that overlaps others.",
            _members(clustering),
        )
        yield (
            "Heat map",
            "A row is a unit, the surest first in each cluster. Grey cells were not observed.",
            plot.heatmap,
        )
    if clustering.n_clusters > 1:
        yield "Tree", "Patterns (P) are cuts of this tree; --patterns sets their number.", plot.tree
    if len(clustering.model.evidence_by_k_) > 1:
        yield "Evidence", "The search keeps the number of clusters with the highest evidence.", plot.evidence
    if clustering.recipe.covariates:
        yield "Gating", "The probability of each cluster from the covariates alone.", plot.gating
    if clustering.fitted and (weights := clustering.model.unit_weights_).min() < 0.5:
        worst = np.argsort(weights, kind="stable")[: min(10, int((weights < 0.5).sum()))]
        rows = [(f"{weights[i]:.2f}", clustering.labels[i], clustering.study.ids[i]) for i in worst]
        caption = (
            "The units that lie farthest from their cluster's curve. A typical unit has a weight near 1."
        )
        yield "Outliers", caption, _table(("Weight", "Cluster", "Unit"), rows)


def _members(clustering: Clustering) -> str:
    rows = []
    for number, pattern in enumerate(clustering.cluster_patterns):
        units = np.flatnonzero(clustering.labels == number)
        sureness = clustering.responsibilities[units, number]
        surest = clustering.study.ids[units[np.argsort(-sureness, kind="stable")[:6]]]
        mean = f"{sureness.mean():.2f}" if len(units) else ""
        rows.append((number, pattern, f"{len(units):,}", mean, ", ".join(surest)))
    return _table(("Cluster", "Pattern", "Units", "Mean probability", "Surest members"), rows)


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = ["".join(_tag("th", name) for name in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return "<table>\n" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "\n</table>"


def _picture(draw: Callable[..., object], clustering: Clustering, description: str) -> str:
    from matplotlib.figure import Figure
    from matplotlib.style import context

    image = io.BytesIO()
    # A figure outside pyplot needs no display, and the default style keeps a user's usetex off the ids.
    with context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure()
        draw(clustering, figure=figure)
        figure.savefig(
            image, format="png", dpi=min(_DPI, 30_000 / figure.get_figheight()), metadata={"Software": None}
        )
    source = base64.b64encode(image.getvalue()).decode()
    width = round(figure.get_figwidth() * _SHOWN_DPI)
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{source}">'
