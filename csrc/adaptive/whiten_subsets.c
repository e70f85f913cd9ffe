/* Row k of a subset's Cholesky factor is found, and then used on that row of both matrices. */
#include "subsets.h"

#if FK_BITS == 64
#include "dense_rows.h"

/* Forward substitution for row k of `white`, whose earlier rows are done. */
static void whiten_row(double *white, const double *given, const double *factor, int64_t k,
                       int64_t members) {
    double *restrict row = white + k * members;
    memcpy(row, given, members * sizeof(double));
    int64_t i = 0;
    for (const double *done = white; i + 4 <= k; i += 4, done += 4 * members)
        for (int64_t j = 0; j < members; j++)
            row[j] -= factor[i] * done[j] + factor[i + 1] * done[members + j]
                + factor[i + 2] * done[2 * members + j] + factor[i + 3] * done[3 * members + j];
    for (; i < k; i++) add_multiple(row, -factor[i], white + i * members, members);
    const double inverse = 1 / factor[k];
    for (int64_t j = 0; j < members; j++) row[j] *= inverse;
}

int FK_NAME(fk_whiten_subsets)(const fk_whitening_job *job, int64_t start, int64_t stop) {
    const fk_subsets *all = &job->subsets;
    const int64_t members = all->members;
    int64_t longest = 0;
    for (int64_t i = start; i < stop; i++)
        longest = max64(longest, all->starts[i + 1] - all->starts[i]);
    double *factor = scratch_alloc(longest * longest * sizeof(double));
    if (!factor) return FK_NO_MEMORY;
    for (int64_t i = start; i < stop; i++) {
        const int64_t first = all->starts[i], count = all->starts[i + 1] - first;
        const int64_t *indices = all->indices + first;
        for (int64_t k = 0; k < count; k++) {
            const double *covariances = job->covariance + indices[k] * job->observations;
            double *row = factor + k * count;
            for (int64_t j = 0; j <= k; j++) {
                const double rest = covariances[indices[j]] - dot(row, factor + j * count, j);
                row[j] = j < k ? rest / factor[j * count + j] : sqrt(rest);
            }
            whiten_row(job->white_deviations + first * members,
                       all->deviations + indices[k] * members, row, k, members);
            whiten_row(job->white_innovations + first * members,
                       job->innovations + indices[k] * members, row, k, members);
        }
    }
    scratch_free(factor);
    return FK_OK;
}
#endif
