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

/* The observations that reach each site: ready lists if `starts` is set, else a search. */
typedef struct {
    int64_t observations;

    const int64_t *starts, *indices; /* compressed rows, one per site */
    const double *weights;

    fk_tree tree;
    const double *sites; /* (sites, 3) */
    double periods[3];   /* infinite along an axis that does not wrap */
    double radius;
    int spherical; /* positions are unit vectors, and `radius` is an angle */
    int taper;
} fk_reach;

/* Each site's observations and weights, in rows cut off at `width`. Items index `sites`. */
typedef struct {
    const fk_reach *reach;
    const int64_t *sites;
    int64_t width;
    int64_t *counts;  /* (items), before the cut */
    int64_t *indices; /* (items, width) */
    double *weights;  /* (items, width) */
} fk_list_job;

FK_KERNEL_F64(fk_list_neighbours, fk_list_job)

#endif
