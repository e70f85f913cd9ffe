/* Reads and writes chosen rows of an ensemble (parameters, members). Items are those rows. */
#ifndef FK_PARAMETER_ROWS_H
#define FK_PARAMETER_ROWS_H

#include "common/dispatch.h"

typedef struct {
    int64_t members;
    void *values;
    const uint8_t *gaps;    /* like `values`, or NULL */
    const int64_t *numbers; /* of the rows */
    double *rows;           /* (items, members) */
    double *squares;        /* (items) */
} fk_rows_job;

/* `rows` = the deviations of the n members present, times (members − 1)/(n − 1), and `squares` =
 * members − 1 times their variance. Both are zero where the mean is not finite. */
FK_KERNEL(fk_centre_rows, fk_rows_job)

/* `values` += `rows` */
FK_KERNEL(fk_add_rows, fk_rows_job)

#endif
