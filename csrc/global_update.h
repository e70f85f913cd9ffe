#ifndef FK_GLOBAL_UPDATE_H
#define FK_GLOBAL_UPDATE_H

#include "dispatch.h"

/* analysis = forecast + outer · inner · deviations. Items are state values. */
typedef struct {
    int64_t members, rank;
    const void *outer; /* (members, rank) */
    const void *inner; /* (rank, members), or NULL for the identity */
    int centred;       /* deviations are measured from the first member; else from zero */
    const void *forecast; /* (members, values), `forecast_stride` from one member to the next */
    void *analysis;       /* likewise; it may be the forecast */
    int64_t forecast_stride, analysis_stride;
} fk_global_job;

FK_KERNEL(fk_global_update, fk_global_job)

#endif
