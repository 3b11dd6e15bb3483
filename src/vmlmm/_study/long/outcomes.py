"""Several outcomes in a long table: side by side in columns of their own, or stacked in one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from vmlmm._study.design.cohort import MOST_OUTCOMES
from vmlmm._study.notes import Notes
from vmlmm._study.samples.role_words import BATCH_WORDS, words_of
from vmlmm._study.samples.roles import Roles
from vmlmm._table import is_blank, is_numeric_column, numeric_column
from vmlmm._utils.arrays import Floats
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import listing

OUTCOME = "(outcome)"
_ANSWERS, _MOST_SPELLINGS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}, 20
_WORDS = frozenset(
    [
        "outcome",
        "marker",
        "biomarker",
        "variable",
        "measure",
        "measurement",
        "test",
        "analyte",
        "trait",
        "endpoint",
        "parameter",
        "param",
        "paramcd",
        "item",
        "scale",
        "domain",
        "assay",
        "instrument",
        "metric",
        "name",
        "response",
    ]
)


def outcome_values(frame: pd.DataFrame, name: str) -> Floats:
    """The column as numbers. One of yes and no, or of true and false, has 1 and 0."""
    if frame[name].iloc[: 10 * _MOST_SPELLINGS].nunique() <= _MOST_SPELLINGS:
        codes, cells = pd.factorize(frame[name])
        words = [str(cell).strip().lower() for cell in cells] if len(cells) <= _MOST_SPELLINGS else []
        if any(word in _ANSWERS for word in words) and all(
            word in _ANSWERS or is_blank(word) for word in words
        ):
            return np.array([*(_ANSWERS.get(word, np.nan) for word in words), np.nan])[codes]
    return numeric_column(frame, name)


def stack(frame: pd.DataFrame, values: Sequence[str]) -> tuple[pd.DataFrame, Floats]:
    """The table once for each column of values, whose name is in the column OUTCOME; and those values."""
    if len(set(values)) < len(values):
        raise InputError(f"value names a column twice: {listing(values)}")
    numbers = [outcome_values(frame, name) for name in values]
    if empty := [name for name, column in zip(values, numbers, strict=True) if np.isnan(column).all()]:
        raise InputError(f"column {listing(empty)} has no values")
    stacked = pd.concat([frame.drop(columns=list(values[1:])).assign(**{OUTCOME: name}) for name in values])
    stacked.attrs = frame.attrs
    return stacked, np.concatenate(numbers)


def with_stacked_outcomes(
    frame: pd.DataFrame, roles: Roles, y: Floats, notes: Notes, *, chosen: bool
) -> Roles:
    """Take a column that tells apart a unit's values at one time for a condition, unless `chosen`."""
    keys = [name for name in (roles.unit, roles.time, *(roles.condition or ())) if name]
    repeated = frame.duplicated(keys, keep=False).to_numpy()
    if repeated.mean() < 0.1:
        return roles
    rows = frame[repeated]
    for name in (name for name in frame.columns if name not in keys and name != roles.value):
        # A sample's name also tells values apart, but belongs to one time.
        if (
            not 1 < rows[name].nunique() <= MOST_OUTCOMES
            or rows.groupby(name)[keys[1]].nunique().median() < 2
        ):
            continue
        if not _tells_apart(rows, keys, name, roles.replicate):
            continue
        differ, named = _differ(y[repeated], rows[name]), bool(words_of(name) & _WORDS)
        found = (
            f"column {name!r} tells apart values of one unit at one time ({listing(rows[name].unique(), 3)})"
        )
        if chosen or name == roles.replicate:
            if differ:
                notes.warn(
                    f"{found} that differ too much for replicates: if they are outcomes, give it as condition"
                )
        elif differ or named or not (is_numeric_column(frame, name) or words_of(name) & BATCH_WORDS):
            if not (differ or named):
                notes.warn(
                    f"{found}, which are taken as several outcomes: settle it with condition or replicate"
                )
            return replace(roles, condition=(*(roles.condition or ()), name))
    return roles


def _tells_apart(rows: pd.DataFrame, keys: list[str], name: str, replicate: str | None) -> bool:
    """Whether most rows that share the keys differ in this column: alone, or where the replicate needs it."""

    def tied(*more: str) -> float:
        return float(rows.duplicated([*keys, *more], keep=False).mean())

    return tied(name) <= 0.5 or bool(replicate and tied(name, replicate) < 0.5 < tied(replicate))


def _differ(y: Floats, labels: "pd.Series[str]") -> bool:
    """Whether the groups' means or spreads lie further apart than those of replicates would."""
    groups = pd.Series(y).groupby(labels.to_numpy())
    spread = groups.std()
    return bool(
        groups.count().min() >= 10
        and (spread.max() > 2 * spread.min() or np.ptp(groups.mean()) > spread.max())
    )
