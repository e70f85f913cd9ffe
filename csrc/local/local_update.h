#ifndef FK_LOCAL_UPDATE_H
#define FK_LOCAL_UPDATE_H

#include "neighbours.h"

/* Three functions of c in [0, bound], each as Σ weightₖ/(c + shiftₖ). */
typedef struct {
    double bound;
    int64_t poles, gain_poles; /* the gain uses only the first few */
    const double *shifts;
    const double *gain;      /* m(c) */
    const double *transform; /* t(c) − `constant` */
    const double *shrink;    /* (t(c) − 1)/c */
    double constant;
} fk_rule;

/* One layer of one variable, updated in place. */
typedef struct {
    void *values; /* (members, points), `stride` bytes from one member to the next */
    int64_t stride;
    int single; /* float rather than double */
} fk_layer;

enum { FK_UNREACHED, FK_UPDATED, FK_DEFERRED };

/* The observations as the update reads them. Items are observations, then two rows of zeros.
 *
 * Centred rows are orthogonal to the vector of ones. Reflecting that vector onto the last axis
 * leaves rank = members − 1 entries to work on; otherwise rank = members. */
typedef struct {
    int64_t count, members, columns; /* `columns` is 1, or `members` for an innovation each */
    int centred; /* the state's deviations are taken from its mean; else it holds deviations */
    const double *deviations;  /* S, (count, members) */
    const double *innovations; /* (count, columns) */
    double *rows;              /* (count + 2, rank + columns): [S reflected | innovations] */
} fk_observations;

FK_KERNEL_F64(fk_pack_observations, fk_observations)

/* Items are sites: places with one list of observations, shared by their points and all layers. */
typedef struct {
    const fk_reach *reach;
    fk_observations observations; /* packed */
    /* Correlated errors, or NULL: (correlated, correlated), and each observation's row.
     * The last row and column are zero, and −1 stands for them. */
    const double *correlations;
    const int64_t *correlation_rows;
    int64_t correlated;
    const double *rotation; /* (members, members), or NULL */
    const fk_rule *rules;   /* by rising bound, the last above 2²⁸ */
    int64_t rule_count;
    const fk_layer *layers;
    int64_t layer_count;
    const int64_t *point_starts; /* (sites + 1) into `points`; NULL for one point per site */
    const int64_t *points;       /* NULL for 0, 1, 2, … */
    uint8_t *outcome;            /* (sites) */
} fk_local_job;

FK_KERNEL_F64(fk_local_update, fk_local_job)

#endif
