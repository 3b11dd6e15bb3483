"""From a Dask array or Parquet files to matrices on the workers. Every row is a unit."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vmlmm._table import read_table
from vmlmm._utils.arrays import Floats
from vmlmm._utils.checks import check_values, numbers
from vmlmm._utils.errors import InputError
from vmlmm._utils.extras import require
from vmlmm._utils.wording import listing, reason
from vmlmm.distributed._tables import Tables

_SOURCES = "source must be a Dask array or a list of Parquet files, or a folder of them"


class Shards(NamedTuple):
    """`ids` holds a future of each shard's ids, if the files have any."""

    tables: Tables
    columns: list[str] | None
    ids: list[Any] | None


class _Schema(NamedTuple):
    """The sample columns and the column of ids. With `others`, a file may hold no further sample."""

    samples: list[str]
    id_column: str | None
    others: frozenset[str] | None


def load(client: Any, source: Any, columns: list[str] | None) -> Shards:
    ids = None
    if hasattr(source, "to_delayed") and hasattr(source, "rechunk"):
        if source.ndim != 2 or columns is not None:
            raise InputError("a Dask array must be units × samples, and has no named columns to choose")
        chunks = client.compute(list(source.rechunk({1: -1}).to_delayed().ravel()))
        matrices = client.map(_checked_chunk, chunks, range(len(chunks)), pure=False)
    else:
        paths = client.submit(_files, _paths(source), pure=False).result()
        schema = client.submit(_schema, paths, columns, pure=False).result()
        columns, matrices = schema.samples, client.map(lambda path: _values(path, schema), paths, pure=False)
        if schema.id_column is not None:
            ids = client.map(
                _ids, paths, column=schema.id_column, pure=False, priority=-1
            )  # the fit needs none
    glances = client.gather(client.map(_glance, matrices, pure=False))
    filled = [number for number, (shape, _) in enumerate(glances) if 0 not in shape]
    if not filled:
        raise InputError("the table is empty")
    lengths, complete = [glances[i][0][0] for i in filled], all(glances[i][1] for i in filled)
    tables = Tables(client, [matrices[i] for i in filled], lengths, complete)
    return Shards(tables, columns, None if ids is None else [ids[i] for i in filled])


def _paths(source: object) -> list[str]:
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if (
        not isinstance(paths, list | tuple)
        or not paths
        or not all(isinstance(p, str | os.PathLike) for p in paths)
    ):
        raise InputError(_SOURCES)
    return [os.fspath(path) for path in paths]


def _files(paths: list[str]) -> list[str]:
    """A folder stands for its files in natural order, as Dask reads them: part.2 before part.10."""
    natural = require("dask.utils", extra="dask", purpose="a sharded fit").natural_sort_key
    files = []
    for path in map(Path, paths):
        if not path.is_dir():
            files.append(str(path))
            continue
        found = [
            str(file)
            for file in path.rglob("*")
            if file.is_file()
            and file.suffix != ".crc"
            and not any(part[0] in "._" for part in file.relative_to(path).parts)
        ]
        if not found:
            raise InputError(f"the folder {path} holds no Parquet file")
        files += sorted(found, key=natural)
    return files


def _frame(path: str, columns: list[str] | None = None) -> pd.DataFrame:
    """The file's columns as they are stored, an index among them."""
    parquet = require("pyarrow.parquet", extra="dask", purpose="a sharded fit")
    try:
        with parquet.ParquetFile(path) as file:
            frame: pd.DataFrame = file.read(columns).to_pandas(ignore_metadata=True)
    except ValueError as error:
        raise InputError(f"{path} cannot be read as Parquet: {reason(error)}") from None
    return frame


def _schema(paths: list[str], columns: list[str] | None) -> _Schema:
    """From the first file that has rows. Only its columns are interpreted, as those of any table are."""
    for path in paths:
        if len(frame := _frame(path)):
            break
    else:
        raise InputError("the table is empty")
    samples = columns or list(read_table(path).values.columns)
    others = [name for name in frame.columns if name not in samples]
    named = [name for name in others if frame[name].dtype.kind in "OUT" or name == "__index_level_0__"]
    named = named or [name for name in others if frame[name].dtype.kind in "iu" and frame[name].is_unique]
    id_column = min(named, key=lambda name: not frame[name].is_unique, default=None)
    return _Schema(samples, id_column, None if columns else frozenset(others))


def _values(path: str, schema: _Schema) -> Floats:
    frame = _frame(path)
    if len(frame) == 0:
        return np.zeros((0, len(schema.samples)))
    differing = set(schema.samples) - set(frame.columns)
    if schema.others is not None:
        numeric = {name for name in frame.columns if frame[name].dtype.kind in "fiu" and name[:2] != "__"}
        differing |= numeric - schema.others - set(schema.samples)
    if differing:
        raise InputError(
            f"the sample columns of {path} differ from those wanted in {listing(sorted(differing))}"
        )
    Y = numbers(frame[schema.samples], path)
    check_values(Y, path, lambda i, j: f"row {i}, column {schema.samples[j]!r}", missing=True)
    return Y


def _ids(path: str, column: str) -> np.ndarray[Any, Any]:
    frame = _frame(path, [column])
    return frame[column].to_numpy(object) if column in frame else np.full(len(_frame(path)), None, object)


def _checked_chunk(chunk: object, number: int) -> Floats:
    Y = numbers(chunk, "the array")
    check_values(Y, "the array", lambda i, j: f"row {i} of chunk {number}, column {j}", missing=True)
    return Y


def _glance(Y: Floats) -> tuple[tuple[int, ...], bool]:
    """The shape, and whether no unit has only some of its cells."""
    return Y.shape, bool(np.isin(np.isnan(Y).sum(axis=1), (0, Y.shape[1])).all())
