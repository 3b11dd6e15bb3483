"""Whole fits side by side, which keeps threads busier than one small fit after another does."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from vmlmm._utils.progress import counting

T = TypeVar("T")

MOST_AT_ONCE = 4  # each holds the GIL for about a quarter of its time


class _Worker(threading.local):
    abandoned: threading.Event | None = None


_WORKER = _Worker()


def stop_if_abandoned() -> None:
    """Only the main thread sees Ctrl-C, so a fit in any other must ask now and then."""
    if _WORKER.abandoned is not None and _WORKER.abandoned.is_set():
        raise KeyboardInterrupt


def side_by_side(
    refit: Callable[[int, int], T], seeds: Sequence[int], n_threads: int, progress: bool | None = False
) -> list[T]:
    """The result for each seed, in their order. `refit` is also given its share of the threads."""
    at_once, abandoned = min(n_threads, len(seeds), MOST_AT_ONCE), threading.Event()
    if at_once < 2:
        return [refit(seed, n_threads) for seed in counting(seeds, "refits", progress)]
    with ThreadPoolExecutor(at_once, initializer=setattr, initargs=(_WORKER, "abandoned", abandoned)) as pool:
        try:
            futures = [pool.submit(refit, seed, n_threads // at_once) for seed in seeds]
            return [future.result() for future in counting(futures, "refits", progress)]
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)
