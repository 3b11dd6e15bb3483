"""Pairing a table's columns with the rows of a sample sheet."""

from collections.abc import Iterable

import pandas as pd

from vmlmm._errors import InputError


def match_samples(columns: Iterable[str], sheet: pd.DataFrame) -> pd.DataFrame:
    """Return the sheet's rows in the order of `columns`, indexed by them, without the column of names."""
    names = list(columns)
    for column in sheet.columns:
        if sorted(sheet[column].astype(str)) == sorted(names):
            return sheet.set_axis(sheet[column].astype(str), axis=0).drop(columns=column).loc[names]
    raise InputError("no column of the sample sheet lists the table's samples")
