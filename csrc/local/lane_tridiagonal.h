/* Functions of a symmetric matrix without its eigenvectors, one matrix per lane.
 *
 * Householder reflections give M = Q T Qᵀ with T tridiagonal. A function in partial fractions is
 * then f(M) x = Q Σₖ weightₖ (T + shiftₖ)⁻¹ Qᵀx, at O(size) per pole. Blocks of vectors are laid
 * out (size, width). */
#ifndef FK_LANE_TRIDIAGONAL_H
#define FK_LANE_TRIDIAGONAL_H

#include "lane_products.h"

typedef struct {
    int64_t size, stride;
    /* In: the lower triangle of M, and a vector b as row `size`. Out: row i holds the reflector
     * I − tau[i] v vᵀ on the first i entries. Qᵀb is off[size] times the last unit vector. */
    vreal *matrix;
    vreal *tau, *diagonal, *off; /* (size + 1); off[i] couples i − 1 and i */
    int64_t poles;
    vreal *pivots, *multipliers; /* (size, poles): D⁻¹ and L of T + shift = L D Lᵀ */
} tridiagonal;

/* A row this small changes nothing beside the shifts, and its reflector could overflow. */
#define NEGLIGIBLE_SQUARE (real)(FK_BITS == 64 ? 1e-200 : 1e-30)

