#ifndef FK_MODES_H
#define FK_MODES_H

#include "common/dispatch.h"

/* Operations that are diagonal in a basis. Items are coefficients; ranges start at a multiple
 * of 64.
 *
 * In a real basis `pairs` is −1, and there is one real factor per coefficient. In the FFT's, the
 * first 2·`pairs` coefficients are complex numbers and the rest are real, and there is one
 * complex factor for each of either. A layer's coefficients have one row per member. */

/* out = Σⱼ aʲ·conj(bʲ)/(N−1) */
typedef struct {
    fk_rows a, b;
    int64_t members, pairs;
    double *out;
} fk_covariance_job;

FK_KERNEL(fk_mode_covariance, fk_covariance_job)

/* targetₐʲ += Σ_b gain_ab·v_bʲ, or = without `add`.
 *
 * Without `data`, v_bʲ is source_bʲ. With it, v_bʲ = data_b + std_b·ξ_bʲ − source_bʲ, where ξ is
 * standard normal, from stream 2³²·b + first_member + j, or zero without a key.
 * A target may be one of the sources. */
typedef struct {
    const fk_rows *sources, *targets;
    int64_t source_count, target_count, members, size, pairs;
    const void *gains; /* (targets, sources, factors) */
    int add;
    const void *data; /* (sources, size) */
    const void *std;  /* (sources, std_size), where std_size is 1 or size */
    int64_t std_size;
    const uint32_t *key;
    int64_t first_member;
    int center; /* remove the mean of ξ over the members */
} fk_gain_job;

FK_KERNEL(fk_mode_gain, fk_gain_job)

#endif
