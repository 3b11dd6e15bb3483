"""Limits, far above real use, that stop a small file from costing minutes and gigabytes."""

import io
from collections.abc import Callable
from typing import IO, Any

from vmlmm._table.grid import Origin

MAX_CELLS = 500_000_000
MAX_UNPACKED = 8 << 30
# Tables shrink 2 to 50 times. Up to `_ANY_RATIO` bytes, a file may have shrunk by any factor.
_MAX_RATIO = 250
_ANY_RATIO = 16 << 20
# A sheet's extent, from A1 to its last row and column, may be this many cells, or this many a value.
_ANY_EXTENT = 1_000_000
_MAX_SPARSENESS = 50


def check_unpacked(packed: int, unpacked: int, name: str) -> None:
    if unpacked > MAX_UNPACKED:
        raise Origin(name).error(f"it unpacks to more than the limit of {MAX_UNPACKED >> 30} GiB")
    if unpacked > max(_ANY_RATIO, _MAX_RATIO * packed):
        raise Origin(name).error(
            f"it unpacks to more than {_MAX_RATIO} times its size, which is the limit; "
            "if it really is a table, give it uncompressed"
        )


def check_extent(n_rows: int, n_columns: int, n_values: int, origin: Origin) -> None:
    if n_rows * n_columns > max(_ANY_EXTENT, _MAX_SPARSENESS * n_values):
        raise origin.error(
            f"its {n_values:,} values reach to row {n_rows:,} and column {n_columns:,}, and the limit is "
            f"{_MAX_SPARSENESS} cells for each value; delete the stray cells far from the table"
        )


class _Metered(io.RawIOBase):
    """A stream that counts the bytes read from it, and has each new count checked."""

    def __init__(self, stream: IO[bytes], check: Callable[[int], None] = lambda count: None) -> None:
        self.count, self._stream, self._check = 0, stream, check

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        self._check(self.count)
        return len(data)


def unpacked(stream: IO[bytes], decompress: Callable[[Any], Any], name: str) -> io.BufferedReader:
    """Decompress as the bytes are read, within the limits."""
    packed = _Metered(stream)
    raw = _Metered(decompress(packed), lambda count: check_unpacked(packed.count, count, name))
    return io.BufferedReader(raw, 1 << 16)
