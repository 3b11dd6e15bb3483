"""Fit units that are sharded across the workers of a Dask cluster. Needs the `dask` extra."""

import hashlib
import operator
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vmlmm._data.data import Data, Rows
from vmlmm._data.matrix_design import default_rows, rows_are_centred
from vmlmm._inference import gating
from vmlmm._inference.priors import Summary, resolve
from vmlmm._inference.structure import KernelStructure
from vmlmm._kernels.threads import single_threaded_blas
from vmlmm._model.estimator import MLMM
from vmlmm._model.fitting import Estimation, best_of, size_order
from vmlmm._model.settings import Settings
from vmlmm._model.solution import Assignment
from vmlmm._table import read_table
from vmlmm._utils.arrays import Floats
from vmlmm._utils.checks import check_values, numbers
from vmlmm._utils.errors import InputError
from vmlmm._utils.extras import require
from vmlmm.distributed import _workers
from vmlmm.distributed._engine import ShardedEngine
from vmlmm.distributed._workers import Common, Shard

__all__ = ["ShardedFit", "fit"]


@dataclass(frozen=True)
class ShardedFit:
    """A fit whose results by unit stay on the cluster.

    Attributes
    ----------
    model : MLMM
        Fitted, and able to predict and be saved. Its arrays by unit, such as `labels_`, are empty.
    labels, probabilities : Dask arrays of shape (n,) and (n, k)
        In the order of the input, with a chunk per shard.

    Examples
    --------
    >>> import dask.array, distributed, numpy as np, vmlmm.distributed
    >>> Y = dask.array.from_array(np.random.default_rng(0).normal(size=(50, 6)), chunks=25)
    >>> with distributed.Client(processes=False, dashboard_address=None):
    ...     vmlmm.distributed.fit(vmlmm.MLMM(1), Y).probabilities.chunks
    ((25, 25), (1,))
    """

    model: MLMM
    labels: Any
    probabilities: Any


def fit(
    model: MLMM,
    source: Any,
    *,
    client: Any = None,
    columns: Sequence[str] | None = None,
    X: ArrayLike | None = None,
    W: ArrayLike | None = None,
    V: ArrayLike | None = None,
    blocks: ArrayLike | None = None,
) -> ShardedFit:
    """Search for clusters in a units × samples table that no one machine holds.

    Parameters
    ----------
    model : MLMM
        The settings, with the default `algorithm` and `search`. It is left as it is.
    source : a Dask array, or a list of Parquet files
        Each chunk of rows, or each file, is a shard. The workers read the files.
    client : distributed.Client, optional
        By default the current one.
    columns : names, optional
        The files' sample columns, in the order of the design's rows. By default those of the first file.
    X, W, V, blocks : optional
        The design, as for `Data.from_matrix`. By default that of a bare matrix in `MLMM.fit`.

    Examples
    --------
    >>> import dask.array, distributed, numpy as np, vmlmm.distributed
    >>> rising = np.linspace(-1, 1, 6)
    >>> Y = np.repeat([rising, -rising], [30, 20], axis=0) + np.random.default_rng(0).normal(0, 0.1, (50, 6))
    >>> with distributed.Client(processes=False, dashboard_address=None):
    ...     found = vmlmm.distributed.fit(vmlmm.MLMM(random_state=0), dask.array.from_array(Y, chunks=25))
    ...     np.bincount(found.labels.compute()).tolist()
    [30, 20]
    """
    array = require("dask.array", extra="dask", purpose="a sharded fit")
    settings = model._settings()
    if not settings.family.collapsed or settings.search != "refined":
        raise InputError("a sharded fit needs algorithm='collapsed' and search='refined'")
    if X is None and not (W is None and V is None and blocks is None):
        raise InputError("W, V and blocks need X")
    client = client or _current_client()
    with single_threaded_blas():
        tables, names = _load(client, source, None if columns is None else list(columns))
        engine, problem, lengths = _problem(client, tables, settings, (X, W, V, blocks))
        seeded = model.random_state is not None
        state = best_of(
            [problem.search(restart, seed, seeded) for restart, seed in enumerate(model._seeds())]
        )
        k, grid, sizes = state.fit.k, engine.common.grid, engine.survey(state.fit).members
        order, effects = size_order(sizes, state.fit.counts), np.zeros((0, grid.W.shape[1]))
        nobody = Assignment(np.zeros((0, k)), np.zeros(0), effects, effects)
        solution = replace(
            problem.solution(state, nobody, sizes[order], order, _no_units(grid)), columns=names
        )
    q, shares = engine.shared_responsibilities(state.fit), gating.probabilities(None, solution.delta, 1)
    parts = engine.submit(_workers.probabilities, engine.parts, q, order=order, gating=shares)
    chunks = [array.from_delayed(part, (n, k), np.float64) for part, n in zip(parts, lengths, strict=True)]
    probabilities = array.concatenate(chunks)
    fitted = type(model)(**model.get_params())._adopt(solution, None)._warn()
    return ShardedFit(fitted, probabilities.argmax(axis=1), probabilities)


