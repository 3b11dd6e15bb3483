"""Rows that are no units: descriptions of the samples above the data, and summaries below."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vmlmm._table.grid import Grid
from vmlmm._table.numbers import is_number, text_of
from vmlmm._table.vocabulary import has_digit, key
from vmlmm._utils.wording import listing

_TIME = {"time", "times", "timepoint", "timepoints", "time_point", "time_points"}
_NUMERIC_FACTS = {"eweight", "eorder", "weight", "weights", "replicate", "batch", "day", "hours", "minutes"}
_WORDED_FACTS = {"aid", "unit", "units", "condition", "group", "treatment", "genotype", "strain", "class"}
_CASES = (str.lower, str.upper, str.capitalize, str.title)
_STATISTICS = [case(label) for label in ("sum", "average", "mean", "median") for case in _CASES]
_SUM = re.compile(r"$|tot|su[mn]|som|ges|all|overall|σ|∑|итог|合|总|합")
_HTSEQ = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
SUMMARY_LABELS = frozenset(
    _STATISTICS
    + [case(label) for label in ("total", "totals", "grand total") for case in _CASES]
    + [prefix + label for label in _HTSEQ for prefix in ("", "__")]
    + ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"]  # STAR
)


def take_sample_rows(grid: Grid) -> dict[str, list[str]]:
    """Remove the rows under the header that describe samples; return their cells by label."""
    taken: dict[str, list[str]] = {}
    labels = []
    left = next((j for j, name in enumerate(grid.names) if name), 0)
    for cells in grid.body.iloc[:20].to_numpy(dtype=object).tolist():
        label = next((text_of(cell) for cell in cells[: left + 1] if cell != ""), "")
        name = key(label)
        if name in _TIME or (name.startswith("time_") and not has_digit(name) and len(name) < 13):
            name = "time"
        elif name not in _NUMERIC_FACTS:
            if (label and name not in _WORDED_FACTS) or any(map(is_number, cells[left + 1 :])):
                break
            # Where no row has an id, the lack of one marks nothing.
            if not label and (grid.body.iloc[1:50, : left + 1] == "").to_numpy().all():
                break
        taken[name or "units"] = [text_of(cell) for cell in cells]
        labels.append(label or "units")
    if labels:
        grid.body = grid.body.iloc[len(labels) :]
        grid.notes.append(f"Set aside rows that describe the samples: {listing(labels)}.")
    return taken


def is_summary(ids: NDArray[np.object_]) -> NDArray[np.bool_]:
    """Mark totals, and the counters that HTSeq and STAR list among the genes."""
    labels = pd.Series(ids, dtype=object)
    summary = np.array(labels.isin(SUMMARY_LABELS))
    if summary.any():  # above other units, "SUM" is more likely a gene
        last_unit = np.flatnonzero(~summary).max(initial=0)
        summary[:last_unit] &= ~labels.iloc[:last_unit].isin(_STATISTICS).to_numpy()
    return summary


def ends_with_sums(last_id: str, values: NDArray[np.float64]) -> bool:
    """Tell a last row that totals the others, unlabelled or labelled in another language."""
    if not _SUM.match(last_id.casefold()) or values.shape[1] < 2 or len(values) < 4:
        return False
    last = values[-1]
    if not np.isfinite(last).all() or np.count_nonzero(np.nan_to_num(values[-200:-1]).any(axis=1)) < 3:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(last.any() and np.allclose(np.nansum(values[:-1], axis=0), last, rtol=1e-6, atol=1e-9))
