"""Numbers as people and programs write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vmlmm._table.grid import Cell
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import quoted

# The words for a missing value. Only the first group counts among labels too: the others need a column of
# numbers, as a treatment may well be "none" and a diet "ND".
_MISSING_ANYWHERE = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "-", "."})
_MISSING = (
    _MISSING_ANYWHERE
    | {"none", "nil", "missing", "nd", "n.d.", "n/d", "n.a.", "n.a", "--", "---", "—", "?", "\\n"}
    | {"#na", "#n/a n/a", "#nv", "-nan", "+nan", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
)
# Those that are worth looking for in bulk. The others are found one cell at a time.
COMMON_MISSING = ["", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "null", "NULL", "None"]


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{thousands} '’])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eE{mark}]") for mark in ".,"}
_INFINITY = re.compile(r"[-+]?(inf|infinity|∞|1\.#inf)", re.IGNORECASE)
_DECORATED = re.compile(
    r"[(<>~≤≥$€£'= ]*[-+]?\d+([ .,]\d{3})*([.,]\d+)?( ?[)%*$€£-]+| [^\W\d]{1,6})?|#[A-Z/0]+[!?]|#{3,}"
)
_DASHES = str.maketrans("−–‐‑‒", "-----")

Fail = Callable[[tuple[int, ...], str], InputError]
"""Builds the error for the cell at an index, given what is wrong with it."""


class Kind(IntEnum):
    """What a cell holds."""

    MISSING = 0
    WHOLE = 1
    FRACTION = 2
    FAULTY = 3  # meant as a number: "<0.01", "(3.2)", "#DIV/0!", "inf"
    WORD = 4


def _tidy(text: str) -> str:
    if text.isascii():
        return text
    # Superscripts stay, or 10³ would become 103.
    folded = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return "".join(folded).translate(_DASHES).strip()


def kind_of(cell: Cell) -> Kind:
    """Classify a cell, whichever decimal mark it uses."""
    if not isinstance(cell, str):
        return Kind.MISSING if cell != cell else Kind.WHOLE if cell % 1 == 0 else Kind.FRACTION
    text = _tidy(cell)
    if _NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text):
        return Kind.WHOLE if text.removesuffix(".0").lstrip("+-").isdigit() else Kind.FRACTION
    if text.casefold() in _MISSING:
        return Kind.MISSING
    return Kind.FAULTY if _INFINITY.fullmatch(text) or _DECORATED.fullmatch(text) else Kind.WORD


def is_blank(label: str) -> bool:
    """Tell a missing value in a column that may hold labels."""
    return label.casefold() in _MISSING_ANYWHERE


def is_number(cell: Cell) -> bool:
    """Tell a well-formed number."""
    return kind_of(cell) in (Kind.WHOLE, Kind.FRACTION)


def _each_distinct(cells: NDArray[Any], function: Callable[[Any], object], dtype: type) -> NDArray[Any]:
    codes, distinct = pd.factorize(cells.ravel(), use_na_sentinel=False)
    results: NDArray[Any] = np.array([function(cell) for cell in distinct.tolist()], dtype=dtype)
    return results[codes].reshape(cells.shape)


def kinds_of(cells: NDArray[Any]) -> NDArray[np.int8]:
    """Classify every cell of an array."""
    return _each_distinct(cells, kind_of, np.int8)


def text_of(cell: Cell) -> str:
    """Write a cell as a spreadsheet shows it: 7157, not 7157.0."""
    if isinstance(cell, str):
        return cell
    return "" if cell != cell else str(cell).removesuffix(".0")


def texts_of(column: "pd.Series[Any]") -> NDArray[np.object_]:
    """Write a column of a grid as text."""
    cells = column.to_numpy()
    if pd.api.types.infer_dtype(cells, skipna=False) == "string":
        return cells.astype(object, copy=False)
    return _each_distinct(cells, text_of, object)


def decimal_mark(cells: NDArray[Any], *, separator: str, fail: Fail) -> str | None:
    """Find whether "." or "," is the decimal mark; None if no cell has either.

    "0,5" and "1,234.5" settle it, "1,234" does not.
    """
    with suppress(TypeError):  # numbers among the text
        joined = "".join(cells.ravel().tolist())
        if joined.isascii() and "." not in joined and "," not in joined:
            return None
    votes: Counter[str] = Counter()
    unsettled: dict[str, int] = {}
    bare = False
    for position, cell in enumerate(cells.flat):
        if not isinstance(cell, str):
            continue
        text = _tidy(cell)
        if "." not in text and "," not in text:
            bare = bare or text.lstrip("-0").isdigit()
            continue
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(marks) == 2:
            unsettled.setdefault(text, position)
        elif marks:
            votes[marks[0]] += 1
            if votes.total() == 200:
                break
    if votes:
        return "." if votes["."] >= votes[","] else ","
    if not unsettled:
        return None
    doubtful = _doubtful(unsettled, separator=separator, bare=bare)
    if doubtful is None:
        return "."
    raise fail(
        tuple(map(int, np.unravel_index(unsettled[doubtful], cells.shape))),
        f"{quoted(doubtful)} may have a decimal mark or a thousands separator, and no other cell says "
        "which; save it as xlsx, or with commas between fields and plain numbers such as 1234.5",
    )


def _doubtful(unsettled: Iterable[str], *, separator: str, bare: bool) -> str | None:
    """Pick a number like 1.234 that cannot safely be read the English way.

    `bare` says that whole numbers stand among them, as they do among counts and do not among values
    written to three decimals.
    """
    for text in unsettled:
        if "," in text:
            safe = separator == "," and bare
        else:
            safe = not bare or separator in (",", "") or (separator != ";" and not text.endswith("0"))
        if not safe:
            return text
    return None


def _value(cell: Cell, decimal: str) -> float:
    """Parse one cell. Infinity stands for anything unusable."""
    if not isinstance(cell, str):
        return cell
    text = _tidy(cell)
    if _NUMBER[decimal].fullmatch(text):
        return float(text.translate(_TO_PYTHON[decimal]))
    return np.nan if text.casefold() in _MISSING else np.inf


def _values(cells: NDArray[Any], decimal: str) -> NDArray[np.float64]:
    if cells.dtype != object:
        return cells.astype(np.float64, copy=False)
    flat = cells.ravel()
    present = ~pd.Series(flat, dtype=object).isin(COMMON_MISSING).to_numpy()
    with suppress(TypeError, ValueError):
        texts = flat[present]
        # float() alone would also take "1_000".
        if not _NOT_PLAIN[decimal].search("".join(texts.tolist())):
            values = np.full(flat.shape, np.nan)
            values[present] = texts if decimal == "." else [float(t.replace(",", ".")) for t in texts]
            return values.reshape(cells.shape)
    return _each_distinct(cells, lambda cell: _value(cell, decimal), np.float64)


def parse_numbers(cells: NDArray[Any], *, decimal: str, fail: Fail) -> NDArray[np.float64]:
    """Parse an array of cells, with NaN for missing, or fail at the first that is no finite number."""
    values = _values(cells, decimal)
    unusable = np.isinf(values)
    if not unusable.any():
        return values
    index = tuple(map(int, np.unravel_index(unusable.argmax(), cells.shape)))
    text = text_of(cells[index])
    if _INFINITY.fullmatch(_tidy(text)) or _NUMBER[decimal].fullmatch(_tidy(text)):
        problem = "is infinite; leave the cell empty, or add a pseudocount before taking logs"
    elif is_number(text):
        problem = f"does not fit the decimal mark {decimal!r} of the other numbers; use one mark throughout"
    else:
        problem = "is not a number; correct it, or leave the cell empty if the value is missing"
    others = int(unusable.sum()) - 1
    raise fail(index, f"{quoted(text)} {problem}" + (" (other cells are unusable too)" if others else ""))
