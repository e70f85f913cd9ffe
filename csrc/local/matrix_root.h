#ifndef FK_MATRIX_ROOT_H
#define FK_MATRIX_ROOT_H

#include "common/dispatch.h"

enum { FK_ROOT_FOUND, FK_NO_REAL_ROOT, FK_ROOT_UNDECIDED };

/* G = (½ + √(C + ¼))⁻¹ with the principal root, for any real C. Items are matrices. */
typedef struct {
    int64_t size;
    const double *c;  /* (items, size, size) */
    double *g;        /* (items, size, size), written where the root is found */
    uint8_t *outcome; /* (items) */
} fk_root_job;

FK_KERNEL_F64(fk_pi_transform, fk_root_job)

#endif
