"""Finding the header among titles and comments, in rows from a text file or a spreadsheet."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd

from vmlmm._table import dialects
from vmlmm._table.grid import Cell, Grid, Origin, Row
from vmlmm._table.numbers import Kind, is_number, kind_of, text_of
from vmlmm._table.vocabulary import family, has_digit, is_id_name, is_label_name, key
from vmlmm._utils.wording import counted

_ROWS_SEEN = 60
_COLUMNS_SEEN = 60
_FOOTNOTE = re.compile(r"(notes?|sources?|legend|generated|exported)(:| \w)|\*+ ?\w+ ", re.IGNORECASE)


def is_remark(text: Cell) -> bool:
    """Tell how comments, GEO's metadata and Markdown's code fences start."""
    return isinstance(text, str) and text.startswith(("#", "!", "```"))


def lay_out(rows: list[Row], origin: Origin) -> Grid:
    """Split rows, none of them blank, into what precedes the header, the header and the body."""
    if not rows:
        raise origin.error("the file is empty")
    gct = dialects.is_gct(rows)
    stated = 2 if gct else dialects.geo_header(rows, origin)
    top = _find_header(rows) if stated is None else stated
    header, below = rows[top], rows[top + 1 :]
    names = _names(header, below, origin)
    grid = Grid(origin, names, rectangle(below, names, origin))
    if gct:
        dialects.describe_gct(grid, rows[1])
    elif stated is not None:
        dialects.describe_geo(grid, rows[:top])
    else:
        if top and (joined := _with_groups(names, rows[top - 1].cells)):
            grid.names, top = joined, top - 1
            grid.notes.append("Joined the two header rows, since the lower one repeats its names.")
        if top:
            grid.notes.append(f"Skipped {counted(top, origin.row_word)} above the header.")
        if len(names) == len(header.cells) and _may_be_data(header, below):
            grid.doubtful_header = header.number
    return grid


def rectangle(rows: list[Row], names: list[str], origin: Origin) -> pd.DataFrame:
    """Stack rows under their header. A row of another width is an error: its cells may have shifted."""
    width = len(names)
    named = max((j + 1 for j, name in enumerate(names) if name), default=width)
    kept = []
    for row in rows:
        cells = row.cells
        if (is_remark(cells[0]) and _is_comment(cells, width)) or _is_footnote(cells):
            continue
        if len(cells) != width:
            if len(cells) < named or any(cell != "" for cell in cells[width:]):
                fix = "the row is cut short" if len(cells) < width else "a cell may need quotes"
                raise origin.error(
                    f"{counted(len(cells), 'field')} where the header has {width:,}; {fix}, or the line "
                    "is no part of the table",
                    row=row.number,
                )
            row = Row(row.number, (cells + [""] * width)[:width])
        kept.append(row)
    body = np.array([row.cells for row in kept], dtype=object).reshape(len(kept), width)
    return pd.DataFrame(body, index=np.array([row.number for row in kept], dtype=np.int64), dtype=object)


def _is_comment(cells: list[Cell], width: int) -> bool:
    """Tell a comment from a row whose id is "#12" or "#N/A"."""
    first = str(cells[0])
    worded = f"{first} ".startswith(("# ", "##", "```", "!series_matrix"))
    if len(cells) != width:
        return worded or len(cells) == 1
    return worded and (width == 1 or not any(map(is_number, cells[1:])))


def _is_footnote(cells: list[Cell]) -> bool:
    return cells.count("") == len(cells) - 1 and _FOOTNOTE.match(str(cells[0])) is not None


def _sample(rows: list[Row]) -> list[list[Cell]]:
    return [row.cells for row in rows[: 5 * _ROWS_SEEN] if not is_remark(row.cells[0])][:_ROWS_SEEN]


def _usual_width(sample: list[list[Cell]]) -> int:
    return Counter(map(len, reversed(sample))).most_common(1)[0][0]


def _number_columns(sample: list[list[Cell]]) -> list[int]:
    """Find columns that hold mostly numbers towards the end of the sample."""
    if not sample:
        return []
    width = _usual_width(sample)
    rows = [cells for cells in sample[len(sample) // 2 :] if len(cells) == width]
    found = []
    for j in range(min(width, _COLUMNS_SEEN)):
        kinds = Counter(kind_of(cells[j]) for cells in rows)
        if kinds[Kind.WHOLE] + kinds[Kind.FRACTION] > kinds[Kind.WORD]:
            found.append(j)
    return found


def _find_header(rows: list[Row]) -> int:
    first = next((i for i, row in enumerate(rows) if not is_remark(row.cells[0])), None)
    if first is None:
        return 0
    sample = _sample(rows[first:])
    width = _usual_width(sample)
    left = min(next(j for j, cell in enumerate(cells) if cell != "") for cells in sample[len(sample) // 2 :])
    numbers = [j for j in _number_columns(sample) if j > left]

    def beside_id(cells: list[Cell]) -> list[Cell]:
        return cells if len(cells) == width - 1 else cells[left + 1 : width]

    def fill(cells: list[Cell]) -> int:
        return len(beside_id(cells)) - beside_id(cells).count("")

    def has_numbers(cells: list[Cell]) -> bool:
        return len(cells) >= width and any(is_number(cells[j]) for j in numbers)

    def has_label(cells: list[Cell]) -> bool:
        return len(cells) > left and is_label_name(str(cells[left]))

    def merit(i: int) -> tuple[bool, int, bool, bool]:
        cells = rows[i].cells
        labelled, variety = has_label(cells), len(set(beside_id(cells)) - {""})
        return labelled and fill(cells) >= fullest, variety, labelled, len(cells) == width

    fullest = max(map(fill, sample))
    top = next(
        (
            i
            for i in range(first, len(rows))
            if not is_remark(rows[i].cells[0]) and (2 * fill(rows[i].cells) > fullest or not fullest)
        ),
        first,
    )
    if has_numbers(rows[top].cells) and not has_label(rows[top].cells):
        # The header may be commented out ("#gene"), or be too sparse to have been noticed.
        above = rows[top - 1].cells
        if top and len(above) == width and 2 * fill(above) >= max(fullest, 1):
            return top - 1 if not has_numbers(above) or has_label(above) else top
        if any(map(is_number, rows[top].cells[left + 2 :])) or width - left <= 2:
            return top
    # Of several rows of words, such as groups over names over units, the names are the most varied.
    contenders = [top]
    for i in range(top + 1, min(top + 20, len(rows))):
        cells = rows[i].cells
        wordy = bool(numbers) and not has_numbers(cells)
        if wordy or (has_label(cells) and not has_label(rows[top].cells)):
            contenders.append(i)
        if not wordy:
            break
    return max(contenders, key=merit)


def _names(header: Row, below: list[Row], origin: Origin) -> list[str]:
    """Name every column. R's `write.table` leaves the name over the ids out, and with it a field."""
    names = [text_of(cell) for cell in header.cells]
    sample = _sample(below)
    if not sample or _usual_width(sample) != len(names) + 1:
        return names
    full = [cells for cells in sample if len(cells) > len(names)]
    series = has_digit(names[0]) and family(names[0]) in map(family, names[1:])
    if all(cells[-1] == "" for cells in full) and not (series and not is_number(full[0][0])):
        return names
    if is_id_name(names[0]) and any(cells[1] != cells[0] and is_number(cells[1]) for cells in full):
        raise origin.error(
            f"the header has {counted(len(names), 'name')} and the rows have {len(names) + 1} fields; "
            "give every column a name",
            row=header.number,
        )
    return ["", *names]


