/* An orthonormal transform of the Fourier family along one axis of real fields.
 *
 * A few lines at a time are copied into a *tile* that stays in the first-level cache. Each of its
 * *places* is two vectors, the real and the imaginary parts of one complex line per lane, and two
 * real lines of one field make a complex one. So every pass is plain arithmetic on whole vectors,
 * whatever the length:
 *
 *     forward:  load samples → complex FFT → pair the modes → store coefficients
 *     inverse:  load coefficients → unpair them → complex FFT → store samples
 *
 * All reordering is done by the loads and stores. transforms/fourier_tables.py derives the tables.
 */
#ifndef FK_FOURIER_H
#define FK_FOURIER_H

#include "common/dispatch.h"

enum { FK_LARGEST_RADIX = 127, FK_MOST_STEPS = 40, FK_OUTPUTS_TOGETHER = 3, FK_WIDE_PANEL = 4 };

/* Entry j of a line goes with the tile's places[j], and is multiplied by factors[j] on the way. */
typedef struct {
    int64_t count;
    const int64_t *places;
    const void *factors;
} fk_gather;

/* A step of decimation in frequency, in place. It cuts each block into `radix` blocks of `part`
 * places, `stride` apart, whose own FFTs hold every radix-th frequency. */
typedef struct {
    int64_t radix, part, stride;
    const void *twiddles; /* complex (part, radix − 1) */
    /* Odd radices: exp(−2πijk/radix) for j, k from 1 to radix/2, with k cut into groups:
     * complex (groups, j, FK_OUTPUTS_TOGETHER). */
    const void *roots;
} fk_fft_step;

/* With `chirps`, whose factors are complex, the steps are run twice, between the three of them. */
typedef struct {
    int64_t places, step_count; /* places in a tile, padding included */
    fk_fft_step steps[FK_MOST_STEPS];
    fk_gather chirps[3];
} fk_fft;

/* From the modes V = V(k) and W = V(−k) of a complex line to coefficients of its two real lines:
 * with S = V + W and T = i(V − W), they are c·S + s·T and c·T − s·S. */
typedef struct {
    int64_t count;
    const int64_t *places; /* (count, 2): of V and W */
    const void *turns;     /* (count, 2): c and s, with c² + s² = ½ */
} fk_pairing;

/* Items are the `fields`. One is (planes, entries, lines), or (lines, entries) if its lines `are_rows`.
 * The target may be the source, and for columns it must be. */
typedef struct {
    fk_fft fft;
    fk_pairing pairing;
    fk_gather samples, modes;
    fk_gather edges; /* the real modes of a real FFT, which are not among its `modes` */
    int inverse, is_complex, are_rows;
    int panel_width; /* 1 or FK_WIDE_PANEL: how many tiles of columns are moved together */
    int64_t fields, planes, lines;
    fk_rows source, target;
    fk_rows edge_values; /* a field is (edges, lines) */
    const void *mean;    /* rows only: one field, taken from the samples or added to them; or NULL */
    void *tiles;         /* `panel_width` of `places | 1`, and one more with chirps; on a cache line */
} fk_fourier_job;

FK_KERNEL(fk_fourier_axis, fk_fourier_job)

#endif
