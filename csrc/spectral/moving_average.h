#ifndef FK_MOVING_AVERAGE_H
#define FK_MOVING_AVERAGE_H

#include "common/dispatch.h"

/* A centred moving average along the middle axis of (items, length, inner), in place. */
typedef struct {
    double *values;
    int64_t length, inner, width;
    int periodic; /* or else mirrored about the ends */
} fk_average_job;

FK_KERNEL_F64(fk_moving_average, fk_average_job)

#endif
