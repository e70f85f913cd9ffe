#ifndef FK_GLOBAL_UPDATE_H
#define FK_GLOBAL_UPDATE_H

#include "common/dispatch.h"

/* analysis = forecast + outer · inner · deviations, in one pass over the state where BLAS and NumPy
 * take three. Items are state values.
 *
 * Measuring deviations from the first member keeps a large mean from costing accuracy, and leaves a
 * value that all members share as it is. The weights must then give zero for a constant. */
typedef struct {
    int64_t members, rank;
    const void *outer;    /* (members, rank) */
    const void *inner;    /* (rank, members), or NULL for the identity */
    int centred;          /* deviations are measured from the first member; else from zero */
    const void *forecast; /* its rows lie `forecast_stride` apart */
    void *analysis;       /* likewise; it may be the forecast */
    int64_t forecast_stride, analysis_stride;
} fk_global_job;

FK_KERNEL(fk_update_members_first, fk_global_job) /* for arrays (members, values) */
FK_KERNEL(fk_update_members_last, fk_global_job)  /* for arrays (values, members) */

#endif
