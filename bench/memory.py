"""The process's peak memory, on Linux."""

from pathlib import Path


def peak_mib():
    """getrusage would report the parent's, if that was higher."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def forget_peak():
    Path("/proc/self/clear_refs").write_text("5")
