/* Transforms a *panel*: the columns of a few tiles, which lie side by side; see fourier.h.
 *
 * A row of a tile's columns is two vectors as they are, so real columns need no shuffle, and their
 * modes are paired on the way. Complex columns have their parts separated. */
#ifndef FK_FOURIER_COLUMNS_H
#define FK_FOURIER_COLUMNS_H

#include "common/shuffles.h"
#include "fourier_steps.h"

typedef struct {
    real *values;
    vcomplex *tiles;
    int64_t row_step, tile_step;
    int width; /* in tiles */
} panel;

INLINE vcomplex load_row(panel p, int64_t row, int t) {
    const real *at = p.values + row * p.row_step + t * TILE_LINES;
    return (vcomplex){v_load(at), v_load(at + LANES)};
}

INLINE void store_row(panel p, int64_t row, int t, vcomplex v) {
    real *at = p.values + row * p.row_step + t * TILE_LINES;
    v_store(at, v.re), v_store(at + LANES, v.im);
}

/* Every `spacing`-th row. */
INLINE void move_rows(panel p, fk_gather gather, int load, int is_complex, int64_t spacing) {
    for (int64_t j = 0; j < gather.count; j += spacing) {
        const real factor = ((const real *)gather.factors)[j];
        vcomplex *place = p.tiles + gather.places[j];
        UNROLLED for (int t = 0; t < p.width; t++, place += p.tile_step) {
            vcomplex v = scaled(factor, load ? load_row(p, j, t) : *place);
            if (is_complex && load) v = (vcomplex){v_evens(v.re, v.im), v_odds(v.re, v.im)};
            if (is_complex && !load) v = (vcomplex){v_zip_low(v.re, v.im), v_zip_high(v.re, v.im)};
            if (load) *place = v;
            else store_row(p, j, t, v);
        }
    }
}

/* Pair k is the rows k + 1 and n − 1 − k. Rows 0 and n/2 have no partner. */
INLINE void move_paired_rows(panel p, fk_gather modes, fk_pairing pairing, int load) {
    const int64_t n = modes.count;
    move_rows(p, modes, load, 0, n % 2 ? n : n / 2);
    for (int64_t k = 0; k < pairing.count; k++) {
        const real turn[2] = {((real *)pairing.turns)[2 * k], ((real *)pairing.turns)[2 * k + 1]};
        vcomplex *v = p.tiles + pairing.places[2 * k], *w = p.tiles + pairing.places[2 * k + 1];
        UNROLLED for (int t = 0; t < p.width; t++, v += p.tile_step, w += p.tile_step) {
            vcomplex low = load ? load_row(p, k + 1, t) : *v;
            vcomplex high = load ? load_row(p, n - 1 - k, t) : *w;
            pair(load, turn, &low, &high);
            if (load) *v = low, *w = high;
            else store_row(p, k + 1, t, low), store_row(p, n - 1 - k, t, high);
        }
    }
}

/* Meanwhile it fetches `next`, or without that the panel beside it. */
INLINE void transform_panel(const fk_fourier_job *job, panel p, lookahead *next) {
    const int inverse = job->inverse;
    if (job->is_complex) move_rows(p, inverse ? job->modes : job->samples, 1, 1, 1);
    else if (inverse) move_paired_rows(p, job->modes, job->pairing, 1);
    else move_rows(p, job->samples, 1, 0, 1);
    for (int t = 0; t < p.width; t++) {
        lookahead beside = {(uintptr_t)p.values + (size_t)(p.width + t) * sizeof(vcomplex), 0,
                            p.row_step * (int64_t)sizeof(real), job->samples.count};
        run_fft(&job->fft, p.tiles + t * p.tile_step, p.tiles + p.width * p.tile_step,
                next ? next : &beside);
    }
    if (job->is_complex) move_rows(p, inverse ? job->samples : job->modes, 0, 1, 1);
    else if (inverse) move_rows(p, job->samples, 0, 0, 1);
    else move_paired_rows(p, job->modes, job->pairing, 0);
}

#endif
