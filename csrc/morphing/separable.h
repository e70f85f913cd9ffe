#ifndef FK_SEPARABLE_H
#define FK_SEPARABLE_H

#include "common/dispatch.h"

/* A banded matrix: its row i has `taps` weights, from column first[i] on. */
typedef struct {
    const int64_t *first; /* (rows) */
    const void *weights;  /* (rows, taps) */
    int64_t rows, columns, taps;
} fk_band;

/* out = Y · image · Xᵀ: blurs, resamples, and evaluates splines. Items are images. */
typedef struct {
    fk_band y, x;
    const void *images; /* (images, y.columns, x.columns) */
    void *out;          /* (images, y.rows, x.rows) */
} fk_separable_job;

FK_KERNEL(fk_separable, fk_separable_job)

#endif
