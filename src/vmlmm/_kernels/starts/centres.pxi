# The steps of k-means, which starts a search and anchors the patterns. Points and centres have even width.

cdef struct Centres:
    int64_t n
    int k, width, n_threads
    const double* points
    double* centres     # a row each
    vec* bundles        # for each LANES of them: −|c|²/2, then c
    vec* scratch
    int64_t* labels


cdef void choose_centres(
    const double* points, int64_t start, int64_t stop, int width, const vec* centres, int n_bundles, vec* closeness,
    int64_t* labels,
) noexcept nogil:
    cdef const double* rows[TILE]
    cdef vec[TILE] best
    cdef const vec* centre
    cdef vec* out
    cdef uint64_t ties
    cdef double top
    cdef int u, v, count, first
    while start < stop:
        count = min(<int64_t> TILE, stop - start)
        for u in range(count):
            rows[u], best[u] = points + (start + u) * width, splat(-INFINITY)
        for v in range(n_bundles):
            fill(closeness + v * (TILE + 1), count, centres[v * (width + 1)])
        for v in range(0, n_bundles, 2):
            centre, out = centres + v * (width + 1) + 1, closeness + v * (TILE + 1)
            if v + 1 < n_bundles:
                add_two_scores(rows, count, width, centre, centre + width + 1, out, TILE + 1)
            else:
                add_scores(rows, count, width, centre, out)
        for v in range(n_bundles):
            for u in range(count):
                best[u] = vmax(best[u], closeness[v * (TILE + 1) + u])
        for u in range(count):
            top, ties, first = lane_max(best[u]), 0, 0
            while ties == 0 and first < n_bundles:
                for v in range(min(<int> (64 // LANES), n_bundles - first)):
                    ties |= <uint64_t> not_above(-closeness[(first + v) * (TILE + 1) + u], -top) << (v * LANES)
                if ties:
                    labels[start + u] = first * LANES + lowest_bit(ties)
                first += 64 // LANES
        start += count


cdef void label_points(const Centres* task) noexcept nogil:
    cdef int a, j, width = task.width, n_bundles = (task.k + LANES - 1) // LANES
    cdef int64_t chunk, size = 512
    cdef const double* centre
    cdef double* lane
    cdef double squares
    for j in range(n_bundles * LANES):  # spare lanes repeat the last centre
        centre, lane = task.centres + min(j, task.k - 1) * width, lane_of(task.bundles + j // LANES * (width + 1), j)
        squares = 0.0
        for a in range(width):
            lane[(a + 1) * LANES], squares = centre[a], squares + centre[a] * centre[a]
        lane[0] = -0.5 * squares
    for chunk in prange(
        (task.n + size - 1) // size, num_threads=task.n_threads, schedule="dynamic",
        use_threads_if=task.n_threads > 1 and <double> task.n * n_bundles * width > PARALLEL_COST,
    ):
        choose_centres(
            task.points, chunk * size, min(task.n, (chunk + 1) * size), width, task.bundles, n_bundles,
            task.scratch + threadid() * n_bundles * (TILE + 1), task.labels,
        )


cdef double move_centres(Centres* task, const double* weights, double* sizes) noexcept nogil:
    """To the means of their points, less those that have none. Returns the sum of squares that they explain."""
    cdef int a, j, kept = 0, width = task.width
    cdef double* centre
    cdef double explained = 0.0
    cdef int64_t i
    memset(sizes, 0, task.k * sizeof(double))
    memset(task.centres, 0, task.k * width * sizeof(double))
    for i in range(task.n):
        centre = task.centres + task.labels[i] * width
        sizes[task.labels[i]] += weights[i]
        for a in range(width):
            centre[a] += weights[i] * task.points[i * width + a]
    for j in range(task.k):
        if sizes[j] > 0:
            centre, kept = task.centres + kept * width, kept + 1
            for a in range(width):
                centre[a] = task.centres[j * width + a] / sizes[j]
                explained += sizes[j] * centre[a] * centre[a]
    task.k = max(kept, 1)
    return explained


cdef Centres read_centres(Memory memory, points, centres, labels, int n_threads) except *:
    cdef Centres task
    task.n, task.k, task.width, task.n_threads = len(points), len(centres), centres.shape[1], n_threads
    if task.k == 0 or task.width % 2:
        raise ValueError(f"the centres have shape {centres.shape}")
    cdef int64_t n_bundles = (task.k + LANES - 1) // LANES
    task.points, task.centres = memory.doubles(points, task.n * task.width), memory.doubles(centres)
    task.bundles, task.labels = memory.vectors(n_bundles * (task.width + 1)), memory.longs(labels, task.n)
    task.scratch = memory.vectors(n_threads * n_bundles * (TILE + 1))
    return task


def nearest_centres(points, centres, int n_threads):
    """For each point, the first of the nearest centres."""
    memory, labels = Memory(), np.zeros(len(points), np.int64)
    cdef Centres task = read_centres(memory, points, centres, labels, n_threads)
    with nogil:
        label_points(&task)
    return labels


def lloyd_steps(points, weights, centres, int steps, int n_threads):
    """The centres after at most so many steps, and the sum of squares that they explain."""
    cdef Memory memory = Memory()
    centres = centres.copy()
    cdef Centres task = read_centres(memory, points, centres, np.zeros(len(points), np.int64), n_threads)
    cdef const double* counts = memory.doubles(weights, task.n)
    cdef double* sizes = <double*> memory.zeros(task.k, sizeof(double))
    cdef double before, explained = -INFINITY
    cdef int _step
    with nogil:
        for _step in range(steps):
            label_points(&task)
            before, explained = explained, move_centres(&task, counts, sizes)
            if explained - before <= 1e-5 * explained:
                break
    return centres[:task.k], explained


cdef enum:
    CANDIDATES = 4  # points drawn for each seed

cdef struct Seeding:
    # The points lie along the lanes here. Spare lanes weigh nothing.
    int64_t n, n_vectors
    int width
    const double* points
    vec* across         # for each LANES points, their coordinates
    vec* weights
    vec* lengths        # squared, as are the distances
    vec* distances      # to the nearest seed; before there is one, to the mean
    vec* after          # the same with each candidate as a seed
    double* odds


cdef int64_t add_seed(const Seeding* task, const double* lots, bint first) noexcept nogil:
    """Draw candidates by their weighted distance, and take the one that leaves the least sum of those."""
    cdef int64_t[CANDIDATES] drawn
    cdef const double* rows[CANDIDATES]
    cdef vec[CANDIDATES] left
    cdef vec* after
    cdef double total = 0.0
    cdef int64_t i
    cdef int c, best = 0
    for i in range(task.n):
        total += lanes(task.weights)[i] * lanes(task.distances)[i]
        task.odds[i] = total
    for c in range(CANDIDATES):
        i = 0
        while i < task.n - 1 and task.odds[i] < lots[c] * total:
            i += 1
        drawn[c], rows[c], left[c] = i, task.points + i * task.width, splat(0.0)
    for i in range(task.n_vectors):
        after = task.after + i * CANDIDATES
        fill(after, CANDIDATES, splat(0.0))
        add_scores(rows, CANDIDATES, task.width, task.across + i * task.width, after)
        for c in range(CANDIDATES):
            after[c] = vmax(splat(0.0), task.lengths[i] + lanes(task.lengths)[drawn[c]] - 2.0 * after[c])
            if not first:
                after[c] = vmin(after[c], task.distances[i])
            left[c] += task.weights[i] * after[c]
    for c in range(1, CANDIDATES):
        if lane_sum(left[c]) < lane_sum(left[best]):
            best = c
    for i in range(task.n_vectors):
        task.distances[i] = task.after[i * CANDIDATES + best]
    return drawn[best]


cdef vec* along_lanes(Memory memory, values, int64_t n) except NULL:
    cdef vec* out = memory.vectors((n + LANES - 1) // LANES)
    memcpy(out, memory.doubles(values, n), n * sizeof(double))
    return out


def seed_centres(points, weights, lengths, distances, lots):
    """Greedy k-means++: a point for each row of `lots`, which holds four uniform numbers. See `Seeding`."""
    cdef Memory memory = Memory()
    cdef Seeding task
    cdef int j, k = len(lots)
    task.n, task.width = points.shape
    if task.n == 0 or task.width % 2:
        raise ValueError(f"the points have shape {points.shape}")
    task.n_vectors, task.points = (task.n + LANES - 1) // LANES, memory.doubles(points)
    task.across, task.after = memory.vectors(task.n_vectors * task.width), memory.vectors(task.n_vectors * CANDIDATES)
    load_lanes(points, task.n, task.width, task.across, task.width)
    task.weights, task.lengths = along_lanes(memory, weights, task.n), along_lanes(memory, lengths, task.n)
    task.distances, task.odds = along_lanes(memory, distances, task.n), lanes(memory.vectors(task.n_vectors))
    seeds = np.zeros(k, np.int64)
    cdef int64_t* chosen = memory.longs(seeds)
    cdef const double* numbers = memory.doubles(lots, k * CANDIDATES)
    with nogil:
        for j in range(k):
            chosen[j] = add_seed(&task, numbers + j * CANDIDATES, j == 0)
    return seeds
