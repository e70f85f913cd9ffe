/* One split of a line of length n, with h = ⌊n/2⌋ and L taps, is
 *     low(i), high(i) = Σₖ filter(k)·x((2i + L/2 − k) mod 2h),    0 ≤ i < h,
 * stored as [low | high]. An odd line's last sample stays where it is, after the details.
 *
 * A split and its inverse, along any axis, both make two rows out of L rows: `filter_rows`.
 * Along the last axis those rows are shifted views of the line's two halves or phases. */
#include "wavelet.h"

#include "common/streaming.h"

/* Output o at i is Σₖ weight[o][k] · (input `part[k]` at i + shift[k]). The inputs of a split
 * are the even and odd samples, its outputs low and high; the inverse swaps them. */
typedef struct {
    int taps, part[FK_MOST_TAPS], shift[FK_MOST_TAPS];
    real weight[2][FK_MOST_TAPS];
} filter_bank;

typedef struct {
    real *at;
    int64_t stride[2];
} view;

/* Pieces as long as the rows being filtered, which will be needed soon and are fetched meanwhile. */
enum { PIECES = 4, LONG_ROW = 8 * LINE };
typedef struct {
    const real *at[PIECES];
    int64_t offset[PIECES];
} upcoming;

INLINE void fetch(const upcoming *soon, int64_t i, int count) {
    UNROLLED for (int p = 0; p < PIECES; p++)
        UNROLLED for (int k = 0; k < count; k += LINE)
            prefetch_at(soon->at[p], soon->offset[p] + i + k);
}

static void make_bank(const fk_wavelet_job *job, int inverse, filter_bank *bank) {
    const int taps = bank->taps = job->taps;
    const double *filters[2] = {job->low, job->high};
    for (int k = 0; k < taps; k++) {
        const int offset = taps / 2 - k, phase = offset & 1, shift = (offset - phase) / 2;
        bank->part[k] = inverse ? k % 2 : phase;
        bank->shift[k] = shift;
        for (int o = 0; o < 2; o++) bank->weight[o][k] = (real)filters[o][k];
    }
    /* The inverse is the transpose. Taps 2m and 2m+1 read one coefficient for both phases, if
     * the outputs are counted from sample `first_sample`. */
    for (int k = 0; inverse && k < taps; k++) {
        bank->shift[k] = k / 2 - taps / 4;
        for (int o = 0; o < 2; o++) bank->weight[o][k] = (real)filters[k % 2][k / 2 * 2 + 1 - o];
    }
}

/* The inverse's outputs at i are the samples 2i + first_sample and the next. */
INLINE int first_sample(const filter_bank *bank) { return bank->taps / 2 % 2 - 1; }

INLINE int64_t wrap(int64_t i, int64_t n) { return i >= 0 && i < n ? i : (i % n + n) % n; }

INLINE void filter_vectors(const filter_bank *bank, const real *const *rows, int64_t i, int vectors,
                           real *first, real *second) {
    vreal a[4] = {{0}}, b[4] = {{0}};
    for (int k = 0; k < bank->taps; k++)
        for (int v = 0; v < vectors; v++) {
            vreal x = v_load(rows[k] + i + v * LANES);
#if defined(__x86_64__) && (VECTOR_BYTES < 64 || defined(__AVX512F__))
            __asm__("" : "+v"(x)); /* or GCC loads it once for each product */
#endif
            a[v] += bank->weight[0][k] * x;
            b[v] += bank->weight[1][k] * x;
        }
    for (int v = 0; v < vectors; v++) {
        v_store(first + i + v * LANES, a[v]);
        v_store(second + i + v * LANES, b[v]);
    }
}

/* The outputs are not among the inputs, so the last vector may overlap the one before. */
static void filter_rows(const filter_bank *bank, const real *const *rows, int64_t count,
                        real *first, real *second, const upcoming *soon) {
    if (count >= 4 * LANES)
        for (int64_t i = 0; i < count; i += 4 * LANES) {
            if (count >= LONG_ROW) fetch(soon, i, 4 * LANES);
            filter_vectors(bank, rows, min64(i, count - 4 * LANES), 4, first, second);
        }
    else if (count >= LANES)
        for (int64_t i = 0; i < count; i += LANES)
            filter_vectors(bank, rows, min64(i, count - LANES), 1, first, second);
    else
        for (int64_t i = 0; i < count; i++) {
            real a = 0, b = 0;
            for (int k = 0; k < bank->taps; k++) {
                a += bank->weight[0][k] * rows[k][i];
                b += bank->weight[1][k] * rows[k][i];
            }
            first[i] = a, second[i] = b;
        }
}

