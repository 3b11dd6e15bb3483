"""From a wide table with its sample sheet, or a long table, to a Study."""

import numpy as np

from vmlmm._study.long import load_long
from vmlmm._study.notes import Notes
from vmlmm._study.roles import (
    Roles,
)
from vmlmm._study.schema import Loaded, TableSchema
from vmlmm._study.sources import Source
from vmlmm._study.wide import load_wide
from vmlmm._utils.checks import LARGEST
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import counted, listing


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
    loaded = load_long(table, roles, notes, saved) if long else load_wide(table, sheet, roles, notes, saved)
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
