# Student-t odds are a power −T/2 of the keys of `shortlists.pxi`. Where T is a whole number, a few products and
# at most one root give it, in place of a logarithm and an exponential.

cdef enum:
    MOST_POWER = 256


cdef inline bint has_whole_power(const Visit* visit, double size) noexcept nogil:
    """A pass that says anything of single units keeps to logarithms, which hold far smaller odds."""
    cdef double total = visit.df + size
    return (
        1 <= total <= MOST_POWER and total == <int> total and not (visit.given or visit.paired or visit.fresh)
        and visit.model.n_covariates == 0 and visit.report.density == NULL and not visit.keeps_q
    )


cdef inline void half_powers(vec* x, int count, int power) noexcept nogil:
    """Raise each to half this power, four at a time so that no product waits for the last."""
    cdef vec[4] square, product
    cdef int i, rest, first = 0
    while first < count:
        for i in range(4):
            square[i] = x[first + i]
            product[i] = vsqrt(square[i]) if power % 2 else splat(1.0)
        rest = power // 2
        while rest:
            for i in range(4):
                if rest % 2:
                    product[i] *= square[i]
                if rest > 1:
                    square[i] *= square[i]
            rest //= 2
        for i in range(4):
            x[first + i] = product[i]
        first += 4


cdef void assign_by_powers(
    const Visit* visit, Workspace* work, int64_t size, int64_t start, int count, vec* sums
) noexcept nogil:
    """finish_scores() and assign() for units of one size, whose constants are in `base`."""
    cdef vec[TILE] lowest, all_odds
    cdef vec* running = work.tile
    cdef vec* odds
    cdef vec base, inverse
    cdef double unused, total = visit.df + size, per_df = 1.0 / visit.df
    cdef double top = to_bases(visit, work.base, size, &unused)
    cdef vec least = splat(exp(-460.0 / total))  # odds of 1e-100, so that no product is subnormal
    cdef int u, v
    lowest[(count - 1) // LANES] = all_odds[(count - 1) // LANES] = splat(1.0)
    fill(running, count, splat(INFINITY))
    for v in range(visit.n_bundles):
        base = work.base[v]
        for u in range(count):
            running[u] = vmin(running[u], key_of(work.distance[v * TILE + u], base, per_df))
    for u in range(count):
        lanes(lowest)[u] = -lane_max(-running[u])
    clear(running, count)
    for v in range(visit.n_bundles):
        odds, base = work.score + v * TILE, vinverse(work.base[v])
        for u in range(count):
            inverse = vinverse(student_ratio(work.distance[v * TILE + u], per_df))
            odds[u] = vmax(least, lanes(lowest)[u] * base * inverse)
            work.weight[v * TILE + u] = total * per_df * inverse
        fill(odds + count, (TILE - count) % 4, splat(1.0))
        half_powers(odds, count, <int> total)
        for u in range(count):
            running[u] += odds[u]
    close_odds(visit, running, top, total, start, count, lowest, all_odds, sums)
    for v in range(visit.n_bundles):
        for u in range(count):
            work.score[v * TILE + u] *= lanes(all_odds)[u]
