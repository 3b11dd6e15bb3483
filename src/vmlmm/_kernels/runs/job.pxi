# Python's handle on a run.

cdef double CALL_BUDGET = 2e8  # operations between two returns to Python, which is when Ctrl-C is seen


cdef class Job(Memory):
    """Sweeps of some components over some units. `requests.py` describes the arguments."""

    cdef Run run
    cdef UnitTable table
    cdef readonly list history
    cdef readonly object responsibilities, report, gradients, frozen

    def __init__(self, UnitTable table, start, share, steps, stop, keep, int n_threads):
        cdef Run* run = &self.run
        cdef Visit* visit = &run.visit
        cdef const Model* model = &table.structure.model
        self.table, self.history = table, []
        run.gate, run.learn, run.extrapolate = <GateUpdate> <int> steps.gate, steps.learn, steps.extrapolate
        run.max_sweeps, run.min_sweeps, run.target = stop.max_sweeps, stop.min_sweeps, stop.target
        run.relative, run.absolute, run.floor, run.balance = stop.relative, stop.absolute, stop.floor, stop.balance

        visit.model, visit.units, visit.k = model, &table.units, len(start.parameters)
        visit.n_bundles = (visit.k + LANES - 1) // LANES
        visit.paired, visit.fresh, visit.freezing = run.gate == SHARES, start.fresh, keep.frozen
        visit.given, visit.df, visit.least = start.responsibilities is not None, start.df, steps.least
        if visit.k == 0 or (visit.paired and visit.k % 2) or n_threads < 1:
            raise ValueError(f"cannot run {visit.k} components on {n_threads} threads")
        if model.family != COLLAPSED and (visit.paired or keep.gradients or run.extrapolate or not visit.given):
            raise ValueError("the paper's algorithms run plainly, from responsibilities")
        if visit.df != INFINITY:
            if len(start.df_terms) <= table.units.longest:
                raise ValueError("too few Student-t constants")
            visit.df_terms = self.doubles(start.df_terms)
        if start.sphere_terms is not None:
            self.take_sphere(start.sphere_terms)
        run.n_groups = visit.k // 2 if visit.paired else 1
        run.bounds = <double*> self.zeros(2 * run.n_groups, sizeof(double))
        run.by_lane = <double*> self.zeros(visit.k, 5 * sizeof(double))
        run.phase = ASSIGN if model.family == COLLAPSED or visit.fresh else EFFECTS

        self.take_units(share)
        if model.whitened:
            self.divide_whitened()
        else:
            self.divide_units()
        run.update_cost = visit.n_bundles * (
            model.theta.size * (4.0 + model.coordinates.size / (4.0 * model.coordinates.n + 1))
            + (2.0 * model.n_samples + 100) * model.coordinates.n
        )
        run.cost += run.update_cost
        self.allocate_bundles()
        self.allocate_threads(n_threads)
        self.allocate_units(start.responsibilities, share.frozen, keep)
        self.parameters = start.parameters
        self.set_gating(start.offsets, start.slopes)

    cdef int take_sphere(self, terms) except -1:
        cdef Visit* visit = &self.run.visit
        cdef int64_t n_sizes = visit.units.longest - visit.units.shortest + 1
        if not visit.model.whitened:
            raise ValueError("only whitened units can be directions")
        visit.sphere_terms = self.doubles(terms, 2 * SPHERE_TERMS * n_sizes)
        visit.log_integrals = self.vectors(n_sizes * visit.n_bundles)
        visit.integral_slopes = self.vectors(n_sizes * visit.n_bundles)
        return 0

    cdef int take_units(self, share) except -1:
        cdef Visit* visit = &self.run.visit
        cdef int64_t i
        visit.n = visit.units.n
        if share.units is not None:
            visit.n, visit.index = len(share.units), self.longs(share.units)
            for i in range(visit.n):
                if not 0 <= visit.index[i] < visit.units.n:
                    raise IndexError(f"there is no unit {visit.index[i]}")
        if share.mass is not None:
            visit.mass = self.doubles(share.mass, visit.n)
        return 0

    cdef int divide_units(self) except -1:
        """Cut the visited units into chunks, which do not depend on the threads, and those into segments."""
        cdef Visit* visit = &self.run.visit
        cdef const Model* model = visit.model
        cdef const int32_t* schedule = visit.units.schedule
        cdef int64_t i, n_segments = 0, size = max(512, 12 * model.sums.length // model.n_moments)
        cdef int64_t chunk, start, stop
        cdef bint alike = self.table.n_schedules == 1
        for i in range(1, 0 if alike else visit.n):
            n_segments += schedule[unit_at(visit, i)] != schedule[unit_at(visit, i - 1)]
        self.run.n_chunks = (visit.n + size - 1) // size
        cdef Segment* segments = <Segment*> self.zeros(n_segments + self.run.n_chunks, sizeof(Segment))
        cdef int64_t* chunk_start = <int64_t*> self.zeros(self.run.n_chunks + 1, sizeof(int64_t))
        n_segments = 0
        for chunk in range(self.run.n_chunks):
            start, stop = chunk * size, min(visit.n, (chunk + 1) * size)
            for i in range(stop if alike else start + 1, stop + 1):
                if i == stop or schedule[unit_at(visit, i)] != schedule[unit_at(visit, start)]:
                    segments[n_segments] = Segment(start, i, visit.stored_length)
                    if model.family == COLLAPSED and model.n_effects:
                        visit.stored_length += 2 + (model.wy.n if i - start > 1 else 0)
                    n_segments, start = n_segments + 1, i
            chunk_start[chunk + 1] = n_segments
        self.run.segments, self.run.chunk_start = segments, chunk_start
        self.run.cost = <double> visit.n_bundles * (
            visit.n * (2.0 * model.n_moments + 4.0 * model.effects.size + 40)
            + n_segments * (2.0 * model.zz.n + 8.0 * model.wz.n + <double> model.effects.size * model.n_effects)
        )
        return 0

    cdef int divide_whitened(self) except -1:
        """A few chunks, of one segment each. Among many components the last are short, so that threads end together."""
        cdef Visit* visit = &self.run.visit
        cdef int64_t chunk, size = 2048 if visit.k > MOST_UNLISTED else 1024
        cdef int64_t n_chunks = 1 if visit.n <= size else min(64, (visit.n + 2 * size - 1) // (2 * size) * 2)
        quarters = list(range(0, 4 * n_chunks + 1, 4))
        if visit.k > MOST_UNLISTED and n_chunks > 1:
            quarters[n_chunks - 1:] = [4 * n_chunks - left for left in (6, 4, 2, 1, 0)]
        edges, n_chunks = [quarter * visit.n // (4 * n_chunks) for quarter in quarters], len(quarters) - 1
        cdef Segment* segments = <Segment*> self.zeros(n_chunks, sizeof(Segment))
        cdef int64_t* chunk_start = <int64_t*> self.zeros(n_chunks + 1, sizeof(int64_t))
        for chunk in range(n_chunks):
            segments[chunk], chunk_start[chunk + 1] = Segment(edges[chunk], edges[chunk + 1], 0), chunk + 1
        self.run.segments, self.run.chunk_start, self.run.n_chunks = segments, chunk_start, n_chunks
        self.run.cost = <double> visit.n_bundles * visit.n * (2.0 * visit.model.n_scored + visit.model.n_samples + 40)
        return 0

    cdef int allocate_threads(self, int n_threads) except -1:
        cdef Run* run = &self.run
        cdef const Model* model = run.visit.model
        cdef int64_t size = model.effects.size, s1 = model.n_effects, n_bundles = run.visit.n_bundles
        cdef int64_t length = n_bundles * model.sums.length
        cdef Workspace* work
        cdef Local* local
        cdef int thread, v
        run.n_threads = min(n_threads, max(run.n_chunks, n_bundles)) if run.cost > PARALLEL_COST else 1
        run.wave = 1
        if run.n_threads > 1:
            run.wave = max(run.n_threads, min(run.n_chunks, (1 << 23) // (length * <int64_t> sizeof(vec))))
        run.partial = self.vectors(run.wave * length if run.n_chunks > 1 else 0)
        run.work = <Workspace*> self.zeros(run.n_threads, sizeof(Workspace))
        for thread in range(run.n_threads):
            work = run.work + thread
            work.score, work.distance = self.vectors(n_bundles * TILE), self.vectors(n_bundles * TILE)
            work.weight = self.vectors(n_bundles * TILE)
            work.logit = self.vectors(n_bundles * TILE if run.visit.paired else 0)
            work.tile = self.vectors((s1 + 2) * TILE)
            work.factor, work.moment, work.half = self.vectors(size), self.vectors(size), self.vectors(size)
            work.column, work.new_state = self.vectors(4 * s1), self.vectors(model.n_state)
            work.step, work.drawn, work.total = self.vectors(s1), self.vectors(s1), self.vectors(s1)
            work.wide = self.vectors(s1 * model.coordinates.n if size > s1 else 0)
            work.entries, work.inner = self.vectors(model.wz.n), self.vectors(model.wz.n)
            work.across = self.vectors(0 if model.family == COLLAPSED else TILE // LANES * (size + s1))
            work.first_entry = <int*> self.zeros(s1 + 1, sizeof(int))
            work.coordinate = <int*> self.zeros(model.wz.n, sizeof(int))
            work.squares = <double*> self.zeros(s1, sizeof(double))
            work.base = self.vectors(n_bundles)
            if model.whitened:
                work.padded, work.cells = self.vectors(TILE * padded_width(model)), self.vectors(model.n_samples)
            if run.visit.k > MOST_UNLISTED and run.visit.least > 0:
                self.allocate_shortlist(&work.listed)
            work.local = <Local*> self.zeros(n_bundles, sizeof(Local))
            for v in range(n_bundles):
                local = work.local + v
                local.matrix, local.offset = self.vectors(size + s1), self.vectors(s1)
                local.scalars = self.vectors(N_SCALARS)
                local.effects = self.vectors(s1 * TILE if model.family == COLLAPSED else 0)
                local.state_coefficients = self.vectors(model.n_state)
                local.totals = self.vectors(max(model.n_state, model.wy.n + size))
        return 0

    cdef int allocate_shortlist(self, Shortlist* listed) except -1:
        cdef const Visit* visit = &self.run.visit
        cdef int64_t room = visit.n_bundles * TILE + 1
        listed.component, listed.key = <int*> self.zeros(room * LANES, sizeof(int)), lanes(self.vectors(room))
        listed.place = <int*> self.zeros(room, sizeof(int))
        if visit.model.whitened:
            listed.base = lanes(self.vectors(room))
            listed.lowest, listed.total = lanes(self.vectors(room)), lanes(self.vectors(room))
            listed.rows = self.vectors(<int64_t> visit.n_bundles * LANES * row_width(visit.model))
        return 0

    cdef int allocate_bundles(self) except -1:
        cdef Visit* visit = &self.run.visit
        cdef const Model* model = visit.model
        cdef int v, n = model.theta.n, variances = model.n_variances
        cdef vec* parameters = self.vectors(visit.n_bundles * model.n_parameters)
        cdef vec* offsets = self.vectors(visit.n_bundles * (model.n_covariates + 1))
        cdef vec* sums = self.vectors(visit.n_bundles * model.sums.length)
        cdef Bundle* bundle
        visit.bundles = <Bundle*> self.zeros(visit.n_bundles, sizeof(Bundle))
        cdef int pull_stride = 1 if visit.n_bundles == 1 else (visit.n_bundles + 3) // 4 * 4
        cdef int64_t n_sizes = visit.units.longest - visit.units.shortest + 1
        visit.pulls = self.vectors(<int64_t> model.n_samples * pull_stride)
        if model.whitened and visit.k > MOST_UNLISTED and visit.least > 0:
            visit.bases = self.vectors(n_sizes * visit.n_bundles)
            visit.tops = <double*> self.zeros(2 * n_sizes, sizeof(double))
        for v in range(visit.n_bundles):
            bundle = visit.bundles + v
            bundle.mean = parameters + v * model.n_parameters
            bundle.previous, bundle.covariance = bundle.mean + n, bundle.mean + 2 * n
            bundle.shape = bundle.covariance + model.theta.size
            bundle.scale, bundle.log_det = bundle.shape + variances, bundle.shape + 2 * variances
            bundle.offset = offsets + v * (model.n_covariates + 1)
            bundle.sums = sums + v * model.sums.length
            bundle.tau, bundle.log_tau = self.vectors(variances), self.vectors(variances)
            bundle.log_gamma, bundle.plain_scale = self.vectors(variances), self.vectors(variances)
            bundle.fitted, bundle.moved = self.vectors(model.coordinates.n), self.vectors(model.coordinates.n)
            bundle.spread = self.vectors(model.coordinates.size)
            bundle.moment_coefficients = self.vectors(model.n_moments)
            bundle.gram_coefficients = self.vectors(model.zz.n + 1)
            bundle.pull, bundle.pull_stride = visit.pulls + v, pull_stride
            bundle.centre = self.vectors(model.n_effects + 1)
            if self.run.learn and self.run.max_sweeps:
                bundle.precision = self.vectors(model.theta.size * (1 if model.family == COLLAPSED else 2))
                bundle.right, bundle.scratch = self.vectors(n), self.vectors(max(4 * n, model.coordinates.n))
        return 0

    cdef int allocate_units(self, responsibilities, frozen, keep) except -1:
        cdef Visit* visit = &self.run.visit
        cdef const Model* model = visit.model
        cdef int64_t width = visit.n_bundles * LANES, skip
        visit.stored = self.vectors(visit.n_bundles * visit.stored_length)
        visit.keeps_q, visit.summing = keep.responsibilities, self.run.learn or keep.second
        if keep.second and model.whitened:
            self.run.second = self.vectors(self.run.n_chunks * second_length(model))
        if visit.given or keep.responsibilities:
            buffer = np.zeros(visit.n * width + 8)
            skip = (64 - <uintptr_t> self.doubles(buffer) % 64) // 8  # to the next cache line
            visit.q = <vec*> (self.doubles(buffer) + skip)
            self.responsibilities = buffer[skip:skip + visit.n * width].reshape(visit.n, width)[:, :visit.k]
            if visit.given:
                self.responsibilities[:] = responsibilities
        if model.family != COLLAPSED:
            visit.state = <double*> self.zeros(visit.n * model.n_state, sizeof(double))
        width = model.effects.size + model.n_effects
        self.frozen = np.zeros((visit.n, width)) if visit.freezing else frozen
        if self.frozen is not None:
            visit.frozen = self.doubles(self.frozen, visit.n * width)
        if keep.report or keep.gradients:
            self.report = UnitReport(*np.zeros((3, visit.n)), *np.zeros((2, visit.n, model.n_effects)))
            visit.report = Report(
                density=self.doubles(self.report.density),
                distance=self.doubles(self.report.distance),
                weight=self.doubles(self.report.weight),
                effects=self.doubles(self.report.effects),
                effect_variances=self.doubles(self.report.effect_variances),
            )
        if keep.gradients:
            self.gradients = np.zeros((visit.n, model.coordinates.n))
            visit.gradients = self.doubles(self.gradients)
        return 0

    @property
    def parameters(self):
        cdef Visit* visit = &self.run.visit
        return store_lanes(visit.bundles.mean, visit.k, visit.model.n_parameters, visit.model.n_parameters)

    @parameters.setter
    def parameters(self, parameters):
        cdef Visit* visit = &self.run.visit
        cdef int v
        load_lanes(parameters, visit.k, visit.model.n_parameters, visit.bundles.mean, visit.model.n_parameters)
        with nogil:
            for v in range(visit.n_bundles):
                prepare_means(visit.model, visit.bundles + v)
                prepare_pulls(visit.model, visit.bundles + v)
                prepare_variances(visit.model, visit.bundles + v)

    @property
    def sums(self):
        return self.some_sums(0, self.run.visit.model.sums.length)

    @sums.setter
    def sums(self, sums):
        cdef Visit* visit = &self.run.visit
        load_lanes(sums, visit.k, visit.model.sums.length, visit.bundles.sums, visit.model.sums.length)

    @property
    def stored(self):
        cdef Visit* visit = &self.run.visit
        return store_lanes(visit.stored, visit.k, visit.stored_length, visit.stored_length)

    @stored.setter
    def stored(self, stored):
        cdef Visit* visit = &self.run.visit
        load_lanes(stored, visit.k, visit.stored_length, visit.stored, visit.stored_length)

    cdef object some_sums(self, int64_t start, int64_t size):
        cdef Visit* visit = &self.run.visit
        return store_lanes(visit.bundles.sums + start, visit.k, size, visit.model.sums.length)

    @property
    def counts(self):
        return self.some_sums(self.run.visit.model.sums.size, 1)[:, 0]

    @property
    def whitened_sums(self):
        """A `WhitenedSums`, if the last pass gave the second moments."""
        cdef const Model* model = self.run.visit.model
        if not self.run.has_second:
            return None
        cdef int64_t width = padded_width(model), n = model.n_moments, m = model.n_samples
        cdef double[:, ::1] chunks = <double[:self.run.n_chunks, :second_length(model) * LANES]> lanes(self.run.second)
        second, cross, scatter = np.split(np.sum(chunks, axis=0), [width * LANES * n, width * LANES * (n + m)])
        second = np.tril(second.reshape(width, n, LANES).transpose(0, 2, 1).reshape(width * LANES, n)[:n])
        scatter = scatter[:m * m].reshape(m, m)
        return WhitenedSums(
            self.some_sums(model.sums.weight, 1)[:, 0], self.some_sums(0, n), self.some_sums(model.sums.filled, m),
            second + np.tril(second, -1).T, cross.reshape(m, width * LANES)[:, :n], scatter + np.tril(scatter, -1).T,
        )

    @property
    def covariate_sums(self):
        return self.some_sums(self.run.visit.model.sums.gate, self.run.visit.model.n_covariates)

    @property
    def offsets(self):
        cdef Visit* visit = &self.run.visit
        return store_lanes(visit.bundles.offset, visit.k, 1, visit.model.n_covariates + 1)[:, 0]

    @property
    def bounds(self):
        return np.array([self.run.bounds[j] for j in range(self.run.n_groups)])

    @property
    def phase(self):
        return <int> self.run.phase

    @property
    def fresh(self):
        return self.run.visit.fresh

    @property
    def converged(self):
        return self.run.converged

    def set_gating(self, offsets, slopes=None, double bound=0.0):
        cdef Visit* visit = &self.run.visit
        cdef int width = visit.model.n_covariates
        load_lanes(offsets[:, None], visit.k, 1, visit.bundles.offset, width + 1)
        close_spare_lanes(visit.bundles[visit.n_bundles - 1].offset, visit.k)
        if slopes is not None:
            load_lanes(slopes, visit.k, width, visit.bundles.offset + 1, width + 1)
        self.run.gate_bound = bound

    def visit(self, int phase):
        if phase != ASSIGN and phase != EFFECTS:
            raise ValueError("only ASSIGN and EFFECTS are passes")
        self.run.phase = <Phase> phase
        with nogil:
            visit_units(&self.run)

    def advance(self):
        if self.run.phase != DONE:
            with nogil:
                advance(&self.run)
            self.note_history()

    cdef int note_history(self) except -1:
        self.history.extend([self.run.history[i] for i in range(self.run.n_history)])
        self.run.n_history = 0
        return 0


def run_jobs(list jobs, int n_threads):
    """Take the jobs forward for a moment. Jobs that have one thread each run side by side."""
    cdef Memory memory = Memory()
    cdef Run** runs = <Run**> memory.zeros(len(jobs), sizeof(Run*))
    cdef Job job
    cdef int i, n = 0
    cdef double cost = 0.0, budget = CALL_BUDGET / max(1, len(jobs))
    for job in jobs:
        if job.run.n_threads > 1:
            with nogil:
                proceed(&job.run, budget)
            PyErr_CheckSignals()
        else:
            runs[n] = &job.run
            cost += job.run.cost
            n += 1
    with nogil:
        if n_threads > 1 and n > 1 and cost > PARALLEL_COST / 5:
            for i in prange(n, num_threads=min(n_threads, n), schedule="dynamic"):
                proceed(runs[i], budget)
        else:
            for i in range(n):
                proceed(runs[i], budget)
    for job in jobs:
        job.note_history()
