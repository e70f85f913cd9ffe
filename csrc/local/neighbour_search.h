/* The observations that reach any of LANES sites, with one weight per site.
 *
 * The sites descend the tree together, each in its own lane, so the cost follows the number of
 * neighbours found. A weight is zero in the lanes that the observation does not reach. Distances
 * are compared in double, so both precisions find the same observations. */
#ifndef FK_NEIGHBOUR_SEARCH_H
#define FK_NEIGHBOUR_SEARCH_H

#include "common/block_product.h"
#include "neighbours.h"
#include "tapers.h"
#include "wide_lanes.h"

typedef struct {
    int64_t count, capacity;
    int64_t *index;
    vreal *weight;
    vwide *squared; /* distances, while a search lasts */
    int64_t *slot;  /* for ready lists: per observation, 1 + its place in `index`, or 0 */
} neighbours;

static inline void free_neighbours(neighbours *found) {
    scratch_free(found->weight);
    free(found->slot);
}

static inline int reserve_neighbours(neighbours *found, int64_t more) {
    if (found->count + more <= found->capacity) return FK_OK;
    const size_t capacity = (size_t)(2 * (found->count + more) + 256), count = (size_t)found->count;
    vreal *weight = scratch_alloc(capacity * (sizeof(vreal) + sizeof(vwide) + sizeof(int64_t)));
    if (!weight) return FK_NO_MEMORY;
    vwide *squared = (vwide *)(weight + capacity);
    int64_t *index = (int64_t *)(squared + capacity);
    if (count) {
        memcpy(weight, found->weight, count * sizeof *weight);
        memcpy(squared, found->squared, count * sizeof *squared);
        memcpy(index, found->index, count * sizeof *index);
    }
    scratch_free(found->weight);
    found->weight = weight, found->squared = squared, found->index = index;
    found->capacity = (int64_t)capacity;
    return FK_OK;
}

typedef struct {
    vwide along[3];
    vwide limit; /* of the squared distance */
    const double *periods;
} query;

INLINE vdouble squared_distance(const query *q, int h, const double *position, int wraps) {
    vdouble sum = {0};
    for (int axis = 0; axis < 3; axis++) {
        vdouble gap = q->along[axis].half[h] - position[axis];
        if (wraps) gap = vd_min(vd_abs(gap), q->periods[axis] - vd_abs(gap));
        sum = axis ? sum + gap * gap : gap * gap;
    }
    return sum;
}

INLINE int box_is_near(const query *q, const double *box, int wraps) {
    vdmask near = NO_LANES(vdmask);
    EACH_HALF(h) {
        vdouble sum = {0};
        for (int axis = 0; axis < 3; axis++) {
            const vdouble site = q->along[axis].half[h];
            const vdouble below = box[axis] - site, above = site - box[3 + axis];
            vdouble gap = vd_max(vd_max(below, above), vd_splat(0));
            if (wraps) gap = vd_min(gap, q->periods[axis] + vd_min(below, above));
            sum += gap * gap;
        }
        near |= sum <= q->limit.half[h];
    }
    return any_lane(near);
}

INLINE int collect_leaf(const fk_tree *tree, int64_t start, int64_t stop, const query *q, int wraps,
                        neighbours *found) {
    if (reserve_neighbours(found, stop - start)) return FK_NO_MEMORY;
    const double *restrict positions = tree->positions;
    const int64_t *restrict order = tree->order;
    int64_t count = found->count, *restrict index = found->index;
    vwide *restrict squared = found->squared;
    for (int64_t k = start; k < stop; k++) {
        vdmask near = NO_LANES(vdmask);
        EACH_HALF(h) {
            const vdouble own = squared_distance(q, h, positions + 3 * k, wraps);
            squared[count].half[h] = own;
            near |= own <= q->limit.half[h];
        }
        index[count] = order[k];
        count += any_lane(near);
    }
    found->count = count;
    return FK_OK;
}

/* Gives each lane that the leaf reaches a negative limit, which ends its search. */
INLINE void retire_lanes(const fk_tree *tree, int64_t start, int64_t stop, query *q, int wraps) {
    EACH_HALF(h) {
        vdmask near = NO_LANES(vdmask);
        for (int64_t k = start; k < stop; k++)
            near |= squared_distance(q, h, tree->positions + 3 * k, wraps) <= q->limit.half[h];
        q->limit.half[h] = vd_select(near, vd_splat(-1), q->limit.half[h]);
    }
}

/* Adds what lies within the limit of any site to `found`; without that, only retires lanes. */
INLINE int descend(const fk_tree *tree, query *q, int wraps, neighbours *found) {
    const int64_t first_leaf = ((int64_t)1 << tree->depth) - 1;
    struct branch {
        int64_t node, start, stop;
    } pending[64], at = {0, 0, tree->count};
    for (int waiting = 0;; at = pending[--waiting]) {
        while (box_is_near(q, tree->boxes + 6 * at.node, wraps)) {
            if (at.node < first_leaf) {
                const int64_t middle = (at.start + at.stop) / 2;
                pending[waiting++] = (struct branch){2 * at.node + 2, middle, at.stop};
                at = (struct branch){2 * at.node + 1, at.start, middle};
                continue;
            }
            if (!found) retire_lanes(tree, at.start, at.stop, q, wraps);
            else if (collect_leaf(tree, at.start, at.stop, q, wraps, found)) return FK_NO_MEMORY;
            break;
        }
        if (!waiting) return FK_OK;
    }
}

