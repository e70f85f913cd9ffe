#ifndef FK_REGISTRATION_H
#define FK_REGISTRATION_H

#include "dispatch.h"

/* The misfit of a displacement, and its Gauss–Newton terms per pixel. Items are rows. */
typedef struct {
    const void *reference;    /* (ny, nx), NaN in gaps; both lengths at least 2 */
    const void *image;        /* (ny, nx) */
    const void *weight;       /* (ny, nx) */
    const void *displacement; /* (2, ny, nx), in units of which a pixel has pitch_y, pitch_x */
    int64_t ny, nx;
    double pitch_y, pitch_x;
    void *warped;   /* (ny, nx), NaN where it falls into a gap */
    void *terms;    /* (5, ny, nx) */
    double *misfit; /* one number, which is added to */
} fk_linearize_job;

FK_KERNEL(fk_linearize, fk_linearize_job)

/* One Gauss–Newton step for a control net whose edge is fixed. Items are iterations. */
typedef struct {
    const void *terms; /* (5, ny, nx) */
    const void *net;   /* (2, ny, nx) */
    int64_t ny, nx;
    double stiffness_y, stiffness_x;
    double tolerance; /* on the preconditioned residual, relative to the first */
    void *step;       /* (2, ny, nx) */
} fk_net_step_job;

FK_KERNEL(fk_net_step, fk_net_step_job)

#endif
