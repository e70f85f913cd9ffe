/* A function of `lane_tridiagonal.h` as a dense matrix, for when it meets many vectors.
 *
 * F = Q f(T) Qᵀ grows by a row for each reflection, from the smallest one up. That takes about
 * as long as the reduction did, and a third of what applying f to every unit vector would. */
#ifndef FK_LANE_FUNCTION_H
#define FK_LANE_FUNCTION_H

#include "lane_tridiagonal.h"

/* Left of its diagonal, row i of (T + shift)⁻¹ is its diagonal entry times a `tail`, and the next
 * row's tail is −multiplier · (tail, 1). The tails are kept reflected. */
typedef struct {
    vreal *diagonals, *tails; /* (size, poles); the diagonals carry the weights */
    vreal *along;             /* (poles): each (tail, 1) times the next reflector */
} inverse_rows;

static inline int64_t function_work(int64_t size, int64_t poles) {
    return (2 * size + 1) * poles + 3 * (size + 1);
}

static inline void start_inverses(const tridiagonal *t, const real *weights, inverse_rows g) {
    const int64_t poles = t->poles, last = (t->size - 1) * poles;
    for (int64_t k = 0; k < poles; k++) {
        g.diagonals[last + k] = weights[k] * t->pivots[last + k];
        g.tails[k] = v_splat(1);
        g.along[k] = t->matrix[t->stride];
    }
    for (int64_t at = last - poles; at >= 0; at -= poles)
        for (int64_t k = 0; k < poles; k++) {
            const vreal multiplier = t->multipliers[at + k];
            g.diagonals[at + k] = weights[k] * t->pivots[at + k] +
                                  multiplier * multiplier * g.diagonals[at + poles + k];
        }
}

/* Takes `group` tails on to row i, and adds their share to it. */
INLINE void add_tails(const tridiagonal *t, inverse_rows g, int64_t i, int64_t first, int group,
                      vreal *restrict row) {
    const int64_t poles = t->poles;
    const vreal *restrict v = t->matrix + i * t->stride, *restrict next = v + t->stride;
    vreal *restrict tails = g.tails + first;
    vreal scale[WIDTH], mirror[WIDTH], diagonal[WIDTH], along[WIDTH];
    UNROLLED for (int k = 0; k < group; k++) {
        scale[k] = -t->multipliers[(i - 1) * poles + first + k];
        mirror[k] = scale[k] * t->tau[i] * g.along[first + k];
        diagonal[k] = g.diagonals[i * poles + first + k];
        tails[i * poles + k] = v_splat(1);
        along[k] = next[i];
    }
    for (int64_t j = 0; j < i; j++) {
        vreal sum = row[j];
        UNROLLED for (int k = 0; k < group; k++) {
            const vreal entry = scale[k] * tails[j * poles + k] - mirror[k] * v[j];
            tails[j * poles + k] = entry;
            sum += diagonal[k] * entry;
            along[k] += next[j] * entry;
        }
        row[j] = sum;
    }
    UNROLLED for (int k = 0; k < group; k++) g.along[first + k] = along[k];
}

/* Row i of f(T) up to its diagonal, after the reflections that do not reach entry i. */
INLINE void form_row(const tridiagonal *t, inverse_rows g, real constant, int64_t i,
                     vreal *row) {
    for (int64_t j = 0; j < i; j++) row[j] = v_splat(0);
    row[i] = v_splat(constant);
    for (int64_t k = 0; k < t->poles; k++) row[i] += g.diagonals[i * t->poles + k];
    if (i == 0) return;
    int64_t k = 0;
    for (; k + WIDTH <= t->poles; k += WIDTH) add_tails(t, g, i, k, WIDTH, row);
    if (t->poles - k == 2) add_tails(t, g, i, k, 2, row);
    if (t->poles - k == 1) add_tails(t, g, i, k, 1, row);
}

/* out = constant + Σ weightₖ (M + shiftₖ)⁻¹, with the stride of `t`.
 * As in `tridiagonalize`, each reflection is applied in the pass that multiplies by the next. */
STEP void form_function(const tridiagonal *t, real constant, const real *weights, vreal *out,
                        vreal *work) {
    const int64_t size = t->size, stride = t->stride, each = size * t->poles;
    const inverse_rows g = {work, work + each, work + 2 * each};
    vreal *v = g.along + t->poles, *w = v + size + 1, *product = w + size + 1;
    start_inverses(t, weights, g);
    for (int64_t i = 1; i <= size; i++) {
        const vreal *next = t->matrix + i * stride;
        form_row(t, g, constant, i - 1, out + (i - 1) * stride);
        v[i - 1] = w[i - 1] = v_splat(0);
        update_and_multiply(out, stride, i, v, w, next, product);
        const vreal along = 0.5 * t->tau[i] * lane_dot(next, product, i);
        for (int64_t j = 0; j < i; j++) {
            v[j] = next[j];
            w[j] = t->tau[i] * (product[j] - along * next[j]);
        }
    }
    for (int64_t i = 0; i < size; i++)
        for (int64_t j = 0; j <= i; j++) {
            const vreal entry = out[i * stride + j] - v[i] * w[j] - w[i] * v[j];
            out[i * stride + j] = entry, out[j * stride + i] = entry;
        }
}

#endif