/* Along a leading axis */

static void filter_across(const filter_bank *bank, int inverse, const int64_t box[3], int axis,
                          view from, view to) {
    const int64_t n = box[axis], half = n / 2;
    const real *rows[FK_MOST_TAPS];
    /* What the turn after the next adds. */
    const int newest = inverse ? bank->taps - 2 : 0;
    const int64_t reading = (inverse ? 2 : 4) * from.stride[axis];
    const int64_t writing = (inverse ? 4 : 2) * to.stride[axis];
    for (int64_t plane = 0; plane < box[1 - axis]; plane++) {
        const real *in = from.at + plane * from.stride[1 - axis];
        real *out = to.at + plane * to.stride[1 - axis];
        for (int64_t i = 0; i < half; i++) {
            for (int k = 0; k < bank->taps; k++) {
                const int64_t j = wrap(i + bank->shift[k], half), part = bank->part[k];
                rows[k] = in + (inverse ? part * half + j : 2 * j + part) * from.stride[axis];
            }
            const int64_t sample = 2 * i + first_sample(bank);
            real *first = out + (inverse ? wrap(sample, 2 * half) : i) * to.stride[axis];
            real *second = out + (inverse ? sample + 1 : half + i) * to.stride[axis];
            const upcoming soon = {{rows[newest], rows[newest + 1], first, second},
                                   {reading, reading, writing, writing}};
            filter_rows(bank, rows, box[2], first, second, &soon);
        }
        if (n % 2)
            memcpy(out + (n - 1) * to.stride[axis], in + (n - 1) * from.stride[axis],
                   (size_t)box[2] * sizeof(real));
    }
}

/* Along the last axis */

/* Two inputs with room for their periodic continuation, and two outputs. */
typedef struct {
    real *in[2], *out[2];
    const real *rows[FK_MOST_TAPS];
    int reach;
} line_buffers;

static void continue_periodically(const line_buffers *lines, int64_t half) {
    for (int part = 0; part < 2; part++)
        for (int i = 0; i < lines->reach; i++) {
            lines->in[part][half + i] = lines->in[part][i];
            lines->in[part][-1 - i] = lines->in[part][half - 1 - i];
        }
}

INLINE real with_mean(real x, const real *mean, int64_t i, real sign) {
    return mean ? x + sign * mean[i] : x;
}

INLINE void split_line(const filter_bank *bank, const line_buffers *lines, const real *x,
                       const real *mean, int64_t n, int64_t half, real *out,
                       const upcoming *soon) {
    real *restrict even = lines->in[0], *restrict odd = lines->in[1];
    for (int64_t i = 0; i < half; i++) {
        even[i] = with_mean(x[2 * i], mean, 2 * i, -1);
        odd[i] = with_mean(x[2 * i + 1], mean, 2 * i + 1, -1);
    }
    for (int64_t i = 2 * half; i < n; i++) out[i] = with_mean(x[i], mean, i, -1);
    if (!half) return;
    continue_periodically(lines, half);
    filter_rows(bank, lines->rows, half, out, out + half, soon);
}

INLINE void merge_line(const filter_bank *bank, const line_buffers *lines, const real *c,
                       const real *mean, int64_t n, int64_t half, real *out,
                       const upcoming *soon) {
    for (int64_t i = 2 * half; i < n; i++) out[i] = with_mean(c[i], mean, i, 1);
    if (!half) return;
    for (int part = 0; part < 2; part++)
        memcpy(lines->in[part], c + part * half, (size_t)half * sizeof(real));
    continue_periodically(lines, half);
    filter_rows(bank, lines->rows, half, lines->out[0], lines->out[1], soon);
    lines->out[0][half] = lines->out[0][0];
    const int early = first_sample(bank) < 0;
    const real *restrict even = lines->out[early], *restrict odd = lines->out[!early] + early;
    for (int64_t i = 0; i < half; i++) {
        out[2 * i] = with_mean(even[i], mean, 2 * i, 1);
        out[2 * i + 1] = with_mean(odd[i], mean, 2 * i + 1, 1);
    }
}

