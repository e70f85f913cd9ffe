/* Each row x, the members of one value, becomes x + (x − x⁰)·W.
 *
 * W's columns sum to zero, so any origin gives the same product. The first member keeps it
 * accurate under a large mean, and leaves a constant row as it is.
 *
 * W is packed once into panels of up to PANEL vectors, `(members, vectors)` each. A tile of rows
 * meets one panel after another, while the next tile is fetched. With so short an inner dimension,
 * a BLAS spends about as long on packing and on memory as on the product. */
#include "row_update.h"

#include "simd.h"

/* Twelve sums and their operands fill sixteen registers. */
enum { SUMS = 12, PANEL = 3, TILE = 24, LINE = 64 / sizeof(real) };

typedef struct {
    const real *forecast, *deviations;
    real *analysis;
    int64_t members, rows;
    int64_t fetched, fetch_end; /* offsets into the next tile */
} tile;

static int64_t panel_vectors(int64_t members, int64_t column) {
    return min64(PANEL, (members - column + LANES - 1) / LANES);
}

static void pack(const double *weights, int64_t members, real *packed) {
    for (int64_t column = 0; column < members; column += PANEL * LANES) {
        const int64_t end = column + panel_vectors(members, column) * LANES;
        for (int64_t k = 0; k < members; k++)
            for (int64_t j = column; j < end; j++)
                *packed++ = j < members ? (real)weights[k * members + j] : 0;
    }
}

static void take_deviations(const tile *t, real *restrict deviations) {
    for (int64_t row = 0; row < t->rows; row++) {
        const real *restrict x = t->forecast + row * t->members;
        for (int64_t j = 0; j < t->members; j++) deviations[row * t->members + j] = x[j] - x[0];
    }
    const size_t unused = (size_t)((TILE - t->rows) * t->members);
    memset(deviations + t->rows * t->members, 0, unused * sizeof(real));
}

/* Called once per block of sums, this covers the next tile in the course of the present one. */
INLINE void fetch_ahead(tile *t) {
    const int64_t end = min64(t->fetched + SUMS * LANES, t->fetch_end);
    for (; t->fetched < end; t->fetched += LINE) {
        __builtin_prefetch(t->forecast + t->fetched, 0, 2);
        __builtin_prefetch(t->analysis + t->fetched, 1, 2);
    }
}

INLINE void add_change(const tile *t, int64_t row, int64_t column, vreal change) {
    if (row >= t->rows) return;
    const real *from = t->forecast + row * t->members + column;
    real *to = t->analysis + row * t->members + column;
    if (column + LANES <= t->members) {
        v_store(to, v_load(from) + change);
        return;
    }
    real each[LANES];
    v_store(each, change);
    _Pragma("GCC unroll 1") for (int64_t j = 0; j < t->members - column; j++)
        to[j] = from[j] + each[j];
}

INLINE void apply_panel(tile *t, const vreal *panel, int64_t column, const int vectors) {
    const int height = SUMS / vectors;
    const int64_t members = t->members;
    for (int64_t row = 0; row < t->rows; row += height) {
        fetch_ahead(t);
        const real *deviations = t->deviations + row * members;
        vreal sums[SUMS];
        _Pragma("GCC unroll 12") for (int i = 0; i < SUMS; i++) sums[i] = v_splat(0);
        for (int64_t k = 0; k < members; k++)
            _Pragma("GCC unroll 12") for (int i = 0; i < SUMS; i++)
                sums[i] += deviations[i / vectors * members + k] * panel[k * vectors + i % vectors];
        _Pragma("GCC unroll 12") for (int i = 0; i < SUMS; i++)
            add_change(t, row + i / vectors, column + i % vectors * LANES, sums[i]);
    }
}

int FK_NAME(fk_row_update)(const fk_row_update_job *job, int64_t start, int64_t stop) {
    const int64_t members = job->members, padded = round_up(members, LANES);
    real *packed = scratch_alloc((size_t)((padded + TILE) * members) * sizeof(real));
    if (!packed) return FK_NO_MEMORY;
    real *deviations = packed + padded * members;
    pack(job->weights, members, packed);
    for (int64_t at = start; at < stop; at += TILE) {
        tile t = {
            .forecast = (const real *)job->forecast + at * members,
            .deviations = deviations,
            .analysis = (real *)job->analysis + at * members,
            .members = members,
            .rows = min64(TILE, stop - at),
            .fetched = TILE * members,
            .fetch_end = min64(2 * TILE, stop - at) * members,
        };
        take_deviations(&t, deviations);
        for (int64_t column = 0; column < members; column += PANEL * LANES) {
            const vreal *panel = (const vreal *)(packed + column * members);
            switch (panel_vectors(members, column)) {
            case 1: apply_panel(&t, panel, column, 1); break;
            case 2: apply_panel(&t, panel, column, 2); break;
            default: apply_panel(&t, panel, column, PANEL);
            }
        }
    }
    scratch_free(packed);
    return FK_OK;
}
