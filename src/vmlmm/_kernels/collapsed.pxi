# The two passes of the collapsed family. With F = WᵀDZ and v = WᵀDy, the unit effect given z and θ has mean
# K(v − Fθ), and Δ = E (y − Zθ)ᵀD(y − Zθ) − (v − Fμ)ᵀK(v − Fμ) − tr(K F Σ Fᵀ).
# The first pass is over units. The second, after θ has moved, needs only each segment's sums.


cdef inline vec effect_covariance(
    const Visit* visit, const Bundle* bundle, int pattern, Workspace* work, vec* out
) noexcept nogil:
    """K. Returns log|K|."""
    cdef const Blocks* shape = &visit.model.effects
    cdef vec* column = work.small + shape.size
    effect_precision(visit, bundle, pattern, work.small)
    cdef vec log_det = factorise(shape, work.small, column)
    invert(shape, work.small, out, column)
    return -log_det


cdef inline int weigh_entries(const Visit* visit, const Bundle* bundle, int pattern, vec* out) noexcept nogil:
    """The pattern's non-zero entries of F. Returns how many there are."""
    cdef const Sparse* wz = &visit.units.wz
    cdef int64_t start = wz.start[pattern]
    cdef int e, n = wz.start[pattern + 1] - start
    for e in range(n):
        out[e] = wz.value[start + e] * bundle.tau[TAU_ERROR + visit.model.wz.at[wz.index[start + e]].block]
    return n


cdef inline int group_end(const Model* model, const int32_t* slots, int start, int n) noexcept nogil:
    """Entries are sorted by effect: the end of those in the same block of K as entry `start`."""
    cdef int stop = model.effects.stop[model.wz.at[slots[start]].left]
    while start < n and model.wz.at[slots[start]].left < stop:
        start += 1
    return start


cdef void mean_uncertainty(
    const Visit* visit, const Bundle* bundle, int pattern, const vec* K, Workspace* work, vec* outer, vec* inner
) noexcept nogil:
    """`outer` = F Σ Fᵀ within the blocks of K. Unless NULL, `inner` = K F Σ at each entry of F."""
    cdef const Model* model = visit.model
    cdef const Blocks* shape = &model.effects
    cdef const Slot* at = model.wz.at
    cdef const int32_t* slots = visit.units.wz.index + visit.units.wz.start[pattern]
    cdef const vec* row
    cdef vec* F = work.entries
    cdef vec* product
    cdef vec total, entry
    cdef int n = weigh_entries(visit, bundle, pattern, F)
    cdef int start = 0, stop, first, last, low, width, a, c, d, e, f
    clear(outer, shape.size)
    while start < n:
        stop = group_end(model, slots, start, n)
        first, last = shape.first[at[slots[start]].left], shape.stop[at[slots[start]].left]
        if last - first == 1:
            for e in range(start, stop):
                row = bundle.spread + model.coordinates.base[at[slots[e]].right]
                total = splat(0.0)
                for f in range(start, stop):
                    total = total + F[f] * row[at[slots[f]].right]
                outer[shape.base[first] + first] += F[e] * total
                if inner != NULL:
                    inner[e] = K[shape.base[first] + first] * total
        else:
            low = model.coordinates.first[at[slots[start]].right]
            width = model.coordinates.stop[low] - low
            clear(work.wide, (last - first) * width)
            for e in range(start, stop):
                row = bundle.spread + model.coordinates.base[at[slots[e]].right] + low
                product = work.wide + (at[slots[e]].left - first) * width
                entry = F[e]
                for a in range(width):
                    product[a] += entry * row[a]
            for e in range(start, stop):
                c = at[slots[e]].left
                product = work.wide + at[slots[e]].right - low
                total = splat(0.0)
                for d in range(first, last):
                    outer[shape.base[c] + d] += F[e] * product[(d - first) * width]
                    total = total + K[shape.base[c] + d] * product[(d - first) * width]
                if inner != NULL:
                    inner[e] = total
        start = stop


