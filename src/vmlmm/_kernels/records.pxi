# The records that the kernels share. `_layout.py` explains the terms and builds the tables.

cdef enum Family:
    COLLAPSED, UNCENTERED, PARTIALLY_CENTERED, FULLY_CENTERED

cdef enum:  # the role of an entry of θ, and the place of a variance
    FIXED = 0
    CLUSTER = 1
    AUXILIARY = 2
    TAU_A = 0
    TAU_B = 1
    TAU_ERROR = 2

cdef struct Sparse:
    const int64_t* start
    const int32_t* index
    const double* value

cdef struct Slot:
    # The entry (left, right) of a cross product over one error block.
    int32_t block, left, right

cdef struct Slots:
    int n
    const Slot* at

cdef struct SumsIndex:
    # Where each sum over units sits in a component's vector of sums. Those from `own` on involve unit effects.
    int64_t moments     # Σ q w Zᵀy by slot, then Σ q w yᵀy by block
    int64_t gate        # Σ q u
    int64_t gram        # Σ q w ZᵀZ by slot
    int64_t counts      # Σ q κ by block
    int64_t size        # Σ q
    int64_t weight      # Σ q w
    int64_t bound       # the units' part of the bound
    int64_t absorbed    # Σ q w ZᵀDW K WᵀDZ, lower triangle
    int64_t own         # Σ q w E[xᵀWᵀWx − 2 xᵀWᵀy] by block, x being the unit effect
    int64_t second      # Σ q w E|x|²
    int64_t spread      # the part of it that is Σ q tr K
    int64_t first       # Σ q x
    int64_t cross       # Σ q w x WᵀZ by slot
    int64_t entropy     # the entropy of q(x), and the frozen components' terms in x
    int64_t length

cdef struct Model:
    Family family
    int n_fixed, n_cluster, n_effects, n_blocks, n_covariates
    int n_moments       # width of a unit's moments
    int n_state         # width of a unit's state in the paper's families: x, `own` by block, E|x|²
    Blocks theta, coordinates, effects
    bint separable      # see separable.pxi
    Sparse to_theta     # coordinates as combinations of θ
    const int32_t* role
    const int32_t* position     # of β, then b, in θ
    const int32_t* auxiliary    # for each coordinate, its auxiliary row of θ's precision, or −1
    Slots zy, wy, zz, wz, ww
    const double* full_zz       # ZᵀZ with nothing missing. Patterns refer to it as the slot after the last
    Sparse prior_precision      # of β, lower triangle
    const double* prior_mean
    double prior_log_det
    const double* prior_shape
    const double* prior_scale
    double weights_precision    # prior precision of δ when it is only an intercept
    int64_t n_parameters
    SumsIndex sums

cdef struct Units:
    int64_t n
    const int32_t* pattern
    const double* moments
    const double* wy
    const double* covariates
    const int64_t* sizes
    Sparse zz, wz, ww, counts

cdef struct Bundle:
    # LANES components. The fields from `mean` to `log_det` are their parameters, and lie in that order.
    vec* mean           # of θ; in full centering the cluster part is ν
    vec* previous       # the mean before its last update
    vec* covariance
    vec* shape
    vec* scale
    vec* log_det        # of the covariance: of the fixed part, then the cluster part
    vec* offset         # gating logit, followed by the slopes on the covariates
    # Derived by prepare().
    vec* tau
    vec* log_tau
    vec* log_gamma
    vec* fitted         # the mean, in coordinates
    vec* moved          # mean − previous, in coordinates
    vec* spread         # the covariance, in coordinates
    vec* moment_weights
    vec* gram_weights
    vec* centre         # prior mean of the unit effect, followed by its second moment
    # Totals, and scratch for the updates.
    vec* sums
    vec* plain_scale    # the scales that the plain update gave
    vec* precision
    vec* right
    vec* scratch

cdef struct Segment:
    # A run of visited units that share a pattern.
    int64_t start, stop
    int64_t stored      # where its sums wait for the second pass

cdef struct Local:
    # What a bundle holds for the segment in hand.
    vec* matrix         # K for the collapsed family, else its inverse
    vec* offset         # WᵀDZμ
    vec* scalars        # the constant parts of Δ and of c, then Σ q and Σ q w
    vec* effects        # E[a | z] for a tile
    vec* state_weights
    vec* totals

cdef struct Workspace:
    Local* local
    vec* score          # these four: a tile for each bundle
    vec* distance
    vec* weight
    vec* logit
    vec* tile           # scratch of TILE × (effects + 2)
    vec* small          # scratch of the size of a few unit-effect matrices
    vec* wide           # scratch of effects × coordinates
    vec* entries        # scratch of two per slot of WᵀZ
    vec* across         # scratch for arrays that have units along the lanes
    const double* moments[TILE]
    const double* wy[TILE]
    const double* covariates[TILE]
    const double* state[TILE]
    int picked[TILE]
    # The pattern in hand, from list_entries().
    int* first_entry
    int* coordinate
    double* squares
    const double* values
    const int32_t* slots

