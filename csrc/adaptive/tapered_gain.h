#ifndef FK_TAPERED_GAIN_H
#define FK_TAPERED_GAIN_H

#include "common/dispatch.h"

/* Replaces the deviations A by (ρ ∘ A Gᵀ) Δ, without forming the gain A Gᵀ, and skipping what
 * ρ makes zero. Items are rows of A. */
typedef struct {
    int64_t members, count;
    const void *gain;        /* G, (count, members) */
    const void *innovations; /* Δ, (count, members), readable for 4 more values */
    const void *taper;       /* ρ, (rows, count) */
    void *rows;              /* (rows, members) */
} fk_tapered_job;

FK_KERNEL(fk_tapered_increments, fk_tapered_job)

#endif