INLINE query place_sites(const fk_reach *reach, const int64_t sites[LANES]) {
    query q = {.periods = reach->periods};
    for (int axis = 0; axis < 3; axis++)
        for (int l = 0; l < LANES; l++) q.along[axis].lane[l] = reach->sites[3 * sites[l] + axis];
    return q;
}

INLINE int any_axis_wraps(const fk_reach *reach) {
    const double *periods = reach->periods;
    return isfinite(periods[0]) || isfinite(periods[1]) || isfinite(periods[2]);
}

/* The longest straight line that has a weight. */
static inline double longest_chord(const fk_reach *reach, double radius) {
    const double longest = radius * taper_edge(reach->taper);
    if (!reach->spherical) return longest;
    return longest < acos(-1) ? 2 * sin(longest / 2) : INFINITY;
}

/* Turns the squared distances from `first` on into weights. */
INLINE void weigh_found(const fk_reach *reach, int taper, double radius, double longest,
                        int64_t first, const neighbours *found) {
    const int spherical = reach->spherical;
    const double limit = longest * longest, scale = spherical ? 1 : 1 / radius;
    const real per_angle = (real)(1 / radius);
    const vwide *restrict squared = found->squared;
    vreal *restrict weight = found->weight;
    for (int64_t k = first, count = found->count; k < count; k++) {
        vwide scaled;
        EACH_HALF(h) {
            const vdouble own = squared[k].half[h];
            scaled.half[h] = vd_select(own <= limit, own * scale * scale, vd_splat(-1));
        }
        const vreal signed_square = narrow(scaled), square = v_abs(signed_square);
        const vreal ratio = spherical ? arc(square, longest) * per_angle : v_sqrt(square);
        const vreal own = taper_weight(taper, v_min(ratio, v_splat(1)));
        weight[k] = v_select(signed_square >= 0, own, v_splat(0));
    }
}

STEP int search_trees(const fk_reach *reach, const int64_t sites[LANES], neighbours *found) {
    query q = place_sites(reach, sites);
    for (int64_t number = 0; number < reach->search_count; number++) {
        const fk_search *search = reach->searches + number;
        const double radius = search->radius, longest = longest_chord(reach, radius);
        const int64_t first = found->count;
        EACH_HALF(h) q.limit.half[h] = vd_splat(longest * longest);
        if (any_axis_wraps(reach) ? descend(&search->tree, &q, 1, found)
                                  : descend(&search->tree, &q, 0, found))
            return FK_NO_MEMORY;
        if (reach->taper == FK_GASPARI_COHN)
            weigh_found(reach, FK_GASPARI_COHN, radius, longest, first, found);
        else
            weigh_found(reach, reach->taper, radius, longest, first, found);
    }
    for (int64_t k = 0; reach->left_out && k < found->count; k++)
        for (int l = 0; l < LANES; l++)
            if (found->index[k] == reach->left_out[sites[l]]) found->weight[k][l] = 0;
    return FK_OK;
}

static inline int merge_lists(const fk_reach *reach, const int64_t sites[LANES],
                              neighbours *found) {
    if (!found->slot) found->slot = calloc((size_t)reach->observations + 1, sizeof(int64_t));
    if (!found->slot) return FK_NO_MEMORY;
    for (int l = 0; l < LANES; l++) {
        const int64_t start = reach->starts[sites[l]], stop = reach->starts[sites[l] + 1];
        if (reserve_neighbours(found, stop - start)) return FK_NO_MEMORY;
        for (int64_t k = start; k < stop; k++) {
            int64_t *slot = found->slot + reach->indices[k];
            if (!*slot) {
                found->index[found->count] = reach->indices[k];
                found->weight[found->count] = v_splat(0);
                *slot = ++found->count;
            }
            ((real *)(found->weight + *slot - 1))[l] += (real)reach->weights[k];
        }
    }
    for (int64_t k = 0; k < found->count; k++) found->slot[found->index[k]] = 0;
    return FK_OK;
}

/* The horizontal weights alone. */
static inline int find_neighbours(const fk_reach *reach, const int64_t sites[LANES],
                                  neighbours *found) {
    found->count = 0;
    return reach->starts ? merge_lists(reach, sites, found) : search_trees(reach, sites, found);
}

INLINE vwide levels_at(const fk_stratum *stratum, const int64_t sites[LANES]) {
    vwide level;
    for (int l = 0; l < LANES; l++) level.lane[l] = stratum->levels[sites[l] * stratum->step];
    return level;
}

INLINE vreal vertical_weight(const fk_reach *reach, vwide level, int64_t observation) {
    const double edge = taper_edge(reach->taper);
    vwide scaled;
    vdmask near = NO_LANES(vdmask);
    EACH_HALF(h) {
        const vdouble gap = vd_abs(level.half[h] - reach->levels[observation]);
        const vdouble own = gap * reach->inverse_radii[observation];
        scaled.half[h] = vd_select(own > edge, vd_splat(-1), vd_max(own, vd_splat(0))); /* NaN: 0 */
        near |= ~(own > edge);
    }
    if (!any_lane(near)) return v_splat(0);
    const vreal ratio = narrow(scaled);
    const vreal weight = taper_weight(reach->taper, v_min(v_abs(ratio), v_splat(1)));
    return v_select(ratio >= 0, weight, v_splat(0));
}

#endif
