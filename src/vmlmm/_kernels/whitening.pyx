"""The passes over missing cells that each new covariance needs. `_inference/covariance/units.py` has the terms.

`gaps` lists the missing cells of each schedule, in `start` and `cell`, and holds for each the packed rows of
the lower triangle L⁻¹, in `root_start` and `root`. `GridUnits` builds every index that arrives here.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport log, sqrt
from libc.stdint cimport int32_t, int64_t


cdef double invert_factor(
    const double[:, ::1] gram, const int32_t* cell, int count, double least, double* root, double* work
) noexcept nogil:
    """L⁻¹ for L Lᵀ = gram[cell, cell], a row at a time. Returns log|L Lᵀ|.

    A cell whose pivot is not above `least` depends on those before it, and gets a row of zeros.
    """
    cdef double* row = root
    cdef const double* other
    cdef double pivot, total, log_det = 0.0
    cdef int a, s, t
    for t in range(count):
        pivot, other = gram[cell[t], cell[t]], root
        for a in range(t):  # row t of L
            total = 0.0
            for s in range(a + 1):
                total += other[s] * gram[cell[t], cell[s]]
            work[a] = total
            pivot -= total * total
            other += a + 1
        if pivot > least:
            log_det += log(pivot)
            row[t], other = 1.0 / sqrt(pivot), root
            for a in range(t):
                total = row[t] * work[a]
                for s in range(a + 1):
                    row[s] -= total * other[s]
                other += a + 1
        row += t + 1
    return log_det


def factorise_gaps(gaps, const double[:, ::1] gram, double least, int n_threads):
    """Fill `gaps.root`, which holds zeros, from the matrix over all the samples. Returns each log|Λ_mm|."""
    cdef const int64_t[::1] start = gaps.start, root_start = gaps.root_start
    cdef const int32_t[::1] cell = gaps.cell
    cdef double[::1] root = gaps.root, log_det = np.zeros(start.shape[0] - 1)
    cdef double[:, ::1] work = np.empty((n_threads, gram.shape[0] + 8))
    cdef int64_t i
    for i in prange(
        log_det.shape[0], nogil=True, num_threads=n_threads, schedule="dynamic", chunksize=64,
        use_threads_if=n_threads > 1,
    ):
        if start[i + 1] > start[i]:
            log_det[i] = invert_factor(
                gram, &cell[start[i]], start[i + 1] - start[i], least, &root[root_start[i]], &work[threadid(), 0]
            )
    return np.asarray(log_det)


def gap_variance(gaps, const double[::1] uses, int width):
    """Σ Λ_mm⁻¹ over the samples, with each schedule counted by its `uses`. Only the lower triangle is filled."""
    cdef const int64_t[::1] start = gaps.start, root_start = gaps.root_start
    cdef const int32_t[::1] cells = gaps.cell
    cdef const double[::1] root = gaps.root
    cdef double[:, ::1] out = np.zeros((width, width))
    cdef double[::1] work = np.empty(width + 1)
    cdef const int32_t* cell
    cdef const double* row
    cdef int64_t i
    cdef int a, s, t, count
    with nogil:
        for i in range(uses.shape[0]):
            cell, count = &cells[0] + start[i], start[i + 1] - start[i]
            for t in range(count):
                for s in range(t + 1):
                    work[s] = 0.0
                for a in range(t, count):
                    row = &root[root_start[i] + a * (a + 1) // 2]
                    for s in range(t + 1):
                        work[s] += row[t] * row[s]
                for s in range(t + 1):
                    out[cell[t], cell[s]] += uses[i] * work[s]
    return np.asarray(out)
