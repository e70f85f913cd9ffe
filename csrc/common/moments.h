#ifndef FK_MOMENTS_H
#define FK_MOMENTS_H

#include "dispatch.h"

/* Mean and sample variance over the members. Items are state values. */
typedef struct {
    fk_rows ensemble; /* (members, size) */
    int64_t members;
    double *mean, *variance; /* (size) */
} fk_moments_job;

FK_KERNEL(fk_moments, fk_moments_job)

#endif