cdef struct Visit:
    # Some components over some units: all that a pass needs.
    const Model* model
    const Units* units
    int k, n_bundles
    Bundle* bundles
    int64_t n
    const int64_t* index    # NULL: every unit
    const double* mass      # NULL: one
    vec* q                  # NULL: not kept
    bint paired             # lanes 2t and 2t + 1 are a mixture of their own
    bint given              # take q as it is
    bint fresh              # w = 1
    double df               # infinite: Gaussian
    const double* df_terms  # the Student-t constant for each number of observations
    vec* stored
    int64_t stored_length
    double* state
    double* frozen          # natural parameters of q(x) that come from frozen components
    bint freezing           # write those, and solve nothing
    double* report
    double* gradients


cdef class Structure(Memory):
    """A layout, priors and family in the kernels' terms."""

    cdef Model model

    def __init__(self, layout, prior, int family, int n_covariates):
        cdef Model* model = &self.model
        model.family = <Family> family
        model.n_fixed, model.n_cluster, model.n_blocks = layout.n_fixed, layout.n_cluster, layout.n_blocks
        model.n_covariates, model.n_moments = n_covariates, layout.n_moments
        self.blocks(layout.theta, &model.theta)
        self.blocks(layout.coordinates, &model.coordinates)
        self.blocks(layout.effects, &model.effects)
        model.n_effects = model.effects.n
        model.n_state = (model.n_effects + model.n_blocks + 2) // 2 * 2
        model.to_theta = sparse(self, layout.to_theta, model.coordinates.n)
        model.role = self.ints(layout.role, model.theta.n)
        model.position = self.ints(layout.position, model.n_fixed + model.n_cluster)
        model.auxiliary = self.ints(layout.auxiliary, model.coordinates.n)
        self.slots(layout.zy, &model.zy)
        self.slots(layout.wy, &model.wy)
        self.slots(layout.zz, &model.zz)
        self.slots(layout.wz, &model.wz)
        self.slots(layout.ww, &model.ww)
        model.separable = 0 < model.n_effects == model.effects.size == model.wy.n
        model.full_zz = self.doubles(layout.full_zz, model.zz.n)
        model.prior_precision = sparse(self, layout.place(prior.beta_precision), model.theta.n)
        model.prior_mean = self.doubles(layout.scatter(prior.beta_mean), model.theta.n)
        model.prior_log_det = np.linalg.slogdet(prior.beta_precision)[1]
        model.prior_shape = self.doubles(prior.shape, model.n_blocks + 2)
        model.prior_scale = self.doubles(prior.scale, model.n_blocks + 2)
        model.weights_precision = prior.delta_precision[0, 0]
        model.n_parameters = 2 * model.theta.n + model.theta.size + 2 * (model.n_blocks + 2) + 2

        cdef SumsIndex* at = &model.sums
        at.moments = 0
        at.gate = model.n_moments
        at.gram = at.gate + n_covariates
        at.counts = at.gram + model.zz.n + 1
        at.size = at.counts + model.n_blocks
        at.weight, at.bound, at.absorbed = at.size + 1, at.size + 2, at.size + 3
        at.own = at.absorbed + (model.coordinates.size if family == COLLAPSED else 0)
        at.second = at.own + model.n_blocks
        at.spread, at.first = at.second + 1, at.second + 2
        at.cross = at.first + model.n_effects
        at.entropy = at.cross + model.wz.n
        at.length = at.entropy + 1

    cdef int blocks(self, source, Blocks* target) except -1:
        target.n, target.size = len(source.first), source.size
        target.first, target.stop = self.ints(source.first), self.ints(source.stop, target.n)
        target.reach, target.base = self.ints(source.reach, target.n), self.longs(source.base, target.n)
        return 0

    cdef int slots(self, source, Slots* target) except -1:
        target.n = len(source)
        target.at = <Slot*> self.ints(source, 3 * target.n)
        return 0


cdef Sparse sparse(Memory owner, source, int64_t n_rows) except *:
    cdef Sparse rows
    rows.start = owner.longs(source.start, n_rows + 1)
    rows.index = owner.ints(source.columns, rows.start[n_rows])
    rows.value = owner.doubles(source.values, rows.start[n_rows])
    return rows


cdef class UnitTable(Memory):
    """The units' moments and their patterns' cross products in the kernels' terms."""

    cdef Units units
    cdef Structure structure
    cdef int64_t longest

    def __init__(self, Structure structure, source):
        cdef Units* units = &self.units
        cdef int64_t n_patterns = len(source.sizes)
        self.structure = structure
        self.longest = source.sizes.max(initial=0)
        units.n = len(source.pattern)
        units.pattern, units.sizes = self.ints(source.pattern), self.longs(source.sizes)
        units.moments = self.doubles(source.moments, units.n * structure.model.n_moments)
        units.wy = self.doubles(source.wy, units.n * structure.model.wy.n)
        units.covariates = self.doubles(source.covariates, units.n * structure.model.n_covariates)
        units.zz, units.wz = sparse(self, source.zz, n_patterns), sparse(self, source.wz, n_patterns)
        units.ww, units.counts = sparse(self, source.ww, n_patterns), sparse(self, source.counts, n_patterns)
