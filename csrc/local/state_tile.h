/* A copy, in double and in lanes, of the state at a few consecutive items.
 *
 * Members and layers lie far apart, often by a multiple of the cache's size, so several cache lines
 * of each are moved at a time. A row is one layer at one point of each site; the copy is laid out
 * (group of DLANES sites, layer, point, member). A stratum is fetched when it is first solved. */
#ifndef FK_STATE_TILE_H
#define FK_STATE_TILE_H

#include "common/block_product.h"
#include "local_update.h"

enum { TILE = 32 };

typedef struct {
    int64_t first, count; /* of its items */
    int64_t slots;        /* the most points that a site has */
    int64_t group_stride, capacity;
    vdouble *values;
    uint8_t *fetched; /* (strata), behind the values */
} state_tile;

typedef VECTOR_OF(float, DLANES) vsingle;

static inline int64_t points_at(const fk_local_job *job, int64_t item) {
    const int64_t site = job->sites[item];
    return job->point_starts ? job->point_starts[site + 1] - job->point_starts[site] : 1;
}

/* Each site's point number `slot`, or −1; and for each group, whether its points are a range. */
typedef struct {
    int64_t point[TILE];
    int contiguous[TILE / DLANES];
} tile_points;

static inline tile_points find_points(const fk_local_job *job, const state_tile *tile, int64_t slot,
                                      const uint8_t *outcome) {
    tile_points found;
    for (int64_t k = 0; k < round_up(tile->count, LANES); k++) {
        const int64_t item = tile->first + k, lane = k % DLANES;
        found.point[k] = -1;
        if (k < tile->count && slot < points_at(job, item) &&
            (!outcome || outcome[item] == FK_SOLVED)) {
            const int64_t site = job->sites[item];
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

INLINE void move_stratum(const fk_local_job *job, const state_tile *tile, int64_t number,
                         int store) {
    const int64_t members = job->observations.members;
    const int64_t groups = round_up(tile->count, LANES) / DLANES;
    const int64_t first = job->strata[number].first_layer, count = job->strata[number].layer_count;
    const uint8_t *outcome = store ? job->outcome + number * job->items : NULL;
    for (int64_t slot = 0; slot < tile->slots; slot++) {
        const tile_points found = find_points(job, tile, slot, outcome);
        for (int64_t k = first; k < first + count; k++) {
            const fk_layer layer = job->layers[k];
            vdouble *row = tile->values + (k * tile->slots + slot) * members;
            for (int64_t j = 0; j < members; j++) {
                void *member = (char *)layer.values + j * layer.stride;
                for (int64_t g = 0; g < groups; g++) {
                    vdouble *x = row + g * tile->group_stride + j;
                    const int64_t *point = found.point + g * DLANES;
                    if (store) store_group(member, layer.single, point, found.contiguous[g], *x);
                    else *x = load_group(member, layer.single, point, found.contiguous[g]);
                }
            }
        }
    }
}

STEP int open_tile(const fk_local_job *job, state_tile *tile, int64_t first, int64_t count) {
    tile->first = first, tile->count = count, tile->slots = 0;
    for (int64_t k = 0; k < count; k++) tile->slots = max64(tile->slots, points_at(job, first + k));
    /* The padding keeps the groups out of each other's cache sets. */
    const int64_t rows = tile->slots * job->layer_count;
    tile->group_stride = round_up(rows * job->observations.members, 16) + 2;
    const int64_t needed = round_up(count, LANES) / DLANES * tile->group_stride;
    if (needed > tile->capacity) {
        scratch_free(tile->values);
        tile->values = scratch_alloc((size_t)needed * sizeof(vdouble) + (size_t)job->stratum_count);
        if (!tile->values) return FK_NO_MEMORY;
        tile->fetched = (uint8_t *)(tile->values + (tile->capacity = needed));
    }
    memset(tile->fetched, 0, (size_t)job->stratum_count);
    return FK_OK;
}

/* The first row of a stratum in the group of `item`. */
STEP vdouble *fetch_stratum(const fk_local_job *job, const state_tile *tile, int64_t number,
                            int64_t item) {
    if (!tile->fetched[number]) move_stratum(job, tile, number, 0);
    tile->fetched[number] = 1;
    return tile->values + (item - tile->first) / DLANES * tile->group_stride +
           job->strata[number].first_layer * tile->slots * job->observations.members;
}

/* Writes back what was solved. */
STEP void close_tile(const fk_local_job *job, const state_tile *tile) {
    for (int64_t number = 0; number < job->stratum_count; number++)
        if (tile->fetched[number]) move_stratum(job, tile, number, 1);
}

#endif
