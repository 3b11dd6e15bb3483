"""CSV, TSV and their relatives.

The `csv` module reads the start of a file, where titles and headers are. The rest comes in blocks: pandas
parses the regular ones, and `csv` any that needs a closer look, since pandas pads short rows in silence.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from vmlmm._table.formats.decoding import Lines
from vmlmm._table.grid import Cell, Grid, Origin, Row
from vmlmm._table.header import is_remark, lay_out, rectangle
from vmlmm._table.numbers import COMMON_MISSING, is_number

START_SIZE = 1 << 18
START_LINES = 200
BLOCK_SIZE = 1 << 22
# pandas can miss the last bit of a 17-digit number. Its exact parser is slower, and takes the first so many.
_EXACT_NUMBERS = 10_000_000
_MANY_DIGITS = re.compile(r"[.,][0-9]{12}")
_SEPARATORS = "\t;,| "  # ties go to the first
_DECLARATION = re.compile(r'"?sep=([^\w"\n])"?[\t,;]*\n?', re.IGNORECASE)
_FOREIGN = re.compile(r"[\t;,]")


def read_delimited(lines: Lines, name: str) -> Grid:
    """Read the start of a text table, and leave the rest to be read on demand."""
    start = lines.read(START_SIZE)
    while start and start[-1].lstrip('"').startswith("!") and (more := lines.read(START_SIZE)):
        start += more  # the preamble of a large GEO series
    start += islice(lines, START_LINES)
    declared = _DECLARATION.fullmatch(start[0]) if start else None
    if declared:
        start[0] = "\n"
    origin = Origin(name, "line", declared[1] if declared else _separator(start))
    grid = lay_out(_rows(start, lines, origin), origin)

    def rest(number_columns: Sequence[int], decimal: str) -> Iterator[pd.DataFrame]:
        while block := lines.read(BLOCK_SIZE):
            exact = lines.count * len(number_columns) <= _EXACT_NUMBERS
            frame = _regular(block, origin.separator, len(grid.names), number_columns, decimal, exact=exact)
            if frame is None:
                yield rectangle(_rows(block, lines, origin), grid.names, origin)
            else:
                yield frame.set_axis(pd.RangeIndex(lines.count - len(block) + 1, lines.count + 1))

    grid.rest = rest
    return grid


def _split(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(start: list[str]) -> str:
    """Choose the separator that gives rows of one width, whose cells hold no other separator."""
    sample = [line for line in start if line.strip() and not is_remark(line.lstrip('"'))]
    sample = sample[: max(6, min(60, 500_000 // max(map(len, sample[:60]), default=1)))]

    def merit(separator: str) -> float:
        try:
            rows = list(_split(iter(sample), separator))
        except csv.Error:
            return 0
        widths = Counter(len(row) for row in reversed(rows) if len(row) > 1)
        if not widths:
            return 0
        width, agreeing = widths.most_common(1)[0]
        cells = [cell.strip() for row in rows if len(row) == width for cell in row[:50]]
        clean = sum(not _FOREIGN.search(cell) or is_number(cell) for cell in cells)
        short_header = len(rows[0]) == width - 1 > 1
        if separator in "| " and 2 * agreeing < len(rows):
            return 0
        return (agreeing + 0.9 * short_header) / len(rows) + clean / len(cells)

    return max(_SEPARATORS, key=merit)


def _rows(block: list[str], lines: Lines, origin: Origin) -> list[Row]:
    """Split the lines just read, and as many more as a quoted cell runs over."""
    first, last = lines.count - len(block) + 1, lines.count
    position = first - 1
    inside_row = False

    def feed() -> Iterator[str]:
        nonlocal position, inside_row
        for line in chain(block, lines):
            position += 1
            # A comment may hold a lone quote, which must not swallow the table.
            comment = not inside_row and line.startswith("#") and line.count('"') % 2
            inside_row = True
            yield line.replace('"', "'") if comment else line

    reader = _split(feed(), origin.separator)
    rows = []
    while position < last:
        number, inside_row = position + 1, False
        try:
            fields = next(reader)
        except csv.Error:
            fields = None
        if fields is None or (position > number and _swallows_rows(fields, origin.separator)):
            raise origin.error('a quote (") is never closed, or a cell is far too long', row=number)
        cells: list[Cell] = list(map(str.strip, fields))
        if any(cells):
            rows.append(Row(number, cells))
    return rows


def _swallows_rows(fields: list[str], separator: str) -> bool:
    """Tell a quote left open from a cell of several lines: it takes in a row's worth of separators."""
    return any(
        "\n" in field and (field.endswith("\n") or separator != " ")
        for field in fields
        if field.count(separator) >= max(len(fields) - 1, 1)
    )


def _is_regular(block: list[str], text: str, separator: str, width: int) -> bool:
    """Check that each line is one full row, so that pandas and `csv` agree on it."""
    # pandas refuses a long row, so with the right total no row is short.
    if text.count(separator) != len(block) * (width - 1):
        return False
    if any(mark in text and any(is_remark(line.lstrip('" ')) for line in block) for mark in "#!`"):
        return False
    if separator == " " and ("  " in text or " \n" in text or "\n " in text or text[0] == " "):
        return False
    parts = text.split('"')
    inside_quotes = "".join(parts[1::2])
    return len(parts) % 2 == 1 and separator not in inside_quotes and "\n" not in inside_quotes


def _regular(
    block: list[str], separator: str, width: int, number_columns: Sequence[int], decimal: str, *, exact: bool
) -> pd.DataFrame | None:
    text = "".join(block)
    # pandas pays by the column, so it is the slower way through a few very long lines.
    if len(block) < width or not _is_regular(block, text, separator, width):
        return None
    text_columns = sorted(set(range(width)) - set(number_columns))
    missing: dict[Any, list[str]] = dict.fromkeys(number_columns, COMMON_MISSING)
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            decimal=decimal,
            header=None,
            dtype=dict.fromkeys(text_columns, object),
            na_values=missing,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            float_precision="round_trip" if exact and any(map(_MANY_DIGITS.search, block[:200])) else None,
        )
    except (ValueError, OverflowError):
        return None
    kinds = [dtype.kind for dtype in frame.dtypes]
    if frame.shape != (len(block), width) or any(kinds[j] not in "if" for j in number_columns):
        return None
    if not text.isascii() or any(space in text for space in " \t" if space != separator) or '"' in text:
        for j in text_columns:
            trimmed = np.fromiter(map(str.strip, frame[j].to_numpy()), dtype=object, count=len(frame))
            frame[j] = pd.Series(trimmed, dtype=object)
    first = frame[0].to_numpy()
    unlabelled = np.flatnonzero(first == "" if first.dtype == object else np.isnan(first))
    return frame if all(block[i].strip(f'{separator} "\t\n') for i in unlabelled) else None
