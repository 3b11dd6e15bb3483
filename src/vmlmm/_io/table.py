"""Wide tables: a row per unit, a column per sample."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from vmlmm._io.records import is_numeric_column, numeric_column, read_records


@dataclass(frozen=True)
class Table:
    """A table's numbers, what it says of its samples, the columns set aside, and notes for the user."""

    values: pd.DataFrame
    samples: pd.DataFrame
    annotations: pd.DataFrame
    notes: tuple[str, ...]


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame, *, samples: Iterable[str] | pd.DataFrame | None = None
) -> Table:
    """Read a wide table. `samples` is the names of the data columns, or a sheet that lists them."""
    frame = read_records(source)
    if isinstance(source, pd.DataFrame) and pd.api.types.is_numeric_dtype(frame.iloc[:, 0]):
        frame = source.rename(columns=str).rename(index=str)
    else:
        frame = frame.set_index(frame.columns[0])
    data = [name for name in frame.columns if is_numeric_column(frame, name)]
    values = pd.DataFrame({name: numeric_column(frame, name) for name in data}, index=frame.index)
    return Table(values, pd.DataFrame(index=values.columns), frame.drop(columns=data), ())
