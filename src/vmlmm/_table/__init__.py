"""Readers of expression tables, sample sheets and other records."""

from vmlmm._table.formats.sources import TableSource
from vmlmm._table.matching import match_samples
from vmlmm._table.numbers import is_blank
from vmlmm._table.records import is_numeric_column, numeric_column, read_records, typed_as_records
from vmlmm._table.suffixes import sample_folder, sample_stem
from vmlmm._table.table import Table, read_table
from vmlmm._table.vocabulary import is_sequencing_name

__all__ = [
    "Table",
    "TableSource",
    "is_blank",
    "is_numeric_column",
    "is_sequencing_name",
    "match_samples",
    "numeric_column",
    "read_records",
    "read_table",
    "sample_folder",
    "sample_stem",
    "typed_as_records",
]
