/* Applies a reduced `local_system` to rows of deviations, `width` of them at a time. */
#ifndef FK_LOCAL_ROWS_H
#define FK_LOCAL_ROWS_H

#include "local_system.h"

/* Reflecting a centred vector takes this share of its last entry from each of the others. */
INLINE double reflected_share(int64_t members) { return 1 / (sqrt((double)members) + 1); }

/* From one entry per observation found to each lane's own list, weighted. */
INLINE void gather_places(const local_system *s, const vdouble *all, int width, vdouble *own) {
    for (int64_t i = 0; i < s->t.size; i++)
        for (int c = 0; c < width; c++) {
            vdouble entry = {0};
            UNROLLED for (int l = 0; l < DLANES; l++)
                entry[l] = ((const double *)(all + s->place[i * DLANES + l] * width + c))[l];
            own[i * width + c] = s->root[i] * entry;
        }
}

INLINE void scatter_places(const local_system *s, const vdouble *own, int width, vdouble *all) {
    for (int64_t k = 0; k < s->found.count * width; k++) all[k] = vd_splat(0);
    for (int64_t i = 0; i < s->t.size; i++)
        for (int c = 0; c < width; c++) {
            const vdouble entry = s->root[i] * own[i * width + c];
            UNROLLED for (int l = 0; l < DLANES; l++)
                ((double *)(all + s->place[i * DLANES + l] * width + c))[l] = entry[l];
        }
}

typedef struct {
    double constant;
    const double *weights;
} fractions;

/* The f that this filter and space call for. */
INLINE fractions choose_function(const local_system *s) {
    if (s->per_member) return (fractions){0, s->rule->gain};
    if (s->in_observation_space) return (fractions){0, s->rule->shrink};
    return (fractions){s->rule->constant, s->rule->transform};
}

/* From here on, rows come WIDTH at a time. */
static inline void make_dense(local_system *s) {
    const fractions f = choose_function(s);
    form_function(&s->t, f.constant, f.weights, s->function, s->work);
    if (!s->per_member) from_tridiagonal_basis(&s->t, s->mean_weights, 1);
    s->is_dense = 1;
}

/* out = f(M) x, and shift = xᵀ m(M) b. Spoils x. */
INLINE void apply_function(const local_system *s, vdouble *x, int width, vdouble *out,
                           vdouble *shift) {
    if (!s->is_dense) to_tridiagonal_basis(&s->t, x, width);
    for (int c = 0; c < width; c++) shift[c] = vd_splat(0);
    for (int64_t i = 0; i < s->t.size && !s->per_member; i++)
        UNROLLED for (int c = 0; c < width; c++) shift[c] += s->mean_weights[i] * x[i * width + c];
    if (s->is_dense) {
        multiply_lanes(s->function, s->t.stride, s->t.size, x, out);
        return;
    }
    const fractions f = choose_function(s);
    apply_fractions(&s->t, f.constant, f.weights, s->t.poles, x, width, out, s->work);
    from_tridiagonal_basis(&s->t, out, width);
}

/* x = the first `rank` entries of `a`, after the reflection of `fk_observations`. */
INLINE void reduce_members(const local_system *s, const vdouble *a, int width, vdouble *x) {
    const double share = s->rank < s->members ? reflected_share(s->members) : 0;
    for (int c = 0; c < width; c++) {
        const vdouble part = share * a[(s->members - 1) * width + c];
        for (int64_t j = 0; j < s->rank; j++) x[j * width + c] = a[j * width + c] - part;
    }
}

INLINE void restore_members(const local_system *s, vdouble *x, int width) {
    for (int c = 0; c < width && s->rank < s->members; c++) {
        vdouble sum = {0};
        for (int64_t j = 0; j < s->rank; j++) sum += x[j * width + c];
        const vdouble last = sum * (-1 / sqrt((double)s->members));
        const vdouble part = reflected_share(s->members) * last;
        for (int64_t j = 0; j < s->rank; j++) x[j * width + c] += part;
        x[s->rank * width + c] = last;
    }
}

INLINE void multiply_cross(const local_system *s, const vdouble *x, int width, vdouble *out) {
    for (int64_t j = 0; j < s->members; j++)
        for (int c = 0; c < width; c++) {
            vdouble sum = {0};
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
    vdouble *a = s->blocks[0], *x = s->blocks[1], *y = s->blocks[2], *observed = s->blocks[3];
    vdouble shift[WIDTH];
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
STEP void analyse_several(const local_system *s) { analyse_block(s, WIDTH); }

#endif
