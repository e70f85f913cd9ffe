/* The passes around FFTW that make an orthonormal transform of real fields along one axis.
 *
 * Lines are copied into a *tile* that stays in cache: `width` reals at each of its *places*, one
 * lane per line. Two neighbouring lanes are one complex line, so every pass is a plain loop over
 * vectors, whatever the length. transforms/fourier_tables.py derives the tables. */
#ifndef FK_FOURIER_H
#define FK_FOURIER_H

#include "common/dispatch.h"

typedef struct {
    void *at;      /* (places, width), on a cache line */
    int64_t width; /* fills whole cache lines */
} fk_tile;

/* Load: tile[places[j]] = weights[j]·(value j − mean).
 * Store: value j = weights[j]·tile[places[j]] + mean.
 *
 * The values are (fields, planes, length, lines), with one of the last two steps equal to 1. Items
 * are lanes: one per line, and a spare one after each plane with an odd number of lines, so that
 * no field shares a complex line with another. A range starts at lane 0 of the tile. */
typedef struct {
    fk_tile tile;
    void *values;
    int64_t planes, length, lines;
    int64_t field_step, plane_step, value_step, line_step;
    const int64_t *places; /* (length) */
    const void *weights;   /* (length) */
    const void *mean;      /* laid out as one field, or NULL; needs a value_step of 1 */
} fk_lines_job;

FK_KERNEL(fk_load_lines, fk_lines_job)
FK_KERNEL(fk_store_lines, fk_lines_job)

enum { FK_LARGEST_RADIX = 127 };

/* The first steps of an FFT by decimation in frequency, in place. Each cuts every block of places
 * into `radix` blocks, whose own FFTs hold every radix-th frequency. Items are all the steps. */
typedef struct {
    fk_tile tile;
    int64_t length;
    const int64_t *radices; /* 2, 4, 8, or odd up to FK_LARGEST_RADIX */
    const void *roots;      /* complex (length): exp(−2πik/length) */
} fk_radix_job;

FK_KERNEL(fk_radix_steps, fk_radix_job)

/* From the modes V = V(k) and W = V(−k) of a complex line to coefficients of its two real lines,
 * in place: with S = V + W and T = i(V − W), they are c·S + s·T and c·T − s·S. Items are pairs. */
typedef struct {
    fk_tile tile;
    const int64_t *pairs; /* (items, 2): the places of V and W */
    const void *turns;    /* (items, 2): c and s, with c² + s² = ½ */
    int inverse;
} fk_pairing_job;

FK_KERNEL(fk_pair_modes, fk_pairing_job)

/* tile[k] = factors[k]·source[places[k]], with a source as wide as the tile. Items are k. */
typedef struct {
    fk_tile tile;
    const void *source;
    const int64_t *places;
    const void *factors; /* complex */
} fk_chirp_job;

FK_KERNEL(fk_chirp, fk_chirp_job)

#endif
