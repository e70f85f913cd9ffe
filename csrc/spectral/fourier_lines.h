/* Copies lines of fields into the lanes of a tile, and back; see fourier.h. */
#ifndef FK_FOURIER_LINES_H
#define FK_FOURIER_LINES_H

#include "butterflies.h"
#include "common/shuffles.h"

enum { STRETCH = 128 };

/* Where a tile's lines begin. Lines 2r and 2r + 1 make a lane. A spare line repeats the one before
 * it, and lines are stored from last to first, so that the real one overwrites it. */
typedef struct {
    real *at[TILE_LINES];
    int64_t step; /* between the entries of a line */
} line_set;

/* Rows: squares of values are transposed */

INLINE vreal *part_of(vcomplex *place, int part) { return part ? &place->im : &place->re; }

/* Entries j to j + LANES of the even or the odd lines. */
INLINE void load_square(fk_gather gather, const line_set *rows, const line_set *mean, int part,
                        int64_t j, vcomplex *tile) {
    const vreal factors = v_load((const real *)gather.factors + j);
    vreal v[LANES];
    EVERY_LANE(r) {
        v[r] = v_load(rows->at[2 * r + part] + j);
        if (mean) v[r] -= v_load(mean->at[2 * r + part] + j);
        v[r] *= factors;
    }
    v_transpose(v);
    EVERY_LANE(i) *part_of(tile + gather.places[j + i], part) = v[i];
}

INLINE void store_square(fk_gather gather, const line_set *rows, const line_set *mean, int part,
                         int64_t j, vcomplex *tile) {
    const vreal factors = v_load((const real *)gather.factors + j);
    vreal v[LANES];
    EVERY_LANE(i) v[i] = *part_of(tile + gather.places[j + i], part);
    v_transpose(v);
    _Pragma("GCC unroll 16") for (int r = LANES - 1; r >= 0; r--)
        v_store(rows->at[2 * r + part] + j,
                mean ? factors * v[r] + v_load(mean->at[2 * r + part] + j) : factors * v[r]);
}

/* Rows may all fall into one set of the cache, so half of them are moved at a time, in stretches
 * of whole cache lines. */
INLINE void move_squares(fk_gather gather, int load, const line_set *rows, const line_set *mean,
                         vcomplex *tile) {
    for (int64_t start = 0; start < gather.count; start += STRETCH)
        UNROLLED for (int part = 1; part >= 0; part--)
            for (int64_t at = start; at < min64(start + STRETCH, gather.count); at += LANES) {
                const int64_t j = min64(at, gather.count - LANES); /* the last square overlaps */
                if (load)
                    load_square(gather, rows, mean, part, j, tile);
                else
                    store_square(gather, rows, mean, part, j, tile);
            }
}

/* Any lines, a value at a time */

INLINE void move_values(fk_gather gather, int load, const line_set *lines, const line_set *mean,
                        vcomplex *tile) {
    for (int64_t j = 0; j < gather.count; j++) {
        const real factor = ((const real *)gather.factors)[j];
        real *place = (real *)(tile + gather.places[j]);
        _Pragma("GCC unroll 16") for (int line = TILE_LINES - 1; line >= 0; line--) {
            real *value = lines->at[line] + j * lines->step;
            real *lane = place + line % 2 * LANES + line / 2;
            if (load)
                *lane = factor * (mean ? *value - mean->at[line][j] : *value);
            else
                *value = mean ? factor * *lane + mean->at[line][j] : factor * *lane;
        }
    }
}

INLINE void move_lines(fk_gather gather, int load, const line_set *lines, const line_set *mean,
                       vcomplex *tile) {
    const int by_squares = lines->step == 1 && gather.count >= LANES;
    if (by_squares && mean) move_squares(gather, load, lines, mean, tile);
    else if (by_squares) move_squares(gather, load, lines, NULL, tile);
    else if (mean) move_values(gather, load, lines, mean, tile);
    else move_values(gather, load, lines, NULL, tile);
}

STEP void load_lines(fk_gather gather, const line_set *lines, const line_set *mean,
                     vcomplex *tile) {
    move_lines(gather, 1, lines, mean, tile);
}

STEP void store_lines(fk_gather gather, const line_set *lines, const line_set *mean,
                      vcomplex *tile) {
    move_lines(gather, 0, lines, mean, tile);
}

#endif
