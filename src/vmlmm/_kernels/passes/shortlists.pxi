# Among many components, a unit has weight in a few. Only those get a logarithm, an exponential and its sums.
#
# A score is a constant less a rising function of Δ. Its *key* falls as it rises, and costs one product:
#
#     Gaussian    key = base + Δ           base = 2 (top − constant)           score = top − key / 2
#     Student-t   key = base (1 + Δ/ν)     base = exp(2 (top − constant)/T)    score = top − T log(key) / 2
#
# where T = ν + n, and top is the highest constant. The list is made anew in each pass, and so is never stale.
# Leaving a component out is a choice of q, so the bound is still one.


cdef inline bint can_shortlist(const Visit* visit) noexcept nogil:
    """A pass that says anything of single units is exact."""
    return (
        visit.k > MOST_UNLISTED and visit.least > 0 and not (visit.given or visit.paired or visit.fresh)
        and visit.model.n_covariates == 0 and visit.report.density == NULL and not visit.keeps_q
    )


cdef double to_bases(const Visit* visit, vec* constants, int64_t size, double* step) noexcept nogil:
    """Replace each bundle's constants by the bases. Returns top, and gives the `step` for cutoff()."""
    cdef vec highest = constants[0]
    cdef int v
    for v in range(1, visit.n_bundles):
        highest = vmax(highest, constants[v])
    cdef double top = lane_max(highest), power = 2.0 / (visit.df + size)
    for v in range(visit.n_bundles):
        if visit.df == INFINITY:
            constants[v] = 2.0 * (top - constants[v])
        else:
            constants[v] = vinverse(vmax(splat(TINY), vexp(power * (constants[v] - top))))
    if visit.df == INFINITY:
        step[0] = -2.0 * log(visit.least)
        return top
    step[0] = exp(-power * log(visit.least))
    return top + visit.df_terms[size]


cdef inline vec key_of(vec distance, vec base, double per_df) noexcept nogil:
    if per_df == 0:
        return base + distance
    return base * student_ratio(distance, per_df)


cdef inline double cutoff(const Visit* visit, double lowest, double step) noexcept nogil:
    """The highest key that counts."""
    return lowest + step if visit.df == INFINITY else lowest * step


cdef void to_odds(const Visit* visit, vec* keys, int n, const vec* totals, int stride) noexcept nogil:
    """exp(score − the unit's highest score), from n keys less the lowest, or for Student-t errors over it.

    In one loop, the chain from key to odds would be too long for the processor to overlap several.
    """
    cdef int i, n_vectors = (n + LANES - 1) // LANES
    if visit.df == INFINITY:
        for i in range(n_vectors):
            keys[i] = vexp(-0.5 * keys[i])
        return
    for i in range(n_vectors):
        keys[i] = student_loss(keys[i], totals[i * stride])
    for i in range(n_vectors):
        keys[i] = vexp(-keys[i])


cdef inline vec log_density(const Visit* visit, vec top, vec lowest, vec total, vec all_odds) noexcept nogil:
    if visit.df == INFINITY:
        return top - 0.5 * lowest + vlog(all_odds)
    return top - student_loss(lowest, total) + vlog(all_odds)


cdef inline double mass_at(const Visit* visit, int64_t place) noexcept nogil:
    return 1.0 if visit.mass == NULL else visit.mass[place]


cdef int list_vectors(const Visit* visit, Workspace* work, int count, double step, double* lowest) noexcept nogil:
    """Put the keys in `score`, and list the places at which some lane counts, with those lanes. Gives their number."""
    cdef const vec* distance = work.distance
    cdef const vec* base = work.base
    cdef int* place = work.listed.place
    cdef int* counted = work.listed.component
    cdef vec* keys = work.score
    cdef vec* running = work.tile
    cdef vec key
    cdef double[TILE] highest
    cdef double per_df = 1.0 / visit.df
    cdef int u, v, chosen, n = 0
    fill(running, count, splat(INFINITY))
    for v in range(visit.n_bundles):
        for u in range(count):
            key = key_of(distance[v * TILE + u], base[v], per_df)
            keys[v * TILE + u], running[u] = key, vmin(running[u], key)
    for u in range(count):
        lowest[u] = -lane_max(-running[u])
        highest[u] = cutoff(visit, lowest[u], step)
    for v in range(visit.n_bundles):
        for u in range(count):
            chosen = not_above(keys[v * TILE + u], highest[u])
            place[n], counted[n] = v * TILE + u, chosen
            n += chosen != 0
    place[n] = visit.n_bundles * TILE
    return n


