#ifndef FK_MAPS_H
#define FK_MAPS_H

#include "common/dispatch.h"

/* A map I+T is given by its displacement T (2, ny, nx), y first, and is bilinear in each cell.
 * Both lengths are at least 2. */

/* The least of the four corner Jacobians of each cell. Items are rows of cells. */
typedef struct {
    const void *displacement;
    int64_t ny, nx;
    void *least; /* (ny − 1, nx − 1) */
} fk_jacobians_job;

FK_KERNEL(fk_jacobians, fk_jacobians_job)

/* Smooths a control net in place, around the cells whose Jacobian is under `floor`. Items are
 * sweeps. Returns 1 if such a cell is left. */
typedef struct {
    void *net;
    int64_t ny, nx;
    double pitch_y, pitch_x; /* the distance between nodes */
    double floor;
} fk_relax_job;

FK_KERNEL(fk_relax, fk_relax_job)

/* I + out = (I + outer)∘(I + inner). Items are rows. */
typedef struct {
    const double *outer, *inner;
    int64_t ny, nx;
    double *out;
} fk_compose_job;

FK_KERNEL_F64(fk_compose, fk_compose_job)

/* I + out = (I + T)⁻¹ for a map without folds, at the pixels that it covers. Items are rows. */
typedef struct {
    const double *displacement;
    const double *lowest, *highest; /* (ny): the extremes of T's y component in each row */
    int64_t ny, nx;
    double *out;
} fk_invert_job;

FK_KERNEL_F64(fk_invert, fk_invert_job)

#endif
