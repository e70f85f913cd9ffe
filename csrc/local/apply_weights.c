/* Applies each point's own weights to all its layers, in the state's precision: X += (X − x⁰)·W.
 *
 * The state is (members, points) for each layer. A tile of points is transposed into one slab
 * (layers, members) per point, which meets that point's W in register blocks whose lanes run along
 * the members. Meanwhile the next tile is fetched. A row whose members are all equal, or not finite,
 * is skipped and keeps its bits: masks need not be known. */
#include "common/block_product.h"
#include "common/shuffles.h"
#include "local_update.h"
#include "wide_lanes.h"

enum { POINTS = 2 * LINE, RUNS = POINTS / LANES, MOST_LAYERS = 96 };

/* Goes through the cache lines of the next tile. Its rows are too many for the processor. */
typedef struct {
    const fk_layer *layer, *end;
    int64_t member, offset, per_block;
} prefetcher;

typedef struct {
    const fk_apply_job *job;
    int64_t first, count; /* of its items */
    const fk_layer *layers;
    int64_t layer_count;
    int64_t vectors, slab; /* in a row, and from one slab to the next */
    vreal *slabs;          /* point p's deviations are slab p + 1; its increments go to slab p */
    vreal *weights;        /* (members, vectors) */
    vmask has_weights[RUNS], active[MOST_LAYERS][RUNS];
    int contiguous[RUNS];
    prefetcher ahead;
} tile;

static void survey_points(tile *t) {
    const fk_apply_job *job = t->job;
    for (int64_t k = 0; k < POINTS; k++) {
        const int64_t item = t->first + k, lane = k % LANES, *points = job->points;
        int found = 0;
        for (int64_t c = 0; k < t->count && c < job->corners; c++)
            found |= job->slots[item * job->corners + c] >= 0;
        t->has_weights[k / LANES][lane] = -found;
        const int follows = k < t->count && points[item] == points[item - lane] + lane;
        t->contiguous[k / LANES] = follows && (!lane || t->contiguous[k / LANES]);
    }
}

INLINE real *member_of(const fk_layer *layer, int64_t j) {
    return (real *)((char *)layer->values + j * layer->stride);
}

/* LANES points that follow each other in the state. Returns where the members differ. */
INLINE vmask pack_run(const tile *t, const fk_layer *layer, int64_t point, vreal *row) {
    const int64_t members = t->job->members, stride = layer->stride / (int64_t)sizeof(real);
    const int64_t slab = t->slab;
    const real *x = (const real *)layer->values + point;
    const vreal origin = t->job->centred ? v_load(x) : v_splat(0);
    vreal size = {0}, square[LANES];
    for (int64_t j = 0; j < members; j += LANES, row++) {
        if (j + LANES <= members) EVERY_LANE(i) square[i] = v_load(x + (j + i) * stride) - origin;
        else EVERY_LANE(i) square[i] = v_load(x + min64(j + i, members - 1) * stride) - origin;
        EVERY_LANE(i) size = (vreal)((vmask)size | (vmask)square[i]);
        v_transpose(square);
        EVERY_LANE(l) row[l * slab] = square[l];
    }
    return ((vmask)v_abs(size) != 0) & (origin - origin == 0);
}

INLINE void unpack_run(const tile *t, const fk_layer *layer, int64_t point, const vreal *row,
                       vmask active) {
    const int64_t members = t->job->members, stride = layer->stride / (int64_t)sizeof(real);
    const int64_t slab = t->slab;
    real *x = (real *)layer->values + point;
    for (int64_t j = 0; j < members; j += LANES, row++) {
        vreal square[LANES];
        EVERY_LANE(l) square[l] = row[l * slab];
        v_transpose(square);
        EVERY_LANE(i) {
            if (j + i >= members) break;
            const vreal old = v_load(x + (j + i) * stride);
            v_store(x + (j + i) * stride, v_select(active, old + square[i], old));
        }
    }
}

