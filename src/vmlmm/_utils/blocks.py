"""Work on long arrays, a block of rows at a time: in cache, in little memory, and on threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def in_blocks(work: Callable[[slice], T], n: int, size: int, n_threads: int = 1) -> list[T]:
    """The results for each `size` of n rows, in their order. The blocks do not depend on the threads."""
    blocks = [slice(start, min(start + size, n)) for start in range(0, max(n, 1), size)]
    if n_threads == 1 or len(blocks) == 1:
        return [work(rows) for rows in blocks]
    with ThreadPoolExecutor(min(n_threads, len(blocks))) as pool:
        return list(pool.map(work, blocks))


def rows_in_cache(width: int) -> int:
    """The rows of a block whose arrays are this wide."""
    return max(256, 100_000 // (width + 4))
