"""Files of a header and rows: sample sheets, covariates and long tables."""

import os

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vmlmm._errors import InputError


def read_records(source: str | os.PathLike[str] | pd.DataFrame) -> pd.DataFrame:
    """Read a header and rows. Every cell of a file comes back as text; an empty cell is ""."""
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=pd.api.types.is_integer_dtype(source.index) and not source.index.name)
        return frame.rename(columns=str)
    return pd.read_csv(source, sep=None, engine="python", dtype=str, keep_default_na=False)


def numeric_column(frame: pd.DataFrame, name: str) -> NDArray[np.float64]:
    """Parse one column, with NaN for missing."""
    try:
        return np.asarray(frame[name].replace({"": "nan", "NA": "nan"}), dtype=np.float64)
    except ValueError as error:
        raise InputError(f"column {name!r}: {error}") from None


def is_numeric_column(frame: pd.DataFrame, name: str) -> bool:
    """Tell a column of numbers from one of labels."""
    try:
        numeric_column(frame, name)
    except InputError:
        return False
    return True
