"""From a wide table with its sample sheet, or a long table, to a Study."""

import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vmlmm._data.data import MAX_WIDTH
from vmlmm._study.basis import TRANSPOSED
from vmlmm._study.notes import Notes
from vmlmm._study.roles import (
    Roles,
    check_roles,
    complete_long_roles,
    complete_sheet_roles,
    sheet_groups,
    sheet_time,
)
from vmlmm._study.sample_names import sheet_from_names
from vmlmm._study.study import Study, Time, natural_rank, numeric_times, run_starts
from vmlmm._study.times import Clock, as_text, read_times
from vmlmm._table import match_samples, numeric_column, read_records, read_table
from vmlmm._utils.arrays import Bools, Ints
from vmlmm._utils.checks import LARGEST
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import counted, listing

Source = str | os.PathLike[str] | pd.DataFrame
_COLUMNS = ["condition", "time", "replicate"]
_NAMED_TIME = "(time in the name)"
_FROM_NAMES = Roles("time", ("condition",), "replicate")


@dataclass(frozen=True)
class TableSchema:
    """How the training table was read. `samples` holds a wide table's (name, condition, time, replicate)."""

    roles: Roles
    clock: Clock
    axis: str
    has_conditions: bool
    samples: tuple[tuple[str, str, Time, str], ...]

    @property
    def is_long(self) -> bool:
        return bool(self.roles.value)


class Loaded(NamedTuple):
    """A study as read. `order` lists the samples as the user did; `annotations` describe the units."""

    study: Study
    layout: TableSchema
    ids: "pd.Index[Any]"
    order: Ints
    annotations: pd.DataFrame


def load(
    table: Source,
    sheet: Source | None,
    roles: Roles,
    notes: Notes,
    *,
    long: bool,
    saved: TableSchema | None = None,
) -> Loaded:
    """Read a table, as the training table was read if its layout is `saved`."""
    if long and sheet is not None:
        raise InputError("a long table holds its own times and conditions: give no sample sheet with it")
    loaded = _load_long(table, roles, notes, saved) if long else _load_wide(table, sheet, roles, notes, saved)
    study = loaded.study
    if np.abs(study.y).max(initial=0) > LARGEST:
        cell = int(np.argmax(np.abs(study.y)))
        raise InputError(f"{study.place(cell)} has the value {study.y[cell]:g}, which is too large")
    used = np.bincount(study.columns, minlength=len(study.samples)) > 0
    if used.all():
        return loaded
    empty = study.samples.index[~used]
    notes.warn(f"set aside {counted(len(empty), 'sample')} with no values: {listing(empty)}")
    order = (np.cumsum(used) - 1)[loaded.order[used[loaded.order]]]
    return loaded._replace(study=study.without_empty_samples(), order=order)


def records(source: Source, notes: Notes) -> pd.DataFrame:
    """A header and rows, as text."""
    with notes.listening():
        frame = read_records(source)
    notes.remarks += frame.attrs.get("notes", ())
    return frame


def _text_array(values: Any) -> NDArray[np.object_]:
    return np.array([str(value) for value in values], dtype=object)


def _samples(condition: Any, time: Any, replicate: Any, index: "pd.Index[Any]") -> pd.DataFrame:
    """A frame whose times are floats if all are numbers, and objects if any is a label."""
    time = np.asarray(time, dtype=None if isinstance(time, np.ndarray) else object)
    if time.dtype == object and not any(isinstance(value, str) for value in time):
        time = time.astype(np.float64)
    return pd.DataFrame(
        {
            "condition": pd.Series(condition, index=index, dtype=object),
            "time": pd.Series(time, index=index, dtype=time.dtype),
            "replicate": pd.Series(replicate, index=index, dtype=object),
        }
    )


def _respelled(labels: "pd.Series[str]", name: str, notes: Notes) -> "pd.Series[str]":
    """Take a rare "WT" among many "wt" for a slip. Common spellings may be meant, as "Aa" and "aa" are."""
    counts = labels.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    usual: dict[str, str] = {}
    slips = {}
    for label, count in zip(counts.index, counts, strict=True):
        main = usual.setdefault(" ".join(normalize("NFKC", label).casefold().split()).rstrip("."), label)
        if main == label:
            continue
        if 4 * count <= counts[main] or normalize("NFC", main) == normalize("NFC", label):
            slips[label] = main
            notes.warn(f"column {name!r}: {label!r} is taken to be {main!r}")
        else:
            notes.warn(f"column {name!r}: {label!r} and {main!r} are taken to differ")
    return labels.map(lambda label: slips.get(label, label)) if slips else labels


