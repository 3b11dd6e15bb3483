"""From a table with a row per observation to a Study."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vmlmm._data.covariates import as_text
from vmlmm._study.long.outcomes import OUTCOME, outcome_values, stack, with_stacked_outcomes
from vmlmm._study.long.roles import complete_long_roles
from vmlmm._study.notes import Notes
from vmlmm._study.samples.frame import (
    SAMPLE_COLUMNS,
    joined_text,
    numbered,
    occurrence,
    samples_frame,
    text_array,
)
from vmlmm._study.samples.roles import (
    Roles,
    check_roles,
    find_column,
)
from vmlmm._study.samples.spelling import respelled, spelled_alike
from vmlmm._study.samples.times import Clock, read_times
from vmlmm._study.schema import Loaded, TableSchema, in_stated_order, inherit_roles, spell_roles
from vmlmm._study.sources import records, stated_order
from vmlmm._study.study import Study, natural_rank, run_starts
from vmlmm._table import TableSource
from vmlmm._utils.arrays import Bools
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import counted, listing


def load_long(
    source: TableSource,
    roles: Roles,
    notes: Notes,
    saved: TableSchema | None,
    encoding: str | None,
    outcomes: Sequence[str] = (),
    adjust: Sequence[str] = (),
) -> Loaded:
    frame = records(source, notes, encoding, measured=True)
    # A list as a command line gives it, unless one column has that very name.
    given = (roles.value or "").strip().lower()
    if "," in given and not outcomes and given not in {name.strip().lower() for name in frame.columns}:
        outcomes = [name.strip() for name in str(roles.value).split(",")]
        roles = replace(roles, value=outcomes[0])
    roles = check_roles(frame, roles, "the table")
    outcomes = [
        find_column(frame, name, "the table")
        for name in outcomes or (saved.outcomes if saved and not roles.value else ())
    ]
    reserved = [find_column(frame, name, "the table") for name in adjust] + outcomes[1:]
    roles = replace(roles, value=outcomes[0]) if outcomes else roles
    if saved:
        roles = inherit_roles(roles, replace(saved, roles=_without_outcome(saved.roles)), frame)
    if clash := set(reserved) & set(roles.named()):
        raise InputError(f"column {listing(sorted(clash))} is given two roles")
    open_condition = roles.condition is None
    roles = complete_long_roles(frame.drop(columns=reserved), roles, notes)
    assert roles.unit
    assert roles.time
    assert roles.value
    unit, time, value = roles.unit, roles.time, roles.value
    for name in (unit, *(roles.condition or ())):
        if frame[name].dtype != object:
            frame[name] = as_text(frame[name])
    if outcomes:
        frame, y = stack(frame, outcomes)
        roles = replace(roles, condition=(OUTCOME, *(roles.condition or ())))
    else:
        y = outcome_values(frame, value)
        if saved is None:
            roles = with_stacked_outcomes(
                frame.drop(columns=reserved), roles, y, notes, chosen=not open_condition
            )
    if saved is None:
        values = " and ".join(map(repr, outcomes or [value]))
        notes.add(
            f"Columns: unit from {unit!r}, value from {values}, {spell_roles(_without_outcome(roles))}."
        )
    codes, distinct = pd.factorize(frame[unit])
    ids = text_array(distinct)
    if "" in ids:
        raise InputError(f"column {unit!r} names no unit in row {frame.index[ids[codes] == ''][0]}")
    times, clock = _long_times(frame, time, ids[codes], ~np.isnan(y), saved, notes)
    for name in roles.condition or ():
        if 0 < (n_blank := int((frame[name] == "").sum())) < len(frame):
            notes.warn(
                f"column {name!r} is empty in {counted(n_blank, 'row')}, taken as a condition of its own"
            )
    cells = samples_frame(
        joined_text(frame, roles.condition or (), notes),
        times,
        joined_text(frame, (roles.replicate or "",), notes),
        pd.RangeIndex(len(frame)),
    )
    seen = ~np.isnan(y) & (cells["time"] != "").to_numpy() & cells["time"].notna().to_numpy()
    if not seen.any():
        raise InputError(f"the table is empty: no row has both a {time!r} and a {value!r}")
    cells, y = cells[seen], y[seen]

    # Units are fitted in the order of their ids, so that sorting the file changes nothing.
    rows = np.argsort(ids, kind="stable")
    units = np.argsort(rows)[codes[seen]]
    keys = [natural_rank(cells[name]) for name in SAMPLE_COLUMNS]
    by_unit = np.lexsort([y, *reversed(keys), units])
    keys = [key[by_unit] for key in keys]
    units = units[by_unit]
    # A unit's second value at one time and replicate belongs to a sample of its own.
    keys.append(occurrence(run_starts(units, *keys)))
    by_sample = np.lexsort(keys[::-1])
    starts = run_starts(*(key[by_sample] for key in keys))
    columns = np.empty(len(y), dtype=np.int64)
    columns[by_sample] = np.cumsum(starts) - 1
    firsts = by_unit[by_sample[starts]]
    samples = numbered(cells.iloc[firsts].reset_index(drop=True))
    indptr = np.searchsorted(units, np.arange(len(ids) + 1))
    study = Study(ids[rows], rows, samples, y[by_unit], indptr, columns, np.flatnonzero(seen)[by_unit])
    _warn_of_split_units(study, notes)
    layout = saved or TableSchema(
        roles, clock, time, samples["condition"].nunique() > 1, (), outcomes=tuple(outcomes)
    )
    if not layout.has_conditions:
        samples["condition"] = pd.Series("", index=samples.index, dtype=object)
    annotations = frame.drop(columns=[unit, value]).set_axis(pd.Index(ids[codes], dtype=object), axis=0)
    order = in_stated_order(np.argsort(firsts), samples, stated_order(source, time))
    return Loaded(study, layout, pd.Index(ids.tolist(), name=unit), order, annotations, encoding)


def _warn_of_split_units(study: Study, notes: Notes) -> None:
    """Ids that are spelled alike are one unit's, unless both have a value in some sample, as two genes do."""
    split = []
    for units in spelled_alike(study.ids.tolist()):
        columns = np.concatenate([study.columns[study.indptr[i] : study.indptr[i + 1]] for i in units])
        if len(set(columns.tolist())) == len(columns):
            split.append(study.ids[units])
    if split:
        more = f", as are {counted(len(split) - 1, 'more such group')}" * (len(split) > 1)
        notes.warn(f"the ids {listing(split[0])} are taken to be different units{more}: correct any slip")


def _without_outcome(roles: Roles) -> Roles:
    return replace(
        roles, condition=roles.condition and tuple(name for name in roles.condition if name != OUTCOME)
    )


def _long_times(
    frame: pd.DataFrame,
    name: str,
    units: NDArray[np.object_],
    has_value: Bools,
    saved: TableSchema | None,
    notes: Notes,
) -> tuple[NDArray[Any], Clock]:
    """Each row's time: numbers with NaN for none, or labels with "" for none."""
    numbers, words, clock = read_times(frame, name, saved.clock if saved else None, notes)
    words = respelled(words, name, notes)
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
