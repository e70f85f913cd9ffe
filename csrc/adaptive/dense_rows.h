/* Sums over a contiguous row of doubles. */
#ifndef FK_DENSE_ROWS_H
#define FK_DENSE_ROWS_H

#include "common/simd.h"

/* Σ aⱼ bⱼ, or Σ aⱼ without b. Four sums in turn shorten the chain of additions. */
INLINE double sum_of_terms(const double *a, const double *b, int with_b, int64_t count) {
    vdouble sum[4] = {{0}};
    int64_t j = 0;
    for (; j + 4 * DLANES <= count; j += 4 * DLANES)
        for (int64_t c = 0, at = j; c < 4; c++, at += DLANES)
            sum[c] += vd_load(a + at) * (with_b ? vd_load(b + at) : vd_splat(1));
    for (; j + DLANES <= count; j += DLANES)
        sum[0] += vd_load(a + j) * (with_b ? vd_load(b + j) : vd_splat(1));
    double rest = 0;
    for (; j < count; j++) rest += a[j] * (with_b ? b[j] : 1);
    return vd_sum((sum[0] + sum[1]) + (sum[2] + sum[3])) + rest;
}

INLINE double dot(const double *a, const double *b, int64_t count) {
    return sum_of_terms(a, b, 1, count);
}

INLINE double sum_of(const double *a, int64_t count) { return sum_of_terms(a, a, 0, count); }

INLINE void add_multiple(double *restrict to, double factor, const double *from, int64_t count) {
    for (int64_t j = 0; j < count; j++) to[j] += factor * from[j];
}

#endif
