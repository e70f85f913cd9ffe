/* The eigenvalues of a tridiagonal matrix by the QL method, one matrix per lane.
 *
 * The eigenvectors are never formed. The plane rotations are recorded, and replayed on a vector in
 * O(size²). The shifts are explicit, so that a lane may split anywhere without the others. */
#ifndef FK_LANE_EIGEN_H
#define FK_LANE_EIGEN_H

#include <float.h>

#include "local/lane_tridiagonal.h"

typedef struct {
    vdouble cosine, sine;
} rotation;

/* A sweep rotates the planes (i, i + 1) from the last up to that of the eigenvalue it serves. */
typedef struct {
    int64_t *sweeps; /* (size): how many each eigenvalue took */
    rotation *rotations;
    int64_t count;
} rotation_record;

/* About twice what a matrix needs. */
static inline int64_t most_rotations(int64_t size) { return 2 * size * size + 30 * size; }

/* The eigenvalue of the 2 × 2 block at `top` that is nearer to its first entry. */
INLINE vdouble wilkinson_shift(const tridiagonal *t, int64_t top) {
    const vdouble half_gap = 0.5 * (t->diagonal[top + 1] - t->diagonal[top]);
    const vdouble square = t->off[top + 1] * t->off[top + 1];
    const vdouble root = vd_sqrt(half_gap * half_gap + square + DBL_MIN);
    return t->diagonal[top] - square / (half_gap + vd_select(half_gap < 0, -root, root));
}

/* T − shift = QL becomes LQ + shift, from row `top` on. */
INLINE void sweep(const tridiagonal *t, int64_t top, rotation *restrict record) {
    vdouble *restrict diagonal = t->diagonal, *restrict below = t->off + 1;
    const vdouble shift = wilkinson_shift(t, top), one = vd_splat(1);
    vdouble pivot = diagonal[t->size - 1] - shift, cosine = one, sine = {0};
    for (int64_t i = t->size - 2; i >= top; i--) {
        const vdouble off = below[i], shifted = diagonal[i] - shift;
        const vdouble turned_off = cosine * off, turned_pivot = cosine * pivot;
        const vdouble square = pivot * pivot + (off * off + DBL_MIN);
        const vdouble norm = vd_sqrt(square), inverse = 1 / square;
        const vdmask empty = square < NEGLIGIBLE_SQUARE;
        below[i + 1] = sine * norm;
        cosine = vd_select(empty, one, pivot * inverse * norm);
        sine = vd_select(empty, vd_splat(0), off * inverse * norm);
        pivot = cosine * shifted - sine * turned_off;
        diagonal[i + 1] = turned_pivot + sine * (cosine * turned_off + sine * shifted) + shift;
        *record++ = (rotation){cosine, sine};
    }
    below[top] = sine * pivot;
    diagonal[top] = cosine * pivot + shift;
}

/* Leaves the eigenvalues on the diagonal. Returns whether all lanes converged. */
STEP int diagonalize(const tridiagonal *t, rotation_record *record) {
    vdouble norm = {0};
    for (int64_t i = 0; i < t->size; i++) norm = vd_max(norm, vd_abs(t->diagonal[i]));
    const vdouble tolerance = DBL_EPSILON * norm + sqrt(NEGLIGIBLE_SQUARE);
    record->count = 0;
    for (int64_t top = 0; top < t->size - 1; top++) {
        const int64_t length = t->size - 1 - top;
        for (record->sweeps[top] = 0; vd_any(vd_abs(t->off[top + 1]) > tolerance);) {
            if (record->count + length > most_rotations(t->size)) return 0;
            sweep(t, top, record->rotations + record->count);
            record->count += length, record->sweeps[top]++;
        }
    }
    return 1;
}

/* x ← Vᵀx */
STEP void to_eigenvectors(const tridiagonal *t, const rotation_record *record, vdouble *x) {
    to_tridiagonal_basis(t, x, 1);
    const rotation *r = record->rotations;
    for (int64_t top = 0; top < t->size - 1; top++)
        for (int64_t left = record->sweeps[top]; left > 0; left--) {
            vdouble lower = x[t->size - 1];
            for (int64_t i = t->size - 2; i >= top; i--, r++) {
                const vdouble upper = x[i];
                x[i + 1] = r->sine * upper + r->cosine * lower;
                lower = r->cosine * upper - r->sine * lower;
            }
            x[top] = lower;
        }
}

/* x ← V x */
STEP void from_eigenvectors(const tridiagonal *t, const rotation_record *record, vdouble *x) {
    const rotation *r = record->rotations + record->count;
    for (int64_t length = 1; length < t->size; length++)
        for (int64_t top = t->size - 1 - length, left = record->sweeps[top]; left > 0; left--) {
            vdouble upper = x[top];
            for (int64_t i = top; i < t->size - 1; i++) {
                const vdouble lower = x[i + 1];
                r--;
                x[i] = r->sine * lower + r->cosine * upper;
                upper = r->cosine * lower - r->sine * upper;
            }
            x[t->size - 1] = upper;
        }
    from_tridiagonal_basis(t, x, 1);
}

#endif
