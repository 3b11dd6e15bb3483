"""Passes over sparse rows that no sweep makes: equal rows and schedules, cross products, moments, holdings.

`Data` has checked every index that arrives here.
"""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcmp

cdef int64_t LONG = 100_000  # observations, from which threads pay

ctypedef fused word:
    int32_t
    int64_t


def group_equal(const word[::1] words, const int64_t[::1] start):
    """Number the runs words[start[i]:start[i + 1]] so that equal runs share a number, in order of appearance.

    Returns each run's number, and the first run with each number.
    """
    cdef int64_t n = start.shape[0] - 1, i, t, place, other, length, n_groups = 0
    cdef int64_t mask = (<int64_t> 1 << int(2 * n).bit_length()) - 1
    cdef int32_t[::1] table = np.zeros(mask + 1, np.int32), group = np.empty(n, np.int32)
    cdef int64_t[::1] first = np.empty(n, np.int64)
    cdef uint64_t code
    with nogil:
        for i in range(n):
            length = start[i + 1] - start[i]
            code = length
            for t in range(start[i], start[i + 1]):
                code = (code ^ <uint64_t> words[t]) * 0x9e3779b97f4a7c15ULL
                code ^= code >> 32
            place = (code * 0x9e3779b97f4a7c15ULL >> 24) & mask
            while table[place]:
                other = first[table[place] - 1]
                if start[other + 1] - start[other] == length and (
                    length == 0 or memcmp(&words[start[i]], &words[start[other]], length * sizeof(word)) == 0
                ):
                    break
                place = (place + 1) & mask
            if not table[place]:
                first[n_groups] = i
                n_groups += 1
                table[place] = n_groups
            group[i] = table[place] - 1
    return np.asarray(group), np.array(first[:n_groups])


def cross_products(const int64_t[::1] start, const int32_t[::1] rows, left, right, const int32_t[:, ::1] slot_of):
    """For each schedule, Σ left[r, a] right[r, b] over its design rows r, gathered into slot_of[a, b].

    `left` and `right` are sparse, and a slot of −1 is skipped. Returns sparse rows in order of slot.
    """
    cdef const int64_t[::1] left_start = left.start, right_start = right.start
    cdef const int32_t[::1] left_column = left.columns, right_column = right.columns
    cdef const double[::1] left_value = left.values, right_value = right.values
    cdef int64_t n = start.shape[0] - 1, n_slots = np.max(slot_of, initial=-1) + 1, schedule, t, e, f, used = 0
    cdef int32_t row, slot, low, high
    cdef double[::1] total = np.zeros(n_slots)
    cdef int64_t[::1] out_start = np.zeros(n + 1, np.int64)
    terms = np.diff(left.start) * np.diff(right.start)
    cdef int64_t room = min(n * n_slots, terms[rows].sum())
    cdef int32_t[::1] out_slot = np.empty(room, np.int32)
    cdef double[::1] out_value = np.empty(room)
    with nogil:
        for schedule in range(n):
            low, high = n_slots, -1
            for t in range(start[schedule], start[schedule + 1]):
                row = rows[t]
                for e in range(left_start[row], left_start[row + 1]):
                    for f in range(right_start[row], right_start[row + 1]):
                        slot = slot_of[left_column[e], right_column[f]]
                        if slot >= 0:
                            total[slot] += left_value[e] * right_value[f]
                            low, high = min(low, slot), max(high, slot)
            for slot in range(low, high + 1):
                if total[slot] != 0:
                    out_slot[used], out_value[used] = slot, total[slot]
                    total[slot] = 0
                    used += 1
            out_start[schedule + 1] = used
    return np.asarray(out_start), np.array(out_slot[:used]), np.array(out_value[:used])


def mark_pairs(left, right, unsigned char[:, ::1] seen):
    """Set seen[a, b] wherever some row has both left[r, a] and right[r, b]."""
    cdef const int64_t[::1] left_start = left.start, right_start = right.start
    cdef const int32_t[::1] left_column = left.columns, right_column = right.columns
    cdef int64_t row, e, f
    with nogil:
        for row in range(left_start.shape[0] - 1):
            for e in range(left_start[row], left_start[row + 1]):
                for f in range(right_start[row], right_start[row + 1]):
                    seen[left_column[e], right_column[f]] = 1


