# The pass over a cohort: units with times of their own, a full Ψ, shared effects and autocorrelated errors.
#
# With u = [Z S y] of width d and φ = (θ, γ, −1), a unit's residual is −uφ, and its second moment is u M uᵀ for
# M = E φφᵀ. So a unit enters only through the Gram matrix of [u W] over each error block, after its rows have
# been whitened along time. With F = Σ_l τ_l W_lᵀu_l and K⁻¹ = τ_a Ψ⁻¹ + Σ_l τ_l W_lᵀW_l,
#
#     Δ = Σ_l τ_l tr(u_lᵀu_l M) − tr(K F M Fᵀ)        E[a] = −K F φ        A = E[w a aᵀ] = w K F M Fᵀ K + K

cdef extern from "blocks.h" nogil:
    void add_outer(const double* left, const double* right, int n, int width, int* picked, double* out)
    void times_square(const vec* left, int rows, int stride, const vec* right, int n, vec* out)
    void square_times(const vec* square, vec scale, const vec* right, int rows, int n, vec* out)
    void row_dots(const double* row, const vec* right, int rows, int n, vec* out)
    vec trace_with(const double* lower, int stride, const vec* matrix, int n)
    void add_lower(const vec* left, const vec* right, int rows, int n, const double* gram, int stride, vec share, vec*)
    void add_column_times(const double* column, const vec* rows, int count, int stride, int width, vec scale, vec* out)
    void subtract_rows(const vec* weights, const vec* right, int rows, int n, int width, vec* out)
    double plain_dot(const double* a, const double* b, int n)
    void copy_few(double* to, const double* source, int n)

cdef struct Cohort:
    const int64_t* indptr
    const int32_t* row          # of the design, for each observation
    const double* own           # [S y], for each observation
    const int32_t* back         # how far back the one before it in its series is; 0 if there is none
    const double* gap           # the time since that one
    const double* X             # these four: for each row
    const double* V
    const double* W
    const int32_t* block
    int n_fixed, p, d, s, n_blocks
    int width                   # of a Gram matrix: u, W, zeros to fill it up, and ones last if the level is free
    bint free_level             # each block of a unit has a level of its own, with a flat prior
    double reach                # ℓ; zero for independent errors

cdef struct Grams:
    # The unit in hand. Its blocks are numbered as they are met.
    int n
    int* slot                   # of each block, or −1
    int* block
    int* count
    double* gram
    double* slope               # the derivative of `gram` in log ℓ
    double* rows                # scratch: a tile of whitened rows, and their derivatives
    double* slopes
    int* picked
    const double* values        # NULL, or the unit's own in place of y
    double log_det, log_det_slope, information

cdef struct Lanes:
    # LANES components. The fields up to `constant` are read, and lie in the order of `CohortEngine._lanes`.
    const vec* moment           # M
    const vec* phi
    const vec* prior            # τ_a Ψ⁻¹
    const vec* tau
    const vec* log_tau
    const vec* constant
    # For the unit in hand.
    vec* F
    vec* FM
    vec* K
    vec* FMF
    vec* squares                # these two by slot: tr(u_lᵀu_l M)
    vec* across                 # W_lᵀu_l M Fᵀ
    vec* scalars                # Δ, w, then c + log p and later q

cdef struct CohortPass:
    Cohort cohort
    int k, n_bundles
    const int64_t* index
    const double* log_gating
    int64_t gating_stride
    double df
    const double* df_terms
    bint given                  # take q as it is
    bint summing
    double* q
    double* density             # these two by unit
    double* distance
    double* details             # NULL, or by unit and component: w, the score, K F and K
    int64_t length              # of a bundle's sums; see `CohortSums`

cdef enum:  # Lanes.scalars
    UNIT_DISTANCE, UNIT_WEIGHT, UNIT_SCORE


cdef inline void load_row(const Cohort* cohort, int64_t t, double* x) noexcept nogil:
    cdef int64_t row = cohort.row[t]
    cdef int n_cluster_effects = cohort.p - cohort.n_fixed, n_own = cohort.d - cohort.p
    copy_few(x, cohort.X + row * cohort.n_fixed, cohort.n_fixed)
    copy_few(x + cohort.n_fixed, cohort.V + row * n_cluster_effects, n_cluster_effects)
    copy_few(x + cohort.p, cohort.own + t * n_own, n_own)
    copy_few(x + cohort.d, cohort.W + row * cohort.s, cohort.s)
    if cohort.free_level:
        x[cohort.width - 1] = 1.0


