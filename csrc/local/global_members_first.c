/* The global update of an ensemble (members, values). The lanes run along the values.
 *
 * A tile of the state is copied to panels of BLOCK columns, laid out (panel, member, column).
 * Products are formed in blocks of HEIGHT rows of a panel, while later values are fetched.
 * A tile is one panel, which stays in the first cache, unless the weights outgrow the second. */
#include "common/block_product.h"
#include "global_update.h"

enum { BLOCK = WIDTH * LANES, CACHED_BYTES = 1 << 18, MOST_PANELS = 4, PANELS_AHEAD = 3 };

typedef struct {
    vreal part[WIDTH];
} panel_row;

/* to = a + sign · b, on the first `count` values of a block. */
INLINE void add_block(const real *a, real sign, const real *b, int64_t count, real *to) {
    if (count >= BLOCK)
        UNROLLED for (int k = 0; k < BLOCK; k += LANES)
            v_store(to + k, v_load(a + k) + sign * v_load(b + k));
    else
        _Pragma("GCC unroll 1") for (int64_t k = 0; k < count; k++) to[k] = a[k] + sign * b[k];
}

static void take_deviations(const fk_global_job *job, int64_t at, int64_t count, panel_row *tile) {
    const int64_t members = job->members;
    const real *first = (const real *)job->forecast + at, sign = job->centred ? -1 : 0;
    if (count % BLOCK) memset(tile + count / BLOCK * members, 0, (size_t)members * sizeof *tile);
    for (int64_t j = 0; j < members; j++)
        for (int64_t i = 0; i < count; i += BLOCK)
            add_block(first + j * job->forecast_stride + i, sign, first + i, count - i,
                      (real *)(tile + i / BLOCK * members + j));
}

/* Rows from `first` on of matrix (rows, depth) times a panel. */
INLINE void multiply_rows(const real *matrix, int64_t first, int64_t rows, int64_t depth,
                          const panel_row *panel, panel_row *out) {
    multiply_panel(matrix + first * depth, depth, rows - first, depth, (const vreal *)panel, WIDTH,
                   (vreal *)out, WIDTH);
}

static void project(const fk_global_job *job, int64_t count, const panel_row *tile,
                    panel_row *projected, int64_t stride) {
    for (int64_t first = 0; first < job->rank; first += HEIGHT)
        for (int64_t p = 0; p * BLOCK < count; p++)
            multiply_rows(job->inner, first, job->rank, job->members, tile + p * job->members,
                          projected + p * stride + first);
}

/* The range has `left` values from `at` on. Its rows are too many for the processor to fetch. */
static void add_increments(const fk_global_job *job, int64_t at, int64_t count, int64_t left,
                           const panel_row *tile, int64_t stride) {
    const real *forecast = (const real *)job->forecast + at;
    real *analysis = (real *)job->analysis + at;
    const int64_t ahead = max64(count, PANELS_AHEAD * BLOCK);
    for (int64_t first = 0; first < job->members; first += HEIGHT)
        for (int64_t i = 0; i < count; i += BLOCK) {
            panel_row change[HEIGHT];
            multiply_rows(job->outer, first, job->members, job->rank, tile + i / BLOCK * stride,
                          change);
            for (int64_t j = first; j < min64(first + HEIGHT, job->members); j++) {
                const real *from = forecast + j * job->forecast_stride + i;
                real *to = analysis + j * job->analysis_stride + i;
                UNROLLED for (int k = 0; k < BLOCK; k += LINE) {
                    if (i + k + ahead >= left) break;
                    __builtin_prefetch(from + ahead + k, 0, 2);
                    __builtin_prefetch(to + ahead + k, 1, 2);
                }
                add_block(from, 1, (const real *)(change + j - first), count - i, to);
            }
        }
}

int FK_NAME(fk_update_members_first)(const fk_global_job *job, int64_t start, int64_t stop) {
    const int64_t members = job->members, stride = job->inner ? round_up(job->rank, HEIGHT) : 0;
    const int64_t weights = members * job->rank * (job->inner ? 2 : 1) * (int64_t)sizeof(real);
    const int64_t panels = weights > CACHED_BYTES ? MOST_PANELS : 1;
    panel_row *tile = scratch_alloc((size_t)(panels * (members + stride)) * sizeof(panel_row));
    if (!tile) return FK_NO_MEMORY;
    panel_row *projected = tile + panels * members;
    for (int64_t at = start; at < stop; at += panels * BLOCK) {
        const int64_t count = min64(panels * BLOCK, stop - at);
        take_deviations(job, at, count, tile);
        if (job->inner) {
            project(job, count, tile, projected, stride);
            add_increments(job, at, count, stop - at, projected, stride);
        } else {
            add_increments(job, at, count, stop - at, tile, members);
        }
    }
    scratch_free(tile);
    return FK_OK;
}
