"""The conditions under which a worker runs one of our tasks."""

import ctypes
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from vmlmm._kernels.threads import single_threaded_blas

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # glibc's names
_DEFAULT_MMAP, _LARGEST_MMAP = 1 << 17, 1 << 25


class WorkerTask:
    """A function with its arguments that are the `same` for every shard, which Dask is not to look inside."""

    def __init__(self, function: Callable[..., Any], **same: Any) -> None:
        self.__name__, self._function = function.__name__, partial(function, **same)

    def __call__(self, *arguments: Any) -> Any:
        with single_threaded_blas(), _memory_reused():
            return self._function(*arguments)


@cache
def _mallopt() -> Callable[[int, int], int] | None:
    return ctypes.CDLL(None).mallopt if platform.libc_ver()[0] == "glibc" else None


@contextmanager
def _memory_reused() -> Iterator[None]:
    """Dask has glibc give freed memory back at once, so that each block's arrays would need fresh pages.

    That nearly doubles the time of a pass. Dask's setting is back when the task ends.
    """
    setting, mallopt = os.environ.get("MALLOC_TRIM_THRESHOLD_", ""), _mallopt()
    if mallopt is None or not setting.isdecimal() or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    mallopt(_M_MMAP_THRESHOLD, _LARGEST_MMAP)
    mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_MMAP)
    try:
        yield
    finally:
        mallopt(_M_MMAP_THRESHOLD, _DEFAULT_MMAP)
        mallopt(_M_TRIM_THRESHOLD, min(int(setting), 2**31 - 1))
