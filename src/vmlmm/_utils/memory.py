"""Memory that has been freed, and that the process still holds."""

import ctypes
import sys


def return_freed_memory() -> None:
    """Have glibc hand back its free pages. New objects and large arrays get other pages, on top of those."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
