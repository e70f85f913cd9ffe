#ifndef FK_WAVELET_H
#define FK_WAVELET_H

#include "common/dispatch.h"

enum { FK_MOST_TAPS = 128 };

/* A periodized orthogonal wavelet transform. Items are fields.
 *
 * It is a list of steps. Each splits a corner of the array, of shape `step[0..2]`, along the axes
 * where `step[3..5]` is not 0. The first step covers the whole array. */
typedef struct {
    int64_t shape[3];     /* leading axes of length 1 stand in for missing ones */
    const int64_t *steps; /* (step_count, 6) */
    int64_t step_count;
    const double *low, *high; /* (taps): the decomposition filters */
    int taps;
    const void *values; /* forward only: (items, size), rows `value_stride` apart */
    void *fields;       /* (items, size), rows `stride` apart; may be `values` */
    int64_t value_stride, stride;
    const void *mean;   /* (size), or NULL */
    void *scratch;      /* (shape[0], shape[1], pitch) */
    int64_t pitch;
} fk_wavelet_job;

/* Values less the mean → coefficients in `fields`. */
FK_KERNEL(fk_wavelet_forward, fk_wavelet_job)
/* Coefficients in `fields` → values plus the mean, in place. */
FK_KERNEL(fk_wavelet_inverse, fk_wavelet_job)

#endif
