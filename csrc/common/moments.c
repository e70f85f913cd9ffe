/* mean = x⁰ + Σd/N and variance = (Σd² − (Σd)²/N)/(N−1), with d = xʲ − x⁰.
 *
 * Measuring from the first member makes one pass accurate under a large mean, and gives a value
 * that is equal in all members a variance of exactly zero. */
#include "moments.h"

#include "simd.h"

enum { TILE = 512, GROUP = 4 };

/* Reads `rows` members at once, so that the sums are loaded and stored less often. */
INLINE void accumulate(const double *first, const real *member, int64_t stride, int rows,
                       int64_t count, double *restrict sum, double *restrict squares) {
    for (int64_t i = 0; i < count; i++) {
        double s = sum[i], q = squares[i];
        for (int r = 0; r < rows; r++) {
            double d = (double)member[r * stride + i] - first[i];
            s += d;
            q += d * d;
        }
        sum[i] = s;
        squares[i] = q;
    }
}

int FK_NAME(fk_moments)(const fk_moments_job *job, int64_t start, int64_t stop) {
    const int64_t members = job->members, size = job->size;
    const double per_member = 1.0 / (double)members, per_freedom = 1.0 / (double)(members - 1);
    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t count = min64(TILE, stop - at);
        const real *x = (const real *)job->ensemble + at;
        double *restrict mean = job->mean + at, *restrict variance = job->variance + at;
        /* The odd length keeps the three rows out of each other's sets of the cache. */
        _Alignas(64) double rows[3][TILE + 136];
        double *first = rows[0], *sum = rows[1], *squares = rows[2];
        for (int64_t i = 0; i < count; i++) first[i] = x[i], sum[i] = squares[i] = 0;
        int64_t j = 1;
        for (; j + GROUP <= members; j += GROUP)
            accumulate(first, x + j * size, size, GROUP, count, sum, squares);
        for (; j < members; j++) accumulate(first, x + j * size, size, 1, count, sum, squares);
        for (int64_t i = 0; i < count; i++) {
            double shift = sum[i] * per_member;
            double spread = (squares[i] - sum[i] * shift) * per_freedom;
            variance[i] = spread < 0 ? 0 : spread;
            mean[i] = first[i] + shift;
        }
    }
    return FK_OK;
}
