/* The products of a cohort's small matrices, blocked so that their sums stay in registers. */
#pragma once
#include "simd.h"

INLINE void outer_block(const double *left, const double *right, const int *picked, int count, int width,
                        double *out, const int columns) {
    vec sum[4][3];
    UNROLL for (int a = 0; a < 4; a++) {
        UNROLL for (int b = 0; b < columns; b++) sum[a][b] = ((vec *)(out + a * width))[b];
    }
    for (int i = 0; i < count; i++) {
        const vec *row = (const vec *)(right + picked[i]);
        UNROLL for (int a = 0; a < 4; a++) {
            UNROLL for (int b = 0; b < columns; b++) sum[a][b] += left[picked[i] + a] * row[b];
        }
    }
    UNROLL for (int a = 0; a < 4; a++) {
        UNROLL for (int b = 0; b < columns; b++) ((vec *)(out + a * width))[b] = sum[a][b];
    }
}

/* out += left' right, up to the vector that holds the diagonal. Both have n rows, of a width that 4 and LANES
 * divide. Rows in which four columns of `left` are zero are passed over; `picked` is scratch for the others. */
static void add_outer(const double *left, const double *right, int n, int width, int *picked, double *out) {
    for (int a = 0; a < width; a += 4) {
        int count = 0, stop = (a + 3) / LANES + 1;
        for (int t = 0; t < n; t++) {
            const double *x = left + t * width + a;
            picked[count] = t * width;
            count += (fabs(x[0]) + fabs(x[1])) + (fabs(x[2]) + fabs(x[3])) > 0;
        }
        for (int b = 0; count && b < stop; b += 3) {
            const double *from = right + b * LANES;
            double *to = out + a * width + b * LANES;
            if (stop - b > 2) outer_block(left + a, from, picked, count, width, to, 3);
            else if (stop - b == 2) outer_block(left + a, from, picked, count, width, to, 2);
            else outer_block(left + a, from, picked, count, width, to, 1);
        }
    }
}

INLINE void dots_block(const vec *left, int stride, const vec *right, int n, vec *out, const int rows,
                       const int columns) {
    vec sum[3][4];
    UNROLL for (int a = 0; a < rows; a++) {
        UNROLL for (int b = 0; b < columns; b++) sum[a][b] = splat(0.0);
    }
    for (int t = 0; t < n; t++) {
        UNROLL for (int b = 0; b < columns; b++) {
            UNROLL for (int a = 0; a < rows; a++) sum[a][b] += left[a * stride + t] * right[t * n + b];
        }
    }
    UNROLL for (int a = 0; a < rows; a++) {
        UNROLL for (int b = 0; b < columns; b++) out[a * stride + b] = sum[a][b];
    }
}

INLINE void dots_rows(const vec *left, int stride, const vec *right, int n, vec *out, const int rows) {
    int b = 0;
    for (; n - b == 4 || n - b == 8; b += 4) dots_block(left, stride, right + b, n, out + b, rows, 4);
    for (; b + 3 <= n; b += 3) dots_block(left, stride, right + b, n, out + b, rows, 3);
    if (n - b == 2) dots_block(left, stride, right + b, n, out + b, rows, 2);
    if (n - b == 1) dots_block(left, stride, right + b, n, out + b, rows, 1);
}

/* out = left right, for a square `right` of side n. The rows of the other two lie `stride` apart. */
static void times_square(const vec *left, int rows, int stride, const vec *right, int n, vec *out) {
    for (; rows > 2; rows -= 3, left += 3 * stride, out += 3 * stride) dots_rows(left, stride, right, n, out, 3);
    if (rows == 2) dots_rows(left, stride, right, n, out, 2);
    if (rows == 1) dots_rows(left, stride, right, n, out, 1);
}