/* Also moves the lines and applies the mean when the last axis is not split. */
static void filter_along(const filter_bank *bank, const line_buffers *lines, int inverse,
                         const int64_t step[6], const real *mean, view from, view to) {
    const int64_t n = step[2], half = step[5] ? n / 2 : 0;
    for (int64_t i0 = 0; i0 < step[0]; i0++)
        for (int64_t i1 = 0; i1 < step[1]; i1++) {
            const real *in = from.at + i0 * from.stride[0] + i1 * from.stride[1];
            real *out = to.at + i0 * to.stride[0] + i1 * to.stride[1];
            const int64_t line = (i0 * step[1] + i1) * n;
            const int64_t reading = 2 * from.stride[1], writing = 2 * to.stride[1];
            const upcoming soon = {{in, in, out, out},
                                   {reading, reading + half, writing, writing + half}};
            if (inverse && mean)
                merge_line(bank, lines, in, mean + line, n, half, out, &soon);
            else if (inverse)
                merge_line(bank, lines, in, NULL, n, half, out, &soon);
            else if (mean)
                split_line(bank, lines, in, mean + line, n, half, out, &soon);
            else
                split_line(bank, lines, in, NULL, n, half, out, &soon);
        }
}

/* Whole steps */

/* Leading axes are filtered from the field to the scratch or back, so the pass along the last
 * axis takes whichever of the two makes the step end in the field. */
static void run_step(const filter_bank *bank, const line_buffers *lines, int inverse,
                     const int64_t step[6], const real *mean, view values, const view places[2]) {
    int place = inverse ? 0 : (step[3] != 0) != (step[4] != 0);
    if (!inverse) filter_along(bank, lines, 0, step, mean, values, places[place]);
    for (int axis = 0; axis < 2; axis++)
        if (step[3 + axis]) {
            filter_across(bank, inverse, step, axis, places[place], places[!place]);
            place = !place;
        }
    if (inverse) filter_along(bank, lines, 1, step, mean, places[place], places[0]);
}

static int transform(const fk_wavelet_job *job, int inverse, int64_t start, int64_t stop) {
    const int64_t *shape = job->shape;
    filter_bank bank;
    make_bank(job, inverse, &bank);
    line_buffers lines = {.reach = job->taps / 4 + 1};
    const int64_t margin = round_up(lines.reach, LANES);
    const int64_t room = round_up(shape[2] / 2, LANES) + 2 * margin;
    real *memory = scratch_alloc((size_t)(4 * room) * sizeof(real));
    if (!memory) return FK_NO_MEMORY;
    for (int part = 0; part < 2; part++) {
        lines.in[part] = memory + part * room + margin;
        lines.out[part] = memory + (2 + part) * room;
    }
    for (int k = 0; k < bank.taps; k++) lines.rows[k] = lines.in[bank.part[k]] + bank.shift[k];

    for (int64_t i = start; i < stop; i++) {
        const view places[2] = {
            {(real *)job->fields + i * job->stride, {shape[1] * shape[2], shape[2]}},
            {job->scratch, {shape[1] * job->pitch, job->pitch}}};
        for (int64_t turn = 0; turn < job->step_count; turn++) {
            const int64_t s = inverse ? job->step_count - 1 - turn : turn;
            view values = places[0];
            if (s == 0 && !inverse) values.at = (real *)job->values + i * job->value_stride;
            const real *mean = s == 0 ? job->mean : NULL;
            run_step(&bank, &lines, inverse, job->steps + 6 * s, mean, values, places);
        }
    }
    scratch_free(memory);
    return FK_OK;
}

int FK_NAME(fk_wavelet_forward)(const fk_wavelet_job *job, int64_t start, int64_t stop) {
    return transform(job, 0, start, stop);
}

int FK_NAME(fk_wavelet_inverse)(const fk_wavelet_job *job, int64_t start, int64_t stop) {
    return transform(job, 1, start, stop);
}
