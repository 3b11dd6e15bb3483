"""From a table with a row per unit and a column per sample to a Study."""

from dataclasses import replace

import numpy as np
import pandas as pd

from vmlmm._data.data import MAX_WIDTH
from vmlmm._study.basis import TRANSPOSED
from vmlmm._study.notes import Notes
from vmlmm._study.roles import (
    Roles,
    check_roles,
)
from vmlmm._study.sample_names import sheet_from_names
from vmlmm._study.samples import SAMPLE_COLUMNS, numbered, text_array
from vmlmm._study.schema import Loaded, TableSchema
from vmlmm._study.sheet import describe, describe_again
from vmlmm._study.sources import Source, records
from vmlmm._study.study import Study, natural_rank
from vmlmm._table import match_samples, read_table
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import counted


def load_wide(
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
        samples, layout = describe(described, roles, notes, own=sheet is None)
    else:
        samples, layout = describe_again(described, roles, saved, notes, own=sheet is None), saved
    if len(samples) < len(names):
        values = values.loc[:, np.isin(names, samples.index)]
    if not layout.has_conditions:
        samples = samples.assign(condition=pd.Series("", index=samples.index, dtype=object))

    keys = [samples[name] for name in SAMPLE_COLUMNS] + [samples.index.to_series()]
    canonical = np.lexsort([natural_rank(key) for key in reversed(keys)])
    samples = numbered(samples.iloc[canonical])
    study = Study.from_matrix(text_array(values.index), samples, values.to_numpy(np.float64)[:, canonical])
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
    if sheet_from_names(list(text_array(values.columns))) is None:
        notes.warn(f"{shape}: {TRANSPOSED}")
