# The pass over whitened units. They have no effects of their own and one error block, so a schedule matters
# only through its size and its gaps, and a tile may mix schedules.
#
# A unit's moments are the p entries of z that the means reach, |z|², and then the rest of z.
# On request the pass also gives the second moments from which the covariance is updated. With the share
# s = q w τ and the moments x, each chunk has Σ s x xᵀ, then Σ s f xᵀ and the lower triangle of Σ s f fᵀ.
# A direction is scaled anew as the covariance changes, so in the first of these its share is 1 + Σ s μᵀz/n.

cdef enum:  # the numbers that follow a component's moments in `Shortlist.rows`; then comes Σ q w f
    ROW_SIZE, ROW_WEIGHT, ROW_COUNT, ROW_RADIAL, ROW_OWN, ROW_FILLED


cdef inline int padded_width(const Model* model) noexcept nogil:
    """The vectors that hold a unit's moments."""
    return (model.n_moments + LANES - 1) // LANES


cdef inline int row_width(const Model* model) noexcept nogil:
    return padded_width(model) + (ROW_FILLED + model.n_samples + LANES - 1) // LANES


cdef inline int64_t second_length(const Model* model) noexcept nogil:
    """The vectors that hold a chunk's second moments."""
    return (
        <int64_t> padded_width(model) * (model.n_moments + model.n_samples)
        + (<int64_t> model.n_samples * model.n_samples + LANES - 1) // LANES
    )


cdef inline vec whitened_constant(const Visit* visit, int v, double size) noexcept nogil:
    cdef const Bundle* bundle = visit.bundles + v
    cdef vec constant = bundle.offset[0] + size * (0.5 * bundle.log_tau[TAU_ERROR] - HALF_LOG_2PI)
    if visit.sphere_terms == NULL:
        return constant
    return constant - visit.log_integrals[by_size(visit, size, v)]


cdef void prepare_bases(const Visit* visit) noexcept nogil:
    cdef int64_t row, size
    cdef vec* bases
    cdef int v
    for size in range(visit.units.shortest, visit.units.longest + 1):
        row = size - visit.units.shortest
        bases = visit.bases + row * visit.n_bundles
        for v in range(visit.n_bundles):
            bases[v] = whitened_constant(visit, v, size)
        visit.tops[2 * row] = to_bases(visit, bases, size, visit.tops + 2 * row + 1)


cdef void whitened_distances(const Visit* visit, Workspace* work, int64_t start, int count) noexcept nogil:
    cdef const Model* model = visit.model
    cdef int u, v
    for v in range(visit.n_bundles):
        fill(work.distance + v * TILE, count, visit.bundles[v].gram_coefficients[model.zz.n])
        fetch_ahead(visit, start + count, count, v)
    for v in range(0, visit.n_bundles, 2):
        score_bundles(visit, work, v, count, work.distance + v * TILE)
    for u in range(count if model.n_samples else 0):
        close_in(visit, gap_of(&visit.units.gaps, work.schedule[u]), work.distance + u, TILE)


cdef void whitened_scores(const Visit* visit, Workspace* work, int v, int count) noexcept nogil:
    """finish_scores(), for units of any sizes."""
    cdef const vec* distance = work.distance + v * TILE
    cdef vec* score = work.score + v * TILE
    cdef vec* weight = work.weight + v * TILE
    cdef const Bundle* bundle = visit.bundles + v
    cdef vec constant
    cdef double df = visit.df
    cdef int u
    if df == INFINITY:
        for u in range(count):
            score[u] = whitened_constant(visit, v, work.size[u]) - 0.5 * distance[u]
    else:
        for u in range(count):
            constant = whitened_constant(visit, v, work.size[u]) + visit.df_terms[<int> work.size[u]]
            score[u] = student_score(constant, distance[u], df, work.size[u], weight + u)
    if visit.model.n_covariates:
        add_scores(work.covariates, count, visit.model.n_covariates, bundle.offset + 1, score)


cdef void add_gap_moments(
    const Model* model, Gap gap, const vec* cells, vec share, const vec* moments, vec* second
) noexcept nogil:
    """Add s f xᵀ and s f fᵀ, for the components along the lanes."""
    cdef int a, s, t, width = padded_width(model)
    cdef vec* cross = second + <int64_t> width * model.n_moments
    cdef double* scatter = lanes(cross + <int64_t> width * model.n_samples)
    cdef vec scaled
    cdef double total
    for t in range(gap.count):
        scaled = share * cells[t]
        total = lane_sum(scaled)
        for a in range(width):
            cross[gap.cell[t] * width + a] += total * moments[a]
        for s in range(t + 1):
            scatter[gap.cell[t] * model.n_samples + gap.cell[s]] += lane_sum(scaled * cells[s])


