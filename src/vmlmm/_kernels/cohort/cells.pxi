# The pass over a cohort whose cells are more than Gaussian values. docs/cohort-model.md has the model.
#
# A cell is h(y), an interval that holds it, or a count. Its error is s(t) times an autocorrelated part plus an
# independent one, which may be a stray. Rows are divided by s(t). Expectation propagation replaces intervals and
# counts by Gaussian *sites*, each a value with a noise N. Given the sites, the unit is as in `series.pxi`, with
# E = serial R + diag N for its errors. At the fixed point the sites may be held while derivatives are taken.
#
# Propagation need not settle where a cell may or may not be a stray. So the likeliest set of strays is found, a
# cell at a time, and each cell's other state is added by its odds given that set.
#
# E⁻¹ is applied by a Kalman filter and smoother, so the cost is linear in a unit's cells. With Σ = E + W G Wᵀ, the
# derivative of the score in anything that Σ depends on is ½ tr((w Σ⁻¹u M uᵀΣ⁻¹ − Σ⁻¹) dΣ).

cdef extern from *:
    """
    #define SITE_TOLERANCE 1e-5 /* of a squared change; the score's error is of this order */
    #define DAMPING 0.8         /* all sites move at once, and would overshoot where they say the same thing */
    #define LEAST_BEND 1e-4     /* of 1/V: a site that says nothing keeps a finite noise */
    #define LEVEL_PRECISION 1e-7 /* keeps a cell's variance given the others finite; 0 where none is needed */
    """
    const double SITE_TOLERANCE, DAMPING, LEAST_BEND, LEVEL_PRECISION

cdef enum:
    BRISK_ROUNDS = 10  # sites that have not settled by then move half as fast
    MOST_ROUNDS = 200

cdef enum:  # a unit's scores, in the logs of the request's numbers. Those of each outcome follow
    BY_RANGE, BY_SERIAL, BY_INDEPENDENT, BY_STRAY, BY_STRAY_ODDS, BY_OUTCOME

cdef struct CellModel:
    const Outcome* outcomes
    const int32_t* outcome      # these five: for each observation
    const double* y
    const double* ends          # of its interval, and equal for a value; NULL if all are values
    const double* centre        # the zero of the working scale
    const double* time
    double y_scale, serial, independent, stray, stray_chance, stray_logit
    int e                       # the columns of W, and of any free levels
    int n_scores
    double* scores
    double* corrections         # by unit; see `pair_correction`

cdef struct Cell:
    double lower, upper, per_value  # on the working scale, over s(t); and their derivative in h
    Count count
    double rho, steps
    int back, block, outcome
    bint exact, plain           # a value; and one that is its own site
    double lower_terms[LINK_TERMS]
    double upper_terms[LINK_TERMS]
    double scale_terms[TIME_KNOTS]

cdef struct Site:
    vec variance                # the component's σ²
    vec mean, value, noise, next_value, next_noise
    vec inverse, gain, diagonal  # the filter's 1/F and gain, and the cell's entry of E⁻¹
    vec carried                 # scratch, for a recursion along the series
    vec is_stray, odds, strays  # the state that is held, the log odds of the other, and the probability of a stray
    vec lower, upper, by_stray, excess  # derivatives, from the last tilt
    vec third, fourth           # the same, times that power of the cell's variance given the others

cdef struct Bundle:
    Site* sites
    vec* solved                 # a row for each cell: E⁻¹[u W], whose first part becomes Σ⁻¹u
    vec* right                  # [Σ⁻¹u M, E⁻¹W K]
    vec* information            # K⁻¹
    vec* K
    vec* KF
    vec* correction

cdef struct Workspace:
    int n, size
    bint plain
    double constant             # the terms of the score that all components share
    Cell* cells
    double* rows                # [u W], over s(t)
    int* counts                 # by block
    Bundle* bundles
    vec* carry                  # two rows for each cell
    vec* F
    double* pulls               # by slot; see `linked.pxi`


cdef inline void read_interval(const Outcome* link, double y_scale, Cell* cell) noexcept nogil:
    cdef double unused = 0.0
    if cell.lower > -INFINITY:
        cell.lower = apply_link(link, cell.lower, cell.lower_terms, &unused, NULL)
    if cell.upper < INFINITY:
        cell.upper = apply_link(link, cell.upper, cell.upper_terms, &unused, NULL)
        cell.upper = fmax(cell.upper, cell.lower + 1e-9 * (y_scale + fabs(cell.upper)))


