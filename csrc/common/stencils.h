#ifndef FK_STENCILS_H
#define FK_STENCILS_H

#include "dispatch.h"

/* Linear interpolation on an axis. Beyond its ends a position takes the end's value.
 * Items are positions. */
typedef struct {
    const double *nodes;  /* (count): rising; at least two */
    const int64_t *names; /* (count): the index that stands for each node */
    int64_t count;
    const double *at;
    int64_t *indices; /* (positions, 2) */
    double *weights;  /* (positions, 2) */
} fk_line_job;

FK_KERNEL_F64(fk_interpolate_line, fk_line_job)

/* Appends CSR rows: a station's stencil, without its zeros, on each of `counts` layers from its
 * `first`. Items are stations. */
typedef struct {
    const int64_t *nodes; /* (stations, width): points of one layer */
    const double *shares; /* (stations, width) */
    int64_t width, layer_size;
    const int64_t *first, *counts;
    int wide;        /* whether `indices` and `ends` have 64 bits, not 32 */
    void *ends;      /* from the start of the first new row on */
    void *indices;   /* of the whole matrix, with room for every zero too */
    double *weights; /* the same */
} fk_layer_rows_job;

FK_KERNEL_F64(fk_append_layer_rows, fk_layer_rows_job)

#endif