cdef inline void fetch_rows(const CohortPass* visit, int64_t place, int64_t stop) noexcept nogil:
    """Ask for the next unit's rows of the design, which at irregular times lie all over a large array.

    Their numbers are asked for earlier, and where those lie earlier still.
    """
    cdef const Cohort* cohort = &visit.cohort
    cdef int64_t i, t, row, n_cluster_effects = cohort.p - cohort.n_fixed
    if place + 6 >= stop:
        return
    prefetch(cohort.indptr + visit.index[place + 6])
    prefetch(cohort.indptr + visit.index[place + 6] + 1)
    prefetch(cohort.row + cohort.indptr[visit.index[place + 3]])
    prefetch(cohort.row + cohort.indptr[visit.index[place + 3] + 1])
    i = visit.index[place + 1]
    for t in range(cohort.indptr[i], min(cohort.indptr[i + 1], cohort.indptr[i] + 40)):
        row = cohort.row[t]
        prefetch(cohort.X + row * cohort.n_fixed)
        prefetch(cohort.W + row * cohort.s)
        prefetch(cohort.V + row * n_cluster_effects)
        prefetch(cohort.V + row * n_cluster_effects + n_cluster_effects // 2)
        prefetch(cohort.V + (row + 1) * n_cluster_effects)
        if cohort.n_blocks > 1:
            prefetch(cohort.block + row)
        prefetch(cohort.own + t * (cohort.d - cohort.p))


cdef inline void whiten_row(const Cohort* cohort, int64_t t, Grams* unit, double* x, double* slope) noexcept nogil:
    """v = (x − ρ x')/√(1 − ρ²) for ρ = exp(−gap/ℓ), its derivative in log ℓ, and their share of log|R|."""
    cdef double* before = slope
    cdef double steps = cohort.gap[t] / cohort.reach
    cdef double rho = exp(-steps), inverse = -1.0 / expm1(-2.0 * steps)
    cdef double root = sqrt(inverse), rise = rho * steps
    cdef int a
    load_row(cohort, t - cohort.back[t], before)
    for a in range(cohort.width):
        x[a] = (x[a] - rho * before[a]) * root
        slope[a] = rise * (rho * inverse * x[a] - root * before[a])
    unit.log_det -= log(inverse)
    unit.log_det_slope -= 2.0 * rho * rise * inverse
    unit.information += rise * rise * (1.0 + rho * rho) * inverse * inverse


cdef void free_the_level(const Cohort* cohort, Grams* unit, int slot) noexcept nogil:
    """Project the column of ones out of the lower triangles."""
    cdef int a, b, width = cohort.width, last = width - 1
    cdef double* gram = unit.gram + slot * width * width
    cdef double* slope = unit.slope + slot * width * width
    cdef const double* ones = gram + last * width
    cdef const double* rises = slope + last * width
    cdef double share, rise
    for a in range(last):
        share = ones[a] / ones[last]
        for b in range(a + 1):
            gram[a * width + b] -= share * ones[b]
        if cohort.reach > 0:
            rise = (rises[a] - share * rises[last]) / ones[last]
            for b in range(a + 1):
                slope[a * width + b] -= rise * ones[b] + share * rises[b]
    unit.log_det += log(ones[last] / unit.count[slot])
    if cohort.reach > 0:
        unit.log_det_slope += rises[last] / ones[last]
    unit.count[slot] -= 1


cdef inline void add_rows(const Cohort* cohort, Grams* unit, int slot, int n) noexcept nogil:
    cdef int width = cohort.width
    add_outer(unit.rows, unit.rows, n, width, unit.picked, unit.gram + slot * width * width)
    if cohort.reach > 0:
        add_outer(unit.slopes, unit.rows, n, width, unit.picked, unit.slope + slot * width * width)
        add_outer(unit.rows, unit.slopes, n, width, unit.picked, unit.slope + slot * width * width)


cdef void gather_grams(const Cohort* cohort, int64_t i, Grams* unit) noexcept nogil:
    """Reads unit i's observations; writes the lower triangles of its Gram matrices."""
    cdef int n = 0, slot, block, width = cohort.width, size = width * width
    cdef int64_t t
    for slot in range(unit.n):
        unit.slot[unit.block[slot]] = -1
    unit.n, unit.log_det, unit.log_det_slope, unit.information, slot = 0, 0.0, 0.0, 0.0, 0
    for t in range(cohort.indptr[i], cohort.indptr[i + 1]):
        block = cohort.block[cohort.row[t]] if cohort.n_blocks > 1 else 0
        if unit.slot[block] < 0:
            unit.slot[block], unit.block[unit.n], unit.count[unit.n] = unit.n, block, 0
            memset(unit.gram + unit.n * size, 0, size * sizeof(double))
            if cohort.reach > 0:
                memset(unit.slope + unit.n * size, 0, size * sizeof(double))
            unit.n += 1
        if unit.slot[block] != slot or n == TILE:
            add_rows(cohort, unit, slot, n)
            slot, n = unit.slot[block], 0
        unit.count[slot] += 1
        if cohort.reach > 0:
            memset(unit.slopes + n * width, 0, width * sizeof(double))
        load_row(cohort, t, unit.rows + n * width)
        if unit.values != NULL:
            unit.rows[n * width + cohort.d - 1] = unit.values[t - cohort.indptr[i]]
        if cohort.reach > 0 and cohort.back[t] > 0:
            whiten_row(cohort, t, unit, unit.rows + n * width, unit.slopes + n * width)
        n += 1
    add_rows(cohort, unit, slot, n)
    if cohort.free_level:
        for slot in range(unit.n):
            free_the_level(cohort, unit, slot)


cdef inline vec scalar_dot(const double* row, const vec* other, int n) noexcept nogil:
    cdef vec even = splat(0.0), odd = splat(0.0)
    cdef int a
    for a in range(0, n - 1, 2):
        even, odd = even + row[a] * other[a], odd + row[a + 1] * other[a + 1]
    return even + odd + row[n - 1] * other[n - 1] if n % 2 else even + odd


cdef vec invert_dense(vec* matrix, int n) noexcept nogil:
    """Invert a positive definite matrix in place, by Gauss and Jordan. Returns the inverse's log determinant."""
    cdef vec log_det = splat(0.0), pivot, factor
    cdef int a, b, c
    for c in range(n):
        pivot = vinverse(vmax(splat(TINY), matrix[c * n + c]))
        log_det = log_det + vlog(pivot)
        matrix[c * n + c] = splat(1.0)
        for b in range(n):
            matrix[c * n + b] = matrix[c * n + b] * pivot
        for a in range(n):
            if a != c:
                factor, matrix[a * n + c] = matrix[a * n + c], splat(0.0)
                for b in range(n):
                    matrix[a * n + b] -= factor * matrix[c * n + b]
    return log_det


cdef inline void weigh_unit(const CohortPass* visit, Lanes* part, vec score, vec distance, int size) noexcept nogil:
    """Record Δ, w and c, from the terms of c that Δ is not in."""
    distance = vmax(splat(0.0), distance)
    part.scalars[UNIT_DISTANCE] = distance
    if visit.df == INFINITY:
        part.scalars[UNIT_WEIGHT], part.scalars[UNIT_SCORE] = splat(1.0), score - 0.5 * distance
    else:
        part.scalars[UNIT_SCORE] = student_score(
            score + visit.df_terms[size], distance, visit.df, size, &part.scalars[UNIT_WEIGHT]
        )


cdef void score_unit(const CohortPass* visit, const Grams* unit, Lanes* part, int size) noexcept nogil:
    """K, F and its products with M; then Δ, w and c."""
    cdef int a, b, c, slot, d = visit.cohort.d, s = visit.cohort.s, width = visit.cohort.width
    cdef const double* gram
    cdef vec* across
    cdef vec tau, distance = splat(0.0), score = part.constant[0] - (HALF_LOG_2PI * size + 0.5 * unit.log_det)
    clear(part.F, s * d)
    memcpy(part.K, part.prior, s * s * sizeof(vec))
    for slot in range(unit.n):
        gram, tau = unit.gram + slot * width * width, part.tau[unit.block[slot]]
        part.squares[slot] = trace_with(gram, width, part.moment, d)
        distance = distance + tau * part.squares[slot]
        score = score + (0.5 * unit.count[slot]) * part.log_tau[unit.block[slot]]
        for c in range(s):
            for a in range(d if gram[(d + c) * (width + 1)] != 0 else 0):
                part.F[c * d + a] += gram[(d + c) * width + a] * tau
            for b in range(c + 1):
                part.K[c * s + b] += gram[(d + c) * width + d + b] * tau
                part.K[b * s + c] = part.K[c * s + b]
    score = score + 0.5 * invert_dense(part.K, s)
    times_square(part.F, s, d, part.moment, d, part.FM)
    clear(part.FMF, s * s)
    for slot in range(unit.n):
        gram, tau = unit.gram + slot * width * width, part.tau[unit.block[slot]]
        for c in range(s):
            across = part.across + (slot * s + c) * s
            if gram[(d + c) * (width + 1)] == 0:
                clear(across, s)
                continue
            row_dots(gram + (d + c) * width, part.FM, s, d, across)
            for b in range(s):
                part.FMF[c * s + b] += tau * across[b]
    weigh_unit(visit, part, score, distance - dot(part.K, part.FMF, s * s), size)


cdef double assign_unit(const CohortPass* visit, Lanes* parts, int64_t place) noexcept nogil:
    """Replace the scores by q, and record it. Returns log Σ p exp c."""
    cdef const double* gating = visit.log_gating + place * visit.gating_stride
    cdef double* q = visit.q + place * visit.k
    cdef double top = -INFINITY, total = 0.0
    cdef double* score
    cdef vec* scalars
    cdef int j, v
    for j in range(visit.n_bundles * LANES):
        score = lane_of(parts[j // LANES].scalars + UNIT_SCORE, j)
        score[0] = score[0] + gating[j] if j < visit.k else -1e250
        top = fmax(top, score[0])
    for v in range(visit.n_bundles):
        scalars = parts[v].scalars
        scalars[UNIT_SCORE] = vexp(scalars[UNIT_SCORE] - top)
        total += lane_sum(scalars[UNIT_SCORE])
    for j in range(visit.k):
        score = lane_of(parts[j // LANES].scalars + UNIT_SCORE, j)
        if not visit.given:
            q[j] = score[0] / total
        score[0] = q[j]
    for v in range(visit.n_bundles):
        visit.distance[place] += lane_sum(parts[v].scalars[UNIT_SCORE] * parts[v].scalars[UNIT_DISTANCE])
    return top + log(total)


cdef double add_unit_sums(
    const CohortPass* visit, const Grams* unit, const Lanes* part, vec* scratch, vec* sums, double* expansion
) noexcept nogil:
    """Add the unit to a bundle's sums, in the order of `CohortSums`, and to that for the expansion of Ψ.

    Returns the derivative of its log density in a log σ² of all components.
    """
    cdef int a, b, c, e, slot, block, d = visit.cohort.d, s = visit.cohort.s, width = visit.cohort.width
    cdef vec* precision = sums
    cdef vec* effects = precision + d * d
    cdef vec* cross = effects + s * s
    cdef vec* errors = cross + s * s
    cdef vec* counts = errors + visit.cohort.n_blocks
    cdef vec* range_slope = counts + visit.cohort.n_blocks
    cdef vec* KF = scratch
    cdef vec* A = KF + s * d
    cdef vec* spare = A + s * s
    cdef const double* gram
    cdef vec q = part.scalars[UNIT_SCORE], w = part.scalars[UNIT_WEIGHT]
    cdef vec share, entry, fitted, excess = splat(0.0)
    cdef double mean
    square_times(part.K, -q * w, part.F, s, d, KF)
    square_times(part.K, w, part.FMF, s, s, spare)
    for c in range(s):
        for b in range(c + 1):
            A[c * s + b] = dot(spare + c * s, part.K + b * s, s) + part.K[c * s + b]
            A[b * s + c] = A[c * s + b]
            effects[c * s + b] += q * A[c * s + b]
    for slot in range(unit.n):
        gram, block, fitted = unit.gram + slot * width * width, unit.block[slot], splat(0.0)
        share = q * part.tau[block]
        add_lower(KF, part.F, 0 if slot else s, d, gram, width, share * w, precision)
        for c in range(s):
            for b in range(s):
                entry = w * dot(part.across + (slot * s + c) * s, part.K + b * s, s)  # E[w Wᵀr aᵀ]
                cross[c * s + b] += share * entry
                if b == c:
                    fitted = fitted + entry
            for b in range(c + 1):
                mean = lane_sum(share * A[c * s + b])
                for a in range(s):
                    for e in range(a + 1):
                        expansion[((c * s + b) * s + a) * s + e] += mean * gram[(d + a) * width + d + e]
        entry = w * part.squares[slot] - 2.0 * fitted + trace_with(gram + d * width + d, width, A, s)
        excess = excess + share * entry - <double> unit.count[slot] * q
        errors[block] += q * entry
        counts[block] += <double> unit.count[slot] * q
        if visit.cohort.reach > 0:  # the same sum of squares is linear in the Gram matrix
            gram = unit.slope + slot * width * width
            entry = trace_with(gram, width, part.moment, d)
            for c in range(s):
                row_dots(gram + (d + c) * width, part.FM, s, d, spare)
                entry = entry - 2.0 * dot(spare, part.K + c * s, s)
            range_slope[0] += share * (w * entry + trace_with(gram + d * width + d, width, A, s))
    return 0.5 * lane_sum(excess)


cdef void store_details(const CohortPass* visit, int v, int64_t place, vec* found) noexcept nogil:
    cdef int a, j, d = visit.cohort.d, s = visit.cohort.s
    cdef int64_t length = 1 + d + s * d + s * s
    for j in range(v * LANES, min(visit.k, (v + 1) * LANES)):
        for a in range(length):
            visit.details[(place * visit.k + j) * length + a] = lane_of(found + a, j)[0]


cdef void report_unit(
    const CohortPass* visit, const Grams* unit, const Lanes* part, int v, int64_t place, vec* out
) noexcept nogil:
    """For each component: w, the score w uᵀP(−uφ), K F and K."""
    cdef int a, b, c, slot, d = visit.cohort.d, s = visit.cohort.s, width = visit.cohort.width
    cdef vec* score = out + 1
    cdef const double* gram
    cdef vec tau, effect
    out[0] = part.scalars[UNIT_WEIGHT]
    clear(score, d)
    square_times(part.K, splat(1.0), part.F, s, d, score + d)
    memcpy(score + d + s * d, part.K, s * s * sizeof(vec))
    for slot in range(unit.n):
        gram, tau = unit.gram + slot * width * width, out[0] * part.tau[unit.block[slot]]
        for a in range(d):
            for b in range(d):
                score[a] -= gram[max(a, b) * width + min(a, b)] * tau * part.phi[b]
    for c in range(s):
        effect = out[0] * dot(score + d + c * d, part.phi, d)
        for a in range(d):
            score[a] += effect * part.F[c * d + a]
    store_details(visit, v, place, out)


cdef double visit_unit(
    const CohortPass* visit, int64_t place, Grams* unit, Lanes* parts, vec* scratch, vec* sums, double* totals
) noexcept nogil:
    """Returns what `add_unit_sums` does.

    `totals` gets the derivative of log|R|, the information on log ℓ, and then the sum for the expansion.
    """
    cdef int v, slot, size = 0
    cdef double by_variance = 0.0
    gather_grams(&visit.cohort, visit.index[place], unit)
    for slot in range(unit.n):
        size += unit.count[slot]
    for v in range(visit.n_bundles):
        score_unit(visit, unit, parts + v, size)
    visit.density[place] = assign_unit(visit, parts, place)
    totals[0] += unit.log_det_slope
    totals[1] += unit.information
    for v in range(visit.n_bundles):
        if visit.details != NULL:
            report_unit(visit, unit, parts + v, v, place, scratch)
        elif visit.summing and any_above(parts[v].scalars[UNIT_SCORE], NEGLIGIBLE):
            by_variance += add_unit_sums(visit, unit, parts + v, scratch, sums + v * visit.length, totals + 2)
    return by_variance