cdef inline void read_count(const Outcome* link, double y, double centre, Cell* cell) noexcept nogil:
    """Its ends only start its site: they span an interval that says about as much."""
    cdef double unused = 0.0, value = apply_link(link, y, cell.lower_terms, &unused, NULL)
    cdef vec log_gamma
    cell.count.y = count_of(link, y)
    digamma(splat(cell.count.y + 1.0), &log_gamma)
    cell.count.log_factorial = lanes(&log_gamma)[0]
    cell.count.origin, cell.count.slope = (centre - link.offset) / link.c[0], 1.0 / (link.c[0] * cell.per_value)
    cdef double half = link.c[0] * sqrt(3.0 / (cell.count.y + 0.5))
    cell.lower, cell.upper = value - half, value + half


cdef inline void fetch_cells(
    const CohortPass* visit, const CellModel* model, int64_t place, int64_t stop
) noexcept nogil:
    cdef int64_t at, i = visit.index[min(place + 1, stop - 1)]
    fetch_rows(visit, place, stop)
    for at in range(visit.cohort.indptr[i], min(visit.cohort.indptr[i + 1], visit.cohort.indptr[i] + 40) + 7, 8):
        prefetch(model.y + at)
        prefetch(model.centre + at)
        prefetch(model.time + at)
        prefetch(model.outcome + at)


cdef void gather_cells(
    const Cohort* cohort, const CellModel* model, int64_t i, Workspace* unit, double* scores
) noexcept nogil:
    """Reads unit i through its links, and adds the derivatives of Σ log h′ to its `scores`."""
    cdef int a, t, block, width = cohort.d + model.e
    cdef int64_t at
    cdef const Outcome* link
    cdef Cell* cell
    cdef double* row
    cdef double log_scale, shrink
    unit.n = unit.size = cohort.indptr[i + 1] - cohort.indptr[i]
    unit.plain, unit.constant = True, 0.0
    memset(unit.counts, 0, cohort.n_blocks * sizeof(int))
    for t in range(unit.n):
        at, cell, row = cohort.indptr[i] + t, unit.cells + t, unit.rows + t * width
        cell.outcome, cell.block = model.outcome[at], cohort.block[cohort.row[at]]
        cell.lower, cell.upper, link = model.y[at], model.y[at], model.outcomes + cell.outcome
        if model.ends != NULL:
            cell.lower, cell.upper = model.ends[2 * at], model.ends[2 * at + 1]
        cell.exact, cell.count.slope = cell.lower == cell.upper and link.kind != POISSON, 0.0
        cell.plain = cell.exact and model.stray_chance == 0
        unit.plain &= cell.plain
        unit.counts[cell.block] += 1
        log_scale = error_scale(link, model.time[at], cell.scale_terms)
        shrink = 1.0 if log_scale == 0 else exp(-log_scale)
        cell.per_value = shrink / model.y_scale
        if cell.exact:
            cell.lower = cell.upper = apply_link(
                link, cell.lower, cell.lower_terms, &unit.constant, scores + BY_OUTCOME + cell.outcome * OUTCOME_TERMS
            )
            unit.constant -= log_scale
        else:  # a probability has no units, so give it those that are later taken from every cell
            unit.constant += link.log_unit + log(model.y_scale)
            if link.kind == POISSON:
                read_count(link, model.y[at], model.centre[at], cell)
            else:
                read_interval(link, model.y_scale, cell)
        cell.lower = (cell.lower - model.centre[at]) * cell.per_value
        cell.upper = (cell.upper - model.centre[at]) * cell.per_value
        load_row(cohort, at, row)
        for a in range(cohort.d + cohort.s, width):
            row[a] = a - cohort.d - cohort.s == cell.block
        for a in range(width):
            row[a] *= shrink
        cell.back = cohort.back[at] if cohort.reach > 0 else 0
        if cell.back:
            cell.steps = cohort.gap[at] / cohort.reach
            cell.rho = exp(-cell.steps)
    for block in range(model.e - cohort.s):
        if unit.counts[block]:
            unit.size -= 1
            unit.constant += 0.5 * log(<double> unit.counts[block])
    unit.constant -= HALF_LOG_2PI * unit.size


