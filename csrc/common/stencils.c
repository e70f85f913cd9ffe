/* The weights that interpolate from a grid to stations. */
#include "stencils.h"

#include "simd.h"

#if FK_BITS == 64

/* The last node that is not beyond `at`, but never the very last. */
static int64_t search(const double *nodes, int64_t count, double at) {
    int64_t left = 0;
    for (int64_t span = count - 1; span > 1; span -= span / 2)
        left += nodes[left + span / 2] <= at ? span / 2 : 0;
    return left;
}

int FK_NAME(fk_interpolate_line)(const fk_line_job *job, int64_t start, int64_t stop) {
    const double *nodes = job->nodes, intervals = (double)(job->count - 1);
    const double density = intervals / (nodes[job->count - 1] - nodes[0]);
    for (int64_t i = start; i < stop; i++) {
        /* On an even axis this guess spares the search. */
        const double at = job->at[i], guess = (at - nodes[0]) * density;
        int64_t left = guess > 0 && guess < intervals ? (int64_t)guess : 0;
        if (!(nodes[left] <= at && at < nodes[left + 1])) left = search(nodes, job->count, at);
        const double gap = nodes[left + 1] - nodes[left];
        double share = (at - nodes[left]) / (gap > 0 ? gap : 1);
        share = share < 0 ? 0 : share > 1 ? 1 : share;
        job->indices[2 * i] = job->names[left];
        job->indices[2 * i + 1] = job->names[left + 1];
        job->weights[2 * i] = 1 - share;
        job->weights[2 * i + 1] = share;
    }
    return FK_OK;
}

INLINE void put(void *array, int wide, int64_t at, int64_t value) {
    if (wide)
        ((int64_t *)array)[at] = value;
    else
        ((int32_t *)array)[at] = (int32_t)value;
}

int FK_NAME(fk_append_layer_rows)(const fk_layer_rows_job *job, int64_t start, int64_t stop) {
    const int wide = job->wide;
    int64_t end = wide ? *(int64_t *)job->ends : *(int32_t *)job->ends, rows = 0;
    for (int64_t i = start; i < stop; i++)
        for (int64_t layer = job->first[i]; layer < job->first[i] + job->counts[i]; layer++) {
            for (int64_t k = i * job->width; k < (i + 1) * job->width; k++) {
                put(job->indices, wide, end, layer * job->layer_size + job->nodes[k]);
                job->weights[end] = job->shares[k];
                end += job->shares[k] != 0;
            }
            put(job->ends, wide, ++rows, end);
        }
    return FK_OK;
}

#endif
