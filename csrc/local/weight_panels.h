/* Turns the matrices of an `fk_apply_job` into the weights of a group, with one point per lane.
 *
 * Under a stride the points of a group have a few matrices in common, and each entry of those is
 * spread over the lanes. Otherwise each lane blends its own, and the result is transposed. */
#ifndef FK_WEIGHT_PANELS_H
#define FK_WEIGHT_PANELS_H

#include "point_groups.h"

enum { MOST_COMMON = 14 };

typedef struct {
    int64_t entries; /* of a matrix */
    int corners;     /* lanes that have fewer are filled up with shares of zero */
    const real *matrix[LANES][FK_MOST_CORNERS];
    real share[LANES][FK_MOST_CORNERS];
    int common_count; /* 0 if they are too many to be worth it */
    const real *common[MOST_COMMON];
    vreal common_share[MOST_COMMON];
} blend;

static inline int find_common(blend *b) {
    int count = 0;
    for (int l = 0; l < LANES; l++)
        for (int c = 0; c < b->corners; c++) {
            int at = 0;
            while (at < count && b->common[at] != b->matrix[l][c]) at++;
            if (at == min64(MOST_COMMON, 2 + 3 * b->corners)) return 0;
            if (at == count) b->common[count++] = b->matrix[l][c], b->common_share[at] = v_splat(0);
            b->common_share[at][l] += b->share[l][c];
        }
    return count;
}

STEP void plan_blend(const fk_apply_job *job, const point_group *g, blend *b) {
    const real *any = NULL;
    int own[LANES] = {0};
    b->entries = job->members * job->members, b->corners = 0;
    for (int l = 0; l < LANES; l++) {
        for (int64_t at = g->item[l] * job->corners, c = 0; c < job->corners; at++, c++) {
            if (job->slots[at] < 0) continue;
            any = b->matrix[l][own[l]] = (const real *)job->matrices + job->slots[at] * b->entries;
            b->share[l][own[l]++] = job->shares ? (real)job->shares[at] : 1;
        }
        b->corners = (int)max64(b->corners, own[l]);
    }
    for (int l = 0; l < LANES; l++)
        for (int c = own[l]; c < b->corners; c++) b->matrix[l][c] = any, b->share[l][c] = 0;
    b->common_count = find_common(b);
}

INLINE void spread_entries(const blend *b, int64_t at, int count, vreal *restrict out) {
    vreal sum[8] = {{0}};
    for (int c = 0; c < b->common_count; c++)
        UNROLLED for (int i = 0; i < count; i++) sum[i] += b->common_share[c] * b->common[c][at + i];
    UNROLLED for (int i = 0; i < count; i++) out[i] = sum[i];
}

/* LANES entries from `at` on, of which `count` exist. */
INLINE void transpose_entries(const blend *b, int corners, int64_t at, int64_t count,
                              vreal *restrict out) {
    vreal square[LANES];
    EVERY_LANE(l) {
        square[l] = v_splat(0);
        for (int c = 0; c < corners; c++) {
            vreal entries = {0};
            memcpy(&entries, b->matrix[l][c] + at, (size_t)count * sizeof(real));
            square[l] += b->share[l][c] * entries;
        }
    }
    v_transpose(square);
    EVERY_LANE(i) out[i] = square[i];
}

/* Entries `start` to `stop` of W. `panel` has room for LANES more on either side. */
STEP void fill_panel(const blend *b, int64_t start, int64_t stop, vreal *panel) {
    int64_t next = start;
    if (b->common_count) {
        for (; next + 8 <= stop; next += 8) spread_entries(b, next, 8, panel + (next - start));
        for (; next < stop; next++) spread_entries(b, next, 1, panel + (next - start));
    } else if (b->entries < LANES) {
        transpose_entries(b, b->corners, start, stop - start, panel);
    } else {
        for (; next < stop; next += LANES) {
            const int64_t at = min64(next, b->entries - LANES);
            if (b->corners == 1) transpose_entries(b, 1, at, LANES, panel + (at - start));
            else transpose_entries(b, b->corners, at, LANES, panel + (at - start));
        }
    }
}

#endif
