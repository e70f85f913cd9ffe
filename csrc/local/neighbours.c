/* Builds the tree of observations, and lists each site's neighbours for callers in Python. */
#include "neighbours.h"

#if FK_BITS == 64
#include "neighbour_search.h"

static void swap_entries(const fk_tree *tree, int64_t i, int64_t j) {
    double position[3];
    memcpy(position, tree->positions + 3 * i, sizeof position);
    memmove(tree->positions + 3 * i, tree->positions + 3 * j, sizeof position);
    memcpy(tree->positions + 3 * j, position, sizeof position);
    const int64_t origin = tree->order[i];
    tree->order[i] = tree->order[j];
    tree->order[j] = origin;
}

/* Quickselect: afterwards no entry before `middle` lies further along `axis` than one after.
 * Pivots are pseudo-random, since grids are full of the patterns that defeat a fixed choice. */
static void split(const fk_tree *tree, int axis, int64_t low, int64_t middle, int64_t high) {
    const double *along = tree->positions + axis;
    for (uint64_t state = 1; low < high;) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        const double pivot = along[3 * (low + (int64_t)(state >> 24) % (high - low + 1))];
        int64_t i = low, j = high;
        while (i <= j) {
            while (along[3 * i] < pivot) i++;
            while (along[3 * j] > pivot) j--;
            if (i <= j) swap_entries(tree, i++, j--);
        }
        if (j < middle) low = i;
        if (middle < i) high = j;
    }
}

static void build(const fk_tree *tree, int64_t node, int depth, int64_t start, int64_t stop) {
    double *box = tree->boxes + 6 * node;
    int widest = 0;
    for (int axis = 0; axis < 3; axis++) {
        double low = INFINITY, high = -INFINITY;
        for (int64_t k = start; k < stop; k++) {
            const double x = tree->positions[3 * k + axis];
            low = x < low ? x : low;
            high = x > high ? x : high;
        }
        box[axis] = low, box[3 + axis] = high;
        if (high - low > box[3 + widest] - box[widest]) widest = axis;
    }
    if (depth == tree->depth) return;
    const int64_t middle = (start + stop) / 2;
    split(tree, widest, start, middle, stop - 1);
    build(tree, 2 * node + 1, depth + 1, start, middle);
    build(tree, 2 * node + 2, depth + 1, middle, stop);
}

int FK_NAME(fk_build_tree)(const fk_tree *tree, int64_t start, int64_t stop) {
    (void)start, (void)stop;
    for (int64_t k = 0; k < tree->count; k++) tree->order[k] = k;
    build(tree, 0, 0, 0, tree->count);
    return FK_OK;
}

static void list_lane(const fk_list_job *job, const neighbours *found, int lane, int64_t item) {
    int64_t count = 0;
    for (int64_t k = 0; k < found->count; k++) {
        const double weight = found->weight[k][lane];
        if (weight > 0 && count < job->width) {
            job->indices[item * job->width + count] = found->index[k];
            job->weights[item * job->width + count] = weight;
        }
        count += weight > 0;
    }
    job->counts[item] = count;
}

int FK_NAME(fk_list_neighbours)(const fk_list_job *job, int64_t start, int64_t stop) {
    neighbours found = {0};
    int status = FK_OK;
    for (int64_t at = start; at < stop && !status; at += DLANES) {
        int64_t sites[DLANES];
        for (int l = 0; l < DLANES; l++) sites[l] = job->sites[min64(at + l, stop - 1)];
        status = find_neighbours(job->reach, sites, &found);
        const vwide level = levels_at(&job->stratum, sites);
        for (int64_t k = 0; !status && job->reach->levels && k < found.count; k++)
            found.weight[k] *= vertical_weight(job->reach, level, found.index[k]);
        for (int l = 0; !status && l < min64(DLANES, stop - at); l++)
            list_lane(job, &found, l, at + l);
    }
    free_neighbours(&found);
    return status;
}

/* Each lane stops at its first observation. */
static vmask search_for_any(const fk_reach *reach, const int64_t sites[LANES]) {
    query q = place_sites(reach, sites);
    vmask reached = NO_LANES(vmask);
    for (int64_t number = 0; number < reach->search_count; number++) {
        const double longest = longest_chord(reach, reach->searches[number].radius);
        q.limit.half[0] = vd_select(reached, vd_splat(-1), vd_splat(longest * longest));
        if (any_axis_wraps(reach)) descend(&reach->searches[number].tree, &q, 1, NULL);
        else descend(&reach->searches[number].tree, &q, 0, NULL);
        reached = q.limit.half[0] < 0;
    }
    return reached;
}

static vmask scan_for_any(const fk_reach *reach, const neighbours *found, vwide level) {
    vmask reached = NO_LANES(vmask);
    for (int64_t k = 0; k < found->count && any_lane(~reached); k++) {
        vmask near = found->weight[k] > 0;
        if (reach->levels) near &= vertical_weight(reach, level, found->index[k]) > 0;
        reached |= near;
    }
    return reached;
}

int FK_NAME(fk_find_reached)(const fk_reached_job *job, int64_t start, int64_t stop) {
    const fk_reach *reach = job->reach;
    const int needs_lists = reach->starts || reach->levels || reach->left_out;
    neighbours found = {0};
    int status = FK_OK;
    for (int64_t at = start; at < stop && !status; at += LANES) {
        int64_t sites[LANES];
        for (int l = 0; l < LANES; l++) sites[l] = job->sites[min64(at + l, stop - 1)];
        if (needs_lists) status = find_neighbours(reach, sites, &found);
        for (int64_t number = 0; number < job->stratum_count && !status; number++) {
            const vwide level = levels_at(job->strata + number, sites);
            const vmask reached =
                needs_lists ? scan_for_any(reach, &found, level) : search_for_any(reach, sites);
            for (int l = 0; l < min64(LANES, stop - at); l++)
                job->reached[number * job->items + at + l] = reached[l] != 0;
        }
    }
    free_neighbours(&found);
    return status;
}
#endif
