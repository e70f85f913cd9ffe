/* A copy, in double and in lanes, of the state at a few consecutive sites.
 *
 * Members and layers lie far apart, often by a multiple of the cache's size. Moving several cache
 * lines of each at a time halves the cost of a deep state. A row is one layer at one point of each
 * site; the copy is laid out (group of DLANES sites, row, member). */
#ifndef FK_STATE_TILE_H
#define FK_STATE_TILE_H

#include "common/block_product.h"
#include "local_update.h"

enum { TILE = 32 };

typedef struct {
    int64_t first, count; /* of its sites */
    int64_t rows, group_stride;
    int loaded;
    vdouble *values;
    int64_t capacity;
} state_tile;

typedef VECTOR_OF(float, DLANES) vsingle;

static inline int64_t points_at(const fk_local_job *job, int64_t site) {
    return job->point_starts ? job->point_starts[site + 1] - job->point_starts[site] : 1;
}

/* Each site's point number `slot`, or −1; and for each group, whether its points are a range. */
typedef struct {
    int64_t point[TILE];
    int contiguous[TILE / DLANES];
} tile_points;

static inline tile_points find_points(const fk_local_job *job, const state_tile *tile, int64_t slot,
                                      int updated_only) {
    tile_points found;
    for (int64_t k = 0; k < round_up(tile->count, DLANES); k++) {
        const int64_t site = tile->first + k, lane = k % DLANES;
        found.point[k] = -1;
        if (k < tile->count && slot < points_at(job, site) &&
            (!updated_only || job->outcome[site] == FK_UPDATED)) {
            const int64_t at = job->point_starts ? job->point_starts[site] + slot : site;
            found.point[k] = job->points ? job->points[at] : at;
        }
        const int follows = found.point[k] >= 0 && found.point[k] == found.point[k - lane] + lane;
        found.contiguous[k / DLANES] = follows && (!lane || found.contiguous[k / DLANES]);
    }
    return found;
}

INLINE vdouble load_group(const void *member, int single, const int64_t *point, int contiguous) {
    const float *singles = member;
    const double *doubles = member;
    if (contiguous && !single) return vd_load(doubles + point[0]);
    vdouble x = {0};
    if (contiguous) {
        UNROLLED for (int l = 0; l < DLANES; l++) x[l] = singles[point[0] + l];
        return x;
    }
    UNROLLED for (int l = 0; l < DLANES; l++)
        if (point[l] >= 0) x[l] = single ? singles[point[l]] : doubles[point[l]];
    return x;
}

INLINE void store_group(void *member, int single, const int64_t *point, int contiguous, vdouble x) {
    float *singles = member;
    double *doubles = member;
    if (contiguous && single) {
        const vsingle narrow = __builtin_convertvector(x, vsingle);
        memcpy(singles + point[0], &narrow, sizeof narrow);
    } else if (contiguous) {
        vd_store(doubles + point[0], x);
    } else {
        UNROLLED for (int l = 0; l < DLANES; l++) {
            if (point[l] >= 0 && single) singles[point[l]] = (float)x[l];
            else if (point[l] >= 0) doubles[point[l]] = x[l];
        }
    }
}

INLINE void move_tile(const fk_local_job *job, const state_tile *tile, int store) {
    const int64_t members = job->observations.members, groups = (tile->count + DLANES - 1) / DLANES;
    for (int64_t row = 0, slot = 0; row < tile->rows; slot++) {
        const tile_points found = find_points(job, tile, slot, store);
        for (int64_t number = 0; number < job->layer_count; number++, row++) {
            const fk_layer layer = job->layers[number];
            for (int64_t j = 0; j < members; j++) {
                void *member = (char *)layer.values + j * layer.stride;
                for (int64_t g = 0; g < groups; g++) {
                    vdouble *x = tile->values + g * tile->group_stride + row * members + j;
                    const int64_t *point = found.point + g * DLANES;
                    if (store) store_group(member, layer.single, point, found.contiguous[g], *x);
                    else *x = load_group(member, layer.single, point, found.contiguous[g]);
                }
            }
        }
    }
}

STEP int load_tile(const fk_local_job *job, state_tile *tile) {
    int64_t slots = 0;
    for (int64_t k = 0; k < tile->count; k++) slots = max64(slots, points_at(job, tile->first + k));
    tile->rows = slots * job->layer_count;
    /* The padding keeps the groups out of each other's cache sets. */
    tile->group_stride = round_up(tile->rows * job->observations.members, 16) + 2;
    const int64_t needed = (tile->count + DLANES - 1) / DLANES * tile->group_stride;
    if (needed > tile->capacity) {
        scratch_free(tile->values);
        if (!(tile->values = scratch_alloc((size_t)needed * sizeof(vdouble)))) return FK_NO_MEMORY;
        tile->capacity = needed;
    }
    move_tile(job, tile, 0);
    tile->loaded = 1;
    return FK_OK;
}

/* Writes back the sites whose outcome is FK_UPDATED. */
STEP void store_tile(const fk_local_job *job, const state_tile *tile) { move_tile(job, tile, 1); }

#endif