/* tr(G M) for symmetric G and M of side n, from the lower triangle of G. */
static vec trace_with(const double *lower, int stride, const vec *matrix, int n) {
    vec below[4] = {splat(0.0), splat(0.0), splat(0.0), splat(0.0)}, on = splat(0.0);
    int a = 0;
    for (; a + 4 <= n; a += 4, lower += 4 * stride, matrix += 4 * n) {
        for (int b = 0; b < a; b++) {
            UNROLL for (int r = 0; r < 4; r++) below[r] += lower[r * stride + b] * matrix[r * n + b];
        }
        UNROLL for (int r = 0; r < 4; r++) {
            UNROLL for (int b = 0; b < r; b++) below[b] += lower[r * stride + a + b] * matrix[r * n + a + b];
            on += lower[r * stride + a + r] * matrix[r * n + a + r];
        }
    }
    for (; a < n; a++, lower += stride, matrix += n) {
        int b = 0;
        for (; b + 4 <= a; b += 4) {
            UNROLL for (int r = 0; r < 4; r++) below[r] += lower[b + r] * matrix[b + r];
        }
        for (; b < a; b++) below[0] += lower[b] * matrix[b];
        on += lower[a] * matrix[a];
    }
    return 2.0 * ((below[0] + below[1]) + (below[2] + below[3])) + on;
}

INLINE void row_dots_block(const double *row, const vec *right, int n, vec *out, const int rows) {
    vec sum[3];
    UNROLL for (int c = 0; c < rows; c++) sum[c] = splat(0.0);
    for (int a = 0; a < n; a++) {
        UNROLL for (int c = 0; c < rows; c++) sum[c] += row[a] * right[c * n + a];
    }
    UNROLL for (int c = 0; c < rows; c++) out[c] = sum[c];
}

/* out = right row, where `right` has so many rows of length n. */
INLINE void row_dots(const double *row, const vec *right, int rows, int n, vec *out) {
    for (; rows > 2; rows -= 3, right += 3 * n, out += 3) row_dots_block(row, right, n, out, 3);
    if (rows == 2) row_dots_block(row, right, n, out, 2);
    if (rows == 1) row_dots_block(row, right, n, out, 1);
}

INLINE void lower_rows(const vec *left, const vec *right, int n, int a, const double *gram, int stride, vec share,
                       vec *out, const int rows, const int height) {
    vec factor[2][3];
    UNROLL for (int r = 0; r < height; r++) {
        UNROLL for (int c = 0; c < rows; c++) factor[r][c] = left[c * n + a + r];
    }
    gram += a * stride, out += a * n;
    for (int b = 0; b <= a; b++) {
        vec sum[2];
        UNROLL for (int r = 0; r < height; r++) {
            sum[r] = out[r * n + b] + gram[r * stride + b] * share;
            UNROLL for (int c = 0; c < rows; c++) sum[r] += factor[r][c] * right[c * n + b];
        }
        UNROLL for (int r = 0; r < height; r++) out[r * n + b] = sum[r];
    }
    if (height == 2) {
        vec sum = out[n + a + 1] + gram[stride + a + 1] * share;
        UNROLL for (int c = 0; c < rows; c++) sum += factor[1][c] * right[c * n + a + 1];
        out[n + a + 1] = sum;
    }
}

INLINE void lower_block(const vec *left, const vec *right, int n, const double *gram, int stride, vec share,
                        vec *out, const int rows) {
    if (n % 2) lower_rows(left, right, n, 0, gram, stride, share, out, rows, 1);
    for (int a = n % 2; a < n; a += 2) lower_rows(left, right, n, a, gram, stride, share, out, rows, 2);
}

/* The lower triangle of out += share gram + left' right, where those two have so many rows of length n. */
static void add_lower(const vec *left, const vec *right, int rows, int n, const double *gram, int stride, vec share,
                      vec *out) {
    for (; rows > 3; rows -= 3, left += 3 * n, right += 3 * n) {
        lower_block(left, right, n, gram, stride, splat(0.0), out, 3);
    }
    if (rows == 3) lower_block(left, right, n, gram, stride, share, out, 3);
    if (rows == 2) lower_block(left, right, n, gram, stride, share, out, 2);
    if (rows == 1) lower_block(left, right, n, gram, stride, share, out, 1);
    if (rows == 0) lower_block(left, right, n, gram, stride, share, out, 0);
}

