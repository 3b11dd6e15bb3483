"""The form that every file takes before its rows and columns are given a meaning."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import quoted

Cell = str | float


class Row(NamedTuple):
    """The trimmed cells of one row, and its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[Cell]


@dataclass(frozen=True)
class Origin:
    """Where cells came from, for messages. `separator` is "" unless the source is text."""

    name: str
    row_word: str = "row"
    separator: str = ""

    def error(self, problem: str, *, row: object = None, column: str | None = None) -> InputError:
        """Build a one-line error that starts with the place."""
        place = self.name
        if row is not None:
            place += f", {self.row_word} {row}"
        if column is not None:
            place += f", column {quoted(column)}"
        return InputError(" ".join(f"{place}: {problem}".splitlines()))


@dataclass
class Grid:
    """Column names over a body of cells.

    `body` is indexed by row number and its columns by position. A column holds numbers, or objects that
    are each a `Cell`, with "" for an empty one. Of a long text file `body` is only the start, and
    `rest(number_columns, decimal)` yields the remainder in blocks of the same form.

    A format that states which columns are samples fills `samples`, indexed by position.
    """

    origin: Origin
    names: list[str]
    body: pd.DataFrame
    rest: Callable[[Sequence[int], str], Iterable[pd.DataFrame]] = lambda number_columns, decimal: ()
    notes: list[str] = field(default_factory=list)
    samples: pd.DataFrame | None = None
    id_column: int | None = None
    declared_rows: int | None = None
    doubtful_header: int | None = None  # the number of a header row that may be data
