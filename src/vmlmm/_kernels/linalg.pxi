# Symmetric positive definite matrices, one in each lane, stored and factorised by their structure.

cdef struct Blocks:
    # Block diagonal. Row i holds columns first[i] to stop[i] − 1, with (i, j) at base[i] + j.
    # Left of reach[i], the row is zero in the matrix and so in its factor.
    int n
    int64_t size
    const int32_t* first
    const int32_t* stop
    const int32_t* reach
    const int64_t* base


cdef vec factorise(const Blocks* shape, vec* matrix, vec* scratch) noexcept nogil:
    """L D Lᵀ in place, from the lower triangle, with 1/D on the diagonal. Returns the log determinant."""
    cdef vec product = splat(1.0), exponent = splat(0.0), pivot
    cdef vec* row
    cdef int i, j, start
    for i in range(shape.n):
        row = matrix + shape.base[i]
        pivot = row[i]
        for j in range(shape.reach[i], i):
            start = max(shape.reach[i], shape.reach[j])
            scratch[j] = row[j] - dot(scratch + start, matrix + shape.base[j] + start, j - start)
            row[j] = scratch[j] * matrix[shape.base[j] + j]
            pivot = pivot - row[j] * scratch[j]
        # Rounding can take a pivot of a barely identified design to zero or below.
        pivot = vmax(row[i] * 1e-15 + TINY, pivot)
        row[i] = vinverse(pivot)
        product = product * mantissa(pivot, &exponent)
        if i % 512 == 511:
            product = mantissa(product, &exponent)
    return vlog(product) + LOG_2 * exponent


cdef void solve(const Blocks* shape, const vec* factor, vec* x) noexcept nogil:
    """Overwrite the right-hand side x with the solution."""
    cdef int i, j
    for i in range(shape.n):
        j = shape.reach[i]
        x[i] = x[i] - dot(factor + shape.base[i] + j, x + j, i - j)
    for i in range(shape.n):
        x[i] = x[i] * factor[shape.base[i] + i]
    for i in range(shape.n - 1, 0, -1):
        for j in range(shape.reach[i], i):
            x[j] = x[j] - factor[shape.base[i] + j] * x[i]


cdef void invert(const Blocks* shape, const vec* factor, vec* inverse, vec* column) noexcept nogil:
    """Both triangles of the inverse S, from S = D⁻¹L⁻¹ + (I − Lᵀ)S, last column first."""
    cdef int i, j, start, n
    cdef vec value
    if shape.size == shape.n:
        for i in range(shape.n):
            inverse[i] = factor[i]
        return
    for j in range(shape.n - 1, -1, -1):
        start = j + 1
        while start < shape.stop[j] and shape.reach[start] > j:
            start += 1
        n = shape.stop[j] - start
        for i in range(start, shape.stop[j]):
            column[i] = splat(0.0)
            if shape.reach[i] <= j:
                column[i] = factor[shape.base[i] + j]
        for i in range(j + 1, shape.stop[j]):
            value = -dot(inverse + shape.base[i] + start, column + start, n)
            inverse[shape.base[i] + j] = value
            inverse[shape.base[j] + i] = value
        inverse[shape.base[j] + j] = (
            factor[shape.base[j] + j] - dot(inverse + shape.base[j] + start, column + start, n)
        )


cdef inline void multiply(const Blocks* shape, const vec* matrix, const vec* x, vec* out) noexcept nogil:
    cdef int i, j
    cdef vec total
    for i in range(shape.n):
        total = splat(0.0)
        for j in range(shape.first[i], shape.stop[i]):
            total = total + matrix[shape.base[i] + j] * x[j]
        out[i] = total
