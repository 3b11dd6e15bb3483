# The pass over a cohort whose values are Gaussian once they have been through their links, with independent errors
# of one scale. It is that of `series.pxi`, with the scores that `cells.pxi` would give, in half the time.


cdef bint is_linked(const Cohort* cohort, const CellModel* model, int n_outcomes) noexcept nogil:
    cdef int o
    for o in range(n_outcomes):
        if model.outcomes[o].kind == POISSON or model.outcomes[o].n_times > 1:
            return False
    return model.ends == NULL and model.stray_chance == 0 and cohort.reach == 0 and not cohort.free_level


cdef double read_links(
    const Cohort* cohort, const CellModel* model, int64_t i, Workspace* unit, double* values, double* scores
) noexcept nogil:
    """Unit i's values on the working scale. Returns Σ log h′, and adds its derivatives to the `scores`."""
    cdef int t, o
    cdef int64_t at
    cdef double log_slope = 0.0, per_value = 1.0 / model.y_scale
    unit.n = cohort.indptr[i + 1] - cohort.indptr[i]
    for t in range(unit.n):
        at = cohort.indptr[i] + t
        o = model.outcome[at]
        values[t] = per_value * (apply_link(
            model.outcomes + o, model.y[at], unit.cells[t].lower_terms, &log_slope,
            scores + BY_OUTCOME + o * OUTCOME_TERMS,
        ) - model.centre[at])
    return log_slope


cdef void add_pulls(const CohortPass* visit, const Grams* grams, const Lanes* part, Workspace* unit) noexcept nogil:
    """A cell's entry of Σ q w Σ⁻¹uφ is its row of [u W] times the pull of its block, Σ q w τ (φ, −K F φ)."""
    cdef int a, c, slot, d = visit.cohort.d, s = visit.cohort.s
    cdef vec* drawn = unit.F
    cdef double* pull
    cdef vec share
    for c in range(s):
        drawn[c] = dot(part.F + c * d, part.phi, d)
    for slot in range(grams.n):
        share = part.scalars[UNIT_SCORE] * part.scalars[UNIT_WEIGHT] * part.tau[grams.block[slot]]
        pull = unit.pulls + slot * (d + s)
        for a in range(d):
            pull[a] += lane_sum(share * part.phi[a])
        for c in range(s):
            pull[d + c] -= lane_sum(share * dot(part.K + c * s, drawn, s))


cdef void add_link_scores(
    const Cohort* cohort, const CellModel* model, int64_t i, const Grams* grams, Workspace* unit, double* scores
) noexcept nogil:
    cdef int t, slot = 0, d = cohort.d
    cdef int64_t at
    for t in range(unit.n):
        at = cohort.indptr[i] + t
        if cohort.n_blocks > 1:
            slot = grams.slot[cohort.block[cohort.row[at]]]
        add_terms(
            scores + BY_OUTCOME + model.outcome[at] * OUTCOME_TERMS, unit.cells[t].lower_terms,
            row_times(cohort, at, grams.values[t], unit.pulls + slot * (d + cohort.s)) / model.y_scale, LINK_TERMS,
        )


cdef inline double row_times(const Cohort* cohort, int64_t t, double value, const double* pull) noexcept nogil:
    """Observation t's row of [u W], with this value for y, times a vector."""
    cdef int64_t row = cohort.row[t]
    cdef int n_fixed = cohort.n_fixed, p = cohort.p, d = cohort.d
    return (
        plain_dot(cohort.X + row * n_fixed, pull, n_fixed)
        + plain_dot(cohort.V + row * (p - n_fixed), pull + n_fixed, p - n_fixed)
        + plain_dot(cohort.own + t * (d - p), pull + p, d - p - 1) + value * pull[d - 1]
        + plain_dot(cohort.W + row * cohort.s, pull + d, cohort.s)
    )


cdef void visit_linked(
    const CohortPass* visit, const CellModel* model, int64_t start, int64_t stop, Workspace* unit, Grams* grams,
    Lanes* parts, vec* scratch, vec* sums, double* totals,
) noexcept nogil:
    cdef int64_t place, i
    cdef int v
    cdef double* scores
    cdef double log_slope
    grams.values = unit.rows
    for place in range(start, stop):
        i, scores = visit.index[place], model.scores + place * model.n_scores
        fetch_cells(visit, model, place, stop)
        log_slope = read_links(&visit.cohort, model, i, unit, unit.rows, scores)
        scores[BY_INDEPENDENT] = visit_unit(visit, place, grams, parts, scratch, sums, totals)
        visit.density[place] += log_slope
        if visit.summing:
            memset(unit.pulls, 0, grams.n * (visit.cohort.d + visit.cohort.s) * sizeof(double))
            for v in range(visit.n_bundles):
                add_pulls(visit, grams, parts + v, unit)
            add_link_scores(&visit.cohort, model, i, grams, unit, scores)
