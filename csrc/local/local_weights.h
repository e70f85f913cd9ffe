/* The update of a solved `local_system` as a matrix W per site: a column a of deviations gains
 * W·a. For centred deviations W's rows sum to zero, so that a may be measured from any origin. */
#ifndef FK_LOCAL_WEIGHTS_H
#define FK_LOCAL_WEIGHTS_H

#include "common/shuffles.h"
#include "local_rows.h"

/* Wᵀ = B (t(C) − I) Bᵀ + B m(C) Sᵀδ 1ᵀ, where B undoes the reflection of `fk_observations`. B is the
 * identity less a constant, above a constant row, so its products are sums of rows. */
STEP void expand_function(const local_system *s, vreal *restrict out) {
    const int64_t members = s->members, rank = s->rank, stride = s->t.stride;
    const real root = (real)(1 / sqrt((double)members));
    const real part = rank < members ? root * reflected_share(members) : 0;
    vreal *restrict sums = s->blocks[1], *restrict shift = s->blocks[2], total = {0};
    for (int64_t i = 0; i < rank; i++) {
        vreal *row = s->function + i * stride, sum = {0};
        row[i] -= 1;
        for (int64_t j = 0; j < rank; j++) sum += row[j];
        sums[i] = sum, total += sum, shift[i] = s->mean_weights[i];
    }
    restore_members(s, shift, 1);
    for (int64_t i = 0; i < rank && rank < members; i++) {
        const vreal excess = sums[i] - part * total;
        out[rank * members + i] = shift[i] - root * excess;
        out[i * members + rank] = shift[rank] - root * excess;
        shift[i] -= part * excess;
    }
    for (int64_t i = 0; i < rank; i++) {
        const vreal *restrict row = s->function + i * stride, own = part * sums[i];
        for (int64_t j = 0; j < rank; j++) out[i * members + j] = row[j] + shift[j] - own;
    }
    if (rank < members) out[rank * members + rank] = shift[rank] + root * root * total;
}

/* Column i of W is the increment of unit vector i. */
STEP void analyse_unit_vectors(const local_system *s, vreal *out) {
    const int64_t members = s->members;
    const real mean = s->rank < members ? 1 / (real)members : 0;
    for (int64_t first = 0; first < members; first += WIDTH) {
        const int count = (int)min64(WIDTH, members - first);
        for (int64_t j = 0; j < members; j++)
            for (int c = 0; c < WIDTH; c++)
                s->blocks[0][j * WIDTH + c] = v_splat((j == first + min64(c, count - 1)) - mean);
        const vreal *analysed = analyse_and_rotate(s, WIDTH);
        for (int c = 0; c < count; c++)
            for (int64_t j = 0; j < members; j++)
                out[j * members + first + c] = analysed[j * WIDTH + c] - ((j == first + c) - mean);
    }
}

/* Fills `out`, (members, members). */
static inline void form_weights(local_system *s, vreal *out) {
    /* In observation space, the padding's large f would leak into that of sharp observations. */
    if (!s->in_observation_space) make_dense(s);
    if (s->is_dense && !s->per_member && !s->rotation) expand_function(s, out);
    else analyse_unit_vectors(s, out);
}

typedef VECTOR_OF(float, LANES) vsingles;

/* Writes each lane of `count` vectors to its own array, unless that is NULL. */
STEP void store_lanes(const vreal *lanes, int64_t count, void *const to[LANES], int single) {
    int64_t at = 0;
    for (; at + LANES <= count; at += LANES) {
        vreal square[LANES];
        EVERY_LANE(i) square[i] = lanes[at + i];
        v_transpose(square);
        EVERY_LANE(l) {
            if (!to[l]) continue;
            if (single) {
                const vsingles v = __builtin_convertvector(square[l], vsingles);
                memcpy((float *)to[l] + at, &v, sizeof v);
            } else {
                const vwide v = widen(square[l]);
                EACH_HALF(h) vd_store((double *)to[l] + at + h * DLANES, v.half[h]);
            }
        }
    }
    for (; at < count; at++)
        for (int l = 0; l < LANES; l++) {
            if (to[l] && single) ((float *)to[l])[at] = (float)lanes[at][l];
            else if (to[l]) ((double *)to[l])[at] = lanes[at][l];
        }
}

#endif
