# A pass over a cohort, by `series.pxi`; or by `cells.pxi` or `linked.pxi`, if the request describes its cells.

import numpy as np

from cython.parallel cimport prange

from vmlmm._kernels.requests import CohortResult

include "../vectors/lanes.pxi"
include "../passes/student.pxi"
include "series.pxi"
include "links.pxi"
include "tilts.pxi"
include "cells.pxi"
include "linked.pxi"


cdef void visit_cohort(
    const CohortPass* visit, int64_t start, int64_t stop, Grams* unit, Lanes* parts, vec* scratch, vec* sums,
    double* totals,
) noexcept nogil:
    cdef int64_t place
    for place in range(start, stop):
        fetch_rows(visit, place, stop)
        visit_unit(visit, place, unit, parts, scratch, sums, totals)


cdef int read_cohort(Memory memory, units, double range_, Cohort* cohort) except -1:
    cdef int64_t n = len(units.row)
    cohort.p, cohort.s, cohort.n_blocks = units.n_means, units.n_effects, units.n_blocks
    cohort.d = cohort.p + units.own.shape[1]
    cohort.free_level, cohort.reach = units.free_level, range_
    cdef int step = max(4, <int> LANES)
    cohort.width = (cohort.d + cohort.s + cohort.free_level + step - 1) // step * step
    cohort.indptr, cohort.row = memory.longs(units.indptr), memory.ints(units.row)
    cohort.own = memory.doubles(units.own, n * (cohort.d - cohort.p))
    cohort.n_fixed = units.X.shape[1]
    cohort.X = memory.doubles(units.X, len(units.block) * cohort.n_fixed)
    cohort.V = memory.doubles(units.V, len(units.block) * (cohort.p - cohort.n_fixed))
    cohort.W = memory.doubles(units.W, len(units.block) * cohort.s)
    cohort.block = memory.ints(units.block)
    if range_ > 0:
        cohort.back, cohort.gap = memory.ints(units.back, n), memory.doubles(units.gap, n)
    return 0


cdef int allocate_chunk(Memory memory, const CohortPass* visit, int n_slots, Grams* unit, Lanes* parts) except -1:
    cdef const Cohort* cohort = &visit.cohort
    cdef int v, d = cohort.d, s = cohort.s
    unit.slot = <int*> memory.zeros(cohort.n_blocks, sizeof(int))
    memset(unit.slot, -1, cohort.n_blocks * sizeof(int))
    unit.block, unit.count = <int*> memory.zeros(n_slots, sizeof(int)), <int*> memory.zeros(n_slots, sizeof(int))
    unit.gram = <double*> memory.zeros(<int64_t> n_slots * cohort.width * cohort.width, sizeof(double))
    unit.slope = <double*> memory.zeros(<int64_t> n_slots * cohort.width * cohort.width, sizeof(double))
    unit.rows = <double*> memory.zeros(2 * TILE * cohort.width, sizeof(double))
    unit.slopes, unit.picked = unit.rows + TILE * cohort.width, <int*> memory.zeros(TILE, sizeof(int))
    for v in range(visit.n_bundles):
        parts[v].F, parts[v].FM, parts[v].K = memory.vectors(s * d), memory.vectors(s * d), memory.vectors(s * s)
        parts[v].squares, parts[v].scalars = memory.vectors(n_slots), memory.vectors(UNIT_SCORE + 1)
        parts[v].FMF, parts[v].across = memory.vectors(s * s), memory.vectors(<int64_t> n_slots * s * s)
    return 0