cdef void add_absorbed(
    const Visit* visit, const Bundle* bundle, int pattern, const vec* K, vec weight, Workspace* work, vec* out
) noexcept nogil:
    """Add weight × FᵀKF to a lower triangle."""
    cdef const Model* model = visit.model
    cdef const Blocks* shape = &model.effects
    cdef const Slot* at = model.wz.at
    cdef const int32_t* slots = visit.units.wz.index + visit.units.wz.start[pattern]
    cdef vec* F = work.entries
    cdef vec* product
    cdef vec* row
    cdef vec entry
    cdef int n = weigh_entries(visit, bundle, pattern, F)
    cdef int start = 0, stop, first, last, low, width, a, b, c, e, f
    while start < n:
        stop = group_end(model, slots, start, n)
        first, last = shape.first[at[slots[start]].left], shape.stop[at[slots[start]].left]
        if last - first == 1:
            for e in range(start, stop):
                a = at[slots[e]].right
                row = out + model.coordinates.base[a]
                entry = weight * K[shape.base[first] + first] * F[e]
                for f in range(start, stop):
                    if at[slots[f]].right <= a:
                        row[at[slots[f]].right] += entry * F[f]
        else:
            low = model.coordinates.first[at[slots[start]].right]
            width = model.coordinates.stop[low] - low
            clear(work.wide, (last - first) * width)
            for e in range(start, stop):
                product = work.wide + at[slots[e]].right - low
                for c in range(first, last):
                    product[(c - first) * width] += K[shape.base[c] + at[slots[e]].left] * F[e]
            for e in range(start, stop):
                a = at[slots[e]].right
                row = out + model.coordinates.base[a] + low
                product = work.wide + (at[slots[e]].left - first) * width
                entry = weight * F[e]
                for b in range(a - low + 1):
                    row[b] += entry * product[b]
        start = stop


cdef void absorb_effects(const Visit* visit, Workspace* work, int v, int count) noexcept nogil:
    """For a tile, the mean unit effects K(v − Fμ), and what they take off Δ."""
    cdef const Model* model = visit.model
    cdef const Blocks* shape = &model.effects
    cdef const Local* local = work.local + v
    cdef vec* distance = work.distance + v * TILE
    cdef vec* residual
    cdef vec* effect
    cdef vec factor, offset, value
    cdef int c, d, u, s
    if model.wy.n == shape.size == shape.n:  # K is diagonal, and each effect lies in one error block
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
    cdef const Blocks* shape = &model.effects
    cdef const Local* local = work.local + v
    cdef const vec* weight = work.weight + v * TILE
    cdef const vec* effect
    cdef const vec* other
    cdef vec total, cross, square
    cdef int c, d, i, s, u
    cdef bint simple = model.wy.n == shape.size == shape.n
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
        if simple:
            local.totals[model.wy.n + s] += square
    if simple:
        return
    for c in range(shape.n):
        for d in range(shape.first[c], c + 1):
            effect, other = local.effects + c * TILE, local.effects + d * TILE
            total = splat(0.0)
            for i in range(n):
                u = work.picked[i]
                total = total + weight[u] * effect[u] * other[u]
            local.totals[model.wy.n + shape.base[c] + d] += total


cdef inline void add_effect_moment(const Visit* visit, int pattern, const vec* moment, vec* sums) noexcept nogil:
    cdef int c
    add_own(visit, pattern, moment, sums + visit.model.sums.own)
    for c in range(visit.model.n_effects):
        sums[visit.model.sums.second] += moment[visit.model.effects.base[c] + c]


cdef inline void explain(
    const Model* model, const Bundle* bundle, const vec* K, const vec* wy, vec* scratch, vec* out
) noexcept nogil:
    """K v, from Wᵀy by slot."""
    cdef int s
    clear(scratch, model.n_effects)
    for s in range(model.wy.n):
        scratch[model.wy.at[s].left] += bundle.tau[TAU_ERROR + model.wy.at[s].block] * wy[s]
    multiply(&model.effects, K, scratch, out)


