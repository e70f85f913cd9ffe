/* Matrix products whose right factor and result hold one matrix per lane.
 *
 * All work in blocks of HEIGHT × WIDTH vectors, which fill the 16 registers of AVX2. Operands
 * must be readable, and results writable, up to the next whole block. */
#ifndef FK_LANE_PRODUCTS_H
#define FK_LANE_PRODUCTS_H

#include "simd.h"

enum { HEIGHT = 4, WIDTH = 3, DEPTH = 128 };

#define UNROLLED _Pragma("GCC unroll 8")

/* A matrix that all lanes share; entry (i, k) is values[i · down + k · across]. */
typedef struct {
    const double *values;
    int64_t down, across;
} shared_matrix;

/* out[i][c] = Σₖ left(first + i, k) · right[k][c], on top of what is there if `add`. */
INLINE void multiply_block(shared_matrix left, int64_t first, int height, int64_t depth,
                           const vdouble *right, int64_t right_stride, int width, int add,
                           vdouble *out, int64_t out_stride) {
    vdouble sum[HEIGHT][WIDTH];
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int c = 0; c < width; c++)
            sum[i][c] = add ? out[i * out_stride + c] : vd_splat(0);
    const double *column = left.values + first * left.down;
    for (int64_t k = 0; k < depth; k++, column += left.across, right += right_stride)
        UNROLLED for (int i = 0; i < height; i++)
            UNROLLED for (int c = 0; c < width; c++) sum[i][c] += column[i * left.down] * right[c];
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int c = 0; c < width; c++) out[i * out_stride + c] = sum[i][c];
}

/* out (rows, width) = left (rows, depth) · right (depth, width). */
INLINE void multiply(shared_matrix left, int64_t rows, int64_t depth, const vdouble *right,
                     int width, vdouble *out) {
    for (int64_t i = 0; i < rows; i += HEIGHT)
        multiply_block(left, i, HEIGHT, depth, right, width, width, 0, out + i * width, width);
}

/* out (size, WIDTH) = leftᵀ · right (size, WIDTH), for a square `left` that differs by lane. */
static inline void multiply_lanes(const vdouble *left, int64_t stride, int64_t size,
                                  const vdouble *right, vdouble *out) {
    for (int64_t first = 0; first < size; first += HEIGHT) {
        vdouble sum[HEIGHT][WIDTH] = {{{0}}};
        for (int64_t k = 0; k < size; k++)
            UNROLLED for (int i = 0; i < HEIGHT; i++)
                UNROLLED for (int c = 0; c < WIDTH; c++)
                    sum[i][c] += left[k * stride + first + i] * right[k * WIDTH + c];
        UNROLLED for (int i = 0; i < HEIGHT; i++)
            UNROLLED for (int c = 0; c < WIDTH; c++) out[(first + i) * WIDTH + c] = sum[i][c];
    }
}

/* The lower triangle of Σₖ weightₖ · rowₖᵀ rowₖ, in its first `size` columns and `size` + 1 rows. */
static inline void weighted_gram(const double *rows, int64_t row_stride, const vdouble *weight,
                                 int64_t count, int64_t size, vdouble *out, int64_t stride) {
    vdouble panel[DEPTH * WIDTH];
    for (int64_t at = 0; at < count; at += DEPTH) {
        const int64_t depth = min64(DEPTH, count - at);
        const shared_matrix left = {rows + at * row_stride, 1, row_stride};
        for (int64_t j = 0; j < size; j += WIDTH) {
            for (int64_t k = 0; k < depth; k++)
                UNROLLED for (int c = 0; c < WIDTH; c++)
                    panel[k * WIDTH + c] = weight[at + k] * left.values[k * row_stride + j + c];
            int64_t i = j;
            for (; i + 2 <= size; i += HEIGHT)
                multiply_block(left, i, HEIGHT, depth, panel, WIDTH, WIDTH, at > 0,
                               out + i * stride + j, stride);
            if (i <= size)
                multiply_block(left, i, 2, depth, panel, WIDTH, WIDTH, at > 0,
                               out + i * stride + j, stride);
        }
    }
}

#endif