def _current_client() -> Any:
    distributed = require("distributed", extra="dask", purpose="a sharded fit")
    try:
        return distributed.get_client()
    except ValueError:
        raise InputError(
            "there is no Dask client: start a distributed.Client, or pass one as client="
        ) from None


def _load(client: Any, source: Any, columns: list[str] | None) -> tuple[list[Any], list[str] | None]:
    """A future of each shard's matrix, and the names of the columns."""
    if hasattr(source, "to_delayed") and hasattr(source, "rechunk"):
        if source.ndim != 2 or columns is not None:
            raise InputError("a Dask array must be units × samples, and has no named columns to choose")
        chunks = client.compute(list(source.rechunk({1: -1}).to_delayed().ravel()))
        return client.map(_checked_chunk, chunks, range(len(chunks)), pure=False), None
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if (
        not isinstance(paths, list | tuple)
        or not paths
        or not all(isinstance(p, str | os.PathLike) for p in paths)
    ):
        raise InputError("source must be a Dask array or a list of Parquet files")
    paths = [os.fspath(path) for path in paths]
    names = columns or client.submit(_column_names, paths[0], pure=False).result()
    return client.map(_read, paths, columns=names, strict=columns is None, pure=False), names


def _checked_chunk(chunk: object, number: int) -> Floats:
    Y = numbers(chunk, "the array")
    check_values(Y, "the array", lambda i, j: f"row {i} of chunk {number}, column {j}", missing=True)
    return Y


def _column_names(path: str) -> list[str]:
    return list(read_table(path).values.columns)


def _read(path: str, columns: list[str], strict: bool) -> Floats:
    values = read_table(path, samples=None if strict else columns).values
    differing = set(columns) ^ set(values.columns) if strict else set(columns) - set(values.columns)
    if differing:
        raise InputError(f"the sample columns of {path} differ from those wanted in {sorted(differing)}")
    return values[columns].to_numpy(np.float64)


class _Glance(NamedTuple):
    shape: tuple[int, ...]
    complete: bool
    some_rows: Floats


def _glance(Y: Floats) -> _Glance:
    missing = np.isnan(Y).sum(axis=1)
    return _Glance(Y.shape, bool(np.isin(missing, (0, Y.shape[1])).all()), Y[:: 10 + len(Y) // 100])


def _summary(Y: Floats, grid: Rows) -> Summary:
    return Summary.of(Data._on_grid(Y, grid))


def _digest(shard: Shard) -> str:
    return Data._on_grid(shard.Y, shard.common.grid)._digest()


def _no_units(grid: Rows) -> Data:
    return Data._on_grid(np.full((1, len(grid.X)), np.nan), grid)


def _problem(
    client: Any, tables: list[Any], settings: Settings, design: tuple[object, object, object, object]
) -> tuple[ShardedEngine, Estimation, list[int]]:
    """The engine, its problem, and the number of units in each shard that has any."""
    glances = client.gather(client.map(_glance, tables, pure=False))
    tables = [table for table, glance in zip(tables, glances, strict=True) if 0 not in glance.shape]
    if not tables:
        raise InputError("the table is empty")
    width = glances[0].shape[1]
    if design[0] is None:
        grid = default_rows(
            width, centred=rows_are_centred(np.vstack([glance.some_rows for glance in glances]))
        )
    else:
        grid = Rows.checked(*design, width, "sample")
    summary = reduce(operator.add, client.gather(client.map(_summary, tables, grid=grid, pure=False)))
    kind, rows = grid.distinct()
    prior, complete = (
        resolve(settings.priors, rows, summary, None),
        all(glance.complete for glance in glances),
    )
    structure = KernelStructure(
        rows, rows.n_blocks, np.bincount(kind).astype(np.float64), complete, prior.beta_precision != 0
    )
    common = Common(grid, structure, prior, settings.n_threads)
    parts = client.map(Shard.of, tables, common=common, pure=False)
    engine = ShardedEngine(client, parts, common, summary, settings.max_iter, settings.tol)

    def digest() -> str:
        return hashlib.sha256("".join(client.gather(engine.submit(_digest, parts))).encode()).hexdigest()

    return engine, Estimation(engine, settings, summary, digest), [g.shape[0] for g in glances if g.shape[0]]