def _joined(frame: pd.DataFrame, names: tuple[str, ...], notes: Notes) -> NDArray[np.object_]:
    """The text of these columns, side by side."""
    parts = [
        np.asarray(_respelled(as_text(frame[name]), name, notes), dtype=object) for name in names if name
    ]
    joined = parts[0] if parts else np.full(len(frame), "", dtype=object)
    for part in parts[1:]:
        joined = joined + "/" + part
    return joined


def _occurrence(starts: Bools) -> Ints:
    """Count from 0 within each run."""
    positions = np.arange(len(starts))
    return positions - np.maximum.accumulate(np.where(starts, positions, 0))


def _numbered(samples: pd.DataFrame) -> pd.DataFrame:
    """Sorted samples, numbered within each point where no replicate is named."""
    if any(samples["replicate"]):
        return samples
    number = _occurrence(run_starts(samples["condition"].to_numpy(), samples["time"].to_numpy())) + 1
    return samples.assign(replicate=pd.Series(number.astype(str), index=samples.index, dtype=object))


def _load_wide(
    source: Source, sheet_source: Source | None, roles: Roles, notes: Notes, saved: TableSchema | None
) -> Loaded:
    sheet = None if sheet_source is None else records(sheet_source, notes)
    id_column = roles.unit or (saved.roles.unit if saved and not saved.is_long else None)
    with notes.listening():
        table = read_table(source, samples=sheet, id_column=id_column)
        values, names = table.values, list(table.values.columns)
        described = table.samples if sheet is None else match_samples(names, sheet)
    notes.remarks += table.notes
    if sheet is None and saved is None:
        _check_shape(values, notes)
    roles = replace(roles, unit=None)
    if sheet is not None and roles.time in set(sheet.columns) - set(described.columns):
        described[roles.time] = names  # the samples are named for their times
    if sheet is None and roles.named() and described.columns.empty:
        raise InputError(
            f"there is no sample sheet to hold the column {roles.named()[0]!r}: give one, or add --long"
        )
    roles = check_roles(
        described, roles, "the table's account of its samples" if sheet is None else "the sample sheet"
    )
    if saved is None:
        samples, layout = _describe(described, roles, notes, own=sheet is None)
    else:
        samples, layout = _describe_again(described, roles, saved, notes, own=sheet is None), saved
    if len(samples) < len(names):
        values = values.loc[:, np.isin(names, samples.index)]
    if not layout.has_conditions:
        samples = samples.assign(condition=pd.Series("", index=samples.index, dtype=object))

    keys = [samples[name] for name in _COLUMNS] + [samples.index.to_series()]
    canonical = np.lexsort([natural_rank(key) for key in reversed(keys)])
    samples = _numbered(samples.iloc[canonical])
    study = Study.from_matrix(_text_array(values.index), samples, values.to_numpy(np.float64)[:, canonical])
    layout = replace(
        layout, roles=replace(layout.roles, unit=id_column), samples=tuple(samples.itertuples(name=None))
    )
    return Loaded(study, layout, values.index, np.argsort(canonical), table.annotations)


def _check_shape(values: pd.DataFrame, notes: Notes) -> None:
    n, m = values.shape
    if m < 20 and 3 * values.index.nunique() <= n:
        notes.warn("most ids are repeated: if the table has a row per observation, add --long")
    if m <= max(n, 100):
        return
    shape = f"the table has {counted(n, 'row')} and {m:,} sample columns"
    if m >= MAX_WIDTH:
        raise InputError(f"{shape}, and without a sample sheet the limit is {MAX_WIDTH - 1:,}: {TRANSPOSED}")
    if sheet_from_names(list(_text_array(values.columns))) is None:
        notes.warn(f"{shape}: {TRANSPOSED}")


