#ifndef FK_REGISTRATION_H
#define FK_REGISTRATION_H

#include "common/dispatch.h"

enum { FK_TERMS = 5 };

/* The misfit of a displacement, and its Gauss–Newton terms per pixel. Items are rows. */
typedef struct {
    const void *reference;    /* (ny, nx), NaN in gaps; both lengths at least 2 */
    const void *image;        /* (ny, nx) */
    const void *weight;       /* (ny, nx) */
    const void *displacement; /* (2, ny, nx), in units of which a pixel has pitch_y, pitch_x */
    int64_t ny, nx;
    double pitch_y, pitch_x;
    void *warped;   /* (ny, nx), NaN where it falls into a gap */
    void *terms;    /* (FK_TERMS, ny, nx); or NULL, for `warped` alone */
    double *misfit; /* one number, which is added to */
} fk_linearize_job;

FK_KERNEL(fk_linearize, fk_linearize_job)

/* Weighted sums of two images, each measured from an origin. Items are pixels. */
typedef struct {
    const void *first, *second, *weight;
    double origin_first, origin_second;
    double *sums; /* Σw, Σwa, Σwb, Σwa², Σwb², Σwab */
} fk_weighted_sums_job;

FK_KERNEL(fk_weighted_sums, fk_weighted_sums_job)

/* One Gauss–Newton step for a control net whose edge is fixed. Items are iterations. */
typedef struct {
    const void *terms; /* (FK_TERMS, ny, nx) */
    const void *net;   /* (2, ny, nx) */
    int64_t ny, nx;
    double stiffness_y, stiffness_x;
    double tolerance; /* on the preconditioned residual, relative to the first */
    void *step;       /* (2, ny, nx) */
} fk_net_step_job;

FK_KERNEL(fk_net_step, fk_net_step_job)

#endif
