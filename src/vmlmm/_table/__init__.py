"""Readers of expression tables, sample sheets and other records."""

from vmlmm._table.matching import match_samples
from vmlmm._table.numbers import is_blank
from vmlmm._table.records import is_numeric_column, numeric_column, read_records
from vmlmm._table.table import Table, read_table

__all__ = [
    "Table",
    "is_blank",
    "is_numeric_column",
    "match_samples",
    "numeric_column",
    "read_records",
    "read_table",
]
