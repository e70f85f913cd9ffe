/* The passes of fourier.h along a leading axis. Two neighbouring values are one complex number,
 * so each pass transposes complex numbers, and applies the twiddles on the way. */
#include "fourier.h"
#include "pair.h"

/* Columns are taken a few cache lines wide. Their rows are too far apart for the processor to
 * foresee, so they are fetched some rows ahead. */
enum { WIDEST = 16, AHEAD = 8 };

/* Neighbouring complex columns of a field, and their lines in the buffer. The `lone` last column
 * of an odd row has no imaginary part. */
typedef struct {
    real *columns, *lines;
    int64_t count, n, step, pitch;
} strip;

INLINE pair load(const real *from, int lone) { return lone ? (pair){*from, 0} : pair_load(from); }
INLINE void store(real *to, pair v, int lone) { memcpy(to, &v, lone ? sizeof(real) : sizeof v); }

INLINE real *fetch_row(strip s, int64_t row, int64_t later) {
    if (later >= 0 && later < s.n) {
        const char *ahead = (const char *)(s.columns + later * s.step);
        for (size_t at = 0; at < (size_t)s.count * sizeof(pair); at += 64)
            __builtin_prefetch(ahead + at);
    }
    return s.columns + row * s.step;
}

INLINE void move_row(strip s, int64_t j, int64_t place, real factor, int to_lines, int lone) {
    real *row = fetch_row(s, j, j + AHEAD), *line = s.lines + 2 * place;
    for (int64_t c = 0; c < s.count; c++, line += s.pitch)
        if (to_lines)
            store(line, factor * load(row + 2 * c, lone), 0);
        else
            store(row + 2 * c, factor * load(line, 0), lone);
}

INLINE void move_samples(strip s, int kind, int to_lines, int lone) {
    const real scale = to_lines ? (real)sqrt(1.0 / (double)s.n) : 1;
    for (int64_t j = 0; j < s.n; j++) {
        const int64_t place = j % 2 ? s.n - 1 - j / 2 : j / 2;
        if (kind == FK_FFT)
            move_row(s, j, j, scale, to_lines, lone);
        else if (kind == FK_DST && j % 2)
            move_row(s, j, place, -1, to_lines, lone);
        else
            move_row(s, j, place, 1, to_lines, lone);
    }
}

/* Modes k and n−k are made from the same two numbers. */
INLINE void move_modes(strip s, const real *t, int to_lines, int lone) {
    for (int64_t c = 0; c < s.count; c++)
        if (to_lines)
            store(s.lines + c * s.pitch, t[0] * load(s.columns + 2 * c, lone), 0);
        else
            store(s.columns + 2 * c, t[0] * load(s.lines + c * s.pitch, 0), lone);
    for (int64_t k = 1, m = s.n - 1; k <= m; k++, m--) {
        const real re = t[k], im = t[s.n + k];
        const pair re_i = {-re, re}, im_i = {-im, im};
        real *low = fetch_row(s, k, k + AHEAD / 2), *high = fetch_row(s, m, m - AHEAD / 2);
        real *line = s.lines;
        for (int64_t c = 0; c < s.count; c++, line += s.pitch)
            if (to_lines) {
                const pair x = load(low + 2 * c, lone), y = load(high + 2 * c, lone);
                const pair even = re * x - im * y, odd = swap(x) * im_i + swap(y) * re_i;
                store(line + 2 * k, even - odd, 0);
                store(line + 2 * m, even + odd, 0);
            } else {
                const pair v = load(line + 2 * k, 0), w = load(line + 2 * m, 0);
                const pair sum = v + w, turn = swap(v - w);
                store(low + 2 * c, re * sum + im_i * turn, lone);
                store(high + 2 * c, re_i * turn - im * sum, lone);
            }
    }
}

INLINE void move(const fk_fourier_job *job, strip s, int to_lines, int lone) {
    if (job->kind != FK_FFT && job->inverse == to_lines)
        move_modes(s, job->twiddles, to_lines, lone);
    else
        move_samples(s, job->kind, to_lines, lone);
}

INLINE int each_strip(const fk_fourier_job *job, int to_lines, int64_t start, int64_t stop) {
    const int64_t n = job->length, inner = job->inner, per_plane = (inner + 1) / 2;
    real *fields = to_lines ? (real *)job->source : job->target;
    real *buffer = to_lines ? job->before : job->after;
    const int64_t stride = to_lines ? job->source_stride : job->target_stride;
    for (int64_t i = start, count; i < stop; i += count) {
        const int64_t plane = i / per_plane, column = i % per_plane, whole = inner / 2 - column;
        count = whole ? min64(min64(WIDEST, whole), stop - i) : 1;
        real *first = fields + plane / job->outer * stride + plane % job->outer * n * inner;
        real *columns = first + 2 * column, *lines = buffer + 2 * (i - start) * job->pitch;
        const strip s = {columns, lines, count, n, inner, 2 * job->pitch};
        if (count == WIDEST) /* a constant width unrolls */
            move(job, (strip){columns, lines, WIDEST, n, inner, s.pitch}, to_lines, 0);
        else if (whole)
            move(job, s, to_lines, 0);
        else
            move(job, s, to_lines, 1);
    }
    return FK_OK;
}

int FK_NAME(fk_fourier_gather_columns)(const fk_fourier_job *job, int64_t start, int64_t stop) {
    return each_strip(job, 1, start, stop);
}

int FK_NAME(fk_fourier_scatter_columns)(const fk_fourier_job *job, int64_t start, int64_t stop) {
    return each_strip(job, 0, start, stop);
}
