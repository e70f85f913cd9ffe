#ifndef FK_DESCENT_H
#define FK_DESCENT_H

#include "separable.h"

/* Registration at one level: improves a control net in place. Items are Gauss–Newton steps. */
typedef struct {
    const void *reference, *image, *weight; /* (ny, nx), as for fk_linearize */
    fk_band spline_y, spline_x;             /* from nodes to pixels */
    fk_band collect_y, collect_x;           /* their transposes */
    double extent_y, extent_x;              /* of the domain, in the units of the net */
    double stiffness, stiffness_per_misfit; /* λ = stiffness + stiffness_per_misfit · misfit */
    double least_jacobian;
    void *net; /* (2, nodes along y, nodes along x) */
} fk_descend_job;

FK_KERNEL(fk_descend, fk_descend_job)

#endif