def unit_moments(
    const double[::1] y, const int64_t[::1] indptr, const int64_t[::1] order, const int32_t[::1] schedule,
    const int64_t[::1] schedule_start, const int32_t[::1] schedule_rows, const double[::1] centre, double scale,
    linear, const int32_t[::1] square_slot, double[:, ::1] out, int n_threads,
):
    """Add Σ linear[r] v, and v² at square_slot[r] unless that is empty, to each unit's row of `out`.

    v = (y − centre[r])/scale for an observation on design row r. Row i of `out` is unit order[i].
    """
    cdef const int64_t[::1] start = linear.start
    cdef const int32_t[::1] column = linear.columns
    cdef const double[::1] weight = linear.values
    cdef int64_t i, t, e, unit
    cdef int32_t row
    cdef double value
    cdef bint parallel = n_threads > 1 and y.shape[0] > LONG
    for i in prange(order.shape[0], nogil=True, num_threads=n_threads, use_threads_if=parallel):
        unit = order[i]
        for t in range(indptr[unit + 1] - indptr[unit]):
            row = schedule_rows[schedule_start[schedule[unit]] + t]
            value = (y[indptr[unit] + t] - centre[row]) / scale
            for e in range(start[row], start[row + 1]):
                out[i, column[e]] += weight[e] * value
            if square_slot.shape[0]:
                out[i, square_slot[row]] += value * value


def unit_summaries(const double[::1] y, const int64_t[::1] indptr, int n_threads=1):
    """Each unit's mean, and its sum of squares about that mean."""
    cdef int64_t n = indptr.shape[0] - 1, i, t
    cdef double[::1] mean = np.zeros(n), squares = np.zeros(n)
    cdef double total, centre
    for i in prange(n, nogil=True, num_threads=n_threads, use_threads_if=n_threads > 1 and y.shape[0] > LONG):
        total = 0
        for t in range(indptr[i], indptr[i + 1]):
            total = total + y[t]
        centre, total = total / max(1, indptr[i + 1] - indptr[i]), 0
        for t in range(indptr[i], indptr[i + 1]):
            total = total + (y[t] - centre) * (y[t] - centre)
        mean[i], squares[i] = centre, total
    return np.asarray(mean), np.asarray(squares)


def unit_keys(
    const double[::1] y, const int64_t[::1] indptr, const int32_t[::1] schedule, const int64_t[::1] schedule_start,
    const int32_t[::1] schedule_rows, const double[::1] row_key, const double[::1] coefficient, int n_threads,
):
    """Two keys to sort units by, of which the second breaks ties.

    The first is Σ (y − ȳ)³, whose order neither the scale of y nor the order of the samples changes.
    The second is Σ_t coefficient[t] (y_t + row_key of its design row). The coefficients repeat.
    """
    cdef int64_t n = indptr.shape[0] - 1, i, t, first, place
    cdef double[::1] skew = np.zeros(n), key = np.zeros(n)
    cdef double mean, value, mixed, cubes
    for i in prange(n, nogil=True, num_threads=n_threads, use_threads_if=n_threads > 1 and y.shape[0] > LONG):
        first, place, mean, mixed, cubes = schedule_start[schedule[i]] - indptr[i], 0, 0.0, 0.0, 0.0
        for t in range(indptr[i], indptr[i + 1]):
            mean = mean + y[t]
            mixed = mixed + coefficient[place] * (y[t] + row_key[schedule_rows[first + t]])
            place = place + 1 if place + 1 < coefficient.shape[0] else 0
        mean = mean / max(1, indptr[i + 1] - indptr[i])
        for t in range(indptr[i], indptr[i + 1]):
            value = y[t] - mean
            cubes = cubes + value * value * value
        skew[i], key[i] = cubes, mixed
    return np.asarray(skew), np.asarray(key)


def columns_above(const double[:, :] q, double least):
    """The entries above `least`, column after column: each column's start, their rows and their values."""
    cdef int64_t[::1] start = np.zeros(q.shape[1] + 2, np.int64)
    cdef int32_t[::1] rows = np.empty(q.shape[0] * q.shape[1] + 1, np.int32), columns = np.empty_like(rows)
    cdef int64_t e, n = 0
    cdef int32_t i, j
    with nogil:
        for i in range(q.shape[0]):
            for j in range(q.shape[1]):
                rows[n], columns[n] = i, j
                n += q[i, j] > least
    cdef int32_t[::1] out_rows = np.empty(n, np.int32)
    cdef double[::1] values = np.empty(n)
    with nogil:
        for e in range(n):
            start[columns[e] + 2] += 1
        for j in range(q.shape[1]):
            start[j + 2] += start[j + 1]
        for e in range(n):
            j = columns[e]
            out_rows[start[j + 1]], values[start[j + 1]] = rows[e], q[rows[e], j]
            start[j + 1] += 1
    return np.asarray(start)[:q.shape[1] + 1], np.asarray(out_rows), np.asarray(values)
