#ifndef FK_GAPS_H
#define FK_GAPS_H

#include "dispatch.h"
#include "moments.h"

/* A gap is a value that is NaN or equals one of two fills. Items are values. */
typedef struct {
    void *values;
    double fills[2]; /* NaN for none */
    void *gap;       /* one value */
    double *ends;    /* the least and the greatest of zero and the values that are no gaps */
} fk_fills_job;

/* Gaps become NaN. Sets `ends`, and returns whether all gaps had the same bits, those of `gap`. */
FK_KERNEL(fk_blank_fills, fk_fills_job)
/* NaN becomes `gap`. Returns 0 and changes nothing if a value equals a fill. */
FK_KERNEL(fk_fill_gaps, fk_fills_job)

/* Items are points. */
typedef struct {
    void *ensemble;        /* (members, size) */
    const uint8_t *masked; /* (size) */
    int64_t members, size;
    double value;
} fk_masked_job;

/* Sets the masked points to `value` in every member. */
FK_KERNEL(fk_set_masked, fk_masked_job)
/* Returns whether the masked points are NaN in every member. */
FK_KERNEL(fk_masked_are_nan, fk_masked_job)

/* Items are points. */
typedef struct {
    fk_moments_job moments; /* its ensemble is written to */
    uint8_t *masked;        /* (size), zero on entry */
} fk_inspect_job;

enum { FK_ALL_FINITE, FK_SOME_MASKED, FK_NOT_FINITE };

/* The moments, in the same pass as the points that are NaN in every member are marked and set to
 * zero, with their moments. It stops before a tile with any other variance that is not finite. */
FK_KERNEL(fk_inspect, fk_inspect_job)

#endif
