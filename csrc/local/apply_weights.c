/* Applies each point's own weights to all its layers, in the state's precision: X += W·(X − x⁰).
 *
 * The state is (members, points) for each layer, and the lanes run along the points, so the state is
 * never transposed. A tile's deviations are packed into one slab (layers, members) per group of
 * points. A few rows of the group's W at a time then meet the whole slab in register blocks.
 * Where the members are all equal, or not finite, they keep their bits: masks need not be known.
 *
 * The state's rows are thousands, and on a grid like 96 × 96 they all fall into the same few cache
 * sets. So a tile takes a long piece of each row, and nothing relies on a row staying cached. */
#include "common/block_product.h"
#include "point_groups.h"
#include "weight_panels.h"

/* A register block has so many layers, and so many rows of W. */
#if VECTOR_BYTES == 64
enum { LAYERS = 6, ROWS = 4 };
#else
enum { LAYERS = HEIGHT, ROWS = WIDTH };
#endif
enum { MOST_GROUPS = 1024 / VECTOR_BYTES, MOST_LAYERS = 96, SLAB_BYTES = 1 << 22, ROWS_AHEAD = 4 };

typedef struct {
    int64_t members;
    const fk_apply_job *job;
    const fk_layer *layers;
    int64_t layer_count;
    vreal *panel; /* (ROWS, members) of W */
    vreal *slabs; /* group g's deviations are slab g + 1; its increments go to slab g */
    int64_t slab_stride, capacity, count;
    point_group groups[MOST_GROUPS];
    vmask active[MOST_LAYERS][MOST_GROUPS];
} tile;

INLINE real *member_of(const fk_layer *layer, int64_t j) {
    return (real *)((char *)layer->values + j * layer->stride);
}

INLINE void fetch_ahead(const tile *t, int64_t k, int64_t j) {
    if ((j += ROWS_AHEAD) >= t->members) j -= t->members, k++;
    if (j >= t->members || k >= t->layer_count) return;
    const real *member = member_of(t->layers + k, j);
    for (const point_group *g = t->groups; g < t->groups + t->count; g++) {
        __builtin_prefetch(member + g->point[0]);
        if (!g->contiguous) EVERY_LANE(l) __builtin_prefetch(member + g->point[l], 0, 2);
    }
}

STEP void pack_layer(tile *t, int64_t k) {
    const fk_layer layer = t->layers[k];
    const int64_t members = t->members, stride = t->slab_stride, count = t->count;
    vreal origin[MOST_GROUPS], *restrict out = t->slabs + stride + k * members;
    vmask differs[MOST_GROUPS];
    for (int64_t g = 0; g < count; g++) {
        origin[g] = t->job->centred ? load_points(t->groups + g, layer.values) : v_splat(0);
        differs[g] = NO_LANES(vmask);
    }
    for (int64_t j = 0; j < members; j++) {
        fetch_ahead(t, k, j);
        for (int64_t g = 0; g < count; g++) {
            const vreal x = load_points(t->groups + g, member_of(&layer, j)) - origin[g];
            out[g * stride + j] = x, differs[g] |= (vmask)x;
        }
    }
    for (int64_t g = 0; g < count; g++)
        t->active[k][g] = t->groups[g].has_weights & (origin[g] - origin[g] == 0) &
                          (v_abs((vreal)differs[g]) != 0);
}

STEP void unpack_layer(const tile *t, int64_t k) {
    const fk_layer layer = t->layers[k];
    const int64_t members = t->members, stride = t->slab_stride;
    const vreal *change = t->slabs + k * members;
    int64_t changed[MOST_GROUPS], count = 0;
    for (int64_t g = 0; g < t->count; g++) changed[count] = g, count += any_lane(t->active[k][g]);
    for (int64_t j = 0; j < members && count; j++) {
        fetch_ahead(t, k, j);
        for (int64_t at = 0; at < count; at++) {
            const int64_t g = changed[at];
            const vreal old = load_points(t->groups + g, member_of(&layer, j));
            store_points(t->groups + g, member_of(&layer, j),
                         v_select(t->active[k][g], old + change[g * stride + j], old));
        }
    }
}

/* The increments of the panel's members, from `first` on, in the layers whose deviations are `x`. */
INLINE void multiply_layers(const tile *t, vreal *const *x, int layers, int64_t first) {
    const int64_t members = t->members, back = t->slab_stride;
    const vreal *panel = t->panel;
    vreal sum[LAYERS][ROWS] = {{{0}}};
    for (int64_t i = 0; i < members; i++)
        UNROLLED for (int a = 0; a < layers; a++)
            UNROLLED for (int r = 0; r < ROWS; r++) sum[a][r] += panel[r * members + i] * x[a][i];
    UNROLLED for (int r = 0; r < ROWS; r++)
        UNROLLED for (int a = 0; a < layers; a++)
            if (first + r < members) x[a][first + r - back] = sum[a][r];
}

STEP void multiply_group(const tile *t, int64_t g) {
    const int64_t members = t->members, entries = members * members;
    vreal *x[MOST_LAYERS];
    int64_t count = 0;
    for (int64_t k = 0; k < t->layer_count; k++) {
        x[count] = t->slabs + (g + 1) * t->slab_stride + k * members;
        count += any_lane(t->active[k][g]);
    }
    blend weights;
    if (!count) return;
    plan_blend(t->job, t->groups + g, &weights);
    for (int64_t first = 0; first < members; first += ROWS) {
        fill_panel(&weights, first * members, min64((first + ROWS) * members, entries), t->panel);
        int64_t k = 0;
        for (; k + LAYERS <= count; k += LAYERS) multiply_layers(t, x + k, LAYERS, first);
        for (; k + 2 <= count; k += 2) multiply_layers(t, x + k, 2, first);
        if (k < count) multiply_layers(t, x + k, 1, first);
    }
}

static int64_t deal_tile(dealer *d, tile *t) {
    for (t->count = 0; t->count < t->capacity && deal_group(d, t->groups + t->count);) t->count++;
    return t->count;
}

int FK_NAME(fk_apply_weights)(const fk_apply_job *job, int64_t start, int64_t stop) {
    if (!job->layer_count) return FK_OK;
    const int64_t passes = (job->layer_count + MOST_LAYERS - 1) / MOST_LAYERS;
    const int64_t layers = (job->layer_count + passes - 1) / passes, members = job->members;
    /* An odd stride keeps the slabs out of each other's cache sets. */
    const int64_t panel = ROWS * members + 2 * LANES, stride = (layers * members) | 1;
    const int64_t groups = min64(1 + SLAB_BYTES / (stride * VECTOR_BYTES), MOST_GROUPS);
    tile *t = scratch_alloc(sizeof *t + (size_t)(panel + (groups + 1) * stride) * sizeof(vreal));
    if (!t) return FK_NO_MEMORY;
    vreal *room = memset(t + 1, 0, (size_t)panel * sizeof(vreal));
    t->job = job, t->members = members, t->capacity = groups;
    t->panel = room + LANES, t->slabs = room + panel, t->slab_stride = stride;
    for (int64_t layer = 0; layer < job->layer_count; layer += layers) {
        t->layers = job->layers + layer, t->layer_count = min64(layers, job->layer_count - layer);
        for (dealer d = {.job = job, .at = start, .stop = stop}; deal_tile(&d, t);) {
            for (int64_t k = 0; k < t->layer_count; k++) pack_layer(t, k);
            for (int64_t g = 0; g < t->count; g++) multiply_group(t, g);
            for (int64_t k = 0; k < t->layer_count; k++) unpack_layer(t, k);
        }
    }
    scratch_free(t);
    return FK_OK;
}
