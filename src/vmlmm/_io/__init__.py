"""Readers of expression tables, sample sheets and other records."""

from vmlmm._io.matching import match_samples
from vmlmm._io.records import is_numeric_column, numeric_column, read_records
from vmlmm._io.table import Table, read_table

__all__ = ["Table", "is_numeric_column", "match_samples", "numeric_column", "read_records", "read_table"]