cdef void filter_variances(const CellModel* model, const Workspace* unit, Site* sites) noexcept nogil:
    """F and the gain forwards, then the diagonal of E⁻¹ backwards."""
    cdef int t
    cdef const Cell* cell
    cdef Site* site
    cdef vec ahead
    for t in range(unit.n):
        cell, site = unit.cells + t, sites + t
        ahead = model.serial * site.variance
        if cell.back:
            ahead = ahead + cell.rho * cell.rho * (site[-cell.back].gain * site[-cell.back].noise - ahead)
        site.inverse = vinverse(vmax(ahead + site.noise, 1e-12 * site.variance))
        site.gain, site.carried = ahead * site.inverse, splat(0.0)
    for t in range(unit.n - 1, -1, -1):
        cell, site = unit.cells + t, sites + t
        site.diagonal = site.inverse + site.gain * site.gain * site.carried
        if cell.back:
            ahead = site.inverse + (1.0 - site.gain) * (1.0 - site.gain) * site.carried
            site[-cell.back].carried = cell.rho * cell.rho * ahead


cdef void apply_inverse(
    const CellModel* model, Workspace* unit, const Site* sites, vec* solved, int first, int width
) noexcept nogil:
    """Multiply the columns from `first` on by E⁻¹."""
    cdef int a, t
    cdef const Cell* cell
    cdef vec* row
    cdef vec* carry
    cdef vec* other
    cdef vec before, rest, gain, inverse
    cdef double rho
    if model.serial == 0:
        for t in range(unit.n):
            for a in range(first, width):
                solved[t * width + a] *= sites[t].inverse
        return
    for t in range(unit.n):
        cell, row, carry = unit.cells + t, solved + t * width, unit.carry + t * width
        rho, gain, inverse = cell.rho if cell.back else 0.0, sites[t].gain, sites[t].inverse
        other = carry - cell.back * width if cell.back else row
        for a in range(first, width):
            before = rho * other[a]
            rest = row[a] - before
            carry[a], row[a] = before + gain * rest, rest * inverse
    clear(unit.carry, unit.n * width)
    for t in range(unit.n - 1, -1, -1):
        cell, row, carry = unit.cells + t, solved + t * width, unit.carry + t * width
        rho, gain, other = cell.rho if cell.back else 0.0, sites[t].gain, carry - cell.back * width
        for a in range(first, width):
            rest = row[a] - gain * carry[a]
            row[a], other[a] = rest, rho * (rest + carry[a])


cdef vec solve_sites(
    const Cohort* cohort, const CellModel* model, Workspace* unit, const Lanes* part, Bundle* own, bint whole
) noexcept nogil:
    """Σ⁻¹u, K and K F, or with not `whole`, those of the sites' residuals alone. Returns log|K|."""
    cdef int a, b, c, n, t, d = cohort.d, s = cohort.s, e = model.e, width = d + e, first = 0 if whole else d - 1
    cdef vec* out
    cdef vec log_det, entry
    filter_variances(model, unit, own.sites)
    for t in range(unit.n):
        for a in range(first, width):
            own.solved[t * width + a] = splat(unit.rows[t * width + a])
        own.solved[t * width + d - 1] = own.sites[t].value if whole else own.sites[t].value - own.sites[t].mean
    apply_inverse(model, unit, own.sites, own.solved, first, width)
    for c in range(e):
        out = unit.F + c * d  # its row of WᵀE⁻¹W runs on into the next row of F, which is not yet in use
        n = d + c + 1 - first
        clear(out + first, n)
        add_column_times(unit.rows + d + c, own.solved + first, unit.n, width, n, splat(1.0), out + first)
        for b in range(c + 1):
            entry = out[d + b]
            if c < s:
                entry = entry + part.prior[c * s + b]
            elif b == c:
                entry = entry + (1.0 if unit.counts[c - s] == 0 else 0.0 if unit.plain else LEVEL_PRECISION)
            own.information[c * e + b] = own.information[b * e + c] = own.K[c * e + b] = own.K[b * e + c] = entry
    log_det = invert_dense(own.K, e)
    for c in range(e):
        for a in range(first, d):
            entry = splat(0.0)
            for b in range(e):
                entry = entry + own.K[c * e + b] * unit.F[b * d + a]
            own.KF[c * d + a] = entry
    for t in range(unit.n):
        out = own.solved + t * width
        for c in range(e):
            own.right[t * width + d + c] = dot(out + d, own.K + c * e, e)
        subtract_rows(out + d, own.KF + first, e, d, d - first, out + first)
    return log_det