cdef void report_collapsed(
    const Visit* visit, Workspace* work, int pattern, int64_t start, int count
) noexcept nogil:
    """For each unit: log density, Δ, w, then the mean and variance of each effect, averaged over z."""
    cdef const Blocks* shape = &visit.model.effects
    cdef int c, u, v, s1 = shape.n
    cdef double* row
    cdef vec q, w, effect
    for u in range(count):
        row = visit.report + (start + u) * (3 + 2 * s1)
        row[0] = lanes(work.tile)[u]
        for v in range(visit.n_bundles):
            q, w = work.score[v * TILE + u], splat(1.0)
            if visit.df != INFINITY:
                w = work.weight[v * TILE + u]
            row[1] += lane_sum(q * work.distance[v * TILE + u])
            row[2] += lane_sum(q * w)
            for c in range(s1):
                effect = work.local[v].effects[c * TILE + u]
                row[3 + c] += lane_sum(q * effect)
                row[3 + s1 + c] += lane_sum(q * (effect * effect + work.local[v].matrix[shape.base[c] + c] / w))
        for c in range(s1):
            row[3 + s1 + c] = fmax(0.0, row[3 + s1 + c] - row[3 + c] * row[3 + c])
        if visit.gradients != NULL:
            report_gradient(visit, pattern, work.moments[u], row + 3, start + u)


cdef void report_gradient(
    const Visit* visit, int pattern, const double* moments, const double* effects, int64_t place
) noexcept nogil:
    """ZᵀP(y − Zμ) under the first component, in coordinates: where this unit would pull its mean."""
    cdef const Model* model = visit.model
    cdef const Sparse* zz = &visit.units.zz
    cdef const Sparse* wz = &visit.units.wz
    cdef const double* tau = lanes(visit.bundles.tau + TAU_ERROR)
    cdef const double* fitted = lanes(visit.bundles.fitted)
    cdef double* out = visit.gradients + place * model.coordinates.n
    cdef const Slot* slot
    cdef int64_t e
    for e in range(model.zy.n):
        out[model.zy.at[e].left] += tau[model.zy.at[e].block * LANES] * moments[e]
    for e in range(zz.start[pattern], zz.start[pattern + 1]):
        slot = model.zz.at + zz.index[e]
        out[slot.left] -= tau[slot.block * LANES] * zz.value[e] * fitted[slot.right * LANES]
        if slot.left != slot.right:
            out[slot.right] -= tau[slot.block * LANES] * zz.value[e] * fitted[slot.left * LANES]
    for e in range(wz.start[pattern], wz.start[pattern + 1]):
        slot = model.wz.at + wz.index[e]
        out[slot.right] -= tau[slot.block * LANES] * wz.value[e] * effects[slot.left]


cdef void assign_collapsed(const Visit* visit, const Segment* segment, Workspace* work, vec* sums) noexcept nogil:
    """Responsibilities and weights of a segment's units, and all the sums that the present θ allows."""
    cdef const Model* model = visit.model
    cdef const Blocks* shape = &model.effects
    cdef int v, n, count, pattern = visit.units.pattern[unit_at(visit, segment.start)]
    cdef int64_t start = segment.start
    cdef const Bundle* bundle
    cdef Local* local
    cdef vec* stored
    cdef vec* totals
    for v in range(visit.n_bundles):
        bundle, local = visit.bundles + v, work.local + v
        open_segment(visit, bundle, pattern, local)
        if shape.n:
            local.scalars[CONSTANT] += 0.5 * effect_covariance(visit, bundle, pattern, work, local.matrix)
            mean_uncertainty(visit, bundle, pattern, local.matrix, work, work.small, NULL)
            local.scalars[DISTANCE] -= dot(local.matrix, work.small, shape.size)
            clear(local.totals, model.wy.n + shape.size)
    while start < segment.stop:
        count = min(<int64_t> TILE, segment.stop - start)
        open_tile(visit, work, start, count)
        for v in range(visit.n_bundles):
            start_distances(visit, work, v, count)
            absorb_effects(visit, work, v, count)
            finish_scores(visit, work, v, pattern, count)
        assign(visit, work, start, count, sums)
        if visit.report != NULL:
            report_collapsed(visit, work, pattern, start, count)
        for v in range(visit.n_bundles):
            n = add_moments(visit, work, v, count, sums + v * model.sums.length)
            if n:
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
        close_segment(visit, pattern, local, totals)
        if shape.n:
            add_effect_moment(visit, pattern, local.totals + model.wy.n, totals)
            explain(model, bundle, local.matrix, local.totals, work.small + shape.n, work.small)
            add_cross(visit, pattern, work.small, totals)
            add_absorbed(
                visit, bundle, pattern, local.matrix, local.scalars[WEIGHT], work, totals + model.sums.absorbed
            )


