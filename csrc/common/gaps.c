/* Passes over an ensemble's missing values. They work on the bits, so that they vectorise
 * without a branch and keep whatever a file holds in its gaps. */
#include "gaps.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "simd.h"

#if FK_BITS == 32
typedef int32_t bits;
#define MAGNITUDE INT32_MAX
#else
typedef int64_t bits;
#define MAGNITUDE INT64_MAX
#endif

enum { TILE = 1024 };

INLINE bits bits_of(real x) {
    bits b;
    memcpy(&b, &x, sizeof b);
    return b;
}

INLINE real real_of(bits b) {
    real x;
    memcpy(&x, &b, sizeof x);
    return x;
}

INLINE real either(bits mask, real set, real clear) {
    return real_of((bits_of(set) & mask) | (bits_of(clear) & ~mask));
}

int FK_NAME(fk_blank_fills)(const fk_fills_job *job, int64_t start, int64_t stop) {
    real *restrict x = job->values;
    const real first = (real)job->fills[0], second = (real)job->fills[1];
    bits any = 0, all = -1, seen = 0, above = 0, below = 0;
    for (int64_t i = start; i < stop; i++) {
        const bits b = bits_of(x[i]);
        const bits gap = -(bits)((x[i] != x[i]) | (x[i] == first) | (x[i] == second));
        any |= b & gap, all &= b | ~gap, seen |= gap;
        /* Numbers of one sign are ordered as the bits of their magnitudes are. */
        const bits kept = b & ~gap, negative = kept < 0 ? kept & MAGNITUDE : 0;
        above = kept > above ? kept : above;
        below = negative > below ? negative : below;
        x[i] = either(gap, (real)NAN, x[i]);
    }
    job->ends[0] = -real_of(below), job->ends[1] = real_of(above);
    *(real *)job->gap = seen ? real_of(any) : (real)NAN;
    return !seen || any == all;
}

int FK_NAME(fk_fill_gaps)(const fk_fills_job *job, int64_t start, int64_t stop) {
    real *restrict x = job->values;
    const real first = (real)job->fills[0], second = (real)job->fills[1], gap = *(real *)job->gap;
    bits clash = 0, seen = 0;
    for (int64_t i = start; i < stop; i++)
        clash |= (x[i] == first) | (x[i] == second), seen |= x[i] != x[i];
    if (seen && !clash)
        for (int64_t i = start; i < stop; i++) x[i] = either(-(bits)(x[i] != x[i]), gap, x[i]);
    return !clash;
}

/* Widens a tile of the mask, and returns whether any of it is set. */
INLINE int widen(const uint8_t *masked, int64_t count, bits *restrict wide) {
    bits any = 0;
    for (int64_t i = 0; i < count; i++) any |= wide[i] = -(bits)(masked[i] != 0);
    return any != 0;
}

int FK_NAME(fk_set_masked)(const fk_masked_job *job, int64_t start, int64_t stop) {
    const real value = (real)job->value;
    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t count = min64(TILE, stop - at);
        bits wide[TILE];
        if (!widen(job->masked + at, count, wide)) continue;
        for (int64_t j = 0; j < job->members; j++) {
            real *restrict x = (real *)job->ensemble + j * job->size + at;
            for (int64_t i = 0; i < count; i++) x[i] = either(wide[i], value, x[i]);
        }
    }
    return FK_OK;
}

int FK_NAME(fk_masked_are_nan)(const fk_masked_job *job, int64_t start, int64_t stop) {
    bits found = 0;
    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t count = min64(TILE, stop - at);
        bits wide[TILE];
        if (!widen(job->masked + at, count, wide)) continue;
        for (int64_t j = 0; j < job->members; j++) {
            const real *x = (const real *)job->ensemble + j * job->size + at;
            for (int64_t i = 0; i < count; i++) found |= wide[i] & (x[i] == x[i]);
        }
    }
    return !found;
}

int FK_NAME(fk_inspect)(const fk_inspect_job *job, int64_t start, int64_t stop) {
    const fk_moments_job *of = &job->moments;
    const fk_masked_job gaps = {of->ensemble.at, job->masked, of->members, of->ensemble.stride, 0};
    double *mean = of->mean, *variance = of->variance;
    uint8_t *masked = job->masked;
    int found = FK_ALL_FINITE;
    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t end = min64(at + TILE, stop);
        uint8_t any = 0;
        FK_NAME(fk_moments)(of, at, end);
        for (int64_t i = at; i < end; i++) any |= masked[i] = !(variance[i] <= DBL_MAX);
        if (!any) continue;
        if (!FK_NAME(fk_masked_are_nan)(&gaps, at, end)) {
            memset(masked + at, 0, (size_t)(end - at));
            return FK_NOT_FINITE;
        }
        FK_NAME(fk_set_masked)(&gaps, at, end);
        for (int64_t i = at; i < end; i++)
            if (masked[i]) mean[i] = variance[i] = 0;
        found = FK_SOME_MASKED;
    }
    return found;
}
