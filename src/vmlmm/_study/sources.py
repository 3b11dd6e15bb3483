"""Tables of records, from a file or a frame."""

import os

import pandas as pd

from vmlmm._study.notes import Notes
from vmlmm._table import read_records

Source = str | os.PathLike[str] | pd.DataFrame


def records(source: Source, notes: Notes) -> pd.DataFrame:
    """A header and rows, as text."""
    with notes.listening():
        frame = read_records(source)
    notes.remarks += frame.attrs.get("notes", ())
    return frame
