/* Applies a reduced `local_system` to rows of deviations, `width` of them at a time. */
#ifndef FK_LOCAL_ROWS_H
#define FK_LOCAL_ROWS_H

#include "local_system.h"

/* Reflecting a centred vector takes this share of its last entry from each of the others. */
INLINE real reflected_share(int64_t members) { return (real)(1 / (sqrt((double)members) + 1)); }

/* From one entry per observation found to each lane's own list, weighted. */
INLINE void gather_places(const local_system *s, const vreal *all, int width, vreal *own) {
    for (int64_t i = 0; i < s->t.size; i++)
        for (int c = 0; c < width; c++) {
            vreal entry = {0};
            UNROLLED for (int l = 0; l < LANES; l++)
                entry[l] = ((const real *)(all + s->place[i * LANES + l] * width + c))[l];
            own[i * width + c] = s->root[i] * entry;
        }
}

INLINE void scatter_places(const local_system *s, const vreal *own, int width, vreal *all) {
    for (int64_t k = 0; k < s->found.count * width; k++) all[k] = v_splat(0);
    for (int64_t i = 0; i < s->t.size; i++)
        for (int c = 0; c < width; c++) {
            const vreal entry = s->root[i] * own[i * width + c];
            UNROLLED for (int l = 0; l < LANES; l++)
                ((real *)(all + s->place[i * LANES + l] * width + c))[l] = entry[l];
        }
}

typedef struct {
    real constant;
    const real *weights;
} fractions;

/* The f that this filter and space call for. */
INLINE fractions choose_function(const local_system *s) {
    if (s->per_member) return (fractions){0, s->rule->gain};
    if (s->in_observation_space) return (fractions){0, s->rule->shrink};
    return (fractions){(real)s->rule->constant, s->rule->transform};
}

/* From here on, rows come WIDTH at a time. */
static inline void make_dense(local_system *s) {
    const fractions f = choose_function(s);
    form_function(&s->t, f.constant, f.weights, s->function, s->work);
    if (!s->per_member) from_tridiagonal_basis(&s->t, s->mean_weights, 1);
    s->is_dense = 1;
}

/* out = f(M) x, and shift = xᵀ m(M) b. Spoils x. */
INLINE void apply_function(const local_system *s, vreal *x, int width, vreal *out,
                           vreal *shift) {
    if (!s->is_dense) to_tridiagonal_basis(&s->t, x, width);
    for (int c = 0; c < width; c++) shift[c] = v_splat(0);
    for (int64_t i = 0; i < s->t.size && !s->per_member; i++)
        UNROLLED for (int c = 0; c < width; c++) shift[c] += s->mean_weights[i] * x[i * width + c];
    if (width == WIDTH && s->is_dense) {
        multiply_lanes(s->function, s->t.stride, s->t.size, x, out);
        return;
    }
    const fractions f = choose_function(s);
    apply_fractions(&s->t, f.constant, f.weights, s->t.poles, x, width, out, s->work);
    from_tridiagonal_basis(&s->t, out, width);
}

/* x = the first `rank` entries of `a`, after the reflection of `fk_observations`. */
INLINE void reduce_members(const local_system *s, const vreal *a, int width, vreal *x) {
    const real share = s->rank < s->members ? reflected_share(s->members) : 0;
    for (int c = 0; c < width; c++) {
        const vreal part = share * a[(s->members - 1) * width + c];
        for (int64_t j = 0; j < s->rank; j++) x[j * width + c] = a[j * width + c] - part;
    }
}

INLINE void restore_members(const local_system *s, vreal *x, int width) {
    for (int c = 0; c < width && s->rank < s->members; c++) {
        vreal sum = {0};
        for (int64_t j = 0; j < s->rank; j++) sum += x[j * width + c];
        const vreal last = sum * (real)(-1 / sqrt((double)s->members));
        const vreal part = reflected_share(s->members) * last;
        for (int64_t j = 0; j < s->rank; j++) x[j * width + c] += part;
        x[s->rank * width + c] = last;
    }
}

INLINE void multiply_cross(const local_system *s, const vreal *x, int width, vreal *out) {
    for (int64_t j = 0; j < s->members; j++)
        for (int c = 0; c < width; c++) {
            vreal sum = {0};
            for (int64_t i = 0; i < s->rank; i++)
                sum += s->cross[j * s->t.stride + i] * x[i * width + c];
            out[j * width + c] = sum;
        }
}

/* Replaces the forecast deviations in blocks[0] by the analysis less the forecast mean. */
INLINE void analyse_block(const local_system *s, int width) {
    const int64_t members = s->members, rank = s->rank, count = s->found.count;
    const int dual = s->in_observation_space, per_member = s->per_member;
    const shared_matrix observe = {s->rows, 0, 0}, spread = {s->rows, 1, per_member ? rank : 0};
    vreal *a = s->blocks[0], *x = s->blocks[1], *y = s->blocks[2], *observed = s->blocks[3];
    vreal shift[WIDTH];
    reduce_members(s, a, width, x);
    if (dual) {
        multiply(observe, count + 1, rank, x, width, observed);
        gather_places(s, observed, width, x);
    }
    apply_function(s, x, width, y, shift);
    if (dual) {
        scatter_places(s, y, width, observed);
        multiply(spread, per_member ? members : rank, count, observed, width, y);
    } else if (per_member && s->correlated) {
        multiply_cross(s, y, width, x);
        y = x;
    } else if (per_member) {
        multiply(observe, count, rank, y, width, observed);
        for (int64_t k = 0; k < count; k++)
            for (int c = 0; c < width; c++) observed[k * width + c] *= s->found.weight[k];
        multiply(spread, members, count, observed, width, y);
    }
    const int is_increment = dual || per_member;
    if (!per_member) restore_members(s, y, width);
    for (int64_t j = 0; j < members * width && is_increment; j++) y[j] += a[j];
    for (int64_t j = 0; j < members; j++)
        for (int c = 0; c < width; c++) a[j * width + c] = y[j * width + c] + shift[c];
}

STEP void analyse_one(const local_system *s) { analyse_block(s, 1); }
STEP void analyse_two(const local_system *s) { analyse_block(s, 2); }
STEP void analyse_several(const local_system *s) { analyse_block(s, WIDTH); }

/* Analyses the rows in blocks[0], and returns where the result is. */
STEP const vreal *analyse_and_rotate(const local_system *s, int width) {
    const shared_matrix rotation = {s->rotation, 1, 0};
    (width == 1 ? analyse_one : width == 2 ? analyse_two : analyse_several)(s);
    if (!s->rotation) return s->blocks[0];
    UNROLLED for (int w = 1; w <= WIDTH; w++)
        if (w == width) multiply(rotation, s->members, s->members, s->blocks[0], w, s->blocks[1]);
    return s->blocks[1];
}

#endif