cdef void add_bundle(const Visit* visit, Workspace* work, int v, int count, vec* sums, vec* second) noexcept nogil:
    """Add a tile that has been assigned to a bundle's sums."""
    cdef const Model* model = visit.model
    cdef const SumsIndex* at = &model.sums
    cdef const vec* q = work.score + v * TILE
    cdef vec* weight = work.weight + v * TILE
    cdef vec size = splat(0.0), total = splat(0.0), counted = splat(0.0), tau = visit.bundles[v].tau[TAU_ERROR]
    cdef int i, s, u, n = pick(q, count, work.picked)
    cdef bint gaussian = visit.df == INFINITY or visit.fresh
    cdef Gap gap
    for i in range(n):
        u = work.picked[i]
        if gaussian:
            weight[u] = q[u]
        else:
            weight[u] = weight[u] * q[u]
        size, total, counted = size + q[u], total + weight[u], counted + work.size[u] * q[u]
    sums[at.size] += size
    sums[at.weight] += total
    sums[at.gram + model.zz.n] += total
    sums[at.counts] += counted
    add_sums(work.covariates, work.picked, n, model.n_covariates, q, sums + at.gate)
    if not visit.summing:
        return
    add_sums(work.moments, work.picked, n, model.n_moments if second != NULL else model.n_scored, weight, sums)
    if visit.sphere_terms != NULL:
        total = splat(0.0)
        for i in range(n):
            u = work.picked[i]
            total = total + q[u] * visit.integral_slopes[by_size(visit, work.size[u], v)]
        sums[at.radial] += total
    for i in range(n if second != NULL else 0):
        u = work.picked[i]
        if visit.sphere_terms == NULL:
            work.share[u] += lane_sum(tau * weight[u])
        else:
            work.share[u] += lane_sum(weight[u] * along_means(visit, work.moments[u], v))
    for i in range(n if model.n_samples else 0):
        u = work.picked[i]
        gap = gap_of(&visit.units.gaps, work.schedule[u])
        sums[at.own] += weight[u] * solve_for_bundle(gap, visit.bundles + v, work.cells)
        for s in range(gap.count):
            sums[at.filled + gap.cell[s]] += weight[u] * work.cells[s]
        if second != NULL:
            add_gap_moments(model, gap, work.cells, tau * weight[u], work.padded + u * padded_width(model), second)


