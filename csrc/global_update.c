/* Applies a global filter's weights in one pass over the state, where BLAS and NumPy take three.
 *
 * A tile of the state is copied to panels of BLOCK columns, laid out (panel, member, column).
 * Products are formed in blocks of HEIGHT rows of a panel. Measuring from the first member keeps a
 * large mean from costing accuracy, and leaves a value that all members share as it is. */
#include "global_update.h"

#include "simd.h"

enum { HEIGHT = 4, WIDTH = 3, BLOCK = WIDTH * LANES, TILE_BYTES = 1 << 17, FEWEST_PANELS = 4 };

#define UNROLLED _Pragma("GCC unroll 4")

typedef struct {
    vreal part[WIDTH];
} panel_row;

INLINE panel_row load_row(const real *from, int64_t count) {
    panel_row row = {{{0}}};
    if (count < BLOCK) memcpy(&row, from, (size_t)count * sizeof(real));
    else UNROLLED for (int c = 0; c < WIDTH; c++) row.part[c] = v_load(from + c * LANES);
    return row;
}

INLINE void store_row(real *to, int64_t count, panel_row row) {
    if (count < BLOCK) memcpy(to, &row, (size_t)count * sizeof(real));
    else UNROLLED for (int c = 0; c < WIDTH; c++) v_store(to + c * LANES, row.part[c]);
}

/* Rows from `first` on of matrix (rows, depth) times a panel; the last row stands in for more. */
INLINE void multiply_block(const real *matrix, int64_t first, int64_t rows, int64_t depth,
                           const panel_row *panel, panel_row *out) {
    const real *row[HEIGHT];
    vreal sum[HEIGHT][WIDTH] = {{{0}}};
    UNROLLED for (int i = 0; i < HEIGHT; i++) row[i] = matrix + min64(first + i, rows - 1) * depth;
    for (int64_t k = 0; k < depth; k++)
        UNROLLED for (int i = 0; i < HEIGHT; i++)
            UNROLLED for (int c = 0; c < WIDTH; c++) sum[i][c] += row[i][k] * panel[k].part[c];
    UNROLLED for (int i = 0; i < HEIGHT; i++)
        UNROLLED for (int c = 0; c < WIDTH; c++) out[i].part[c] = sum[i][c];
}

static void take_deviations(const fk_global_job *job, int64_t at, int64_t count, panel_row *tile) {
    const real *first = (const real *)job->forecast + at;
    for (int64_t j = 0; j < job->members; j++)
        for (int64_t i = 0; i < count; i += BLOCK) {
            panel_row row = load_row(first + j * job->forecast_stride + i, count - i);
            const panel_row origin = load_row(first + i, job->centred ? count - i : 0);
            UNROLLED for (int c = 0; c < WIDTH; c++) row.part[c] -= origin.part[c];
            tile[i / BLOCK * job->members + j] = row;
        }
}

static void project(const fk_global_job *job, int64_t count, const panel_row *tile,
                    panel_row *projected, int64_t stride) {
    for (int64_t first = 0; first < job->rank; first += HEIGHT)
        for (int64_t p = 0; p * BLOCK < count; p++)
            multiply_block(job->inner, first, job->rank, job->members, tile + p * job->members,
                           projected + p * stride + first);
}

static void add_increments(const fk_global_job *job, int64_t at, int64_t count,
                           const panel_row *tile, int64_t stride) {
    const real *forecast = (const real *)job->forecast + at;
    real *analysis = (real *)job->analysis + at;
    for (int64_t first = 0; first < job->members; first += HEIGHT)
        for (int64_t i = 0; i < count; i += BLOCK) {
            panel_row change[HEIGHT];
            multiply_block(job->outer, first, job->members, job->rank, tile + i / BLOCK * stride,
                           change);
            for (int64_t j = first; j < min64(first + HEIGHT, job->members); j++) {
                panel_row row = load_row(forecast + j * job->forecast_stride + i, count - i);
                UNROLLED for (int c = 0; c < WIDTH; c++) row.part[c] += change[j - first].part[c];
                store_row(analysis + j * job->analysis_stride + i, count - i, row);
            }
        }
}

int FK_NAME(fk_global_update)(const fk_global_job *job, int64_t start, int64_t stop) {
    const int64_t members = job->members, stride = job->inner ? round_up(job->rank, HEIGHT) : 0;
    const int64_t fitting = TILE_BYTES / (members * (int64_t)sizeof(panel_row));
    const int64_t panels = min64(max64(fitting, FEWEST_PANELS), (stop - start) / BLOCK + 1);
    panel_row *tile = scratch_alloc((size_t)(panels * (members + stride)) * sizeof(panel_row));
    if (!tile) return FK_NO_MEMORY;
    panel_row *projected = tile + panels * members;
    for (int64_t at = start; at < stop; at += panels * BLOCK) {
        const int64_t count = min64(panels * BLOCK, stop - at);
        take_deviations(job, at, count, tile);
        if (job->inner) {
            project(job, count, tile, projected, stride);
            add_increments(job, at, count, projected, stride);
        } else {
            add_increments(job, at, count, tile, members);
        }
    }
    scratch_free(tile);
    return FK_OK;
}