def _describe(
    sheet: pd.DataFrame, roles: Roles, notes: Notes, *, own: bool
) -> tuple[pd.DataFrame, TableSchema]:
    """Describe the training samples. A table's `own` annotations count only under telling names."""
    names = list(sheet.index)
    time = sheet_time(sheet, roles, by_name_only=own)
    parsed = None if time else sheet_from_names(names)
    if not time and parsed is None and not own:
        time, conditions = sheet_groups(sheet, roles)
        roles = replace(roles, condition=conditions if roles.condition is None else roles.condition)
    if time:
        samples, clock, roles = _by_columns(sheet, replace(roles, time=time), None, notes, own=own)
    elif parsed is not None:
        samples, clock, roles = _by_names(parsed, sheet, roles, None, notes, own=own)
    else:
        grouped = bool(roles.condition)
        labels = [0.0] * len(names) if grouped else names
        samples = _samples(_joined(sheet, roles.condition or (), notes), labels, "", sheet.index)
        clock, roles = Clock(), Roles("", roles.condition or (), "")
        if not grouped:
            notes.add(
                "No times were found, so each sample is a point of its own; a sample sheet can give them."
            )
    axis = time or ("time" if parsed is not None else "sample")
    return samples, TableSchema(roles, clock, axis, samples["condition"].nunique() > 1, ())


def _describe_again(
    sheet: pd.DataFrame, roles: Roles, saved: TableSchema, notes: Notes, *, own: bool
) -> pd.DataFrame:
    """Describe new samples: by a sheet, else as saved under their names, else by what their names say."""
    names = list(sheet.index)
    roles = _inherit(roles, saved, sheet)
    known = {name: description for name, *description in saved.samples}
    new = [name for name in names if name not in known]
    use_sheet = roles.time or new or (saved.roles.time and not own)
    if use_sheet and (time := sheet_time(sheet, roles, by_name_only=own)):
        return _by_columns(sheet, replace(roles, time=time), saved.clock, notes, own=own)[0]
    parsed = sheet_from_names(names, min_times=1) if new else None
    complete = bool(known) and set(known) <= set(names)
    if parsed is not None and not (complete and saved.roles.time):
        return _by_names(parsed, sheet, roles, saved.clock, notes, own=own)[0]
    if new and not complete:
        raise InputError(
            f"the model does not know the samples {listing(new)}: describe them in a sample sheet"
        )
    if new:
        notes.warn(f"set aside columns that the model does not know: {listing(new)}")
    names = [name for name in names if name in known]
    condition, times, replicate = zip(*(known[name] for name in names), strict=True)
    return _samples(condition, times, replicate, pd.Index(names, dtype=object))


def _by_columns(
    sheet: pd.DataFrame, roles: Roles, clock: Clock | None, notes: Notes, *, own: bool
) -> tuple[pd.DataFrame, Clock, Roles]:
    roles = complete_sheet_roles(sheet, roles, by_name_only=own)
    samples, clock = _read_sheet(sheet, roles, clock, notes)
    unused = [name for name in sheet.columns if name not in roles.named()]
    spelled = _spell(roles, timed=not np.isnan(numeric_times(samples["time"])).all())
    notes.add(f"Sample columns: {spelled}" + (f"; not used: {listing(unused)}." if unused else "."))
    return samples, clock, roles


def _by_names(
    parsed: pd.DataFrame, sheet: pd.DataFrame, roles: Roles, clock: Clock | None, notes: Notes, *, own: bool
) -> tuple[pd.DataFrame, Clock, Roles]:
    """Take the times from the sample names, and the conditions too unless the sheet has some."""
    samples, clock = _read_sheet(parsed, _FROM_NAMES, clock, notes)
    timed = sheet.assign(**{_NAMED_TIME: parsed["time"]})
    conditions = (
        complete_sheet_roles(timed, replace(roles, time=_NAMED_TIME), by_name_only=own).condition or ()
    )
    if conditions or roles.condition is not None:
        samples["condition"] = pd.Series(_joined(sheet, conditions, notes), index=samples.index, dtype=object)
    notes.add(f"Times were read from the sample names ({_example(samples)}); a sample sheet overrides this.")
    return samples, clock, Roles("", conditions, "")


