/* Gives each lane a row of an image, so that work along the rows is done on whole vectors.
 * The vector of column x is lanes[x · step]. At most LANES of the `rows` are moved. */
#ifndef FK_ROW_LANES_H
#define FK_ROW_LANES_H

#include "shuffles.h"

/* Spare lanes repeat the last row. */
INLINE void rows_to_lanes(const real *from, int64_t stride, int64_t rows, int64_t width,
                          vreal *lanes, int64_t step) {
    const real *row[LANES];
    for (int r = 0; r < LANES; r++) row[r] = from + min64(r, rows - 1) * stride;
    int64_t x = 0;
    for (; x + LANES <= width; x += LANES) {
        vreal square[LANES];
        EVERY_LANE(r) square[r] = v_load(row[r] + x);
        v_transpose(square);
        EVERY_LANE(i) lanes[(x + i) * step] = square[i];
    }
    for (; x < width; x++)
        for (int r = 0; r < LANES; r++) ((real *)(lanes + x * step))[r] = row[r][x];
}

INLINE void lanes_to_rows(const vreal *lanes, int64_t step, int64_t rows, int64_t width, real *to,
                          int64_t stride) {
    int64_t x = 0;
    for (; rows >= LANES && x + LANES <= width; x += LANES) {
        vreal square[LANES];
        EVERY_LANE(i) square[i] = lanes[(x + i) * step];
        v_transpose(square);
        EVERY_LANE(r) v_store(to + r * stride + x, square[r]);
    }
    for (; x < width; x++)
        for (int64_t r = 0; r < min64(rows, LANES); r++)
            to[r * stride + x] = ((const real *)(lanes + x * step))[r];
}

#endif