cdef void start_sites(
    const Cohort* cohort, const CellModel* model, const Workspace* unit, const Lanes* part, Site* sites
) noexcept nogil:
    cdef int t
    cdef const Cell* cell
    cdef Site* site
    for t in range(unit.n):
        cell, site = unit.cells + t, sites + t
        site.variance = vinverse(part.tau[cell.block])
        site.value, site.noise = splat(cell.lower), model.independent * site.variance
        site.excess = site.by_stray = site.is_stray = splat(0.0)
        if not unit.plain:
            site.mean = scalar_dot(unit.rows + t * (cohort.d + model.e), part.phi, cohort.d - 1)
        if cell.exact:
            continue
        if cell.lower == -INFINITY:
            site.value, site.noise = vmin(site.mean, cell.upper - vsqrt(site.variance)), 2.0 * site.variance
        elif cell.upper == INFINITY:
            site.value, site.noise = vmax(site.mean, cell.lower + vsqrt(site.variance)), 2.0 * site.variance
        else:
            site.value = splat((cell.lower + cell.upper) / 2)
            site.noise = site.noise + (cell.upper - cell.lower) * (cell.upper - cell.lower) / 12


cdef inline vec weigh_stray(
    const CellModel* model, const Cell* cell, Site* site, const Tilt* held, vec m, vec usual, vec w
) noexcept nogil:
    """Weigh the cell's other state against the one that it holds. Returns what both add to the log density.

    `usual` is its predicted variance if it is no stray. Odds above one count as one, until the state has changed.
    """
    cdef Tilt other
    cdef vec added = model.stray * site.variance, sign = 1.0 - 2.0 * site.is_stray
    tilt(cell.lower, cell.upper, &cell.count, m, usual + (1.0 - site.is_stray) * added, w, &other)
    site.odds = other.exponent - held.exponent + sign * model.stray_logit
    site.odds = site.odds + vlog(vmax(splat(TINY), other.factor * vinverse(held.factor)))
    cdef vec total = 1.0 + vexp(vmin(site.odds, splat(0.0)))
    cdef vec share = 1.0 - vinverse(total)
    cdef vec by_held = w * held.pull * held.pull - held.bend, by_other = w * other.pull * other.pull - other.bend
    site.strays, site.excess = site.is_stray + sign * share, share * (by_other - by_held)
    site.by_stray = 0.5 * added * site.strays * (by_other + site.is_stray * (by_held - by_other))
    return vlog(total * (1.0 - model.stray_chance)) + site.is_stray * model.stray_logit


cdef inline void move_sites(const CellModel* model, const Workspace* unit, Site* sites, vec best) noexcept nogil:
    """Take the next sites, and change the state of the first cell whose log odds are the `best`, if above zero."""
    cdef int t
    cdef Site* site
    cdef vec changes, waiting = is_positive(best)
    for t in range(unit.n):
        site = sites + t
        if not unit.cells[t].exact:
            site.value, site.noise = site.next_value, site.next_noise
        if model.stray_chance > 0:
            changes = waiting * (1.0 - is_positive(best - site.odds))
            waiting, changes = waiting - changes, changes * (1.0 - 2.0 * site.is_stray)
            site.is_stray = site.is_stray + changes
            site.noise = vmax(site.noise + changes * model.stray * site.variance, model.independent * site.variance)


