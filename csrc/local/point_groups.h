/* Deals the items of an `fk_apply_job` into groups of LANES points, and moves their values.
 *
 * Points that follow each other in the state make a group that moves as whole vectors. What is left
 * over at the ends of such runs, as along a coast, is pooled and moves value by value. */
#ifndef FK_POINT_GROUPS_H
#define FK_POINT_GROUPS_H

#include "common/shuffles.h"
#include "local_update.h"
#include "wide_lanes.h"

typedef struct {
    int count, contiguous;
    int64_t point[LANES], item[LANES]; /* beyond `count`, the last one again */
    vmask has_weights;
} point_group;

typedef struct {
    const fk_apply_job *job;
    int64_t at, stop;
    int pooled;
    int64_t pool[LANES];
} dealer;

/* Returns whether any of the items has weights. */
static inline int fill_group(const fk_apply_job *job, const int64_t *items, int count,
                             point_group *g) {
    g->count = count, g->has_weights = NO_LANES(vmask);
    for (int l = 0; l < LANES; l++) {
        const int64_t item = g->item[l] = items[min64(l, count - 1)];
        g->point[l] = job->points[item];
        for (int64_t c = 0; c < job->corners; c++)
            if (job->slots[item * job->corners + c] >= 0) g->has_weights[l] = -1;
    }
    return any_lane(g->has_weights);
}

static inline int starts_run(const dealer *d) {
    const int64_t *points = d->job->points + d->at;
    int length = 1;
    while (length < min64(LANES, d->stop - d->at) && points[length] == points[0] + length) length++;
    return length == LANES;
}

/* Fills `g` with the next group that has weights, or returns 0. */
STEP int deal_group(dealer *d, point_group *g) {
    while (d->at < d->stop) {
        if ((g->contiguous = starts_run(d))) {
            int64_t run[LANES];
            for (int l = 0; l < LANES; l++) run[l] = d->at++;
            if (fill_group(d->job, run, LANES, g)) return 1;
            continue;
        }
        d->pool[d->pooled++] = d->at++;
        d->pooled %= LANES;
        if (!d->pooled && fill_group(d->job, d->pool, LANES, g)) return 1;
    }
    const int rest = d->pooled;
    d->pooled = g->contiguous = 0;
    return rest && fill_group(d->job, d->pool, rest, g);
}

INLINE vreal load_points(const point_group *g, const real *member) {
    if (g->contiguous) return v_load(member + g->point[0]);
    vreal x = {0};
    EVERY_LANE(l) x[l] = member[g->point[l]];
    return x;
}

INLINE void store_points(const point_group *g, real *member, vreal x) {
    if (g->contiguous) v_store(member + g->point[0], x);
    else for (int l = 0; l < g->count; l++) member[g->point[l]] = x[l];
}

#endif
