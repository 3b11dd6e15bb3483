# Missing cells under a learned covariance. `_inference/covariance/units.py` defines the terms.
# A unit is whitened with its gaps filled to suit the pooled curve. To suit a component's mean μ instead, the
# cells move by f = Λ_mm⁻¹ g_m, where g = Aμ, and |z − μ|² falls by |h|², where h = L⁻¹ g_m and L Lᵀ = Λ_mm.


cdef void prepare_pulls(const Model* model, Bundle* bundle) noexcept nogil:
    """g = Aμ."""
    cdef const double* row
    cdef vec total
    cdef int a, s
    for s in range(model.n_samples):
        row, total = model.loadings + s * model.coordinates.n, splat(0.0)
        for a in range(model.coordinates.n):
            total = total + row[a] * bundle.fitted[a]
        bundle.pull[s] = total


cdef inline void open_gaps(const Visit* visit, const Bundle* bundle, int schedule, Local* local) noexcept nogil:
    """h, and what it takes off the schedule's Δ."""
    cdef const Gaps* gaps = &visit.units.gaps
    cdef const int32_t* cell = gaps.cell + gaps.start[schedule]
    cdef const double* root = gaps.root + gaps.root_start[schedule]
    cdef vec total, squares = splat(0.0)
    cdef int s, t
    for t in range(gaps.start[schedule + 1] - gaps.start[schedule]):
        total = splat(0.0)
        for s in range(t + 1):
            total = total + root[s] * bundle.pull[cell[s]]
        root += t + 1
        local.hidden[t] = total
        squares = squares + total * total
    local.scalars[HIDDEN] = squares
    local.scalars[DISTANCE] -= bundle.tau[TAU_ERROR] * squares


cdef inline void close_gaps(const Visit* visit, int schedule, const Local* local, vec* sums) noexcept nogil:
    """Add the segment's Σ q w f and Σ q w |h|²."""
    cdef const Gaps* gaps = &visit.units.gaps
    cdef const int32_t* cell = gaps.cell + gaps.start[schedule]
    cdef const double* root = gaps.root + gaps.root_start[schedule]
    cdef vec* filled = sums + visit.model.sums.filled
    cdef vec scaled
    cdef int s, t
    for t in range(gaps.start[schedule + 1] - gaps.start[schedule]):
        scaled = local.scalars[WEIGHT] * local.hidden[t]
        for s in range(t + 1):
            filled[cell[s]] += root[s] * scaled
        root += t + 1
    sums[visit.model.sums.own] += local.scalars[WEIGHT] * local.scalars[HIDDEN]


cdef void add_filled(const Model* model, Bundle* bundle) noexcept nogil:
    """Make Σ q w z the sum of the units as this component would fill them, by adding Aᵀ Σ q w f."""
    cdef const double* row
    cdef vec filled
    cdef int a, s
    for s in range(model.n_samples):
        row, filled = model.loadings + s * model.coordinates.n, bundle.sums[model.sums.filled + s]
        for a in range(model.coordinates.n):
            bundle.sums[model.sums.moments + a] += row[a] * filled


cdef void add_gap_gradient(const Visit* visit, int schedule, const Local* local, double* out) noexcept nogil:
    """Add τ Aᵀf under the first component: a unit pulls on no direction that it has not seen."""
    cdef const Model* model = visit.model
    cdef const Gaps* gaps = &visit.units.gaps
    cdef const double* root = gaps.root + gaps.root_start[schedule]
    cdef const double* row
    cdef double move
    cdef int a, s, t, count = gaps.start[schedule + 1] - gaps.start[schedule]
    for s in range(count):
        move = 0.0
        for t in range(s, count):
            move += root[t * (t + 1) // 2 + s] * lanes(local.hidden + t)[0]
        move *= lanes(visit.bundles.tau + TAU_ERROR)[0]
        row = model.loadings + gaps.cell[gaps.start[schedule] + s] * model.coordinates.n
        for a in range(model.coordinates.n):
            out[a] += move * row[a]
