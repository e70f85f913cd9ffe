/* The register block from which every matrix product in the kernels is built.
 *
 * The left factor holds scalars; the right factor and the result hold vectors. HEIGHT × WIDTH sums
 * and their operands fill the 16 registers of AVX2. */
#ifndef FK_BLOCK_PRODUCT_H
#define FK_BLOCK_PRODUCT_H

#include "simd.h"

enum { HEIGHT = 4, WIDTH = 3 };

/* A matrix that all lanes share, as a list of its rows, or of its columns if `by_column`.
 * Each is read from `offset` on. */
typedef struct {
    const real *const *lines;
    int by_column;
    int64_t offset;
} shared_matrix;

INLINE real entry_of(shared_matrix m, int64_t i, int64_t k) {
    return m.by_column ? m.lines[k][m.offset + i] : m.lines[i][m.offset + k];
}

/* out[i][c] = Σₖ left(first + i, k) · right[k][c], on top of what is there if `add`. */
INLINE void multiply_block(shared_matrix left, int64_t first, int height, int64_t depth,
                           const vreal *right, int64_t right_stride, int width, int add,
                           vreal *out, int64_t out_stride) {
    vreal sum[HEIGHT][WIDTH];
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int c = 0; c < width; c++)
            sum[i][c] = add ? out[i * out_stride + c] : v_splat(0);
    for (int64_t k = 0; k < depth; k++, right += right_stride)
        UNROLLED for (int i = 0; i < height; i++)
            UNROLLED for (int c = 0; c < width; c++)
                sum[i][c] += entry_of(left, first + i, k) * right[c];
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int c = 0; c < width; c++) out[i * out_stride + c] = sum[i][c];
}

/* out (HEIGHT, width) = the first rows of `left` (rows, depth) · `panel` (depth, width).
 * The last row stands in for any that are missing. */
STEP void multiply_panel(const real *left, int64_t left_stride, int64_t rows, int64_t depth,
                         const vreal *panel, int width, vreal *out, int64_t out_stride) {
    const real *lines[HEIGHT];
    UNROLLED for (int i = 0; i < HEIGHT; i++) lines[i] = left + min64(i, rows - 1) * left_stride;
    const shared_matrix block = {lines, 0, 0};
    if (width == 1) multiply_block(block, 0, HEIGHT, depth, panel, 1, 1, 0, out, out_stride);
    else if (width == 2) multiply_block(block, 0, HEIGHT, depth, panel, 2, 2, 0, out, out_stride);
    else multiply_block(block, 0, HEIGHT, depth, panel, WIDTH, WIDTH, 0, out, out_stride);
}

#endif