def cohort_pass(units, index, request, int n_threads):
    """One pass over the units `index` of a `CohortUnits`. `requests.py` describes the request and the result."""
    cdef Memory memory = Memory()
    cdef CohortPass visit
    cdef int64_t i, n = len(index)
    cdef int chunk, v, n_chunks = min(16, 1 + n // 400)  # fixed by the units, so that no sum depends on the threads
    read_cohort(memory, units, request.range, &visit.cohort)
    cdef int d = visit.cohort.d, s = visit.cohort.s, n_blocks = visit.cohort.n_blocks
    cdef int64_t n_read = d * d + d + s * s + 2 * n_blocks + 1, n_totals = 2 + <int64_t> s * s * s * s
    if n and not 0 <= index.min() <= index.max() < len(units.indptr) - 1:
        raise IndexError("there is no such unit")
    visit.k, visit.df, visit.given = len(request.lanes), request.df, request.responsibilities is not None
    visit.n_bundles, visit.length = (visit.k + LANES - 1) // LANES, d * d + 2 * s * s + 2 * n_blocks + 1
    visit.index, visit.gating_stride = memory.longs(index), visit.k if len(request.log_gating) > 1 else 0
    visit.log_gating = memory.doubles(request.log_gating, visit.k * (n if visit.gating_stride else 1))
    if visit.df != INFINITY:
        visit.df_terms = memory.doubles(request.df_terms, units.longest + 1)
    q = request.responsibilities if visit.given else np.empty((n, visit.k))
    density, distance, correction = np.zeros((3, n))
    details = np.empty((n, visit.k, 1 + d + s * d + s * s)) if request.details else None
    visit.q = memory.doubles(q, n * visit.k)
    visit.density, visit.distance, visit.details = memory.doubles(density), memory.doubles(distance), NULL
    visit.summing = request.sums and not request.details
    if request.details:
        visit.details = memory.doubles(details)

    cdef vec* read = memory.vectors(visit.n_bundles * n_read)
    load_lanes(request.lanes, visit.k, n_read, read, n_read)
    cdef int64_t length = visit.n_bundles * visit.length, room = 1 + d + s * d + 2 * s * s
    cdef vec* sums = memory.vectors(n_chunks * length)
    cdef vec* scratch = memory.vectors(n_chunks * room)
    cdef double[:, ::1] totals = np.zeros((n_chunks, n_totals + 8))
    cdef Grams** grams = <Grams**> memory.zeros(n_chunks, sizeof(Grams*))
    cdef Lanes* parts = <Lanes*> memory.zeros(n_chunks * visit.n_bundles, sizeof(Lanes))
    cdef Lanes* part
    cdef bint by_cell = request.cells is not None
    cdef CellModel model
    cdef Workspace** spaces = <Workspace**> memory.zeros(n_chunks, sizeof(Workspace*))
    scores = read_cells(memory, units, request.cells, &visit, n, &model) if by_cell else None
    cdef bint linked = by_cell and is_linked(&visit.cohort, &model, units.n_outcomes)
    model.corrections = memory.doubles(correction)
    for chunk in range(n_chunks):
        grams[chunk] = <Grams*> memory.zeros(1, sizeof(Grams))
        allocate_chunk(memory, &visit, min(n_blocks, units.longest), grams[chunk], parts + chunk * visit.n_bundles)
        if by_cell:
            spaces[chunk] = new_workspace(memory, &visit, &model, units.longest)
        for v in range(visit.n_bundles):
            part = parts + chunk * visit.n_bundles + v
            part.moment = read + v * n_read
            part.phi = part.moment + d * d
            part.prior = part.phi + d
            part.tau = part.prior + s * s
            part.log_tau = part.tau + n_blocks
            part.constant = part.log_tau + n_blocks
    with nogil:
        for chunk in prange(n_chunks, num_threads=n_threads, schedule="dynamic", use_threads_if=n_chunks > 1):
            if linked:
                visit_linked(
                    &visit, &model, chunk * n // n_chunks, (chunk + 1) * n // n_chunks, spaces[chunk], grams[chunk],
                    parts + chunk * visit.n_bundles, scratch + chunk * room, sums + chunk * length, &totals[chunk, 0],
                )
            elif by_cell:
                visit_cells(
                    &visit, &model, chunk * n // n_chunks, (chunk + 1) * n // n_chunks, spaces[chunk],
                    parts + chunk * visit.n_bundles, scratch + chunk * room, sums + chunk * length, &totals[chunk, 0],
                )
            else:
                visit_cohort(
                    &visit, chunk * n // n_chunks, (chunk + 1) * n // n_chunks, grams[chunk],
                    parts + chunk * visit.n_bundles, scratch + chunk * room, sums + chunk * length, &totals[chunk, 0],
                )
        for chunk in range(1, n_chunks):
            for i in range(length):
                sums[i] += sums[chunk * length + i]
    by_component = store_lanes(sums, visit.k, visit.length, visit.length)
    summed = np.sum(totals, axis=0)[:n_totals]
    return CohortResult(q, density, distance, by_component, summed, details, scores, correction)