cdef vec pair_correction(const Workspace* unit, const Bundle* own, int d, int e, vec w) noexcept nogil:
    """What the sites miss of the log density, to the leading order (Opper, Paquet and Winther 2013).

    Cells that are skewed the same way, such as a run of zeros, are likelier together than their sites say. Splitting
    a population narrows its effects and lessens that, so among thousands of units it would pass for classes.
    Only the correlation through the unit effects is counted.
    """
    cdef vec total = splat(0.0), per_w = vinverse(w), link, third, fourth, cube
    cdef int t, u, width = d + e
    for t in range(unit.n):
        if unit.cells[t].exact:
            continue
        third = fourth = splat(0.0)
        for u in range(t):
            if not unit.cells[u].exact:
                link = per_w * dot(own.solved + t * width + d, own.right + u * width + d, e)
                cube = link * link * link
                third, fourth = third + own.sites[u].third * cube, fourth + own.sites[u].fourth * cube * link
        total = total + own.sites[t].third * third * (1.0 / 6) + own.sites[t].fourth * fourth * (1.0 / 24)
    return clipped(total, 1.0)


cdef vec propagate(
    const CohortPass* visit, const CellModel* model, Workspace* unit, const Lanes* part, Bundle* own, vec* hidden
) noexcept nogil:
    """Bring the sites, the strays and w to their fixed point.

    Returns what the true cells add to the log density of the sites. `hidden` gets what they add to Δ.
    """
    cdef int t, turn, d = visit.cohort.d, e = model.e, width = d + e, n_turns = MOST_ROUNDS + unit.n
    cdef const Cell* cell
    cdef Site* site
    cdef Tilt held
    cdef vec w = splat(1.0), step, gain, change, best, distance, missing, pull, bend, spread, cavity, m, V, usual
    cdef vec stride = splat(1.0), last_step = splat(0.0)
    cdef double pace
    for turn in range(n_turns):
        solve_sites(&visit.cohort, model, unit, part, own, False)
        gain = change = best = distance = missing = splat(0.0)
        pace = 1.0 if turn == 0 else DAMPING if turn < BRISK_ROUNDS else DAMPING / 2
        for t in range(unit.n):
            cell, site, pull = unit.cells + t, own.sites + t, own.solved[t * width + d - 1]
            distance = distance + pull * (site.value - site.mean)
            if cell.plain:
                continue
            bend = site.diagonal - dot(own.solved + t * width + d, own.right + t * width + d, e)
            bend = vmax(bend, 1e-14 * site.diagonal)
            spread = vinverse(bend)
            cavity, m = vmax(splat(0.0), spread - site.noise), site.value - pull * spread
            usual = cavity + (model.independent + 1e-12) * site.variance
            V, site.excess = usual + site.is_stray * model.stray * site.variance, splat(0.0)
            tilt(cell.lower, cell.upper, &cell.count, m, V, w, &held)
            if model.stray_chance > 0:
                gain = gain + weigh_stray(model, cell, site, &held, m, usual, w)
                best = vmax(best, site.odds)
            if cell.exact:
                continue
            gain = gain + held.exponent + HALF_LOG_2PI + 0.5 * w * pull * pull * spread
            gain = gain + vlog(vmax(splat(TINY), held.factor * vsqrt(spread * vinverse(w))))
            site.third = held.third * (spread * spread * spread)
            site.fourth = held.fourth * ((spread * spread) * (spread * spread))
            site.lower, site.upper, site.excess = held.lower, held.upper, site.excess + bend - held.bend
            missing = missing + 1.0 + w * (held.pull * (m - site.mean) - pull * (site.value - site.mean))
            missing = missing + V * (w * held.pull * held.pull - held.bend)
            step = vmax(held.bend, LEAST_BEND * vinverse(V)) - bend
            change = vmax(change, V * (w * (held.pull - pull) * (held.pull - pull) + V * step * step))
            spread = vinverse(bend + pace * step)
            site.next_noise = vmax(splat(0.0), spread - cavity)
            site.next_value = m + (pull + pace * (held.pull - pull)) * spread
        hidden[0], step = missing * vinverse(w), splat(0.0)
        if visit.df != INFINITY:  # w waits until the strays are set aside
            step = (1.0 - is_positive(best)) * (vmax(
                (visit.df + unit.size - missing) * vinverse(visit.df + distance),
                0.25 * (visit.df + unit.size) * vinverse(visit.df + vmax(splat(0.0), distance + hidden[0])),
            ) - w)
        change = vmax(vmax(change, best), step * step * vinverse(w * w))
        if turn == n_turns - 1 or not any_above(change, SITE_TOLERANCE):
            break
        # The sites lag behind w, and many of them can set it swinging: each turn back halves its stride.
        stride = stride * (1.0 - 0.5 * is_positive(-1.0 * step * last_step))
        w, last_step = w + stride * step, step
        move_sites(model, unit, own.sites, best)
    own.correction[0] = pair_correction(unit, own, d, e, w)
    return gain + 0.5 * missing


