/* mean = x⁰ + Σd/N and variance = (Σd² − (Σd)²/N)/(N−1), with d = xʲ − x⁰.
 *
 * Measuring from the first member makes one pass accurate under a large mean, and gives a value
 * that is equal in all members a variance of exactly zero. */
#include "moments.h"

#include "streaming.h"

enum { TILE = 768, GROUP = 4 };

/* Reads `rows` members at once, so that the sums are loaded and stored less often, and fetches
 * the pieces that lie `ahead`. */
INLINE void accumulate(const double *first, const real *member, int64_t stride, int rows,
                       int64_t count, int64_t ahead, double *restrict sum,
                       double *restrict squares) {
    int64_t i = 0;
    for (; i + DLANES <= count; i += DLANES) {
        vdouble s = vd_load(sum + i), q = vd_load(squares + i);
        if (i % LINE == 0)
            UNROLLED for (int r = 0; r < rows; r++) prefetch_at(member, ahead + r * stride + i);
        UNROLLED for (int r = 0; r < rows; r++) {
            const vdouble d = vd_widened(member + r * stride + i) - vd_load(first + i);
            s += d, q += d * d;
        }
        vd_store(sum + i, s), vd_store(squares + i, q);
    }
    for (; i < count; i++)
        for (int r = 0; r < rows; r++) {
            const double d = member[r * stride + i] - first[i];
            sum[i] += d, squares[i] += d * d;
        }
}

int FK_NAME(fk_moments)(const fk_moments_job *job, int64_t start, int64_t stop) {
    const int64_t members = job->members, stride = job->ensemble.stride;
    const double per_member = 1.0 / (double)members, per_freedom = 1.0 / (double)(members - 1);
    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t count = min64(TILE, stop - at);
        const real *x = (const real *)job->ensemble.at + at;
        double *restrict mean = job->mean + at, *restrict variance = job->variance + at;
        /* The odd length keeps the three rows out of each other's sets of the cache. */
        _Alignas(64) double rows[3][TILE + 136];
        double *first = rows[0], *sum = rows[1], *squares = rows[2];
        for (int64_t i = 0; i < count; i++) first[i] = x[i], sum[i] = squares[i] = 0;
        for (int64_t j = 0; j < members; j += GROUP) {
            const int64_t ahead = j + GROUP < members ? GROUP * stride : TILE - j * stride;
            const real *own = x + j * stride;
            if (j + GROUP <= members)
                accumulate(first, own, stride, GROUP, count, ahead, sum, squares);
            else
                for (int64_t r = j; r < members; r++)
                    accumulate(first, x + r * stride, stride, 1, count, ahead, sum, squares);
        }
        for (int64_t i = 0; i < count; i++) {
            double shift = sum[i] * per_member;
            double spread = (squares[i] - sum[i] * shift) * per_freedom;
            variance[i] = spread < 0 ? 0 : spread;
            mean[i] = first[i] + shift;
        }
    }
    return FK_OK;
}
