/* The spectral filter's two passes over the ensemble. Both take a tile of coefficients through
 * all members, so that its sums, gains and noise stay in cache. */
#include "modes.h"

#include "common/normals.h"
#include "common/shuffles.h"
#include "common/streaming.h"

enum { TILE = 1024, GROUP = 4, CACHED_DRAWS = 32000, DRAWN_TOGETHER = 4 * FK_NORMALS_BLOCK };

INLINE real *member(fk_rows layer, int64_t j) { return (real *)layer.at + j * layer.stride; }

/* How many of the `count` coefficients from `at` belong to complex modes. */
INLINE int64_t complex_part(int64_t pairs, int64_t at, int64_t count) {
    return max64(0, min64(count, 2 * pairs - at));
}

/* The place of the real mode at coefficient i among the FFT's complex factors. */
INLINE int64_t real_mode(int64_t pairs, int64_t i) { return 2 * (i - pairs); }

/* Covariance */

INLINE void add_products(const fk_covariance_job *job, int64_t j, int rows, int64_t at,
                         int64_t count, int64_t crossed, double *restrict straight,
                         double *restrict across) {
    const real *a = member(job->a, j) + at, *b = member(job->b, j) + at;
    const int64_t a_stride = job->a.stride, b_stride = job->b.stride;
    const int64_t next = j + rows < job->members ? rows : -j, shift = next > 0 ? 0 : TILE;
    int64_t k = 0;
    for (; k + DLANES <= count; k += DLANES) {
        vdouble sum = vd_load(straight + k);
        if (k % LINE == 0)
            UNROLLED for (int r = 0; r < rows; r++) {
                prefetch_at(a, (next + r) * a_stride + shift + k);
                if (a != b) prefetch_at(b, (next + r) * b_stride + shift + k);
            }
        UNROLLED for (int r = 0; r < rows; r++)
            sum += vd_widened(a + r * a_stride + k) * vd_widened(b + r * b_stride + k);
        vd_store(straight + k, sum);
    }
    for (; k < count; k++)
        for (int r = 0; r < rows; r++)
            straight[k] += (double)a[r * a_stride + k] * b[r * b_stride + k];
    for (int r = 0; r < rows; r++, a += a_stride, b += b_stride)
        for (int64_t i = 0; i < crossed / 2; i++)
            across[i] += (double)a[2 * i + 1] * b[2 * i] - (double)a[2 * i] * b[2 * i + 1];
}

int FK_NAME(fk_mode_covariance)(const fk_covariance_job *job, int64_t start, int64_t stop) {
    const double scale = 1.0 / (double)(job->members - 1);
    for (int64_t at = start; at < stop; at += TILE) {
        const int64_t count = min64(TILE, stop - at), paired = complex_part(job->pairs, at, count);
        const int64_t crossed = job->a.at == job->b.at ? 0 : paired;
        _Alignas(64) double straight[TILE], across[TILE / 2];
        double *out = job->out;
        memset(straight, 0, (size_t)count * sizeof(double));
        memset(across, 0, (size_t)paired / 2 * sizeof(double));
        int64_t j = 0;
        for (; j + GROUP <= job->members; j += GROUP)
            add_products(job, j, GROUP, at, count, crossed, straight, across);
        for (; j < job->members; j++) add_products(job, j, 1, at, count, crossed, straight, across);

        /* A complex mode is stored times √2. */
        for (int64_t i = 0; i < paired / 2; i++) {
            out[at + 2 * i] = scale / 2 * (straight[2 * i] + straight[2 * i + 1]);
            out[at + 2 * i + 1] = scale / 2 * across[i];
        }
        if (job->pairs < 0)
            for (int64_t i = 0; i < count; i++) out[at + i] = scale * straight[i];
        else
            for (int64_t i = paired; i < count; i++) {
                out[real_mode(job->pairs, at + i)] = scale * straight[i];
                out[real_mode(job->pairs, at + i) + 1] = 0;
            }
    }
    return FK_OK;
}

/* Gain */

/* Per source: the tile's innovation for one member, its data and std, and all members' draws. */
typedef struct {
    int64_t at, count, tile;
    real *innovation, *data, *std;
    float *draws;
} gain_tile;

/* Drawing needs no memory, so the member's coefficients are fetched meanwhile. */
static void draw(const fk_gain_job *job, const gain_tile *t, int64_t b, int64_t j, float *draws) {
    const real *source = member(job->sources[b], j) + t->at;
    fk_normals_job noise = {.stream = (uint64_t)((b << 32) + job->first_member + j)};
    memcpy(noise.key, job->key, sizeof noise.key);
    for (int64_t i = 0; i < t->count; i += DRAWN_TOGETHER) {
        const int64_t stop = min64(i + DRAWN_TOGETHER, t->count);
        for (int64_t k = i; k < stop; k += LINE) prefetch_at(source, k);
        noise.out = draws + i;
        FK_NAME_F32(fk_normals)(&noise, t->at + i, t->at + stop);
    }
}