cdef void score_cells(
    const CohortPass* visit, const CellModel* model, Workspace* unit, Lanes* part, Bundle* own
) noexcept nogil:
    """Δ, w and c, as `score_unit` gives them."""
    cdef int t, block, d = visit.cohort.d, width = d + model.e
    cdef vec distance = splat(0.0), score = part.constant[0] + unit.constant
    cdef vec* right
    start_sites(&visit.cohort, model, unit, part, own.sites)
    if not unit.plain:
        score = score + propagate(visit, model, unit, part, own, &distance)
    score = score + 0.5 * solve_sites(&visit.cohort, model, unit, part, own, True)
    times_square(own.solved, unit.n, width, part.moment, d, own.right)
    for t in range(unit.n):
        right = own.right + t * width
        distance = distance + scalar_dot(unit.rows + t * width, right, d - 1) + own.sites[t].value * right[d - 1]
        score = score + 0.5 * (part.log_tau[unit.cells[t].block] + vlog(own.sites[t].inverse * own.sites[t].variance))
    for block in range(model.e - visit.cohort.s):
        if unit.counts[block]:
            score = score - 0.5 * (part.log_tau[block] - vlog(part.tau[block]))
    weigh_unit(visit, part, score, distance, unit.size)


cdef vec range_score(const CellModel* model, Workspace* unit, Bundle* own, int width) noexcept nogil:
    """The derivative in log ℓ, by running sums of the solved rows along each series. `right` has w in it."""
    cdef int a, t
    cdef const Cell* cell
    cdef Site* site
    cdef const Site* before
    cdef vec* running
    cdef vec total = splat(0.0), serial, kept
    for t in range(unit.n):
        cell, site, running = unit.cells + t, own.sites + t, unit.carry + 2 * t * width
        if not cell.back:
            clear(running, 2 * width)
            site.carried = splat(0.0)
            continue
        before, serial = site - cell.back, model.serial * site.variance
        for a in range(width):
            running[a] = cell.rho * (running[a - 2 * cell.back * width] + own.solved[(t - cell.back) * width + a])
            running[width + a] = cell.rho * running[width + a - 2 * cell.back * width] + cell.steps * running[a]
        kept = before.noise * before.inverse
        site.carried = cell.rho * cell.rho * (
            2.0 * cell.steps * (before.gain * before.noise - serial) + kept * kept * before.carried
        )
        total = total + serial * dot(own.right + t * width, running + width, width) - 0.5 * site.carried * site.inverse
    return total


cdef inline void add_terms(double* scores, const double* terms, double weight, int n) noexcept nogil:
    cdef int a
    for a in range(n):
        scores[a] += weight * terms[a]


