"""What a wide table's samples are: from a sample sheet, from their names, or as a model saved them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from vmlmm._study.notes import Notes
from vmlmm._study.roles import (
    Roles,
    complete_sheet_roles,
    sheet_groups,
    sheet_time,
)
from vmlmm._study.sample_names import sheet_from_names
from vmlmm._study.samples import joined_text, respelled, samples_frame
from vmlmm._study.schema import TableSchema, inherit_roles, spell_roles
from vmlmm._study.study import numeric_times
from vmlmm._study.times import Clock, as_text, read_times
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import listing

_NAMED_TIME = "(time in the name)"
_FROM_NAMES = Roles("time", ("condition",), "replicate")


def describe(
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
        samples = samples_frame(joined_text(sheet, roles.condition or (), notes), labels, "", sheet.index)
        clock, roles = Clock(), Roles("", roles.condition or (), "")
        if not grouped:
            notes.add(
                "No times were found, so each sample is a point of its own; a sample sheet can give them."
            )
    axis = time or ("time" if parsed is not None else "sample")
    return samples, TableSchema(roles, clock, axis, samples["condition"].nunique() > 1, ())


def describe_again(
    sheet: pd.DataFrame, roles: Roles, saved: TableSchema, notes: Notes, *, own: bool
) -> pd.DataFrame:
    """Describe new samples: by a sheet, else as saved under their names, else by what their names say."""
    names = list(sheet.index)
    roles = inherit_roles(roles, saved, sheet)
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
    return samples_frame(condition, times, replicate, pd.Index(names, dtype=object))


def _by_columns(
    sheet: pd.DataFrame, roles: Roles, clock: Clock | None, notes: Notes, *, own: bool
) -> tuple[pd.DataFrame, Clock, Roles]:
    roles = complete_sheet_roles(sheet, roles, by_name_only=own)
    samples, clock = _read_sheet(sheet, roles, clock, notes)
    unused = [name for name in sheet.columns if name not in roles.named()]
    spelled = spell_roles(roles, timed=not np.isnan(numeric_times(samples["time"])).all())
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
        samples["condition"] = pd.Series(
            joined_text(sheet, conditions, notes), index=samples.index, dtype=object
        )
    notes.add(f"Times were read from the sample names ({_example(samples)}); a sample sheet overrides this.")
    return samples, clock, Roles("", conditions, "")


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
    words = respelled(words, roles.time, notes)
    timed, worded = ~np.isnan(numbers), (words != "").to_numpy()
    conditions = joined_text(sheet, roles.condition or (), notes)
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
    return samples_frame(
        conditions, times, joined_text(sheet, (roles.replicate or "",), notes), sheet.index
    ), clock
