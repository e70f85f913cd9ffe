#ifndef FK_WARPS_H
#define FK_WARPS_H

#include "common/dispatch.h"

/* A spline's row has a ghost node at both ends, and fills whole vectors at every level. */
static inline int64_t fk_spline_stride(int64_t nx) { return (nx + 2 + 15) / 16 * 16; }

/* The natural cubic spline through each image. Items are images. */
typedef struct {
    const void *images; /* (images, ny, nx), finite; both lengths at least 2 */
    int64_t ny, nx;
    void *splines; /* (images, ny + 2, fk_spline_stride(nx)) */
} fk_fit_splines_job;

FK_KERNEL(fk_fit_splines, fk_fit_splines_job)

/* out = image∘(I+T) for each image, constant beyond its edge. Items are rows. */
typedef struct {
    const void *images, *splines; /* as above */
    const double *displacement;   /* (2, ny, nx) */
    int64_t count, ny, nx;
    void *out; /* (count, ny, nx) */
} fk_warp_job;

FK_KERNEL(fk_warp, fk_warp_job)

#endif
