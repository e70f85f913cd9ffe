/* The observations that reach any of DLANES sites, with one weight per site.
 *
 * The sites descend the tree together, each in its own lane, so the cost follows the number of
 * neighbours found. A weight is zero in the lanes that the observation does not reach. */
#ifndef FK_NEIGHBOUR_SEARCH_H
#define FK_NEIGHBOUR_SEARCH_H

#include "neighbours.h"
#include "common/simd.h"
#include "tapers.h"

typedef struct {
    int64_t count, capacity;
    int64_t *index;
    vdouble *weight;
    int64_t *slot; /* for ready lists: per observation, 1 + its place in `index`, or 0 */
} neighbours;

static inline void free_neighbours(neighbours *found) {
    scratch_free(found->weight);
    free(found->slot);
}

static inline int reserve_neighbours(neighbours *found, int64_t more) {
    if (found->count + more <= found->capacity) return FK_OK;
    const int64_t capacity = 2 * (found->count + more) + 64;
    vdouble *weight = scratch_alloc((size_t)capacity * (sizeof(vdouble) + sizeof(int64_t)));
    if (!weight) return FK_NO_MEMORY;
    int64_t *index = (int64_t *)(weight + capacity);
    if (found->count) {
        memcpy(weight, found->weight, (size_t)found->count * sizeof *weight);
        memcpy(index, found->index, (size_t)found->count * sizeof *index);
    }
    scratch_free(found->weight);
    found->weight = weight, found->index = index, found->capacity = capacity;
    return FK_OK;
}

INLINE int any_lane(vdmask where) {
#if defined(FK_FOR_avx2)
    return __builtin_ia32_movmskpd256((vdouble)where) != 0;
#else
    return vd_any(where);
#endif
}

INLINE vdouble squared_distance(const vdouble site[3], const double *position,
                                const double *periods, int wraps) {
    vdouble sum = {0};
    for (int axis = 0; axis < 3; axis++) {
        vdouble gap = site[axis] - position[axis];
        if (wraps) gap = vd_min(vd_abs(gap), periods[axis] - vd_abs(gap));
        sum += gap * gap;
    }
    return sum;
}

INLINE vdouble squared_distance_to_box(const vdouble site[3], const double *box,
                                       const double *periods, int wraps) {
    vdouble sum = {0};
    for (int axis = 0; axis < 3; axis++) {
        const vdouble below = box[axis] - site[axis], above = site[axis] - box[3 + axis];
        vdouble gap = vd_max(vd_max(below, above), vd_splat(0));
        if (wraps) gap = vd_min(gap, periods[axis] + vd_min(below, above));
        sum += gap * gap;
    }
    return sum;
}

/* Collects what lies within √`limit` of any site, with squared distances for weights. */
INLINE int descend(const fk_reach *reach, const vdouble site[3], double limit, int wraps,
                   neighbours *found) {
    const fk_tree *tree = &reach->tree;
    const int64_t first_leaf = ((int64_t)1 << tree->depth) - 1;
    struct branch {
        int64_t node, start, stop;
    } pending[64], at = {0, 0, tree->count};
    for (int waiting = 0;; at = pending[--waiting]) {
        while (any_lane(squared_distance_to_box(site, tree->boxes + 6 * at.node, reach->periods,
                                                wraps) <= limit)) {
            if (at.node < first_leaf) {
                const int64_t middle = (at.start + at.stop) / 2;
                pending[waiting++] = (struct branch){2 * at.node + 2, middle, at.stop};
                at = (struct branch){2 * at.node + 1, at.start, middle};
                continue;
            }
            if (reserve_neighbours(found, at.stop - at.start)) return FK_NO_MEMORY;
            int64_t count = found->count, *restrict index = found->index;
            vdouble *restrict weight = found->weight;
            for (int64_t k = at.start; k < at.stop; k++) {
                const double *position = tree->positions + 3 * k;
                weight[count] = squared_distance(site, position, reach->periods, wraps);
                index[count] = tree->order[k];
                count += any_lane(weight[count] <= limit);
            }
            found->count = count;
            break;
        }
        if (!waiting) return FK_OK;
    }
}

static inline int search_tree(const fk_reach *reach, const int64_t sites[DLANES],
                              neighbours *found) {
    double along[3][DLANES];
    for (int axis = 0; axis < 3; axis++)
        for (int l = 0; l < DLANES; l++) along[axis][l] = reach->sites[3 * sites[l] + axis];
    const vdouble site[3] = {vd_load(along[0]), vd_load(along[1]), vd_load(along[2])};
    /* At the radius itself, only the Gaspari–Cohn weight is zero. */
    const double edge = reach->taper == FK_GASPARI_COHN ? 1 / TAPER_EDGE : TAPER_EDGE;
    double longest = reach->radius * edge;
    if (reach->spherical) longest = longest < acos(-1) ? 2 * sin(longest / 2) : INFINITY;
    const double limit = longest * longest, per_radius = 1 / reach->radius;
    const double *periods = reach->periods;
    const int wraps = isfinite(periods[0]) || isfinite(periods[1]) || isfinite(periods[2]);
    if (wraps ? descend(reach, site, limit, 1, found) : descend(reach, site, limit, 0, found))
        return FK_NO_MEMORY;
    for (int64_t k = 0; k < found->count; k++) {
        const vdouble squared = found->weight[k];
        const vdouble distance = reach->spherical ? arc(squared, longest) : vd_sqrt(squared);
        const vdouble ratio = vd_min(distance * per_radius, vd_splat(1));
        const vdouble weight = taper_weight(reach->taper, ratio);
        found->weight[k] = vd_select(squared <= limit, weight, vd_splat(0));
    }
    return FK_OK;
}

static inline int merge_lists(const fk_reach *reach, const int64_t sites[DLANES],
                              neighbours *found) {
    if (!found->slot) found->slot = calloc((size_t)reach->observations + 1, sizeof(int64_t));
    if (!found->slot) return FK_NO_MEMORY;
    for (int l = 0; l < DLANES; l++) {
        const int64_t start = reach->starts[sites[l]], stop = reach->starts[sites[l] + 1];
        if (reserve_neighbours(found, stop - start)) return FK_NO_MEMORY;
        for (int64_t k = start; k < stop; k++) {
            int64_t *slot = found->slot + reach->indices[k];
            if (!*slot) {
                found->index[found->count] = reach->indices[k];
                found->weight[found->count] = vd_splat(0);
                *slot = ++found->count;
            }
            ((double *)(found->weight + *slot - 1))[l] += reach->weights[k];
        }
    }
    for (int64_t k = 0; k < found->count; k++) found->slot[found->index[k]] = 0;
    return FK_OK;
}

static inline int find_neighbours(const fk_reach *reach, const int64_t sites[DLANES],
                                  neighbours *found) {
    found->count = 0;
    return reach->starts ? merge_lists(reach, sites, found) : search_tree(reach, sites, found);
}

#endif
