/* One pass for all innovation statistics, in eight partial sums at every vector width. */
#include "misfit.h"

#include "simd.h"

#if FK_BITS == 64

enum { PARTS = 8 };

INLINE void add(const fk_misfit_job *job, int64_t at, int64_t count, int64_t step,
                double sums[4][PARTS]) {
#pragma GCC unroll 1
    for (int64_t i = 0; i < count; i++) {
        const double d = job->values[at + i] - job->mean[at + i], variance = job->variance[at + i];
        sums[0][i] += d;
        sums[1][i] += d * d;
        sums[2][i] += variance;
        sums[3][i] += d * d / (variance + job->error[(at + i) * step]);
    }
}

int FK_NAME(fk_misfit)(const fk_misfit_job *job, int64_t start, int64_t stop) {
    double sums[4][PARTS] = {{0}};
    for (; start + PARTS <= stop; start += PARTS)
        if (job->error_step)
            add(job, start, PARTS, 1, sums);
        else
            add(job, start, PARTS, 0, sums);
    add(job, start, stop - start, job->error_step, sums);
    for (int k = 0; k < 4; k++) {
        job->sums[k] = 0;
        for (int i = 0; i < PARTS; i++) job->sums[k] += sums[k][i];
    }
    return FK_OK;
}

#endif
