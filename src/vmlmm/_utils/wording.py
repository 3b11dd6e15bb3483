"""Pieces of one-line messages."""

from collections.abc import Iterable


def quoted(value: object) -> str:
    """Show a name or a cell on one short line."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:28]}...{text[-28:]}")


def listing(values: Iterable[object], most: int = 6) -> str:
    """Show the first few values and count the others."""
    items = list(values)
    shown = ", ".join(map(quoted, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def reason(error: BaseException) -> str:
    """Shorten another library's message for use inside ours."""
    return " ".join(str(error).split())[:120] or type(error).__name__
