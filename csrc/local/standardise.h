#ifndef FK_STANDARDISE_H
#define FK_STANDARDISE_H

#include "common/dispatch.h"

/* Predictions and data as the transform filters take them. Items are observations. */
typedef struct {
    int64_t members, count;
    const double *predicted; /* (members, count) */
    const double *errors;    /* (members, count), or NULL for one innovation of the mean */
    const double *values;    /* (count) */
    const double *variance;  /* (count), `variance_step` values apart */
    int64_t variance_step;
    double *deviations;  /* (count, members) */
    double *innovations; /* (count, members) with `errors`, else (count) */
} fk_standardise_job;

enum { FK_OVERFLOW = 1 };

FK_KERNEL_F64(fk_standardise, fk_standardise_job)

#endif
