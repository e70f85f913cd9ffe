/* Removes the correlation from observations, one matrix per lane. Matrices are row-major, and
 * readable and writable up to the next whole block. */
#ifndef FK_LANE_CHOLESKY_H
#define FK_LANE_CHOLESKY_H

#include "lane_products.h"

/* One block of a bᵀ over the first `depth` columns: subtracted from `out`, or else stored there. */
INLINE void dot_block(const vreal *a, const vreal *b, int64_t stride, int64_t depth,
                      int subtract, vreal *out, int64_t out_stride) {
    vreal sum[HEIGHT][WIDTH] = {{{0}}};
    for (int64_t k = 0; k < depth; k++)
        UNROLLED for (int i = 0; i < HEIGHT; i++)
            UNROLLED for (int c = 0; c < WIDTH; c++)
                sum[i][c] += a[i * stride + k] * b[c * stride + k];
    UNROLLED for (int i = 0; i < HEIGHT; i++)
        UNROLLED for (int c = 0; c < WIDTH; c++)
            out[i * out_stride + c] = subtract ? out[i * out_stride + c] - sum[i][c] : sum[i][c];
}

/* `a` holds the lower triangle of R = LLᵀ in its first `size` rows, a multiple of WIDTH, and a
 * matrix Z below. Replaces them by L and Z L⁻ᵀ. */
STEP void whiten(vreal *a, int64_t stride, int64_t size, int64_t rows) {
    for (int64_t j = 0; j < size; j += WIDTH) {
        for (int64_t i = j; i < rows; i += HEIGHT)
            dot_block(a + i * stride, a + j * stride, stride, j, 1, a + i * stride + j, stride);
        vreal inverse[WIDTH] = {{0}};
        const vreal *corner = a + j * stride + j;
        for (int64_t i = j; i < rows; i++) {
            vreal *row = a + i * stride + j;
            UNROLLED for (int c = 0; c < WIDTH; c++) {
                if (i < j + c) break;
                vreal entry = row[c];
                UNROLLED for (int k = 0; k < c; k++) entry -= row[k] * corner[c * stride + k];
                if (i == j + c) inverse[c] = 1 / v_sqrt(entry);
                row[c] = entry * inverse[c];
            }
        }
    }
}

/* out (rows, columns) = a bᵀ; only its lower triangle if `a` and `b` are the same. */
STEP void multiply_transposed(const vreal *a, int64_t rows, const vreal *b, int64_t columns,
                              int64_t stride, int64_t depth, vreal *out, int64_t out_stride) {
    for (int64_t j = 0; j < columns; j += WIDTH)
        for (int64_t i = a == b ? j : 0; i < rows; i += HEIGHT)
            dot_block(a + i * stride, b + j * stride, stride, depth, 0, out + i * out_stride + j,
                      out_stride);
}

#endif
