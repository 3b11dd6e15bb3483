# The pass of k-means, which starts a search and anchors the patterns.


cdef void choose_centres(
    const double* points, int64_t start, int64_t stop, int width, const vec* centres, int n_bundles, vec* closeness,
    int64_t* labels,
) noexcept nogil:
    """`centres` has for each bundle −|c|²/2, then c."""
    cdef const double* rows[TILE]
    cdef vec[TILE] best
    cdef unsigned ties
    cdef double top
    cdef int u, v, count
    while start < stop:
        count = min(<int64_t> TILE, stop - start)
        for u in range(count):
            rows[u], best[u] = points + (start + u) * width, splat(-INFINITY)
        for v in range(n_bundles):
            fill(closeness + v * (TILE + 1), count, centres[v * (width + 1)])
            add_scores(rows, count, width, centres + v * (width + 1) + 1, closeness + v * (TILE + 1))
            for u in range(count):
                best[u] = vmax(best[u], closeness[v * (TILE + 1) + u])
        for u in range(count):
            top = lane_max(best[u])
            for v in range(n_bundles):
                ties = not_above(-closeness[v * (TILE + 1) + u], -top)
                if ties:
                    labels[start + u] = v * LANES + lowest_bit(ties)
                    break
        start += count


def nearest_centres(points, centres, int n_threads):
    """For each point, the first of the nearest centres. Both have even width."""
    cdef Memory memory = Memory()
    cdef int64_t chunk, n = len(points), size = 512
    cdef int k = len(centres), width = centres.shape[1], n_bundles = (k + LANES - 1) // LANES
    if k == 0 or width % 2:
        raise ValueError(f"the centres have shape {centres.shape}")
    cdef vec* bundles = memory.vectors(n_bundles * (width + 1))
    load_lanes(np.column_stack([(centres * centres).sum(axis=1) / -2, centres]), k, width + 1, bundles, width + 1)
    labels = np.zeros(n, np.int64)
    cdef const double* rows = memory.doubles(points, n * width)
    cdef int64_t* out = memory.longs(labels)
    cdef int64_t room = n_bundles * (TILE + 1)
    cdef vec* scratch = memory.vectors(n_threads * room)
    cdef bint parallel = n_threads > 1 and <double> n * n_bundles * width > PARALLEL_COST
    with nogil:
        for chunk in prange((n + size - 1) // size, num_threads=n_threads, schedule="dynamic", use_threads_if=parallel):
            choose_centres(
                rows, chunk * size, min(n, (chunk + 1) * size), width, bundles, n_bundles, scratch + threadid() * room,
                out,
            )
    return labels
