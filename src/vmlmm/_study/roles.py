"""Which columns of a sample sheet or a long table hold the time, the condition and the replicate."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vmlmm._study.times import UNITS, as_text, read_times
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import listing

_TIME_WORDS = (
    {"time", "times", "timepoint", "timepoints", "tp"},
    {word for word in UNITS if len(word) > 1} | {"zt", "ct"},
    {"age", "stage", "visit"},
)
_TIME_NAMES = {"t", "h", "d", "date"}
_REPLICATE_WORDS = {"replicate", "replicates", "rep", "reps", "repl", "biorep", "repeat"}
_CONDITION_WORDS = {
    *("condition", "conditions", "cond", "treatment", "treat", "trt", "strain", "genotype", "group"),
    *(
        "experiment",
        "tissue",
        "cellline",
        "celltype",
        "diet",
        "drug",
        "dose",
        "medium",
        "stimulus",
        "infection",
    ),
}
# Bookkeeping, and the individuals that replicates come from.
_OTHER_WORDS = {
    *("batch", "lane", "run", "plate", "well", "flowcell", "file", "filename", "fastq", "bam", "path", "id"),
    *("sample", "library", "lib", "barcode", "index", "accession", "geo", "operator", "note", "notes"),
    *("comment", "comments", "rin", "size", "reads", "factor", "factors", "date", "order", "layout"),
    *("donor", "subject", "patient", "individual", "mouse", "animal", "plant", "culture", "flask"),
}
_UNIT_WORDS = ({"unit"}, {"gene", "subject", "patient"}, {"id"})
_VALUE_WORDS = ({"value"}, {"expression", "count", "counts"})


@dataclass(frozen=True)
class Roles:
    """Names of columns. None leaves the choice open; "" or () says that there is no such column."""

    time: str | None = None
    condition: tuple[str, ...] | None = None
    replicate: str | None = None
    unit: str | None = None
    value: str | None = None

    def named(self) -> list[str]:
        names = (self.unit, self.value, self.time, self.replicate, *(self.condition or ()))
        return [name for name in names if name]


def find_column(frame: pd.DataFrame, name: str, where: str) -> str:
    """The column called `name`, in any case of letters if only one fits."""
    if name in frame.columns:
        return name
    alike = [column for column in frame.columns if column.strip().lower() == name.strip().lower()]
    if len(alike) == 1:
        return alike[0]
    raise InputError(
        f"{where} has no column {name!r}: its columns are {listing(frame.columns, 15) or 'none'}"
    )


def check_roles(frame: pd.DataFrame, roles: Roles, where: str) -> Roles:
    """The roles, spelled as in the frame."""

    def find(name: str | None) -> str | None:
        return find_column(frame, name, where) if name else name

    condition = roles.condition and tuple(find_column(frame, name, where) for name in roles.condition)
    roles = Roles(find(roles.time), condition, find(roles.replicate), find(roles.unit), find(roles.value))
    named = roles.named()
    for name in named:
        if named.count(name) > 1:
            raise InputError(f"column {name!r} of {where} is given two roles")
    return roles


def _words(name: str) -> set[str]:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return {*words, "".join(words)}


def _by_words(columns: Iterable[str], tiers: Iterable[set[str]]) -> str:
    """The best-named column: a whole name beats a word in a name, and an early tier a later one."""
    for tier in tiers:
        fitting = [name for name in columns if _words(name) & tier]
        if fitting:
            return min(fitting, key=lambda name: len(_words(name)))
    return ""


def _time_column(frame: pd.DataFrame, columns: Sequence[str]) -> str:
    varying = [name for name in columns if frame[name].nunique() > 1]
    return _by_words(varying, _TIME_WORDS) or next((n for n in varying if n.lower() in _TIME_NAMES), "")


def _replicate_column(text: pd.DataFrame, columns: Sequence[str]) -> str:
    marked = (n for n in columns if text[n].str.fullmatch(r"(?i)(r|rep|replicate)[-_ ]?[0-9]+").all())
    return _by_words(columns, [_REPLICATE_WORDS]) or next(marked, "")


def _n_groups(text: pd.DataFrame, columns: Sequence[str]) -> int:
    return len(text[list(columns)].drop_duplicates()) if columns else 1


def _descriptive(text: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """The columns that may describe the experiment."""
    return [
        name
        for name in columns
        if text[name].nunique() > 1
        and not _words(name) & _REPLICATE_WORDS
        and (_words(name) & _CONDITION_WORDS or not _words(name) & _OTHER_WORDS)
    ]


def _holds_times(frame: pd.DataFrame, name: str, *, with_unit: bool = False) -> bool:
    try:
        times = read_times(frame, name)
    except InputError:
        return False
    return not np.isnan(times.numbers).any() and (bool(times.clock.unit) or not with_unit)


def sheet_time(sheet: pd.DataFrame, roles: Roles, *, by_name_only: bool) -> str:
    """The column that places the samples on a scale, or ""."""
    if roles.time is not None:
        return roles.time
    free = [name for name in sheet.columns if name not in roles.named()]
    name = _time_column(sheet, free)
    if by_name_only:
        # Among the facts that a repository keeps about samples, an age is more often a donor's own.
        sampled = not name or sheet[name].duplicated(keep=False).all() or not _words(name) & _TIME_WORDS[-1]
        return name if sampled else ""
    if name:
        return name
    text = sheet.apply(as_text)
    columns = [name for name in _descriptive(text, free) if name != _replicate_column(text, free)]
    scales = [name for name in columns if _holds_times(sheet, name, with_unit=True)] or [
        name
        for name in columns
        if _holds_times(sheet, name) and (len(columns) == 1 or text[name].duplicated().any())
    ]
    return scales[0] if len(scales) == 1 else ""


def sheet_groups(sheet: pd.DataFrame, roles: Roles) -> tuple[str, tuple[str, ...]]:
    """For a sheet without times: the column whose groups stand in for them, and the conditions."""
    text = sheet.apply(as_text)
    free = [name for name in sheet.columns if name not in roles.named()]
    columns = [
        name
        for name in _descriptive(text, free)
        if text[name].duplicated().any() and name != _replicate_column(text, free)
    ]
    columns.sort(key=lambda name: -text[name].nunique())
    kept: list[str] = []
    for name in columns:
        if _n_groups(text, [*kept, name]) > _n_groups(text, kept):
            kept.append(name)
    return (kept[0], tuple(kept[1:])) if kept else ("", ())


def complete_sheet_roles(sheet: pd.DataFrame, roles: Roles, *, by_name_only: bool) -> Roles:
    """Choose the replicate and the conditions, once the time is known."""
    assert roles.time
    text = sheet.apply(as_text)
    free = [name for name in sheet.columns if name not in roles.named()]
    replicate = _replicate_column(text, free) if roles.replicate is None else roles.replicate
    if roles.condition is not None:
        return Roles(roles.time, roles.condition, replicate)
    conditions: list[str] = []
    columns = [name for name in _descriptive(text, free) if name != replicate]
    for name in sorted(columns, key=lambda name: not _words(name) & _CONDITION_WORDS):
        spans = text.groupby(name)[roles.time].nunique()
        if spans.max() < 2 or _n_groups(text, [*conditions, name]) == _n_groups(text, conditions):
            continue
        if _words(name) & _CONDITION_WORDS:
            conditions.append(name)
        elif not by_name_only and spans.min() > 1:
            # Two samples with the same time, condition and replicate must differ in something else.
            clash = bool(replicate) and _n_groups(text, [roles.time, replicate, *conditions]) < len(text)
            if clash or not (conditions or _holds_times(sheet, name)):
                conditions.append(name)
    return Roles(roles.time, tuple(conditions), replicate)


def complete_long_roles(frame: pd.DataFrame, roles: Roles) -> Roles:
    """Choose the open roles of a long table. A condition is chosen only if it varies within units."""
    free = [name for name in frame.columns if name not in roles.named()]
    time = roles.time or _time_column(frame, free)
    free = [name for name in free if name != time]
    value = roles.value or _by_words(free, _VALUE_WORDS)
    unit = roles.unit or _by_words([name for name in free if name != value], _UNIT_WORDS)
    for role, name in (("unit", unit), ("time", time), ("value", value)):
        if not name:
            raise InputError(
                f"name the {role} column of the long table (--{role}): {listing(frame.columns, 15)}"
            )
    free = [name for name in free if name not in (unit, value)]
    condition = roles.condition
    if condition is None:
        named = [name for name in free if _words(name) & _CONDITION_WORDS]
        # A dose that changes from visit to visit is no condition: conditions share their times.
        condition = tuple(
            n for n in named if (frame.groupby([unit, time], observed=True)[n].nunique() > 1).any()
        )
    replicate = _by_words(free, [_REPLICATE_WORDS]) if roles.replicate is None else roles.replicate
    return Roles(time, condition, replicate, unit, value)
