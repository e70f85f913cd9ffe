/* out = Y · image · Xᵀ for banded Y and X, on row-major images.
 *
 * The pass along x costs more per value, so it runs on whichever side has fewer rows. */
#include "separable.h"

#include "common/row_lanes.h"

enum { UNROLL = 4 };

/* One output row's `count` vectors: the weighted sum of `taps` input rows. */
INLINE void sum_rows(const real *weights, int64_t taps, const real *in, int64_t stride, int count,
                     real *out) {
    vreal sum[UNROLL] = {{0}};
    for (int64_t k = 0; k < taps; k++)
        for (int v = 0; v < count; v++) sum[v] += weights[k] * v_load(in + k * stride + v * LANES);
    for (int v = 0; v < count; v++) v_store(out + v * LANES, sum[v]);
}

static void along_y(const fk_band *band, const real *in, int64_t width, real *out) {
    const int64_t taps = band->taps;
    for (int64_t i = 0; i < band->rows; i++, out += width) {
        const real *weights = (const real *)band->weights + i * taps;
        const real *top = in + band->first[i] * width;
        int64_t x = 0;
        for (; x + UNROLL * LANES <= width; x += UNROLL * LANES)
            sum_rows(weights, taps, top + x, width, UNROLL, out + x);
        for (; x < width && width >= LANES; x += LANES) {
            const int64_t at = min64(x, width - LANES);
            sum_rows(weights, taps, top + at, width, 1, out + at);
        }
        for (; x < width; x++) {
            real sum = 0;
            for (int64_t k = 0; k < taps; k++) sum += weights[k] * top[k * width + x];
            out[x] = sum;
        }
    }
}

/* Vectorised by giving each lane a row of its own. */
static void along_x(const fk_band *band, const real *in, int64_t height, real *out, vreal *lanes) {
    const int64_t taps = band->taps;
    vreal *sums = lanes + band->columns;
    for (int64_t y = 0; y < height; y += LANES) {
        rows_to_lanes(in + y * band->columns, band->columns, height - y, band->columns, lanes, 1);
        for (int64_t i = 0; i < band->rows; i++)
            sum_rows((const real *)band->weights + i * taps, taps,
                     (const real *)(lanes + band->first[i]), LANES, 1, (real *)(sums + i));
        lanes_to_rows(sums, 1, height - y, band->rows, out + y * band->rows, band->rows);
    }
}

int FK_NAME(fk_separable)(const fk_separable_job *job, int64_t start, int64_t stop) {
    const fk_band *y = &job->y, *x = &job->x;
    const int shrinks = y->rows <= y->columns;
    const int64_t vectors = x->rows + x->columns;
    const int64_t values = shrinks ? y->rows * x->columns : y->columns * x->rows;
    vreal *lanes = scratch_alloc((size_t)(vectors * LANES + values) * sizeof(real));
    if (!lanes) return FK_NO_MEMORY;
    real *between = (real *)(lanes + vectors);
    for (int64_t image = start; image < stop; image++) {
        const real *in = (const real *)job->images + image * y->columns * x->columns;
        real *out = (real *)job->out + image * y->rows * x->rows;
        if (shrinks) {
            along_y(y, in, x->columns, between);
            along_x(x, between, y->rows, out, lanes);
        } else {
            along_x(x, in, y->columns, between, lanes);
            along_y(y, between, x->rows, out);
        }
    }
    scratch_free(lanes);
    return FK_OK;
}