INLINE vreal lane_dot(const vreal *a, const vreal *b, int64_t count) {
    vreal sum[4] = {{0}};
    int64_t j = 0;
    for (; j + 4 <= count; j += 4)
        UNROLLED for (int c = 0; c < 4; c++) sum[c] += a[j + c] * b[j + c];
    for (; j < count; j++) sum[0] += a[j] * b[j];
    return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

/* Turns the first i entries of row i, whose squared norm is `square`, into their reflector. */
INLINE void make_reflector(const tridiagonal *t, int64_t i, vreal square) {
    vreal *row = t->matrix + i * t->stride;
    const vreal last = row[i - 1], norm = v_sqrt(square);
    const vreal signed_norm = v_select(last < 0, -norm, norm);
    const vmask negligible = square < NEGLIGIBLE_SQUARE;
    const vreal half_square = v_select(negligible, v_splat(1), square + last * signed_norm);
    row[i - 1] = last + signed_norm;
    t->off[i] = -signed_norm;
    t->tau[i] = v_select(negligible, v_splat(0), 1 / half_square);
}

/* So many rows are updated together: each takes four registers, and their sums overlap in time. */
enum { BAND = VECTOR_BYTES == 64 ? 5 : 3 };

/* The share of `height` rows from i on in `update_and_multiply`. */
INLINE void update_rows(vreal *matrix, int64_t stride, int64_t i, int height,
                        const vreal *restrict v, const vreal *restrict w,
                        const vreal *restrict next, vreal *restrict product) {
    vreal *restrict rows = matrix + i * stride;
    vreal sum[BAND] = {{0}};
    for (int64_t j = 0; j < i; j++) {
        const vreal vj = v[j], wj = w[j], next_j = next[j];
        vreal column_sum = product[j];
        UNROLLED for (int r = 0; r < height; r++) {
            const vreal entry = rows[r * stride + j] - v[i + r] * wj - w[i + r] * vj;
            rows[r * stride + j] = entry;
            sum[r] += entry * next_j;
            column_sum += entry * next[i + r];
        }
        product[j] = column_sum;
    }
    UNROLLED for (int r = 0; r < height; r++)
        UNROLLED for (int c = 0; c <= r; c++) {
            const int64_t j = i + c;
            const vreal entry = rows[r * stride + j] - v[i + r] * w[j] - w[i + r] * v[j];
            rows[r * stride + j] = entry;
            sum[r] += entry * next[j];
            if (c < r) sum[c] += entry * next[i + r];
        }
    UNROLLED for (int r = 0; r < height; r++) product[i + r] = sum[r];
}

/* M −= v wᵀ + w vᵀ on the lower triangle of the first `size` rows, and then product = M · next. */
INLINE void update_and_multiply(vreal *matrix, int64_t stride, int64_t size, const vreal *v,
                                const vreal *w, const vreal *next, vreal *product) {
    UNROLLED for (int height = 1; height < BAND; height++)
        if (size % BAND == height) update_rows(matrix, stride, 0, height, v, w, next, product);
    for (int64_t i = size % BAND; i < size; i += BAND)
        update_rows(matrix, stride, i, BAND, v, w, next, product);
}

/* From product = M v for the reflector v in row i + 1, finds the w that makes its reflection
 * M − v wᵀ − w vᵀ. Reflects row i, and returns the squared norm left of its diagonal. */
INLINE vreal reflect_last_row(const tridiagonal *t, int64_t i, const vreal *restrict product,
                                vreal *restrict w) {
    vreal *restrict row = t->matrix + i * t->stride;
    const vreal *restrict v = row + t->stride;
    const vreal tau = t->tau[i + 1], along = 0.5 * tau * lane_dot(v, product, i + 1);
    const vreal vi = v[i], wi = tau * (product[i] - along * vi);
    vreal square = {0}, other = {0};
    for (int64_t j = 0; j < i; j++) {
        const vreal vj = v[j], wj = w[j] = tau * (product[j] - along * vj);
        const vreal entry = row[j] = row[j] - vi * wj - wi * vj, sum = other + entry * entry;
        other = square, square = sum; /* two sums in turn halve the chain of additions */
    }
    t->diagonal[i] = row[i] - 2 * vi * wi;
    return square + other;
}

/* Each reflection is applied in the pass that multiplies by the next, so the matrix is read once
 * per step. `work` holds 3 · size vectors. */
STEP void tridiagonalize(const tridiagonal *t, vreal *work) {
    const int64_t size = t->size, stride = t->stride;
    vreal *w = work, *product = work + size, *nothing = work + 2 * size;
    for (int64_t j = 0; j < size; j++) w[j] = nothing[j] = v_splat(0);
    t->off[0] = v_splat(0);
    vreal square = lane_dot(t->matrix + size * stride, t->matrix + size * stride, size);
    for (int64_t i = size; i > 0; i--) {
        const vreal *next = t->matrix + i * stride, *v = i < size ? next + stride : nothing;
        make_reflector(t, i, square);
        update_and_multiply(t->matrix, stride, i, v, w, next, product);
        square = reflect_last_row(t, i - 1, product, w);
    }
}

/* Gershgorin's bound on the eigenvalues of T; NaN if anything overflowed. */
static inline vreal spectral_bound(const tridiagonal *t) {
    vreal bound = {0}, poison = 0 * t->off[t->size], above = {0};
    for (int64_t i = t->size - 1; i >= 0; i--) {
        const vreal below = v_abs(t->off[i]), disc = t->diagonal[i] + below + above;
        bound = v_max(disc, bound);
        poison += 0 * disc;
        above = below;
    }
    return bound + poison;
}

/* The number of eigenvalues of T below `level`: that of negative pivots in T − level. */
static inline vreal count_below(const tridiagonal *t, vreal level) {
    vreal count = {0}, pivot = v_splat(1);
    for (int64_t i = 0; i < t->size; i++) {
        pivot = t->diagonal[i] - level - t->off[i] * t->off[i] / pivot;
        count += v_select(pivot > 0, v_splat(0), v_splat(1));
    }
    return count;
}

STEP void factor_shifted(const tridiagonal *t, const real *shifts) {
    const int64_t poles = t->poles;
    vreal *restrict pivots = t->pivots, *restrict multipliers = t->multipliers;
    for (int64_t k = 0; k < poles; k++) pivots[k] = 1 / (t->diagonal[0] + shifts[k]);
    for (int64_t i = 1; i < t->size; i++) {
        const vreal off = t->off[i], diagonal = t->diagonal[i];
        for (int64_t k = 0; k < poles; k++) {
            const vreal multiplier = off * pivots[(i - 1) * poles + k];
            multipliers[(i - 1) * poles + k] = multiplier;
            pivots[i * poles + k] = 1 / (diagonal + shifts[k] - multiplier * off);
        }
    }
}

/* out += Σ weightₖ (T + shiftₖ)⁻¹ x over `group` poles, whose recurrences overlap in time. */
INLINE void add_poles(const tridiagonal *t, const real *weights, int64_t first, int group,
                      const vreal *restrict x, int width, vreal *restrict out,
                      vreal *restrict work) {
    const int64_t last = t->size - 1, poles = t->poles;
    const vreal *pivots = t->pivots + first, *multipliers = t->multipliers + first;
    vreal y[HEIGHT][WIDTH];
    UNROLLED for (int k = 0; k < group; k++)
        UNROLLED for (int c = 0; c < width; c++) y[k][c] = x[c];
    for (int64_t i = 0; i < last; i++)
        UNROLLED for (int k = 0; k < group; k++)
            UNROLLED for (int c = 0; c < width; c++) {
                work[(i * group + k) * width + c] = y[k][c];
                y[k][c] = x[(i + 1) * width + c] - multipliers[i * poles + k] * y[k][c];
            }
    UNROLLED for (int k = 0; k < group; k++)
        UNROLLED for (int c = 0; c < width; c++) {
            y[k][c] *= weights[first + k] * pivots[last * poles + k];
            out[last * width + c] += y[k][c];
        }
    for (int64_t i = last - 1; i >= 0; i--) {
        vreal sum[WIDTH];
        UNROLLED for (int c = 0; c < width; c++) sum[c] = out[i * width + c];
        UNROLLED for (int k = 0; k < group; k++) {
            const vreal scale = weights[first + k] * pivots[i * poles + k];
            UNROLLED for (int c = 0; c < width; c++) {
                const vreal own = scale * work[(i * group + k) * width + c];
                y[k][c] = own - multipliers[i * poles + k] * y[k][c];
                sum[c] += y[k][c];
            }
        }
        UNROLLED for (int c = 0; c < width; c++) out[i * width + c] = sum[c];
    }
}

/* out = (constant + Σ weightₖ (T + shiftₖ)⁻¹) x. `work` holds HEIGHT · WIDTH · size vectors. */
INLINE void apply_fractions(const tridiagonal *t, real constant, const real *weights,
                            int64_t poles, const vreal *x, int width, vreal *out,
                            vreal *work) {
    const int group = width == 1 ? 4 : 2;
    for (int64_t i = 0; i < t->size * width; i++) out[i] = constant * x[i];
    int64_t k = 0;
    for (; k + group <= poles; k += group) add_poles(t, weights, k, group, x, width, out, work);
    if (group > 2 && k + 2 <= poles) add_poles(t, weights, k, 2, x, width, out, work), k += 2;
    if (k < poles) add_poles(t, weights, k, 1, x, width, out, work);
}

/* x −= v · along on the first `count` entries, and along ← nextᵀx on those. */
INLINE void subtract_and_project(const vreal *restrict v, const vreal *restrict next,
                                 int64_t count, vreal *restrict x, int width, vreal *along) {
    vreal sum[WIDTH] = {{0}}, other[WIDTH] = {{0}};
#pragma GCC unroll 2
    for (int64_t j = 0; j < count; j++) {
        const vreal vj = v[j], next_j = next[j];
        UNROLLED for (int c = 0; c < width; c++) {
            const vreal entry = x[j * width + c] -= along[c] * vj;
            const vreal total = other[c] + entry * next_j;
            other[c] = sum[c], sum[c] = total;
        }
    }
    UNROLLED for (int c = 0; c < width; c++) along[c] = sum[c] + other[c];
}

/* x ← Qᵀx. Each pass ends one reflection and begins the next. */
INLINE void to_tridiagonal_basis(const tridiagonal *t, vreal *x, int width) {
    const vreal *v = t->matrix + t->size * t->stride;
    vreal along[WIDTH] = {{0}};
    subtract_and_project(v, v, t->size, x, width, along);
    for (int64_t i = t->size; i > 0; i--, v -= t->stride) {
        UNROLLED for (int c = 0; c < width; c++) {
            along[c] *= t->tau[i];
            x[(i - 1) * width + c] -= along[c] * v[i - 1];
        }
        subtract_and_project(v, v - t->stride, i - 1, x, width, along);
    }
}

/* x ← Q x */
INLINE void from_tridiagonal_basis(const tridiagonal *t, vreal *x, int width) {
    const vreal *v = t->matrix;
    vreal along[WIDTH] = {{0}};
    for (int64_t i = 0; i < t->size; i++, v += t->stride) {
        subtract_and_project(v, v + t->stride, i, x, width, along);
        UNROLLED for (int c = 0; c < width; c++)
            along[c] = (along[c] + v[t->stride + i] * x[i * width + c]) * t->tau[i + 1];
    }
    subtract_and_project(v, v, t->size, x, width, along);
}

#endif
