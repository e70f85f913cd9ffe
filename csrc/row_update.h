#ifndef FK_ROW_UPDATE_H
#define FK_ROW_UPDATE_H

#include "dispatch.h"

/* A global update of an ensemble whose members lie along the last axis. Items are rows. */
typedef struct {
    const void *forecast;  /* (rows, members) */
    void *analysis;        /* (rows, members); may be `forecast` */
    const double *weights; /* W, (members, members), with columns that sum to zero */
    int64_t members;
} fk_row_update_job;

FK_KERNEL(fk_row_update, fk_row_update_job)

#endif