cdef inline double tau_of(const Visit* visit, unsigned j) noexcept nogil:
    return lanes(visit.bundles[j // LANES].tau + TAU_ERROR)[j % LANES]


cdef void add_listed_gaps(const Visit* visit, Workspace* work, int u, vec* second) noexcept nogil:
    """Σ q w f and Σ q w |h|² of a unit's components, LANES at a time."""
    cdef const Model* model = visit.model
    cdef const Shortlist* listed = &work.listed
    cdef Gap gap = gap_of(&visit.units.gaps, work.schedule[u])
    cdef int i, n, s, first = listed.start[u], stride = visit.bundles.pull_stride * LANES
    cdef double* cells = lanes(work.cells)
    cdef const double* pull
    cdef double* row
    cdef vec squares, share
    cdef double weight
    while gap.count and first < listed.start[u + 1]:
        n, share = min(<int> LANES, listed.start[u + 1] - first), splat(0.0)
        for s in range(gap.count):
            work.cells[s] = splat(0.0)
        for i in range(n):
            pull = lanes(visit.pulls) + listed.component[first + i]
            for s in range(gap.count):
                cells[s * LANES + i] = pull[gap.cell[s] * stride]
        squares = solve_gap(gap, work.cells)
        for i in range(n):
            row = lanes(listed.rows + listed.component[first + i] * row_width(model) + padded_width(model))
            weight = listed.key[first + i] * listed.base[first + i]
            row[ROW_OWN] += weight * lanes(&squares)[i]
            for s in range(gap.count):
                row[ROW_FILLED + gap.cell[s]] += weight * cells[s * LANES + i]
            if second != NULL:
                lanes(&share)[i] = weight * tau_of(visit, listed.component[first + i])
        if second != NULL:
            add_gap_moments(model, gap, work.cells, share, work.padded + u * padded_width(model), second)
        first += n


cdef void add_shortlisted(const Visit* visit, Workspace* work, int count, vec* second) noexcept nogil:
    """Add each unit of a tile to the rows of its components."""
    cdef const Model* model = visit.model
    cdef const Shortlist* listed = &work.listed
    cdef int a, i, u, width = padded_width(model), stride = row_width(model)
    cdef int summed = width if second != NULL else (model.n_scored + LANES - 1) // LANES
    cdef const vec* moments
    cdef const double* slopes
    cdef vec* row
    cdef double q, weight, size
    cdef unsigned j
    for u in range(count):
        moments, size = work.padded + u * width, work.size[u]
        slopes = NULL if visit.sphere_terms == NULL else lanes(visit.integral_slopes + by_size(visit, size, 0))
        for i in range(listed.start[u], listed.start[u + 1]):
            row, q = listed.rows + listed.component[i] * stride, listed.key[i]
            weight = q * listed.base[i]
            for a in range(summed):
                row[a] += weight * moments[a]
            lanes(row + width)[<int> ROW_SIZE] += q
            lanes(row + width)[<int> ROW_WEIGHT] += weight
            lanes(row + width)[<int> ROW_COUNT] += q * size
            lanes(row + width)[<int> ROW_RADIAL] += 0.0 if slopes == NULL else q * slopes[listed.component[i]]
        if second != NULL:
            for i in range(listed.start[u], listed.start[u + 1]):
                j = listed.component[i]
                work.share[u] += listed.key[i] * listed.base[i] * (
                    tau_of(visit, j) if visit.sphere_terms == NULL else along_mean(visit, lanes(moments), j)
                )
        if model.n_samples:
            add_listed_gaps(visit, work, u, second)


cdef void empty_rows(const Visit* visit, vec* rows, vec* sums) noexcept nogil:
    """Move each component's row to its lane of the sums."""
    cdef const Model* model = visit.model
    cdef const SumsIndex* at = &model.sums
    cdef const double* row
    cdef double* lane
    cdef int a, j
    for j in range(visit.k):
        row, lane = lanes(rows + j * row_width(model)), lanes(sums + j // LANES * at.length) + j % LANES
        for a in range(model.n_moments):
            lane[a * LANES] += row[a]
        row += padded_width(model) * LANES
        lane[at.size * LANES] += row[<int> ROW_SIZE]
        lane[at.weight * LANES] += row[<int> ROW_WEIGHT]
        lane[(at.gram + model.zz.n) * LANES] += row[<int> ROW_WEIGHT]
        lane[at.counts * LANES] += row[<int> ROW_COUNT]
        lane[at.own * LANES] += row[<int> ROW_OWN]
        lane[at.radial * LANES] += row[<int> ROW_RADIAL]
        for a in range(model.n_samples):
            lane[(at.filled + a) * LANES] += row[ROW_FILLED + a]
    clear(rows, <int64_t> visit.n_bundles * LANES * row_width(model))


cdef void add_second(const Model* model, Workspace* work, int count, vec* second) noexcept nogil:
    """Σ s x xᵀ: for each LANES rows, the columns up to the diagonal."""
    cdef int a, u, width = padded_width(model)
    for u in range(count):
        work.picked[u] = u
    for a in range(width):
        for u in range(count):
            work.tile[u] = work.share[u] * work.padded[u * width + a]
        add_sums(
            work.moments, work.picked, count, min(model.n_moments, ((a + 1) * LANES + 1) // 2 * 2), work.tile,
            second + <int64_t> a * model.n_moments,
        )


cdef void assign_whitened(
    const Visit* visit, const Segment* segment, Workspace* work, vec* sums, vec* second
) noexcept nogil:
    """`second` is NULL unless the second moments are wanted."""
    cdef const Model* model = visit.model
    cdef int64_t start = segment.start
    cdef int u, v, count
    cdef bint alike, listing = can_shortlist(visit)
    if second != NULL:
        clear(second, second_length(model))
    while start < segment.stop:
        count = min(<int64_t> TILE, segment.stop - start)
        open_tile(visit, work, start, count)
        alike = True
        for u in range(count):
            work.schedule[u] = visit.units.schedule[unit_at(visit, start + u)]
            work.size[u], work.share[u] = visit.units.sizes[work.schedule[u]], 0.0
            alike &= work.size[u] == work.size[0]
        for u in range(count if listing or second != NULL else 0):
            memcpy(work.padded + u * padded_width(model), work.moments[u], model.n_moments * sizeof(double))
        if listing:
            lanes(sums + model.sums.bound)[0] += assign_by_component(visit, work, start, count)
            add_shortlisted(visit, work, count, second)
        else:
            whitened_distances(visit, work, start, count)
            if alike and has_whole_power(visit, work.size[0]):
                for v in range(visit.n_bundles):
                    work.base[v] = whitened_constant(visit, v, work.size[0])
                assign_by_powers(visit, work, <int64_t> work.size[0], start, count, sums)
            else:
                for v in range(visit.n_bundles):
                    whitened_scores(visit, work, v, count)
                assign(visit, work, start, count, sums)
            if visit.report.density != NULL:
                report_collapsed(visit, work, work.schedule[0], start, count)
            for v in range(visit.n_bundles):
                add_bundle(visit, work, v, count, sums + v * model.sums.length, second)
        if second != NULL:
            for u in range(count if visit.sphere_terms != NULL else 0):
                work.share[u] = 1.0 + work.share[u] / fmax(work.size[u], 1.0)
            add_second(model, work, count, second)
        start += count
    if listing:
        empty_rows(visit, work.listed.rows, sums)
