/* The global update of an ensemble (values, members). The lanes run along the members.
 *
 * Each weight matrix is transposed once into panels `(depth, width)` of up to WIDTH vectors. A tile
 * of rows meets one panel after another, while the next tile is fetched. With so short an inner
 * dimension, a BLAS spends about as long on packing and on memory as on the product. */
#include "common/block_product.h"
#include "global_update.h"

enum { TILE = 24 };

typedef struct {
    const fk_global_job *job;
    const real *forecast;
    real *analysis;
    int64_t rows, rows_left; /* in this tile, and from its start to the end of the range */
    int64_t stride;          /* of the scratch that holds a tile */
} tile;

/* A panel of one vector would wait for its own sums, so the last four make two pairs. */
static int panel_width(int64_t columns) {
    const int64_t vectors = (columns + LANES - 1) / LANES;
    return vectors == WIDTH + 1 ? 2 : (int)min64(WIDTH, vectors);
}

static void pack(const real *matrix, int64_t columns, int64_t depth, real *packed) {
    for (int64_t column = 0, end; column < columns; column = end) {
        end = column + panel_width(columns - column) * LANES;
        for (int64_t k = 0; k < depth; k++)
            for (int64_t j = column; j < end; j++)
                *packed++ = j < columns ? matrix[j * depth + k] : 0;
    }
}

static void take_deviations(const tile *t, real *restrict deviations) {
    for (int64_t row = 0; row < t->rows; row++) {
        const real *restrict x = t->forecast + row * t->job->forecast_stride;
        const real origin = t->job->centred ? x[0] : 0;
        for (int64_t j = 0; j < t->job->members; j++)
            deviations[row * t->stride + j] = x[j] - origin;
    }
}

/* Fetches the part of the next tile that lies under a block of this one. */
INLINE void fetch_ahead(const tile *t, int64_t first, int64_t column, int64_t end) {
    for (int64_t row = TILE + first; row < min64(TILE + first + HEIGHT, t->rows_left); row++)
        for (int64_t j = round_up(column, LINE); j < end; j += LINE) {
            __builtin_prefetch(t->forecast + row * t->job->forecast_stride + j, 0, 2);
            __builtin_prefetch(t->analysis + row * t->job->analysis_stride + j, 1, 2);
        }
}

/* out (rows, columns) = left (rows, depth) · packed. */
static void multiply_tile(const tile *t, const real *left, int64_t depth, const real *packed,
                          int64_t columns, real *out) {
    for (int64_t column = 0, end; column < columns; column = end) {
        const int width = panel_width(columns - column);
        end = column + width * LANES;
        for (int64_t row = 0; row < t->rows; row += HEIGHT) {
            fetch_ahead(t, row, column, min64(end, t->job->members));
            multiply_panel(left + row * t->stride, t->stride, t->rows - row, depth,
                           (const vreal *)(packed + column * depth), width,
                           (vreal *)(out + row * t->stride + column), t->stride / LANES);
        }
    }
}

static void add_change(const tile *t, const real *restrict change) {
    for (int64_t row = 0; row < t->rows; row++) {
        const real *from = t->forecast + row * t->job->forecast_stride;
        real *to = t->analysis + row * t->job->analysis_stride;
        for (int64_t j = 0; j < t->job->members; j++) to[j] = from[j] + change[row * t->stride + j];
    }
}

int FK_NAME(fk_update_members_last)(const fk_global_job *job, int64_t start, int64_t stop) {
    const int64_t members = job->members, rank = job->rank;
    const int64_t stride = round_up(max64(members, rank), LANES);
    const int64_t inner_size = job->inner ? round_up(rank, LANES) * members : 0;
    real *inner = scratch_alloc((size_t)(inner_size + (rank + 2 * TILE) * stride) * sizeof(real));
    if (!inner) return FK_NO_MEMORY;
    real *outer = inner + inner_size, *factor = outer + rank * stride;
    real *spare = factor + TILE * stride;
    if (job->inner) pack(job->inner, rank, members, inner);
    pack(job->outer, members, rank, outer);
    for (int64_t at = start; at < stop; at += TILE) {
        const tile t = {job, (const real *)job->forecast + at * job->forecast_stride,
                        (real *)job->analysis + at * job->analysis_stride, min64(TILE, stop - at),
                        stop - at, stride};
        take_deviations(&t, job->inner ? spare : factor);
        if (job->inner) multiply_tile(&t, spare, members, inner, rank, factor);
        multiply_tile(&t, factor, rank, outer, members, spare);
        add_change(&t, spare);
    }
    scratch_free(inner);
    return FK_OK;
}
