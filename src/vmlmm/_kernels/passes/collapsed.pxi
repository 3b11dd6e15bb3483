# The two passes of the collapsed family. With F = WᵀDZ and v = WᵀDy, the unit effect given z and θ has mean
# K(v − Fθ), and Δ = E (y − Zθ)ᵀD(y − Zθ) − (v − Fμ)ᵀK(v − Fμ) − tr(K F Σ Fᵀ).
# The first pass is over units. The second, after θ has moved, needs only each segment's sums.


cdef void absorb_effects(const Visit* visit, Workspace* work, int v, int count) noexcept nogil:
    """For a tile, the mean unit effects K(v − Fμ), and what they take off Δ."""
    cdef const Model* model = visit.model
    cdef const BlockDiagonal* shape = &model.effects
    cdef const Local* local = work.local + v
    cdef vec* distance = work.distance + v * TILE
    cdef vec* residual
    cdef vec* effect
    cdef vec factor, offset, value
    cdef int c, d, u, s
    if model.separable:
        for c in range(shape.n):
            factor = visit.bundles[v].tau[TAU_ERROR + model.wy.at[c].block]
            offset = local.offset[c]
            effect = local.effects + c * TILE
            for u in range(count):
                value = factor * work.wy[u][c] - offset
                effect[u] = local.matrix[c] * value
                distance[u] -= effect[u] * value
        return
    for c in range(shape.n):
        fill(work.tile + c * TILE, count, -local.offset[c])
    for s in range(model.wy.n):
        residual = work.tile + model.wy.at[s].left * TILE
        factor = visit.bundles[v].tau[TAU_ERROR + model.wy.at[s].block]
        for u in range(count):
            residual[u] += factor * work.wy[u][s]
    for c in range(shape.n):
        for u in range(count):
            value = splat(0.0)
            for d in range(shape.first[c], shape.stop[c]):
                value = value + local.matrix[shape.base[c] + d] * work.tile[d * TILE + u]
            local.effects[c * TILE + u] = value
            distance[u] -= value * work.tile[c * TILE + u]


cdef void add_effects(const Visit* visit, Workspace* work, int v, int n, vec* sums) noexcept nogil:
    """Add the picked units to the segment's totals: Σ q w Wᵀy, then Σ q w E[a]E[a]ᵀ."""
    cdef const Model* model = visit.model
    cdef const BlockDiagonal* shape = &model.effects
    cdef const Local* local = work.local + v
    cdef const vec* weight = work.weight + v * TILE
    cdef const vec* effect
    cdef const vec* other
    cdef vec total, cross, square
    cdef int c, d, i, s, u
    for s in range(model.wy.n):
        effect = local.effects + model.wy.at[s].left * TILE
        total, cross, square = splat(0.0), splat(0.0), splat(0.0)
        for i in range(n):
            u = work.picked[i]
            total = total + weight[u] * work.wy[u][s]
            cross = cross + weight[u] * effect[u] * work.wy[u][s]
            square = square + weight[u] * effect[u] * effect[u]
        local.totals[s] += total
        sums[model.sums.own + model.wy.at[s].block] -= 2.0 * cross
        if model.separable:
            local.totals[model.wy.n + s] += square
    if model.separable:
        return
    for c in range(shape.n):
        for d in range(shape.reach[c], c + 1):
            effect, other = local.effects + c * TILE, local.effects + d * TILE
            total = splat(0.0)
            for i in range(n):
                u = work.picked[i]
                total = total + weight[u] * effect[u] * other[u]
            local.totals[model.wy.n + shape.base[c] + d] += total


cdef void assign_collapsed(const Visit* visit, const Segment* segment, Workspace* work, vec* sums) noexcept nogil:
    """Responsibilities and weights of a segment's units, and all the sums that the present θ allows."""
    cdef const Model* model = visit.model
    cdef const BlockDiagonal* shape = &model.effects
    cdef int v, n, count, schedule = visit.units.schedule[unit_at(visit, segment.start)]
    cdef int64_t start = segment.start
    cdef const Bundle* bundle
    cdef const int* listed
    cdef Local* local
    cdef vec* stored
    cdef vec* totals
    if model.separable:
        list_entries(visit, schedule, work)
    for v in range(visit.n_bundles):
        bundle, local = visit.bundles + v, work.local + v
        open_segment(visit, bundle, schedule, local)
        if model.separable:
            open_separable(model, bundle, work, local)
        elif shape.n:
            open_coupled(visit, bundle, schedule, work, local)
    while start < segment.stop:
        count = min(<int64_t> TILE, segment.stop - start)
        open_tile(visit, work, start, count)
        start_distances(visit, work, start, count)
        for v in range(visit.n_bundles):
            absorb_effects(visit, work, v, count)
            work.base[v] = work.local[v].scalars[CONSTANT]
        listed = NULL
        if count >= 8 and visit.least <= NEGLIGIBLE and has_whole_power(visit, visit.units.sizes[schedule]):
            assign_by_powers(visit, work, visit.units.sizes[schedule], start, count, sums)
        elif count >= 8 and can_shortlist(visit):
            listed = work.listed.place
            assign_by_bundle(visit, work, schedule, start, count, sums)
        else:
            for v in range(visit.n_bundles):
                finish_scores(visit, work, v, schedule, count)
            assign(visit, work, start, count, sums)
        if visit.report.density != NULL:
            report_collapsed(visit, work, schedule, start, count)
        for v in range(visit.n_bundles):
            if listed != NULL:
                n = pick_listed(&listed, v, work.picked)
            else:
                n = pick(work.score + v * TILE, count, work.picked)
            if n:
                add_moments(visit, work, v, n, sums + v * model.sums.length)
                add_effects(visit, work, v, n, sums + v * model.sums.length)
        start += count
    for v in range(visit.n_bundles):
        bundle, local, totals = visit.bundles + v, work.local + v, sums + v * model.sums.length
        if shape.n:
            stored = visit.stored + v * visit.stored_length + segment.stored
            stored[0], stored[1] = local.scalars[SIZE], local.scalars[WEIGHT]
            if segment.stop - segment.start > 1:
                memcpy(stored + 2, local.totals, model.wy.n * sizeof(vec))
        if not any_above(local.scalars[SIZE], 0.0):
            continue
        close_segment(visit, schedule, local, totals)
        if model.separable:
            close_separable(model, bundle, work, local, totals)
        elif shape.n:
            close_coupled(visit, bundle, schedule, work, local, totals)


cdef void effects_collapsed(const Visit* visit, const Segment* segment, Workspace* work, vec* sums) noexcept nogil:
    """Bring a segment's sums over unit effects up to date with the new θ."""
    cdef const Model* model = visit.model
    cdef int64_t unit = unit_at(visit, segment.start)
    cdef int s, v, schedule = visit.units.schedule[unit]
    cdef const vec* stored
    cdef const vec* wy
    cdef vec* totals
    if model.separable:
        list_entries(visit, schedule, work)
    for v in range(visit.n_bundles):
        stored, totals = visit.stored + v * visit.stored_length + segment.stored, sums + v * model.sums.length
        if not any_above(stored[0], 0.0):
            continue
        wy = stored + 2
        if segment.stop - segment.start == 1:
            for s in range(model.wy.n):
                work.local.totals[s] = stored[1] * visit.units.wy[unit * model.wy.n + s]
            wy = work.local.totals
        if model.separable:
            move_separable(model, visit.bundles + v, work, stored[0], stored[1], wy, totals)
        else:
            move_coupled(visit, visit.bundles + v, schedule, work, stored[0], stored[1], wy, totals)
