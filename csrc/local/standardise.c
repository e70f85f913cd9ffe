/* With σ² = variance · (N−1): S = (Hxʲ − mean)/σ, and δ = (y − mean)/σ or (y + εʲ − Hxʲ)/σ.
 *
 * The mean is measured from the first member, so that equal members give deviations of zero. */
#include "standardise.h"

#if FK_BITS == 64
#include "common/simd.h"

enum { TILE = 64 };

/* Sums of squares of such values stay finite. */
#define LARGEST 1e140

/* Takes `count` observations from `at` on, which stay in the cache between the passes. */
static int standardise_tile(const fk_standardise_job *job, int64_t at, int64_t count) {
    const int64_t members = job->members, stride = job->count;
    const double *first = job->predicted + at, *values = job->values + at;
    double mean[TILE] = {0};
    for (int64_t j = 1; j < members; j++)
        for (int64_t k = 0; k < count; k++) mean[k] += first[j * stride + k] - first[k];
    int fits = 1;
    for (int64_t k = 0; k < count; k++) {
        const double variance = job->variance[(at + k) * job->variance_step];
        const double scale = 1 / sqrt(variance * (double)(members - 1));
        const double centre = first[k] + mean[k] / (double)members;
        const double innovation = scale * (values[k] - centre);
        double *restrict row = job->deviations + (at + k) * members;
        for (int64_t j = 0; j < members; j++) {
            row[j] = scale * (first[j * stride + k] - centre);
            fits &= fabs(row[j]) <= LARGEST;
        }
        fits &= fabs(innovation) <= LARGEST;
        if (!job->errors) job->innovations[at + k] = innovation;
        for (int64_t j = 0; j < members && job->errors; j++)
            job->innovations[(at + k) * members + j] =
                innovation + (scale * job->errors[j * stride + at + k] - row[j]);
    }
    return fits;
}

int FK_NAME(fk_standardise)(const fk_standardise_job *job, int64_t start, int64_t stop) {
    for (int64_t at = start; at < stop; at += TILE)
        if (!standardise_tile(job, at, min64(TILE, stop - at))) return FK_OVERFLOW;
    return FK_OK;
}
#endif
