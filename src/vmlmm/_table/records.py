"""Files of a header and rows: sample sheets, covariates and long tables."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vmlmm._table.columns import ColumnProfile, is_row_count, unique_names
from vmlmm._table.formats.frames import to_cells
from vmlmm._table.formats.sources import TableSource, open_grid
from vmlmm._table.grid import Grid, Origin
from vmlmm._table.numbers import decimal_mark, is_number, parse_numbers, text_of, texts_of
from vmlmm._table.rows import SUMMARY_LABELS
from vmlmm._table.vocabulary import key
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import listing, quoted

_GLANCE = 1000  # rows
_MANY_DECIMALS = re.compile(r"-?[0-9]+\.[0-9]{7,}")


def read_records(source: TableSource, *, encoding: str | None = None, measured: bool = False) -> pd.DataFrame:
    """Read a header and rows, with every cell as the text that was typed and "" for an empty one.

    With `measured`, a long column that can only hold measurements may come as floats, with NaN for empty.

    The index holds line numbers, and `attrs` the file's name and the "notes" on what was skipped. A
    DataFrame's index becomes its first column, unless it only counts the rows.
    """
    with open_grid(source, encoding=encoding) as grid:
        check_header(grid)
        _skip_units(grid)
        numbers = [j for j in range(len(grid.names)) if measured and _holds_measurements(grid.body[j])]
        blocks = [grid.body.copy(deep=False), *grid.rest(numbers, ".")]
    body: pd.DataFrame = pd.concat(_with_floats(blocks, numbers))
    del blocks
    if len(body) > 1 and body.iloc[-1, 0] in SUMMARY_LABELS and body.iloc[-1, 0] != body.iloc[-2, 0]:
        grid.notes.append(f"Set aside the last row, {quoted(body.iloc[-1, 0])}.")
        body = body.iloc[:-1]
    if body.empty or not any(grid.names):
        raise grid.origin.error("the table is empty: it has no rows of data")
    repeated = [name for name, count in Counter(grid.names).items() if name and count > 1]
    # An index that was also kept as a column says the same thing twice.
    twins = grid.names[0] in repeated and body[0].equals(body[grid.names.index(grid.names[0], 1)])
    if repeated[twins:]:
        raise grid.origin.error(f"several columns are called {quoted(repeated[twins])}; rename all but one")
    counts_rows = not grid.names[0] and (
        pd.api.types.is_integer_dtype(source.index)
        if isinstance(source, pd.DataFrame)
        else is_row_count(grid, 0)
    )
    floats = [j for j in numbers if body[j].dtype == np.float64]
    named = range(twins or counts_rows, len(grid.names))
    cells = {j: body[j].to_numpy() if j in floats else texts_of(body[j]) for j in named}
    kept = [j for j in cells if grid.names[j] or j in floats or (cells[j] != "").any()]
    columns = (pd.Series(cells[j], body.index, dtype=cells[j].dtype) for j in kept)
    frame = pd.DataFrame(dict(zip(unique_names(grid.names, kept), columns, strict=True)), index=body.index)
    frame.attrs.update(origin=grid.origin, notes=tuple(grid.notes))
    if isinstance(source, pd.DataFrame) and isinstance(source.attrs.get("origin"), Origin):
        frame.attrs.update(source.attrs)
        if counts_rows and len(frame) == len(source):
            frame.index = source.index
    return frame


def _holds_measurements(column: "pd.Series[Any]") -> bool:
    """Labels, ids and codes are never hundreds of different numbers with seven decimals."""
    first = column.to_numpy()[:_GLANCE].tolist()
    return len({cell for cell in first if _MANY_DECIMALS.fullmatch(text_of(cell))}) > _GLANCE / 2


def _with_floats(blocks: list[pd.DataFrame], columns: list[int]) -> list[pd.DataFrame]:
    """A column with a cell that is no finite number stays as it is, so that the error can quote the cell."""
    for j in columns:
        with suppress(InputError):
            found = [
                parse_numbers(each[j].to_numpy(), decimal=".", fail=lambda *_: InputError())
                for each in blocks
            ]
            for each, values in zip(blocks, found, strict=True):
                each[j] = values
    return blocks


def check_header(grid: Grid) -> None:
    """Refuse a file whose first row seems to be data."""
    if grid.doubtful_header is not None:
        raise grid.origin.error(
            f"the header seems to be missing, since this row holds numbers ({listing(grid.names, most=3)}); "
            "add a row of column names or, if these are the names, call the first column 'id'",
            row=grid.doubtful_header,
        )


def _skip_units(grid: Grid) -> None:
    """Drop a first row that has no name, and no number over any column of numbers."""
    if len(grid.body) < 2 or not grid.names[0] or key(str(grid.body.iloc[0, 0])) not in ("", "unit", "units"):
        return
    if ColumnProfile(grid.body.iloc[1:100]).numeric.any() and not any(map(is_number, grid.body.iloc[0])):
        grid.notes.append(f"Skipped {grid.origin.row_word} {grid.body.index[0]}, a row of units.")
        grid.body = grid.body.iloc[1:]


def as_sheet(samples: Iterable[str] | pd.DataFrame) -> pd.DataFrame:
    """Turn sample names, or any DataFrame that lists them, into records."""
    if isinstance(samples, pd.DataFrame):
        return read_records(samples)
    return pd.DataFrame({"sample": [str(name).strip() for name in samples]}, dtype=object)


def typed_as_records(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame's cells as text, under its own index, with no guess about its rows or columns."""
    cells = {str(name): texts_of(pd.Series(to_cells(column))) for name, column in frame.items()}
    return pd.DataFrame(cells, index=frame.index, dtype=object)