cdef void listed_odds(
    const Visit* visit, Workspace* work, int n, int count, const double* lowest, double total
) noexcept nogil:
    """The odds at the n listed places of `score`. The lanes that count are packed, to fill whole vectors."""
    cdef const unsigned* place = <const unsigned*> work.listed.place
    cdef const int* counted = work.listed.component
    cdef double* packed = work.listed.key
    cdef double[TILE] inverse
    cdef double per_df = 1.0 / visit.df
    cdef int i, u, n_packed = 0
    cdef vec key, totals = splat(total)
    for u in range(count if per_df else 0):
        inverse[u] = 1.0 / lowest[u]
    for i in range(n):
        key, u = work.score[place[i]], place[i] % TILE
        pack_lanes(packed + n_packed, key * inverse[u] if per_df else key - lowest[u], counted[i])
        n_packed += count_lanes(counted[i])
    for i in range(n_packed, n_packed + LANES):
        packed[i] = 1.0
    to_odds(visit, <vec*> packed, n_packed, &totals, 0)
    for i in range(n):
        work.score[place[i]] = unpack_lanes(packed, counted[i])
        packed += count_lanes(counted[i])


cdef inline void close_odds(
    const Visit* visit, const vec* running, double top, double total, int64_t start, int count, vec* lowest,
    vec* all_odds, vec* sums,
) noexcept nogil:
    """From each unit's `running` sum of odds: its part of the bound, and in `all_odds` what turns odds into q."""
    cdef double bound = 0.0
    cdef int i, u
    for u in range(count):
        lanes(all_odds)[u] = lane_sum(running[u])
    for i in range((count + LANES - 1) // LANES):
        lowest[i] = log_density(visit, splat(top), lowest[i], splat(total), all_odds[i])
        all_odds[i] = vinverse(all_odds[i])
    for u in range(count):
        bound += mass_at(visit, start + u) * lanes(lowest)[u]
        lanes(all_odds)[u] *= mass_at(visit, start + u)
    lanes(sums + visit.model.sums.bound)[0] += bound


cdef void assign_by_bundle(
    const Visit* visit, Workspace* work, int schedule, int64_t start, int count, vec* sums
) noexcept nogil:
    """finish_scores() and assign() for a tile of one schedule, but only at the places that it lists.

    The constants are in `base`.
    """
    cdef vec[TILE] lowest, all_odds
    cdef const unsigned* place = <const unsigned*> work.listed.place
    cdef vec* running = work.tile
    cdef double step, top, total = visit.df + visit.units.sizes[schedule], per_df = 1.0 / visit.df
    cdef int i, n
    top = to_bases(visit, work.base, visit.units.sizes[schedule], &step)
    lowest[(count - 1) // LANES] = all_odds[(count - 1) // LANES] = splat(1.0)
    n = list_vectors(visit, work, count, step, lanes(lowest))
    listed_odds(visit, work, n, count, lanes(lowest), total)
    clear(running, count)
    for i in range(n):
        running[place[i] % TILE] += work.score[place[i]]
    close_odds(visit, running, top, total, start, count, lowest, all_odds, sums)
    for i in range(n):
        work.score[place[i]] *= lanes(all_odds)[place[i] % TILE]
        if per_df:
            work.weight[place[i]] = total * per_df * vinverse(key_of(work.distance[place[i]], splat(1.0), per_df))


cdef inline int pick_listed(const int** place, int v, int* picked) noexcept nogil:
    """pick() for bundle v, whose places come next in the list."""
    cdef int n = 0
    while place[0][n] < (v + 1) * TILE:
        picked[n] = place[0][n] - v * TILE
        n += 1
    place[0] += n
    return n


cdef void whitened_keys(const Visit* visit, Workspace* work, int64_t start, int count) noexcept nogil:
    """A tile's keys in `score`, unit after unit, and each unit's lowest in some lane of `tile`."""
    cdef const Model* model = visit.model
    cdef int u, v, w, n_bundles = visit.n_bundles
    cdef double per_df = 1.0 / visit.df
    cdef const vec* bases[TILE]
    cdef vec* distance
    cdef vec* lowest = work.tile
    cdef vec* keys = work.score
    cdef vec key
    for u in range(count):
        bases[u], lowest[u] = visit.bases + (<int64_t> work.size[u] - visit.units.shortest) * n_bundles, splat(INFINITY)
    if model.n_samples:
        clear(keys, count * n_bundles)
        for u in range(count):
            close_in(visit, gap_of(&visit.units.gaps, work.schedule[u]), keys + u * n_bundles, 1)
    for v in range(n_bundles):
        if v % 2 == 0:
            for w in range(v, min(v + 2, n_bundles)):
                distance = work.distance + (w - v) * TILE
                fill(distance, count, visit.bundles[w].gram_coefficients[model.zz.n])
                for u in range(count if model.n_samples else 0):
                    distance[u] += keys[u * n_bundles + w]
            score_bundles(visit, work, v, count, work.distance)
        fetch_ahead(visit, start + count, count, v)
        distance = work.distance + v % 2 * TILE
        for u in range(count):
            key = key_of(distance[u], bases[u][v], per_df)
            keys[u * n_bundles + v], lowest[u] = key, vmin(lowest[u], key)


cdef inline int list_unit(const Visit* visit, Workspace* work, int u, int n, double* lowest) noexcept nogil:
    """Append a whitened unit's components to the n entries of the list. Returns its new length."""
    cdef int64_t row = <int64_t> work.size[u] - visit.units.shortest
    cdef const vec* bases = visit.bases + row * visit.n_bundles
    cdef const vec* keys = work.score + u * visit.n_bundles
    cdef Shortlist* listed = &work.listed
    cdef double least = -lane_max(-work.tile[u]), total = visit.df + work.size[u]
    cdef double highest = cutoff(visit, least, visit.tops[2 * row + 1])
    cdef uint64_t word
    cdef unsigned j
    cdef int v, first = 0
    while first < visit.n_bundles:
        word = 0
        for v in range(min(<int> (64 // LANES), visit.n_bundles - first)):
            word |= <uint64_t> not_above(keys[first + v], highest) << (v * LANES)
        while word:
            j, word = first * LANES + lowest_bit(word), word & (word - 1)
            listed.component[n], listed.key[n] = j, lanes(keys)[j]
            listed.base[n], listed.lowest[n], listed.total[n] = lanes(bases)[j], least, total
            n += 1
        first += 64 // LANES
    lowest[0] = least
    return n


cdef double assign_by_component(const Visit* visit, Workspace* work, int64_t start, int count) noexcept nogil:
    """List a tile of whitened units, with q in place of each key and w of each base. Returns its part of the bound."""
    cdef Shortlist* listed = &work.listed
    cdef vec[TILE] top, lowest, total, all_odds
    cdef vec key, totals
    cdef double share, bound = 0.0
    cdef int i, u, n = 0, last = (count - 1) // LANES
    whitened_keys(visit, work, start, count)
    top[last] = lowest[last] = total[last] = all_odds[last] = splat(1.0)
    for u in range(count):
        n = listed.start[u + 1] = list_unit(visit, work, u, n, lanes(lowest) + u)
        lanes(top)[u] = visit.tops[2 * (<int64_t> work.size[u] - visit.units.shortest)]
        lanes(total)[u] = visit.df + work.size[u]
    for i in range(n, n + LANES):
        listed.key[i] = listed.base[i] = listed.lowest[i] = listed.total[i] = 1.0
    for i in range((n + LANES - 1) // LANES):
        key, totals = (<vec*> listed.key)[i], (<vec*> listed.total)[i]
        if visit.df == INFINITY:
            (<vec*> listed.key)[i] = key - (<vec*> listed.lowest)[i]
            (<vec*> listed.base)[i] = splat(1.0)
        else:
            (<vec*> listed.key)[i] = key * vinverse((<vec*> listed.lowest)[i])
            (<vec*> listed.base)[i] *= (1.0 / visit.df) * totals * vinverse(key)
    to_odds(visit, <vec*> listed.key, n, <vec*> listed.total, 1)
    for u in range(count):
        share = 0.0
        for i in range(listed.start[u], listed.start[u + 1]):
            share += listed.key[i]
        lanes(all_odds)[u], share = share, mass_at(visit, start + u) / share
        for i in range(listed.start[u], listed.start[u + 1]):
            listed.key[i] *= share
    for i in range(last + 1):
        top[i] = log_density(visit, top[i], lowest[i], total[i], all_odds[i])
    for u in range(count):
        bound += mass_at(visit, start + u) * lanes(top)[u]
    return bound
