/* Matrix products whose right factor and result hold one matrix per lane.
 *
 * Operands must be readable, and results writable, up to the next whole block. */
#ifndef FK_LANE_PRODUCTS_H
#define FK_LANE_PRODUCTS_H

#include "common/block_product.h"

enum { DEPTH = 128 };

/* out (rows, width) = left (rows, depth) · right (depth, width). */
INLINE void multiply(shared_matrix left, int64_t rows, int64_t depth, const vreal *right,
                     int width, vreal *out) {
    for (int64_t i = 0; i < rows; i += HEIGHT)
        multiply_block(left, i, HEIGHT, depth, right, width, width, 0, out + i * width, width);
}

/* out (size, WIDTH) = leftᵀ · right (size, WIDTH), for a square `left` that differs by lane. */
STEP void multiply_lanes(const vreal *left, int64_t stride, int64_t size, const vreal *right,
                         vreal *out) {
    for (int64_t first = 0; first < size; first += HEIGHT) {
        vreal sum[HEIGHT][WIDTH] = {{{0}}};
        for (int64_t k = 0; k < size; k++)
            UNROLLED for (int i = 0; i < HEIGHT; i++)
                UNROLLED for (int c = 0; c < WIDTH; c++)
                    sum[i][c] += left[k * stride + first + i] * right[k * WIDTH + c];
        UNROLLED for (int i = 0; i < HEIGHT; i++)
            UNROLLED for (int c = 0; c < WIDTH; c++) out[(first + i) * WIDTH + c] = sum[i][c];
    }
}

/* The block of `weighted_gram` that starts on the diagonal, at column j. It also fills `panel`
 * with the weighted columns, which the blocks below it share. */
INLINE void diagonal_block(const real *const *rows, const vreal *weight, int64_t depth,
                           int64_t j, int add, vreal *panel, vreal *out, int64_t stride) {
    vreal sum[HEIGHT][WIDTH];
    UNROLLED for (int c = 0; c < WIDTH; c++)
        UNROLLED for (int i = c; i < HEIGHT; i++)
            sum[i][c] = add ? out[i * stride + c] : v_splat(0);
    for (int64_t k = 0; k < depth; k++) {
        const vreal own_weight = weight[k];
        real row[HEIGHT];
        UNROLLED for (int i = 0; i < HEIGHT; i++) row[i] = rows[k][j + i];
        UNROLLED for (int c = 0; c < WIDTH; c++) {
            const vreal weighted = panel[k * WIDTH + c] = own_weight * row[c];
            UNROLLED for (int i = c; i < HEIGHT; i++) sum[i][c] += row[i] * weighted;
        }
    }
    UNROLLED for (int c = 0; c < WIDTH; c++)
        UNROLLED for (int i = c; i < HEIGHT; i++) out[i * stride + c] = sum[i][c];
}

/* The lower triangle of Σₖ weightₖ · rowₖᵀ rowₖ, in `size` columns and `size` + 1 rows. */
STEP void weighted_gram(const real *const *rows, const vreal *weight, int64_t count,
                        int64_t size, vreal *out, int64_t stride) {
    vreal panel[DEPTH * WIDTH];
    for (int64_t at = 0; at < count; at += DEPTH) {
        const int64_t depth = min64(DEPTH, count - at);
        const shared_matrix left = {rows + at, 1, 0};
        for (int64_t j = 0; j < size; j += WIDTH) {
            diagonal_block(rows + at, weight + at, depth, j, at > 0, panel, out + j * stride + j,
                           stride);
            /* Shorter blocks first, so that the last one ends on the last row. */
            int64_t i = j + HEIGHT;
            for (; i <= size && (size + 1 - i) % HEIGHT; i += HEIGHT - 1)
                multiply_block(left, i, HEIGHT - 1, depth, panel, WIDTH, WIDTH, at > 0,
                               out + i * stride + j, stride);
            for (; i <= size; i += HEIGHT)
                multiply_block(left, i, HEIGHT, depth, panel, WIDTH, WIDTH, at > 0,
                               out + i * stride + j, stride);
        }
    }
}

#endif