static int pack_point(const tile *t, const fk_layer *layer, int64_t point, real *row) {
    const real origin = t->job->centred ? member_of(layer, 0)[point] : 0;
    int differs = 0;
    for (int64_t j = 0; j < t->job->members; j++)
        differs |= (row[j] = member_of(layer, j)[point] - origin) != 0;
    return differs && isfinite(origin);
}

STEP void pack_tile(tile *t) {
    for (int64_t k = 0; k < t->layer_count; k++)
        for (int run = 0; run < RUNS; run++) {
            const int64_t *points = t->job->points + t->first;
            vreal *row = t->slabs + (1 + run * LANES) * t->slab + k * t->vectors;
            vmask active = t->has_weights[run];
            if (t->contiguous[run] && any_lane(active))
                active &= pack_run(t, t->layers + k, points[run * LANES], row);
            for (int l = 0; l < LANES && !t->contiguous[run]; l++)
                if (active[l])
                    active[l] = -pack_point(t, t->layers + k, points[run * LANES + l],
                                            (real *)(row + l * t->slab));
            t->active[k][run] = active;
        }
}

STEP void unpack_tile(const tile *t) {
    for (int64_t k = t->layer_count - 1; k >= 0; k--)
        for (int run = 0; run < RUNS; run++) {
            const vmask active = t->active[k][run];
            if (!any_lane(active)) continue;
            const int64_t *points = t->job->points + t->first + run * LANES;
            const vreal *row = t->slabs + run * LANES * t->slab + k * t->vectors;
            if (t->contiguous[run]) unpack_run(t, t->layers + k, points[0], row, active);
            for (int l = 0; l < LANES && !t->contiguous[run]; l++)
                for (int64_t j = 0; active[l] && j < t->job->members; j++)
                    member_of(t->layers + k, j)[points[l]] += ((const real *)(row + l * t->slab))[j];
        }
}

INLINE void blend_corners(const tile *t, const real *const *corner, const real *share, int count) {
    const int64_t members = t->job->members, vectors = t->vectors, entries = members * members;
    vreal *restrict out = t->weights;
    for (int64_t start = 0; start < entries; start += members)
        for (int64_t at = start; at < start + vectors * LANES; at += LANES) {
            vreal sum = {0};
            if (at + LANES <= entries)
                for (int c = 0; c < count; c++) sum += share[c] * v_load(corner[c] + at);
            else
                for (int c = 0; c < count; c++)
                    for (int l = 0; l < entries - at; l++) sum[l] += share[c] * corner[c][at + l];
            *out++ = sum;
        }
}

/* Forms an item's W, in rows of whole vectors. */
STEP void blend_weights(const tile *t, int64_t item) {
    const fk_apply_job *job = t->job;
    const real *corner[FK_MOST_CORNERS];
    real share[FK_MOST_CORNERS];
    int count = 0;
    for (int64_t at = item * job->corners; at < (item + 1) * job->corners; at++) {
        if (job->slots[at] < 0) continue;
        corner[count] = (const real *)job->matrices + job->slots[at] * job->members * job->members;
        share[count++] = job->shares ? (real)job->shares[at] : 1;
    }
    if (count == 1) blend_corners(t, corner, share, 1);
    else if (count == 2) blend_corners(t, corner, share, 2);
    else if (count == 4) blend_corners(t, corner, share, 4);
    else blend_corners(t, corner, share, count);
}

INLINE void fetch_ahead(prefetcher *p, int64_t members) {
    for (int64_t k = 0; k < p->per_block && p->layer < p->end; k++) {
        const real *x = member_of(p->layer, p->member) + p->offset;
        UNROLLED for (int at = LINE - 1; at < POINTS; at += LINE) __builtin_prefetch(x + at, 1, 2);
        if (++p->member == members) p->member = 0, p->layer++;
    }
}