cdef void effects_collapsed(const Visit* visit, const Segment* segment, Workspace* work, vec* sums) noexcept nogil:
    """What the sums that involve unit effects gain from θ's move and from its covariance."""
    cdef const Model* model = visit.model
    cdef const Blocks* shape = &model.effects
    cdef const Sparse* wz = &visit.units.wz
    cdef int64_t e, unit = unit_at(visit, segment.start)
    cdef int c, d, s, v, first, width, s1 = shape.n, pattern = visit.units.pattern[unit]
    cdef const Bundle* bundle
    cdef const vec* stored
    cdef const vec* wy
    cdef vec* totals
    cdef vec* K = work.local.matrix
    cdef vec* inner = work.entries + model.wz.n
    cdef vec* moment = work.small
    cdef vec* half = moment + shape.size
    cdef vec* scratch = half + shape.size
    cdef vec* step = scratch + s1     # K F (μ − previous): each effect falls by this
    cdef vec* drawn = step + s1       # −Σ q w K F μ
    cdef vec* effects = drawn + s1    # Σ q w E[a]
    cdef vec size, weight
    for v in range(visit.n_bundles):
        bundle, totals = visit.bundles + v, sums + v * model.sums.length
        stored = visit.stored + v * visit.stored_length + segment.stored
        size, weight = stored[0], stored[1]
        if not any_above(size, 0.0):
            continue
        wy = stored + 2
        if segment.stop - segment.start == 1:
            for s in range(model.wy.n):
                work.local.totals[s] = weight * visit.units.wy[unit * model.wy.n + s]
            wy = work.local.totals
        effect_covariance(visit, bundle, pattern, work, K)
        project(visit, bundle, pattern, bundle.moved, scratch)
        multiply(shape, K, scratch, step)
        project(visit, bundle, pattern, bundle.fitted, scratch)
        multiply(shape, K, scratch, drawn)
        explain(model, bundle, K, wy, scratch, effects)
        for c in range(s1):
            drawn[c] = -weight * drawn[c]
            effects[c] += drawn[c]
        add_cross(visit, pattern, drawn, totals)
        for s in range(model.wy.n):
            totals[model.sums.own + model.wy.at[s].block] += 2.0 * step[model.wy.at[s].left] * wy[s]

        mean_uncertainty(visit, bundle, pattern, K, work, moment, inner)
        for e in range(wz.start[pattern], wz.start[pattern + 1]):
            totals[model.sums.own + model.wz.at[wz.index[e]].block] -= (
                2.0 * wz.value[e] * weight * inner[e - wz.start[pattern]]
            )
        for c in range(s1):
            first, width = shape.first[c], shape.stop[c] - shape.first[c]
            for d in range(first, first + width):
                half[shape.base[c] + d] = dot(K + shape.base[c] + first, moment + shape.base[d] + first, width)
        for c in range(s1):
            first, width = shape.first[c], shape.stop[c] - shape.first[c]
            for d in range(first, c + 1):
                moment[shape.base[c] + d] = (
                    weight * (dot(half + shape.base[c] + first, K + shape.base[d] + first, width) - step[c] * step[d])
                    - effects[c] * step[d] - step[c] * effects[d] + size * K[shape.base[c] + d]
                )
            totals[model.sums.spread] += size * K[shape.base[c] + c]
        add_effect_moment(visit, pattern, moment, totals)