def _inherit(roles: Roles, saved: TableSchema, frame: pd.DataFrame) -> Roles:
    """Fill the open roles with the training columns, where the frame has them."""

    def pick(given: str | None, old: str | None) -> str | None:
        return old if given is None and old in frame.columns else given

    old, condition = saved.roles, roles.condition
    if condition is None and not saved.has_conditions:
        condition = ()
    elif condition is None and old.condition and set(old.condition) <= set(frame.columns):
        condition = old.condition
    return Roles(
        time=pick(roles.time, old.time),
        condition=condition,
        replicate=pick(roles.replicate, old.replicate),
        unit=pick(roles.unit, old.unit),
        value=pick(roles.value, old.value),
    )


def _spell(roles: Roles, *, timed: bool = True) -> str:
    parts = {
        "time" if timed else "points": roles.time and [roles.time],
        "condition": roles.condition,
        "replicate": roles.replicate and [roles.replicate],
    }
    return ", ".join(
        f"{role} from {' and '.join(map(repr, names))}" for role, names in parts.items() if names
    )


def _example(samples: pd.DataFrame) -> str:
    name, condition, time, replicate = next(samples.iloc[-1:].itertuples(name=None))
    parts = [f"condition {condition!r}"] if samples["condition"].nunique() > 1 else []
    parts += [f"time {time:g}"] + ([f"replicate {replicate!r}"] if replicate else [])
    return f"{name!r} is {', '.join(parts)}"


def _read_sheet(
    sheet: pd.DataFrame, roles: Roles, clock: Clock | None, notes: Notes
) -> tuple[pd.DataFrame, Clock]:
    assert roles.time
    numbers, words, clock = read_times(sheet, roles.time, clock)
    words = _respelled(words, roles.time, notes)
    timed, worded = ~np.isnan(numbers), (words != "").to_numpy()
    conditions = _joined(sheet, roles.condition or (), notes)
    names = sheet.index.to_numpy()
    for name in roles.condition or ():
        blank = (as_text(sheet[name]) == "").to_numpy()
        if blank.any() and not blank.all():
            notes.warn(
                f"column {name!r} is empty for {listing(names[blank])}, taken as a condition of its own"
            )
    if timed.any() and worded.any():
        stray = f"column {roles.time!r} has {words[worded].iloc[0]!r} for sample {names[worded][0]!r}"
        if not clock.unit and timed.sum() > worded.sum():
            raise InputError(f"{stray}, where the other times are numbers")
        notes.warn(f"{stray}, which is no time: it is taken as a point of its own")
    blank = ~timed & ~worded
    # Only a whole condition may go without times, as a control outside the time course does.
    forgotten = blank & np.isin(conditions, conditions[~blank])
    if forgotten.any() or blank.all():
        raise InputError(
            f"column {roles.time!r} gives no time for sample {listing(names[forgotten | blank.all()])}"
        )
    if blank.any():
        notes.add(f"Samples without a time are each a point of their own: {listing(names[blank])}.")
    times = np.where(timed, numbers.astype(object), np.where(worded, words.to_numpy(), names))
    return _samples(conditions, times, _joined(sheet, (roles.replicate or "",), notes), sheet.index), clock


