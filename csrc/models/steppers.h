/* The toy models. Items are members, which are advanced in place. */
#ifndef FK_STEPPERS_H
#define FK_STEPPERS_H

#include "common/dispatch.h"

/* A member is not finite or is past the model's stability limit. The states are then garbage. */
enum { FK_UNSTABLE = 1 };

typedef struct {
    void *states; /* (members, n), n >= 4 */
    int64_t n, steps;
    double dt, forcing;
} fk_lorenz96_job;

typedef struct {
    void *states; /* (members, 3, ny, nx): h, hu, hv */
    int64_t ny, nx, steps;
    double dt_per_dx, gravity, courant_limit;
} fk_shallow_water_job;

typedef struct {
    void *states;  /* (members, n) */
    void *earlier; /* (members, n): the states one step before; read only if `resume` */
    int64_t n, steps;
    double dt_per_dx, diffusion_number;
    int resume;
} fk_burgers_job;

FK_KERNEL(fk_lorenz96, fk_lorenz96_job)
FK_KERNEL(fk_shallow_water, fk_shallow_water_job)
FK_KERNEL(fk_burgers, fk_burgers_job)

#endif
