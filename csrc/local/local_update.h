#ifndef FK_LOCAL_UPDATE_H
#define FK_LOCAL_UPDATE_H

#include "neighbours.h"

/* Three functions of c in [0, bound], each as Σ weightₖ/(c + shiftₖ). */
typedef struct {
    double bound;
    int64_t poles, gain_poles; /* the gain uses only the first few */
    const void *shifts;
    const void *gain;      /* m(c) */
    const void *transform; /* t(c) − `constant` */
    const void *shrink;    /* (t(c) − 1)/c */
    double constant;
} fk_rule;

/* One layer of one variable, updated in place. */
typedef struct {
    void *values; /* (members, points), `stride` bytes from one member to the next */
    int64_t stride;
    int single; /* float rather than double */
} fk_layer;

/* What is pending is solved; what cannot be solved accurately stays so. */
enum { FK_UNREACHED, FK_PENDING, FK_SOLVED };

/* The observations as the update reads them. Items are observations, then two rows of zeros.
 *
 * Centred rows are orthogonal to the vector of ones. Reflecting that vector onto the last axis
 * leaves rank = members − 1 entries to work on; otherwise rank = members. */
typedef struct {
    int64_t count, members, columns; /* `columns` is 1, or `members` for an innovation each */
    int centred; /* the state's deviations are taken from its mean; else it holds deviations */
    const double *deviations;  /* S, (count, members) */
    const double *innovations; /* (count, columns) */
    void *rows;                /* (count + 2, rank + columns): [S reflected | innovations] */
} fk_observations;

FK_KERNEL(fk_pack_observations, fk_observations)

/* A site is a place with one list of observations. Each stratum is solved there, in the variant's
 * precision. The result goes to the stratum's layers at the site's points, or else to `matrices`.
 * Items index `sites`. */
typedef struct {
    const fk_reach *reach;
    fk_observations observations; /* packed */
    /* Correlated errors, or NULL: (correlated, correlated), and each observation's row.
     * The last row and column are zero, and −1 stands for them. */
    const double *correlations;
    const int64_t *correlation_rows;
    int64_t correlated;
    const double *rotation; /* (members, members), or NULL */
    const fk_rule *rules;   /* by rising bound, the last at least `LARGEST_CONDITION` */
    int64_t rule_count;

    const int64_t *sites;
    const fk_stratum *strata;
    int64_t items, stratum_count;
    uint8_t *outcome; /* (strata, items) */

    const fk_layer *layers;
    int64_t layer_count;
    const int64_t *point_starts; /* (sites + 1) into `points`; NULL for one point per site */
    const int64_t *points;       /* NULL for 0, 1, 2, … */

    void *matrices;       /* (slots, members, members), as `fk_apply_job` takes them; or NULL */
    int single_matrices;  /* float rather than double */
    const int64_t *slots; /* (strata, items) */
} fk_local_job;

FK_KERNEL(fk_local_update, fk_local_job)

/* At each point, the members x gain W·(x − x⁰); without `centred`, W·x. The point's W is
 * Σ share · matrices[slot] over its corners. Layers and matrices are in the variant's precision.
 * Items are points. */
typedef struct {
    int64_t members;
    int centred;
    const fk_layer *layers;
    int64_t layer_count;
    const void *matrices; /* (slots, members, members) */
    int64_t corners;
    const int64_t *slots;  /* (items, corners); −1 for a matrix of zeros */
    const double *shares;  /* (items, corners), or NULL for ones */
    const int64_t *points; /* (items) */
} fk_apply_job;

enum { FK_MOST_CORNERS = 16 };

FK_KERNEL(fk_apply_weights, fk_apply_job)

#endif