def _with_groups(names: list[str], above: list[Cell]) -> list[str] | None:
    """Prefix repeated names with the groups above them, if that tells all the columns apart."""
    counts = Counter(filter(None, names))
    if len(above) != len(names) or counts.total() == len(counts):
        return None
    # A merged cell leaves its text in the first column that it spans.
    groups: list[str] = []
    for cell in above:
        groups.append(text_of(cell) or (groups[-1] if groups else ""))
    joined = [
        f"{group}_{name}" if group and counts[name] > 1 else name
        for group, name in zip(groups, names, strict=True)
    ]
    return joined if len(set(joined) - {""}) == counts.total() else None


def _shape(text: str) -> str:
    return re.sub(r"[a-z]+", "a", re.sub(r"[A-Z]+", "A", family(text) if has_digit(text) else text))


def _may_be_data(header: Row, below: list[Row]) -> bool:
    """Tell a first row of data from a header whose sample names are numbers."""
    sample = [cells for cells in _sample(below) if len(cells) >= len(header.cells)]
    columns = _number_columns(sample or [header.cells])
    cells = [header.cells[j] for j in columns if j < len(header.cells)]
    numbers = [text_of(cell) for cell in cells if is_number(cell)]
    if not numbers or 2 * sum(kind_of(cell) == Kind.WORD for cell in cells) >= len(cells):
        return False
    label = text_of(header.cells[0])
    if not label or key(label) == "time" or any(is_label_name(str(cell)) for cell in header.cells):
        return False
    try:
        rising = all(a < b for a, b in pairwise(float(text.replace(",", ".")) for text in numbers))
    except ValueError:
        return True
    if 0 in columns:
        fractional = any(kind_of(row[j]) == Kind.FRACTION for row in sample for j in columns[:1])
        return not (rising and fractional and kind_of(label) == Kind.WHOLE)
    return not rising or has_digit(label) or _shape(label) in {_shape(text_of(row[0])) for row in sample}
