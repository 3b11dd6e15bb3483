"""Work on long arrays, a block of rows at a time: in cache, in little memory, and on threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")


def on_threads(work: Callable[[S], T], items: Sequence[S], n_threads: int) -> list[T]:
    """The result for each item, in their order. Only work that mostly releases the GIL gains by it."""
    if n_threads == 1 or len(items) < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(min(n_threads, len(items))) as pool:
        return list(pool.map(work, items))


def in_blocks(work: Callable[[slice], T], n: int, size: int, n_threads: int = 1) -> list[T]:
    """The results for each `size` of n rows, in their order. The blocks do not depend on the threads."""
    blocks = [slice(start, min(start + size, n)) for start in range(0, max(n, 1), size)]
    return on_threads(work, blocks, n_threads)


def rows_in_cache(width: int) -> int:
    """The rows of a block whose arrays are this wide."""
    return max(256, 100_000 // (width + 4))
