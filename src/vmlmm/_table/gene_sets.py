"""Gene sets, from a GMT file, a table of two columns, or a dict."""

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import pandas as pd

from vmlmm._table.formats.decoding import Lines
from vmlmm._table.formats.limits import unpacked
from vmlmm._table.formats.sources import _DECOMPRESSORS, TableSource, open_grid
from vmlmm._table.grid import Origin
from vmlmm._table.numbers import texts_of
from vmlmm._table.records import typed_as_records
from vmlmm._utils.errors import InputError
from vmlmm._utils.wording import counted, listing, quoted, reason

GeneSetSource = TableSource | Mapping[str, Iterable[object]]

_BINARY = (b"PK\x03\x04", b"PAR1")
# What GMT files hold in place of a description.
_NO_NAME = re.compile(r"|na|null|none|-|https?://.*", re.IGNORECASE)


@dataclass(frozen=True)
class GeneSets:
    """`pairs` has a row for each `term` and `gene`. A table does not say which is which: it is `reversible`.

    A file's header is kept as a pair. If it is no real one, it names no gene of the study and drops out.
    """

    source: str
    pairs: pd.DataFrame
    names: dict[str, str]
    reversible: bool = False


def read_gene_sets(source: GeneSetSource, *, encoding: str | None = None) -> GeneSets:
    if isinstance(source, pd.DataFrame):
        frame = typed_as_records(source.set_axis(range(source.shape[1]), axis=1))
        return _from_table(frame.to_numpy().tolist(), "a DataFrame")
    if isinstance(source, Mapping):
        return _from_mapping(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"gene_sets must be a path, a DataFrame or a dict, not {type(source).__name__}")
    name = os.fspath(source)
    lines = _text_lines(name, encoding)
    if lines is None:
        with open_grid(name, encoding=encoding) as grid:
            rows = zip(*(texts_of(column) for _, column in grid.body.items()), strict=True)
            return _from_table([grid.names, *map(list, rows)], name)
    if any(line.count("\t") > 1 for line in lines):
        return _from_gmt(lines, name)
    separator = max("\t,;", key=lambda mark: sum(mark in line for line in lines))
    return _from_table([next(csv.reader([line], delimiter=separator)) for line in lines], name)


def _text_lines(name: str, encoding: str | None) -> list[str] | None:
    """The lines that hold something, or None for a workbook or a Parquet file."""
    if "::" in name and not os.path.exists(name):
        return None
    try:
        with ExitStack() as stack:
            file = io.FileIO(os.path.expanduser(name))
            stream: io.BufferedReader[Any] = stack.enter_context(io.BufferedReader(file, 1 << 16))
            for magic, decompress in _DECOMPRESSORS.items():
                if stream.peek(8).startswith(magic):
                    stream = stack.enter_context(unpacked(stream, decompress, name))
            if stream.peek(8).startswith(_BINARY):
                return None
            lines = Lines(stream, start=stream.peek(1 << 16), name=name, encoding=encoding)
            stack.callback(lines.close)
            return [line.rstrip() for line in lines if line.strip() and not line.startswith("#")]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each decompressor has errors of its own
        cause = getattr(error, "strerror", None) or f"it is damaged or incomplete ({reason(error)})"
        raise Origin(name).error(f"cannot read the gene sets: {cause}") from error


def _from_gmt(lines: list[str], name: str) -> GeneSets:
    terms, genes, names = [], [], {}
    for line in lines:
        term, description, *members = (cell.strip().strip('"') for cell in f"{line}\t".split("\t"))
        terms += [term] * len(members)
        genes += members
        if not _NO_NAME.fullmatch(description):
            names[term] = description
    return GeneSets(PurePath(name).name, _pairs(terms, genes, name), names)


def _from_table(rows: list[list[str]], name: str) -> GeneSets:
    if odd := next((row for row in rows if len(row) > 2), None):
        raise InputError(
            f"gene_sets: {name} has {counted(len(odd), 'column')} ({listing(odd)}); give a GMT file, "
            "or a table of two columns: the set and the gene"
        )
    first, second = ([row[j].strip() for row in rows if len(row) == 2] for j in (0, 1))
    if len(set(first)) > len(set(second)):
        first, second = second, first
    return GeneSets(PurePath(name).name, _pairs(first, second, name), {}, reversible=True)


def _from_mapping(sets: Mapping[str, Iterable[object]]) -> GeneSets:
    terms, genes = [], []
    for term, members in sets.items():
        if isinstance(members, str | bytes) or not isinstance(members, Iterable):
            raise InputError(
                f"gene_sets: the set {quoted(term)} must be a list of ids, not {quoted(members)}"
            )
        listed = [str(gene).strip() for gene in members]
        terms += [str(term)] * len(listed)
        genes += listed
    return GeneSets("a dict", _pairs(terms, genes, "the dict"), {})


def _pairs(terms: list[str], genes: list[str], name: str) -> pd.DataFrame:
    pairs = pd.DataFrame({"term": terms, "gene": genes}, dtype=object)
    pairs = pairs[(pairs["term"] != "") & (pairs["gene"] != "")].drop_duplicates()
    if pairs.empty:
        raise InputError(
            f"gene_sets: {name} holds no set with a gene; give a GMT file, a table of two columns, or a dict"
        )
    return pairs
