#ifndef FK_MISFIT_H
#define FK_MISFIT_H

#include "dispatch.h"

/* With d = values − mean, the sums of d, d², variance and d²/(variance + error).
 * Items are observations. */
typedef struct {
    const double *values, *mean, *variance, *error;
    int64_t error_step; /* 1, or 0 if all have one error variance */
    double *sums;       /* (4) */
} fk_misfit_job;

FK_KERNEL_F64(fk_misfit, fk_misfit_job)

#endif