cdef void add_cell_sums(
    const CohortPass* visit, const CellModel* model, Workspace* unit, const Lanes* part, Bundle* own, vec* sums,
    double* scores,
) noexcept nogil:
    """Add the unit's cells to the precision, the errors and the counts of `CohortSums`, and to its scores."""
    cdef int a, c, t, d = visit.cohort.d, s = visit.cohort.s, e = model.e, width = d + e
    cdef vec* errors = sums + d * d + 2 * s * s
    cdef vec* counts = errors + visit.cohort.n_blocks
    cdef vec q = part.scalars[UNIT_SCORE], w = part.scalars[UNIT_WEIGHT]
    cdef vec entry, by_noise, by_independent, by_scale
    cdef const double* row
    cdef const Cell* cell
    cdef const Site* site
    cdef const vec* left
    cdef vec* right
    cdef double* of_outcome
    for a in range(d - 1):
        add_column_times(unit.rows + a, own.solved, unit.n, width, a + 1, q * w, sums + a * d)
    for t in range(unit.n):
        cell, site, row = unit.cells + t, own.sites + t, unit.rows + t * width
        left, right = own.solved + t * width, own.right + t * width
        entry = q * w * site.value
        for a in range(d):
            right[a] *= w
            sums[(d - 1) * d + a] += entry * left[a]
        by_noise = dot(left, right, width) - site.diagonal  # twice the derivative in N
        by_independent = 0.5 * model.independent * site.variance * (by_noise + site.excess)
        by_scale = scalar_dot(row, right, d - 1) + site.value * right[d - 1] - 1.0 - site.noise * by_noise
        for c in range(e):
            if row[d + c] != 0:
                by_scale = by_scale + row[d + c] * (right[d + c] - dot(own.KF + c * d, right, d))
        scores[BY_SERIAL] += 0.5 * lane_sum(q * by_scale)
        scores[BY_INDEPENDENT] += lane_sum(q * by_independent)
        if model.stray_chance > 0:
            scores[BY_STRAY] += lane_sum(q * site.by_stray)
            scores[BY_STRAY_ODDS] += lane_sum(q * (site.strays - model.stray_chance))
        by_scale = by_scale + 2.0 * (by_independent + site.by_stray)
        errors[cell.block] += q * site.variance * (1.0 + by_scale)
        counts[cell.block] += q
        of_outcome = scores + BY_OUTCOME + cell.outcome * OUTCOME_TERMS
        add_terms(of_outcome + LINK_TERMS, cell.scale_terms, lane_sum(q * by_scale), TIME_KNOTS)
        if cell.exact:
            entry = q * w * dot(left, part.phi, d)
            add_terms(of_outcome, cell.lower_terms, cell.per_value * lane_sum(entry), LINK_TERMS)
        if cell.exact or cell.count.slope:
            continue
        if cell.lower > -INFINITY:
            add_terms(of_outcome, cell.lower_terms, cell.per_value * lane_sum(q * site.lower), LINK_TERMS)
        if cell.upper < INFINITY:
            add_terms(of_outcome, cell.upper_terms, cell.per_value * lane_sum(q * site.upper), LINK_TERMS)
    for c in range(e - s):
        if unit.counts[c]:
            errors[c] -= q * vinverse(part.tau[c])
            counts[c] -= q
    if model.serial > 0:
        scores[BY_RANGE] += lane_sum(q * range_score(model, unit, own, width))


cdef void add_effect_sums(
    const CohortPass* visit, int e, const Lanes* part, const Bundle* own, vec* scratch, vec* sums, double* expansion
) noexcept nogil:
    """Add the unit's effects to `CohortSums`. E[w WᵀE⁻¹r aᵀ] is K⁻¹A − I."""
    cdef int a, b, c, f, d = visit.cohort.d, s = visit.cohort.s
    cdef vec* effects = sums + d * d
    cdef vec* cross = effects + s * s
    cdef vec* A = scratch + s * d
    cdef vec q = part.scalars[UNIT_SCORE], w = part.scalars[UNIT_WEIGHT], entry
    times_square(own.KF, s, d, part.moment, d, scratch)
    for c in range(s):
        for b in range(c + 1):
            A[b * s + c] = A[c * s + b] = w * dot(scratch + c * d, own.KF + b * d, d) + own.K[c * e + b]
            entry = q * A[c * s + b]
            effects[c * s + b] += entry
            for a in range(s):
                for f in range(a + 1):
                    expansion[((c * s + b) * s + a) * s + f] += lane_sum(
                        entry * (own.information[a * e + f] - part.prior[a * s + f])
                    )
    for c in range(s):
        for b in range(s):
            cross[c * s + b] += q * (dot(own.information + c * e, A + b * s, s) - (1.0 if b == c else 0.0))


cdef void report_cells(
    const CohortPass* visit, int e, const Workspace* unit, const Lanes* part, const Bundle* own, vec* out
) noexcept nogil:
    """As `report_unit`, with the sites' values for y."""
    cdef int a, t, d = visit.cohort.d, s = visit.cohort.s, width = d + e
    cdef vec pull
    out[0] = part.scalars[UNIT_WEIGHT]
    clear(out + 1, d)
    for t in range(unit.n):
        pull = out[0] * dot(own.solved + t * width, part.phi, d)
        for a in range(d - 1):
            out[1 + a] -= unit.rows[t * width + a] * pull
        out[d] -= own.sites[t].value * pull
    memcpy(out + 1 + d, own.KF, s * d * sizeof(vec))
    for a in range(s):
        memcpy(out + 1 + d + s * d + a * s, own.K + a * e, s * sizeof(vec))


