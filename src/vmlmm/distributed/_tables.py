"""The matrices that the workers hold, and tasks over them."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from vmlmm._utils.arrays import Floats
from vmlmm.distributed import _workers
from vmlmm.distributed._tasks import WorkerTask


@dataclass(frozen=True)
class Tables:
    """A future of each shard's units × samples matrix, none of them without rows."""

    client: Any
    futures: list[Any]
    lengths: list[int]
    complete: bool  # no unit has only some of its cells

    def submit(self, function: Callable[..., Any], *by_shard: Sequence[Any], **same: Any) -> list[Any]:
        """A task for each shard."""
        return list(self.client.map(WorkerTask(function, **same), *by_shard, pure=False))

    def gather(self, function: Callable[..., Any], *by_shard: Sequence[Any], **same: Any) -> list[Any]:
        return list(self.client.gather(self.submit(function, *by_shard, **same)))

    def total(self, function: Callable[..., Any], *by_shard: Sequence[Any], **same: Any) -> Any:
        return reduce(operator.add, self.gather(function, *by_shard, **same))

    def seeds(self, seed: int) -> list[list[int]]:
        return [[seed, number] for number in range(len(self.futures))]

    def rows(self, fraction: float, seed: int) -> Floats:
        """A random sample of the rows."""
        return np.vstack(self.gather(_workers.thin, self.futures, self.seeds(seed), fraction=fraction))