def origin_of(frame: pd.DataFrame) -> Origin:
    """Say where records were read from."""
    origin = frame.attrs.get("origin")
    return origin if isinstance(origin, Origin) else Origin("the DataFrame")


def _cells(frame: pd.DataFrame, name: str) -> NDArray[Any]:
    matches = [j for j, column in enumerate(frame.columns) if str(column) == str(name)]
    if len(matches) != 1:
        problem = "several columns are" if matches else "no column is"
        raise origin_of(frame).error(f"{problem} called {quoted(name)}; there are {listing(frame.columns)}")
    column = frame.iloc[:, matches[0]]
    cells: NDArray[Any] = column.to_numpy()
    trimmed = "origin" in frame.attrs and pd.api.types.infer_dtype(cells, skipna=False) == "string"
    return cells if trimmed else to_cells(column)


def numeric_column(frame: pd.DataFrame, name: str, *, decimal: str | None = None) -> NDArray[np.float64]:
    """Parse one column, with NaN for missing, or name the first cell that is no finite number."""
    origin, cells = origin_of(frame), _cells(frame, name)

    def fail(index: tuple[int, ...], problem: str) -> InputError:
        label = frame.index[index[0]]
        number = frame.attrs.get("lines", {}).get(label)
        row = quoted(label) if isinstance(label, str) else label
        return origin.error(problem, row=row if number is None else f"{number} ({row})", column=name)

    if decimal is None and cells.dtype == object:
        decimal = decimal_mark(cells, separator=origin.separator, fail=fail)
    return parse_numbers(cells, decimal=decimal or ".", fail=fail).copy()


def is_numeric_column(frame: pd.DataFrame, name: str) -> bool:
    """Tell a column of numbers from one of labels.

    One stray word, or up to a tenth, leaves it numeric, so that `numeric_column` reports the word.
    """
    cells = _cells(frame, name)
    filled = cells[cells != ""] if cells.dtype == object else cells[~np.isnan(cells)]
    survey = ColumnProfile(pd.DataFrame(filled, dtype=object))
    numbers, words = int(survey.numbers[0]), int(survey.words[0])
    return words < numbers and words <= max(1, (numbers + words) // 10)