/* `height` rows of a slab times W. Their increments go to the slab before. */
INLINE void multiply_rows(tile *t, const real *const *rows, int height) {
    const int64_t vectors = t->vectors, members = t->job->members;
    const shared_matrix left = {rows, 0, 0};
    for (int64_t at = 0, width; at < vectors; at += width) {
        /* A panel of one vector would wait for its own sums, so the last four make two pairs. */
        width = vectors - at == WIDTH + 1 ? 2 : min64(WIDTH, vectors - at);
        const vreal *panel = t->weights + at;
        vreal out[HEIGHT * WIDTH];
        fetch_ahead(&t->ahead, members);
        UNROLLED for (int w = 1; w <= WIDTH; w++) {
            if (w != width) continue;
            multiply_block(left, 0, height, members, panel, vectors, w, 0, out, WIDTH);
            UNROLLED for (int i = 0; i < height; i++)
                UNROLLED for (int c = 0; c < w; c++)
                    ((vreal *)rows[i] - t->slab)[at + c] = out[i * WIDTH + c];
        }
    }
}

STEP void multiply_point(tile *t, int64_t p) {
    const real *rows[MOST_LAYERS];
    int64_t count = 0, k = 0;
    for (int64_t layer = 0; layer < t->layer_count; layer++) {
        rows[count] = (const real *)(t->slabs + (p + 1) * t->slab + layer * t->vectors);
        count += t->active[layer][p / LANES][p % LANES] != 0;
    }
    if (count) blend_weights(t, t->first + p);
    for (; k + HEIGHT <= count; k += HEIGHT) multiply_rows(t, rows + k, HEIGHT);
    if (count - k == 3) multiply_rows(t, rows + k, 3);
    if (count - k == 2) multiply_rows(t, rows + k, 2);
    if (count - k == 1) multiply_rows(t, rows + k, 1);
}

static prefetcher plan_prefetch(const tile *t, int64_t stop) {
    const int64_t next = t->first + POINTS, *points = t->job->points;
    if (next + POINTS > stop || points[next + POINTS - 1] != points[next] + POINTS - 1)
        return (prefetcher){t->layers, t->layers, 0, 0, 0};
    const int64_t panels = (t->vectors + WIDTH - 1) / WIDTH;
    const int64_t blocks = POINTS * panels * ((t->layer_count + HEIGHT - 1) / HEIGHT);
    const int64_t per_block = (t->layer_count * t->job->members + blocks - 1) / blocks;
    return (prefetcher){t->layers, t->layers + t->layer_count, 0, points[next], per_block};
}

int FK_NAME(fk_apply_weights)(const fk_apply_job *job, int64_t start, int64_t stop) {
    if (!job->layer_count) return FK_OK;
    const int64_t passes = (job->layer_count + MOST_LAYERS - 1) / MOST_LAYERS;
    const int64_t layers = (job->layer_count + passes - 1) / passes;
    tile t = {.job = job, .vectors = (job->members + LANES - 1) / LANES};
    /* The padding keeps the slabs out of each other's cache sets. */
    t.slab = round_up(layers * t.vectors, 2 * LINE / LANES) + LINE / LANES;
    const int64_t slabs = (POINTS + 1) * t.slab;
    t.slabs = scratch_alloc((size_t)(slabs + job->members * t.vectors) * sizeof(vreal));
    if (!t.slabs) return FK_NO_MEMORY;
    t.weights = t.slabs + slabs;
    for (int64_t layer = 0; layer < job->layer_count; layer += layers) {
        t.layers = job->layers + layer, t.layer_count = min64(layers, job->layer_count - layer);
        for (t.first = start; t.first < stop; t.first += POINTS) {
            t.count = min64(POINTS, stop - t.first);
            survey_points(&t);
            pack_tile(&t);
            t.ahead = plan_prefetch(&t, stop);
            for (int64_t p = 0; p < t.count; p++) multiply_point(&t, p);
            unpack_tile(&t);
        }
    }
    scratch_free(t.slabs);
    return FK_OK;
}