INLINE void mix_block(const vec *weights, vec scale, const vec *right, int n, int width, vec *out,
                      const int rows, const int first) {
    vec factor[3];
    UNROLL for (int c = 0; c < rows; c++) factor[c] = scale * weights[c];
    for (int a = 0; a < width; a++) {
        vec sum = first ? splat(0.0) : out[a];
        UNROLL for (int c = 0; c < rows; c++) sum += factor[c] * right[c * n + a];
        out[a] = sum;
    }
}

/* out = scale square right, for a square of side `rows`, and so many rows of length n in the other two. */
static void square_times(const vec *square, vec scale, const vec *right, int rows, int n, vec *out) {
    for (int c = 0; c < rows; c++, square += rows, out += n) {
        int b = 1 + (rows - 1) % 3;
        if (b == 3) mix_block(square, scale, right, n, n, out, 3, 1);
        else if (b == 2) mix_block(square, scale, right, n, n, out, 2, 1);
        else mix_block(square, scale, right, n, n, out, 1, 1);
        for (; b < rows; b += 3) mix_block(square + b, scale, right + b * n, n, n, out, 3, 0);
    }
}

INLINE void column_block(const double *column, const vec *rows, int count, int stride, vec scale, vec *out,
                         const int width) {
    vec sum[8];
    UNROLL for (int b = 0; b < width; b++) sum[b] = splat(0.0);
    for (int t = 0; t < count * stride; t += stride) {
        UNROLL for (int b = 0; b < width; b++) sum[b] += column[t] * rows[t + b];
    }
    UNROLL for (int b = 0; b < width; b++) out[b] += scale * sum[b];
}

/* out += scale column' rows, for the first `width` entries of `count` rows. In both, rows lie `stride` apart. */
static void add_column_times(const double *column, const vec *rows, int count, int stride, int width, vec scale,
                             vec *out) {
    for (; width >= 8; width -= 8, rows += 8, out += 8) column_block(column, rows, count, stride, scale, out, 8);
    if (width >= 4) column_block(column, rows, count, stride, scale, out, 4), rows += 4, out += 4;
    if (width % 4 == 3) column_block(column, rows, count, stride, scale, out, 3);
    if (width % 4 == 2) column_block(column, rows, count, stride, scale, out, 2);
    if (width % 4 == 1) column_block(column, rows, count, stride, scale, out, 1);
}

/* out -= weights' right, for the first `width` entries of so many rows of length n. */
INLINE void subtract_rows(const vec *weights, const vec *right, int rows, int n, int width, vec *out) {
    for (; rows > 2; rows -= 3, weights += 3, right += 3 * n) {
        mix_block(weights, splat(-1.0), right, n, width, out, 3, 0);
    }
    if (rows == 2) mix_block(weights, splat(-1.0), right, n, width, out, 2, 0);
    if (rows == 1) mix_block(weights, splat(-1.0), right, n, width, out, 1, 0);
}

INLINE double plain_dot(const double *a, const double *b, int n) {
    vec sum = splat(0.0), x, y;
    int i = 0;
    for (; i + LANES <= n; i += LANES) {
        memcpy(&x, a + i, sizeof(vec)), memcpy(&y, b + i, sizeof(vec));
        sum += x * y;
    }
    double total = i ? lane_sum(sum) : 0.0;
    for (; i < n; i++) {
        total += a[i] * b[i];
        KEEP_LOOP;
    }
    return total;
}

/* A copy of a few numbers, for which a call of memcpy would cost more than the copy. */
INLINE void copy_few(double *to, const double *from, int n) {
    if (n >= 4) {
        for (int a = 0; a < n - 4; a += 4) {
            memcpy(to + a, from + a, 4 * sizeof(double));
            KEEP_LOOP;
        }
        memcpy(to + n - 4, from + n - 4, 4 * sizeof(double));
    } else if (n) {
        to[0] = from[0], to[n / 2] = from[n / 2], to[n - 1] = from[n - 1];
    }
}
