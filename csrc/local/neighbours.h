#ifndef FK_NEIGHBOURS_H
#define FK_NEIGHBOURS_H

#include "common/dispatch.h"

/* A balanced k-d tree. Node i has the children 2i+1 and 2i+2, which halve its range. */
typedef struct {
    int64_t count;
    int depth;
    double *positions; /* (count, 3): reordered so that each node is a range */
    int64_t *order;    /* (count): where each position was before */
    double *boxes;     /* (2^(depth+1) − 1, 2, 3): each node's lowest and highest corner */
} fk_tree;

/* Sorts `positions` and fills `order` and `boxes`. The range is ignored. */
FK_KERNEL_F64(fk_build_tree, fk_tree)

enum { FK_GASPARI_COHN, FK_BOX, FK_GAUSSIAN, FK_EXPONENTIAL };

/* The observations that have one radius. The tree's `order` holds their numbers. */
typedef struct {
    fk_tree tree;
    double radius;
} fk_search;

enum { FK_SHEETS = 256 };

/* The observations that reach each site: ready lists if `starts` is set, else a search. */
typedef struct {
    int64_t observations;

    const int64_t *starts, *indices; /* compressed rows, one per site */
    const double *weights;

    const fk_search *searches;
    int64_t search_count;
    const double *sites; /* (sites, 3) */
    double periods[3];   /* infinite along an axis that does not wrap */
    int spherical;       /* positions are unit vectors, and a radius is an angle */
    int taper;
    const int64_t *left_out; /* (sites): an observation that each must not see; or NULL */

    /* Per observation, or NULL without vertical localization. A level of NaN is near all others.
     * A sheet is many observations with one level and one radius; 0 stands for none. */
    const double *levels, *inverse_radii;
    const uint8_t *sheets;
} fk_reach;

/* Layers that lie at one level, and so share their solves. */
typedef struct {
    const double *levels; /* the level at a site is levels[site · step] */
    int64_t step;
    int64_t first_layer, layer_count;
} fk_stratum;

/* Each site's observations and weights, in rows cut off at `width`. Items index `sites`. */
typedef struct {
    const fk_reach *reach;
    const int64_t *sites;
    fk_stratum stratum;
    int64_t width;
    int64_t *counts;  /* (items), before the cut */
    int64_t *indices; /* (items, width) */
    double *weights;  /* (items, width) */
} fk_list_job;

FK_KERNEL_F64(fk_list_neighbours, fk_list_job)

/* Whether any observation reaches each stratum at each site. Items index `sites`. */
typedef struct {
    const fk_reach *reach;
    const int64_t *sites;
    const fk_stratum *strata;
    int64_t items, stratum_count;
    uint8_t *reached; /* (strata, items) */
} fk_reached_job;

FK_KERNEL_F64(fk_find_reached, fk_reached_job)

#endif