static void prepare_source(const fk_gain_job *job, const gain_tile *t, int64_t b) {
    real *restrict data = t->data + b * t->tile, *restrict std = t->std + b * t->tile;
    const real *given = (const real *)job->data + b * job->size + t->at;
    memset(data, 0, (size_t)t->count * sizeof(real));
    for (int64_t j = 0; job->key && j < job->members; j++) {
        float *draws = t->draws + (b * job->members + j) * t->tile;
        draw(job, t, b, j, draws);
        if (job->center)
            for (int64_t i = 0; i < t->count; i++) data[i] += draws[i];
    }
    const real *all_std = (const real *)job->std + b * job->std_size;
    if (job->std_size == 1)
        for (int64_t i = 0; i < t->count; i++) std[i] = *all_std;
    else
        memcpy(std, all_std + t->at, (size_t)t->count * sizeof(real));
    const real share = 1 / (real)job->members;
    for (int64_t i = 0; i < t->count; i++) data[i] = given[i] - std[i] * (share * data[i]);
}

/* v of one source and member: in the tile, unless it is the source itself and stays intact. */
static const real *innovation(const fk_gain_job *job, const gain_tile *t, int64_t b, int64_t j) {
    real *restrict v = t->innovation + b * t->tile;
    const real *source = member(job->sources[b], j) + t->at;
    const real *data = t->data + b * t->tile, *std = t->std + b * t->tile;
    if (!job->data) {
        if (job->source_count == 1 && job->target_count == 1) return source;
        memcpy(v, source, (size_t)t->count * sizeof(real));
    } else if (!job->key) {
        for (int64_t i = 0; i < t->count; i++) v[i] = data[i] - source[i];
    } else {
        const float *draws = t->draws + (b * job->members + j) * t->tile;
        for (int64_t i = 0; i < t->count; i++) v[i] = data[i] + std[i] * draws[i] - source[i];
    }
    return v;
}

/* Shuffles of interleaved complex numbers: one part twice; and from x and −x, i·x. */
#define PART(s, i) (i - i % 2 + s)
#define TIMES_I(s, i) (i % 2 ? i - 1 : LANES + i + 1)

/* out = gain·v, or += with `add`, for the tile's coefficients. `v` may be `out`. Meanwhile it
 * fetches what lies `ahead` of the two. */
INLINE void multiply(const real *gain, const real *v, int64_t pairs, const gain_tile *t, int add,
                     real *out, const int64_t ahead[2]) {
    const int64_t paired = complex_part(pairs, t->at, t->count), count = t->count;
    int64_t i = 0;
    for (; i + LANES <= paired; i += LANES) {
        if (i % LINE == 0) prefetch_at(v, ahead[0] + i), prefetch_at(out, ahead[1] + i);
        const vreal g = v_load(gain + t->at + i), x = v_load(v + i);
        const vreal turned = SHUFFLE(x, -x, TIMES_I, 0);
        const vreal product = SHUFFLE(g, g, PART, 0) * x + SHUFFLE(g, g, PART, 1) * turned;
        v_store(out + i, add ? v_load(out + i) + product : product);
    }
    for (; i < paired; i += 2) {
        const real *g = gain + t->at + i;
        const real re = g[0] * v[i] - g[1] * v[i + 1], im = g[0] * v[i + 1] + g[1] * v[i];
        out[i] = add ? out[i] + re : re, out[i + 1] = add ? out[i + 1] + im : im;
    }
    for (; pairs < 0 && i + LANES <= count; i += LANES) {
        if (i % LINE == 0) prefetch_at(v, ahead[0] + i), prefetch_at(out, ahead[1] + i);
        const vreal g = v_load(gain + t->at + i), x = v_load(v + i);
        v_store(out + i, add ? v_load(out + i) + g * x : g * x);
    }
    for (; i < count; i++) {
        const real g = gain[pairs < 0 ? t->at + i : real_mode(pairs, t->at + i)];
        out[i] = add ? out[i] + g * v[i] : g * v[i];
    }
}

int FK_NAME(fk_mode_gain)(const fk_gain_job *job, int64_t start, int64_t stop) {
    const int64_t sources = job->source_count, draws = job->key ? sources * job->members : 0;
    const int64_t factors = job->pairs < 0 ? job->size : real_mode(job->pairs, job->size);
    const int64_t cached = CACHED_DRAWS / (draws + sources) + 1;
    const int64_t tile = min64(TILE, round_up(cached, DRAWN_TOGETHER));
    real *memory = scratch_alloc((size_t)tile * ((size_t)sources * 3 * sizeof(real) +
                                                 (size_t)draws * sizeof(float)));
    if (!memory) return FK_NO_MEMORY;
    for (int64_t at = start; at < stop; at += tile) {
        const int64_t each = sources * tile;
        const gain_tile t = {at, min64(tile, stop - at), tile, memory, memory + each,
                             memory + 2 * each, (float *)(memory + 3 * each)};
        for (int64_t b = 0; job->data && b < sources; b++) prepare_source(job, &t, b);
        for (int64_t j = 0; j < job->members; j++) {
            const real *first = innovation(job, &t, 0, j);
            for (int64_t b = 1; b < sources; b++) innovation(job, &t, b, j);
            for (int64_t a = 0; a < job->target_count; a++) {
                real *out = member(job->targets[a], j) + at;
                const int64_t ahead[2] = {first == t.innovation ? 0 : job->sources[0].stride,
                                          job->targets[a].stride};
                for (int64_t b = 0; b < sources; b++) {
                    const real *gain = (const real *)job->gains + (a * sources + b) * factors;
                    if (b || job->add)
                        multiply(gain, first + b * tile, job->pairs, &t, 1, out, ahead);
                    else
                        multiply(gain, first, job->pairs, &t, 0, out, ahead);
                }
            }
        }
    }
    scratch_free(memory);
    return FK_OK;
}
