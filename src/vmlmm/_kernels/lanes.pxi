# Vectors, special functions and memory.

from libc.math cimport INFINITY, exp, fabs, fmax, fmin, log
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

cdef extern from "products.h" nogil:
    ctypedef double vec
    enum: LANES
    void prefetch(const void* address)
    vec splat(double x)
    vec vmax(vec a, vec b)
    vec vsqrt(vec x)
    vec vinverse(vec x)
    vec vexp(vec x)
    vec vlog(vec x)
    vec mantissa(vec x, vec* exponent)
    vec partner(const vec* row, int v, int stride)
    vec dot(const vec* a, const vec* b, int n)
    void four_dots(const vec* a, const vec* b, int stride, int n, vec* out)
    double lane_sum(vec x)
    double lane_max(vec x)
    int any_above(vec x, double limit)
    void add_scores(const double** rows, int count, int width, const vec* weights, vec* out)
    void add_sums(const double** rows, const int* picked, int count, int width, const vec* weights, vec* out)

cdef extern from *:
    """
    #define LOG_2 0.6931471805599453
    #define HALF_LOG_2PI 0.9189385332046727
    #define TINY 1e-300
    #define NEGLIGIBLE 1e-15
    """
    const double LOG_2, HALF_LOG_2PI, TINY
    const double NEGLIGIBLE  # responsibilities below it are left out of sums

cdef enum:
    TILE = 32  # units taken through a whole step at a time, while they are in cache


cdef inline double* lanes(const vec* x) noexcept nogil:
    return <double*> x


cdef inline void clear(vec* x, int64_t n) noexcept nogil:
    cdef int64_t i
    if n > 8:
        memset(x, 0, n * sizeof(vec))
    else:
        for i in range(8):
            if i < n:
                x[i] = splat(0.0)


cdef inline void fill(vec* x, int n, vec value) noexcept nogil:
    cdef int i
    for i in range(n):
        x[i] = value


cdef vec digamma(vec x, vec* log_gamma) noexcept nogil:
    """ψ(x) and log Γ(x) for x > 0: Stirling's series at x + 10, brought back by the recurrence."""
    cdef vec product = splat(1.0), slope = splat(0.0)
    cdef int i
    for i in range(10):
        slope = slope * (x + <double> i) + product
        product = product * (x + <double> i)
    x = x + 10.0
    cdef vec log_x = vlog(x), r = vinverse(x)
    cdef vec z = r * r
    log_gamma[0] = (x - 0.5) * log_x - x + HALF_LOG_2PI - vlog(product) + r * (
        1.0 / 12 - z * (1.0 / 360 - z * (1.0 / 1260 - z * (1.0 / 1680 - z * (1.0 / 1188 - z * 691.0 / 360360))))
    )
    return log_x - 0.5 * r - slope / product - z * (
        1.0 / 12 - z * (1.0 / 120 - z * (1.0 / 252 - z * (1.0 / 240 - z * (1.0 / 132 - z * 691.0 / 32760))))
    )


def special_functions(const double[::1] x):
    """exp(−x), log x, 1/x, ψ(x) and log Γ(x) as the kernels compute them, a row per value."""
    cdef double[:, ::1] out = np.empty((x.shape[0], 5))
    cdef vec[5] results
    cdef Py_ssize_t i, j
    for i in range(x.shape[0]):
        results[0] = vexp(splat(-x[i]))
        results[1] = vlog(splat(x[i]))
        results[2] = vinverse(splat(x[i]))
        results[3] = digamma(splat(x[i]), &results[4])
        for j in range(5):
            out[i, j] = lanes(&results[j])[LANES - 1]
    return np.asarray(out)


cdef class Memory:
    """Owns the buffers behind raw pointers: those it allocates, and the arrays it borrows."""

    cdef void* last  # each allocation starts with the address of the one before
    cdef list borrowed

    def __cinit__(self):
        self.borrowed = []

    def __dealloc__(self):
        cdef void* block
        while self.last != NULL:
            block = self.last
            self.last = (<void**> block)[0]
            free(block)

    cdef void* zeros(self, int64_t count, size_t size) except NULL:
        """Zeroed, and aligned to a cache line."""
        cdef void* block = NULL
        if 0 <= <double> count * size < 1e18:
            block = calloc(count * size + 64, 1)
        if block == NULL:
            raise MemoryError(f"could not allocate {<double> count * size / 2.0 ** 20:.0f} MiB in a kernel")
        (<void**> block)[0] = self.last
        self.last = block
        return <void*> ((<uintptr_t> block + 64) & ~(<uintptr_t> 63))

    cdef vec* vectors(self, int64_t count) except NULL:
        return <vec*> self.zeros(count, sizeof(vec))

    cdef void* borrow(self, array, dtype, int64_t size=-1) except NULL:
        """The start of a contiguous array, after checking its type and, if given, its size."""
        if array.dtype != dtype or not array.flags.c_contiguous or size not in (-1, array.size):
            raise ValueError(f"expected {size} contiguous {np.dtype(dtype)}, got {array.dtype} {array.shape}")
        if array.size == 0:
            return self.zeros(0, 1)
        cdef const unsigned char[::1] view = array.reshape(-1).view(np.uint8)
        self.borrowed.append(array)
        return <void*> &view[0]

    cdef double* doubles(self, array, int64_t size=-1) except NULL:
        return <double*> self.borrow(array, np.float64, size)

    cdef int32_t* ints(self, array, int64_t size=-1) except NULL:
        return <int32_t*> self.borrow(array, np.int32, size)

    cdef int64_t* longs(self, array, int64_t size=-1) except NULL:
        return <int64_t*> self.borrow(array, np.int64, size)


cdef int load_lanes(const double[:, :] source, int k, int64_t size, vec* target, int64_t stride) except -1:
    """Put row j of `source` into lane j. Spare lanes repeat the last row, so that they stay finite."""
    cdef int64_t i, j
    cdef double* lane
    if source.shape[0] != k or source.shape[1] != size:
        raise ValueError(f"expected shape ({k}, {size}), got ({source.shape[0]}, {source.shape[1]})")
    for j in range((k + LANES - 1) // LANES * LANES):
        lane = lanes(target + j // LANES * stride) + j % LANES
        for i in range(size):
            lane[i * LANES] = source[min(j, k - 1), i]
    return 0


cdef object store_lanes(const vec* source, int k, int64_t size, int64_t stride):
    """The inverse of load_lanes: an array with a row per component."""
    out = np.empty((k, size))
    cdef double[:, ::1] target = out
    cdef int64_t i, j
    cdef const double* lane
    for j in range(k):
        lane = lanes(source + j // LANES * stride) + j % LANES
        for i in range(size):
            target[j, i] = lane[i * LANES]
    return out
