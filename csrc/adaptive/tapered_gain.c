/* SPAN consecutive rows lie across the lanes, and share one list of the observations that reach
 * any of them. Both products then run in full register blocks. */
#include "tapered_gain.h"

#include "common/block_product.h"

enum { SPAN = WIDTH * LANES, DEPTH = 96 };

/* The columns in which any of `height` rows is not zero. */
STEP int64_t list_reached(const real *taper, int64_t height, int64_t count, int64_t *listed) {
    int64_t found = 0, k = 0;
    for (; k + LANES <= count; k += LANES) {
        vmask reached = v_load(taper + k) != 0;
        for (int64_t i = 1; i < height; i++) reached |= v_load(taper + i * count + k) != 0;
        for (int lane = 0; lane < LANES; lane++) listed[found] = k + lane, found -= reached[lane];
    }
    for (; k < count; k++) {
        int reached = 0;
        for (int64_t i = 0; i < height; i++) reached |= taper[i * count + k] != 0;
        listed[found] = k, found += reached;
    }
    return found;
}

/* gains (depth, SPAN) = the listed columns of ρ ∘ A Gᵀ, transposed. */
STEP void tapered_gains(const fk_tapered_job *job, const int64_t *listed, int64_t depth,
                        const vreal *deviations, const real *taper, int64_t height, vreal *gains) {
    const real *lines[DEPTH];
    for (int64_t k = 0; k < round_up(depth, HEIGHT); k++)
        lines[k] = (const real *)job->gain + listed[min64(k, depth - 1)] * job->members;
    for (int64_t k = 0; k < depth; k += HEIGHT)
        multiply_block((shared_matrix){lines, 0, 0}, k, HEIGHT, job->members, deviations, WIDTH,
                       WIDTH, 0, gains + k * WIDTH, WIDTH);
    for (int64_t i = 0; i < height; i++)
        for (int64_t k = 0; k < depth; k++)
            ((real *)gains)[k * SPAN + i] *= taper[i * job->count + listed[k]];
}

/* sums (members, SPAN) += Δᵀ · gains, over the listed rows of Δ. */
STEP void add_innovations(const fk_tapered_job *job, const int64_t *listed, int64_t depth,
                          const vreal *gains, vreal *sums) {
    const real *lines[DEPTH];
    for (int64_t k = 0; k < depth; k++)
        lines[k] = (const real *)job->innovations + listed[k] * job->members;
    for (int64_t j = 0; j < job->members; j += HEIGHT)
        multiply_block((shared_matrix){lines, 1, 0}, j, HEIGHT, depth, gains, WIDTH, WIDTH, 1,
                       sums + j * WIDTH, WIDTH);
}

int FK_NAME(fk_tapered_increments)(const fk_tapered_job *job, int64_t start, int64_t stop) {
    const int64_t members = job->members, block = round_up(members, HEIGHT) * WIDTH;
    vreal *deviations = scratch_alloc((2 * block + DEPTH * WIDTH) * sizeof(vreal)
                                      + job->count * sizeof(int64_t));
    if (!deviations) return FK_NO_MEMORY;
    vreal *sums = deviations + block, *gains = sums + block;
    int64_t *listed = (int64_t *)(gains + DEPTH * WIDTH);
    for (int64_t first = start; first < stop; first += SPAN) {
        const int64_t height = min64(SPAN, stop - first);
        const real *taper = (const real *)job->taper + first * job->count;
        real *rows = (real *)job->rows + first * members;
        memset(deviations, 0, 2 * block * sizeof(vreal));
        for (int64_t i = 0; i < height; i++)
            for (int64_t j = 0; j < members; j++)
                ((real *)deviations)[j * SPAN + i] = rows[i * members + j];
        const int64_t found = list_reached(taper, height, job->count, listed);
        for (int64_t at = 0; at < found; at += DEPTH) {
            const int64_t depth = min64(DEPTH, found - at);
            tapered_gains(job, listed + at, depth, deviations, taper, height, gains);
            add_innovations(job, listed + at, depth, gains, sums);
        }
        for (int64_t i = 0; i < height; i++)
            for (int64_t j = 0; j < members; j++)
                rows[i * members + j] = ((real *)sums)[j * SPAN + i];
    }
    scratch_free(deviations);
    return FK_OK;
}
