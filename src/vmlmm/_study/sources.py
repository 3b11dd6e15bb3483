"""Tables of records, from a file or a frame."""

import pandas as pd

from vmlmm._study.notes import Notes
from vmlmm._table import TableSource, read_records


def records(
    source: TableSource, notes: Notes, encoding: str | None, *, measured: bool = False
) -> pd.DataFrame:
    """A header and rows, as text. `read_records` explains `measured`."""
    with notes.listening():
        frame = read_records(source, encoding=encoding, measured=measured)
    notes.remarks += frame.attrs.get("notes", ())
    return frame


def stated_order(source: object, name: str | None) -> list[str]:
    """The labels of a frame's column in their order, if it is an ordered categorical."""
    kind = source.dtypes.get(name) if isinstance(source, pd.DataFrame) else None
    return (
        [str(label) for label in kind.categories]
        if isinstance(kind, pd.CategoricalDtype) and kind.ordered
        else []
    )