def _load_long(source: Source, roles: Roles, notes: Notes, saved: TableSchema | None) -> Loaded:
    frame = records(source, notes)
    roles = check_roles(frame, roles, "the table")
    roles = complete_long_roles(frame, _inherit(roles, saved, frame) if saved else roles)
    assert roles.unit
    assert roles.time
    assert roles.value
    if saved is None:
        notes.add(f"Columns: unit from {roles.unit!r}, value from {roles.value!r}, {_spell(roles)}.")
    codes, distinct = pd.factorize(frame[roles.unit])
    ids = _text_array(distinct)
    if "" in ids:
        raise InputError(f"column {roles.unit!r} names no unit in row {frame.index[ids[codes] == ''][0]}")
    y = numeric_column(frame, roles.value)
    times, clock = _long_times(frame, roles.time, ids[codes], ~np.isnan(y), saved, notes)
    cells = _samples(
        _joined(frame, roles.condition or (), notes),
        times,
        _joined(frame, (roles.replicate or "",), notes),
        pd.RangeIndex(len(frame)),
    )
    seen = ~np.isnan(y) & (cells["time"] != "").to_numpy() & cells["time"].notna().to_numpy()
    if not seen.any():
        raise InputError(f"the table is empty: no row has both a {roles.time!r} and a {roles.value!r}")
    cells, y = cells[seen], y[seen]

    # Units are fitted in the order of their ids, so that sorting the file changes nothing.
    rows = np.argsort(ids, kind="stable")
    units = np.argsort(rows)[codes[seen]]
    keys = [natural_rank(cells[name]) for name in _COLUMNS]
    by_unit = np.lexsort([y, *reversed(keys), units])
    keys = [key[by_unit] for key in keys]
    units = units[by_unit]
    # A unit's second value at one time and replicate belongs to a sample of its own.
    keys.append(_occurrence(run_starts(units, *keys)))
    by_sample = np.lexsort(keys[::-1])
    starts = run_starts(*(key[by_sample] for key in keys))
    columns = np.empty(len(y), dtype=np.int64)
    columns[by_sample] = np.cumsum(starts) - 1
    firsts = by_unit[by_sample[starts]]
    samples = _numbered(cells.iloc[firsts].reset_index(drop=True))
    indptr = np.searchsorted(units, np.arange(len(ids) + 1))
    study = Study(ids[rows], rows, samples, y[by_unit], indptr, columns)
    layout = saved or TableSchema(roles, clock, roles.time, samples["condition"].nunique() > 1, ())
    if not layout.has_conditions:
        samples["condition"] = pd.Series("", index=samples.index, dtype=object)
    annotations = frame.drop(columns=[roles.unit, roles.value]).set_axis(
        pd.Index(ids[codes], dtype=object), axis=0
    )
    return Loaded(study, layout, pd.Index(distinct, name=roles.unit), np.argsort(firsts), annotations)


def _long_times(
    frame: pd.DataFrame,
    name: str,
    units: NDArray[np.object_],
    has_value: Bools,
    saved: TableSchema | None,
    notes: Notes,
) -> tuple[NDArray[Any], Clock]:
    """Each row's time: numbers with NaN for none, or labels with "" for none."""
    numbers, words, clock = read_times(frame, name, saved.clock if saved else None)
    words = _respelled(words, name, notes)
    timed, worded = ~np.isnan(numbers), (words != "").to_numpy()
    if worded.any() and timed.sum() > worded.sum() and not clock.unit:
        row = int(np.argmax(worded))
        raise InputError(
            f"row {frame.index[row]} ({units[row]!r}), column {name!r}: {words.iloc[row]!r} is not a time"
        )
    if timed.any() and worded.any():
        notes.warn(
            f"column {name!r} has {listing(words[worded].unique())} among its times: each is its own point"
        )
    lost = has_value & ~timed & ~worded
    if lost.any():
        notes.warn(
            f"set aside {counted(int(lost.sum()), 'value')} with no time: {listing(pd.unique(units[lost]))}"
        )
    return (np.where(timed, numbers.astype(object), words.to_numpy()) if worded.any() else numbers), clock


def curve_points(loaded: Loaded, *, smooth: bool) -> tuple[tuple[str, Time], ...]:
    """Where curves are reported: the study's points in the user's order, or an even grid if they are many."""
    points = loaded.study.samples.iloc[loaded.order].drop_duplicates(["condition", "time"])
    grid: list[tuple[str, Time]] = []
    for condition, members in points.groupby("condition", sort=False):
        times = numeric_times(members["time"])
        numbers = np.sort(times[~np.isnan(times)])
        if len(numbers) > (100 if smooth else MAX_WIDTH):
            numbers = np.linspace(numbers[0], numbers[-1], 101)
        grid += [(str(condition), time) for time in [*members["time"][np.isnan(times)], *numbers.tolist()]]
    return tuple(grid)


def points_frame(points: tuple[tuple[str, Time], ...]) -> pd.DataFrame:
    """The points as samples that name no replicate."""
    conditions, times = zip(*points, strict=True)
    return _samples(conditions, times, "", pd.RangeIndex(len(points))).drop(columns="replicate")