cdef void visit_cells(
    const CohortPass* visit, const CellModel* model, int64_t start, int64_t stop, Workspace* unit, Lanes* parts,
    vec* scratch, vec* sums, double* totals,
) noexcept nogil:
    """As `visit_cohort`. The derivative in log ℓ is among the scores instead."""
    cdef int64_t place
    cdef int v
    cdef double* scores
    for place in range(start, stop):
        scores = model.scores + place * model.n_scores
        fetch_cells(visit, model, place, stop)
        gather_cells(&visit.cohort, model, visit.index[place], unit, scores)
        for v in range(visit.n_bundles):
            score_cells(visit, model, unit, parts + v, unit.bundles + v)
        visit.density[place] = assign_unit(visit, parts, place)
        for v in range(visit.n_bundles):
            if not unit.plain:
                model.corrections[place] += lane_sum(parts[v].scalars[UNIT_SCORE] * unit.bundles[v].correction[0])
            if visit.details != NULL:
                report_cells(visit, model.e, unit, parts + v, unit.bundles + v, scratch)
                store_details(visit, v, place, scratch)
            elif visit.summing and any_above(parts[v].scalars[UNIT_SCORE], NEGLIGIBLE):
                add_cell_sums(visit, model, unit, parts + v, unit.bundles + v, sums + v * visit.length, scores)
                add_effect_sums(
                    visit, model.e, parts + v, unit.bundles + v, scratch, sums + v * visit.length, totals + 2
                )


cdef object read_cells(Memory memory, units, request, const CohortPass* visit, int64_t n_units, CellModel* model):
    """Returns the array that the scores will fill."""
    cdef int64_t n = len(units.row)
    if len(request.outcomes) < units.n_outcomes:
        raise ValueError("an outcome has no link")
    model.outcomes, model.outcome = read_outcomes(memory, request.outcomes), memory.ints(units.outcome, n)
    model.ends, model.centre = NULL, memory.doubles(units.centre, n)
    if units.ends is not None:
        model.ends = memory.doubles(units.ends, 2 * n)
    model.y, model.time, model.y_scale = memory.doubles(units.y, n), memory.doubles(units.times, n), units.y_scale
    model.serial, model.independent = request.serial, request.independent
    model.stray, model.stray_chance = request.stray, request.stray_chance
    model.stray_logit = log(model.stray_chance / (1.0 - model.stray_chance)) if model.stray_chance > 0 else 0.0
    model.e = visit.cohort.s + (visit.cohort.n_blocks if visit.cohort.free_level else 0)
    model.n_scores = BY_OUTCOME + OUTCOME_TERMS * len(request.outcomes)
    scores = np.zeros((n_units, model.n_scores))
    model.scores = memory.doubles(scores)
    return scores


cdef Workspace* new_workspace(
    Memory memory, const CohortPass* visit, const CellModel* model, int64_t longest
) except NULL:
    cdef int v, d = visit.cohort.d, e = model.e
    cdef int64_t size = longest * (d + e)
    cdef Workspace* unit = <Workspace*> memory.zeros(1, sizeof(Workspace))
    cdef Bundle* own
    unit.cells = <Cell*> memory.zeros(longest, sizeof(Cell))
    unit.rows = <double*> memory.zeros(size + visit.cohort.width, sizeof(double))  # `load_row` writes that far
    unit.counts = <int*> memory.zeros(visit.cohort.n_blocks, sizeof(int))
    unit.bundles = <Bundle*> memory.zeros(visit.n_bundles, sizeof(Bundle))
    unit.carry, unit.F = memory.vectors(2 * size), memory.vectors(e * d + e)
    unit.pulls = <double*> memory.zeros(size, sizeof(double))
    for v in range(visit.n_bundles):
        own = unit.bundles + v
        own.sites = <Site*> memory.zeros(longest, sizeof(Site))
        own.solved, own.right = memory.vectors(size), memory.vectors(size)
        own.information, own.K, own.KF = memory.vectors(e * e), memory.vectors(e * e), memory.vectors(e * d)
        own.correction = memory.vectors(1)
    return unit
