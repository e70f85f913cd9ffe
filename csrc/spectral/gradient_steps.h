#ifndef FK_GRADIENT_STEPS_H
#define FK_GRADIENT_STEPS_H

#include "common/dispatch.h"

/* The two halves of a step of preconditioned conjugate gradients, between the products with the
 * matrices. Items are independent systems: the rows of contiguous arrays (items, size).
 *
 * turn:     ρ = residual·image;  direction = image + (ρ / the last ρ)·direction
 * advance:  α = ρ / (direction·image);  solution += α·direction;  residual −= α·image
 *
 * A quotient by zero is taken as zero, since that system is solved exactly. */
typedef struct {
    double *direction, *residual, *solution;
    const double *image; /* turn: the preconditioned residual; advance: the matrix times direction */
    const double *norm;  /* (size) */
    int64_t size;
    double *product; /* (items): ρ, which is 0 before the first step */
    double *largest; /* (items): from advance, max |residual·norm|, or NaN if α is not finite */
} fk_gradient_job;

FK_KERNEL_F64(fk_turn_direction, fk_gradient_job)
FK_KERNEL_F64(fk_advance_solution, fk_gradient_job)

#endif
