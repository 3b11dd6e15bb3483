import numpy as np
from numpy.typing import NDArray

from vmlmm._utils.arrays import Floats, Int32s, Ints, Sparse

def group_equal(words: Int32s | Ints, start: Ints) -> tuple[Int32s, Ints]: ...
def cross_products(
    start: Ints, rows: Int32s, left: Sparse, right: Sparse, slot_of: Int32s
) -> tuple[Ints, Int32s, Floats]: ...
def mark_pairs(left: Sparse, right: Sparse, seen: NDArray[np.uint8]) -> None: ...
def unit_moments(
    y: Floats,
    indptr: Ints,
    order: Ints,
    schedule: Int32s,
    schedule_start: Ints,
    schedule_rows: Int32s,
    centre: Floats,
    scale: float,
    linear: Sparse,
    square_slot: Int32s,
    out: Floats,
    n_threads: int,
) -> None: ...
def unit_summaries(y: Floats, indptr: Ints, n_threads: int = ...) -> tuple[Floats, Floats]: ...
def unit_keys(
    y: Floats,
    indptr: Ints,
    schedule: Int32s,
    schedule_start: Ints,
    schedule_rows: Int32s,
    row_key: Floats,
    coefficient: Floats,
    n_threads: int,
) -> tuple[Floats, Floats]: ...
def columns_above(q: Floats, least: float) -> tuple[Ints, Int32s, Floats]: ...
