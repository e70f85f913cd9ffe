/* Many small problems, each of which sees a weighted subset of the observations, solved in their
 * eigenvectors. Items are subsets. Neighbours share a vector, so those of like length should be
 * next to each other. */
#ifndef FK_SUBSETS_H
#define FK_SUBSETS_H

#include "common/dispatch.h"

/* Subset i has the matrix C = SᵀWS, where W is floors[i] plus the listed weights. */
typedef struct {
    int64_t members;
    const double *deviations; /* S, (observations, members) */
    const int64_t *starts;    /* (subsets + 1) into `indices` and `weights` */
    const int64_t *indices;
    const double *weights; /* NULL for ones */
    const double *floors;  /* (subsets), or NULL for zeros */
    const double *gram;    /* SᵀS, if there are floors */
} fk_subsets;

/* The eigenvalues of C, and the squares of SᵀWδ along its eigenvectors. There are no floors. */
typedef struct {
    fk_subsets subsets;
    const double *innovation;      /* δ, (observations) */
    double *eigenvalues, *squares; /* (subsets, members), in no order */
} fk_spectra_job;

FK_KERNEL_F64(fk_subset_spectra, fk_spectra_job)

/* Replaces each row a of a subset by a (I + C)⁻¹ SᵀWΔ, in the leading modes of C alone. */
typedef struct {
    fk_subsets subsets;
    const double *innovations; /* Δ, (observations, members) */
    const double *cross;       /* SᵀΔ, if there are floors */
    double truncation;         /* the share of the sum of √eigenvalue that those modes make up */
    const int64_t *row_starts; /* (subsets + 1) into `rows` */
    double *rows;              /* (rows, members) */
    uint8_t *deferred;         /* (subsets): C would be too inexact, so its rows are unchanged */
} fk_increments_job;

FK_KERNEL_F64(fk_subset_increments, fk_increments_job)

/* L⁻¹S and L⁻¹Δ for each subset, where LLᵀ is its part of the errors' covariance. The results
 * have a row for each entry of `indices`. There are no weights. */
typedef struct {
    fk_subsets subsets;
    const double *innovations;
    int64_t observations;
    const double *covariance; /* (observations, observations) */
    double *white_deviations, *white_innovations;
} fk_whitening_job;

FK_KERNEL_F64(fk_whiten_subsets, fk_whitening_job)

#endif
