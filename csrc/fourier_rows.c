/* The passes of fourier.h along the last axis. They take two values from each of the rows a and b
 * at a time, which are two numbers of the complex line z. */
#include "fourier.h"
#include "pair.h"

/* Between values and z */

INLINE pair shifted(pair x, const real *mean, int64_t i, real sign) {
    return mean ? x + sign * pair_load(mean + i) : x;
}

/* `second` is how far b and its mean lie after a. */
INLINE void move_values(int kind, int to_line, real *a, int64_t second, const real *mean,
                        int64_t n, real *z) {
    const real odd_sign = kind == FK_DST ? -1 : 1;
#pragma GCC unroll 2
    for (int64_t j = 0; j + 1 < n; j += 2) {
        real *even = kind == FK_FFT ? z + 2 * j : z + j;
        real *odd = kind == FK_FFT ? even + 2 : z + 2 * (n - 1) - j;
        if (to_line) {
            const pair u = shifted(pair_load(a + j), mean, j, -1);
            const pair v = shifted(pair_load(a + second + j), mean, second + j, -1);
            pair_store(even, firsts(u, v));
            pair_store(odd, odd_sign * seconds(u, v));
        } else {
            const pair u = pair_load(even), v = odd_sign * pair_load(odd);
            pair_store(a + second + j, shifted(seconds(u, v), mean, second + j, 1));
            pair_store(a + j, shifted(firsts(u, v), mean, j, 1));
        }
    }
    real *last = z + (kind == FK_FFT ? 2 : 1) * (n - 1);
    for (int part = 1; n % 2 && part >= 0; part--) {
        const int64_t at = part * second + n - 1;
        const real offset = mean ? mean[at] : 0;
        if (to_line)
            last[part] = a[at] - offset;
        else
            a[at] = last[part] + offset;
    }
}

/* Makes the kind, and whether there is a mean, constants of the loop. */
INLINE void move_any_values(const fk_fourier_job *job, int to_line, real *a, int64_t second,
                            int64_t at, real *z) {
#pragma GCC unroll 3
    for (int kind = FK_FFT; kind <= FK_DST; kind++)
        if (kind == job->kind && job->mean)
            move_values(kind, to_line, a, second, (const real *)job->mean + at, job->length, z);
        else if (kind == job->kind)
            move_values(kind, to_line, a, second, NULL, job->length, z);
}

/* Between coefficients and z */

/* The twiddles of modes k and n−k, for two k at once, or with `width` 1 for one. */
INLINE void twiddle(int to_line, int width, const real *t, int64_t k, int64_t n, real *a, real *b,
                    real *z) {
    const int64_t m = n - k - (width - 1), step = 2 * (width - 1);
    const size_t bytes = (size_t)width * sizeof(real);
    pair re = {0}, im = {0};
    memcpy(&re, t + k, bytes), memcpy(&im, t + n + k, bytes);
    real *low = z + 2 * k, *high = z + 2 * (n - k);
    if (to_line) {
        pair xa = {0}, xb = {0}, ya = {0}, yb = {0};
        memcpy(&xa, a + k, bytes), memcpy(&xb, b + k, bytes);
        memcpy(&ya, a + m, bytes), memcpy(&yb, b + m, bytes);
        if (width == 2) ya = swap(ya), yb = swap(yb);
        const pair p = re * xa - im * ya, q = re * xb - im * yb;
        const pair r = im * xb + re * yb, s = im * xa + re * ya;
        pair_store(low + step, seconds(p + r, q - s)), pair_store(low, firsts(p + r, q - s));
        pair_store(high - step, seconds(p - r, q + s)), pair_store(high, firsts(p - r, q + s));
    } else {
        const pair v0 = pair_load(low), v1 = pair_load(low + step);
        const pair w0 = pair_load(high), w1 = pair_load(high - step);
        const pair p = firsts(v0 + w0, v1 + w1), q = seconds(v0 + w0, v1 + w1);
        const pair r = firsts(v0 - w0, v1 - w1), s = seconds(v0 - w0, v1 - w1);
        pair xa = re * p - im * s, xb = re * q + im * r, ya = -re * s - im * p, yb = re * r - im * q;
        if (width == 2) ya = swap(ya), yb = swap(yb);
        memcpy(b + k, &xb, bytes), memcpy(b + m, &yb, bytes);
        memcpy(a + k, &xa, bytes), memcpy(a + m, &ya, bytes);
    }
}

INLINE void move_cosines(int to_line, const real *t, int64_t n, real *a, real *b, real *z) {
    if (to_line)
        z[0] = t[0] * a[0], z[1] = t[0] * b[0];
    else
        b[0] = t[0] * z[1], a[0] = t[0] * z[0];
    int64_t k = 1;
    for (; 2 * (k + 1) < n; k += 2) twiddle(to_line, 2, t, k, n, a, b, z);
    for (; 2 * k <= n; k++) twiddle(to_line, 1, t, k, n, a, b, z);
}

INLINE void move_spectra(int to_line, int64_t n, real *a, real *b, real *z) {
    const real scale = (real)sqrt(0.5 / (double)n);
    const pair plain = {scale, scale}, conjugate = {scale, -scale};
    for (int64_t k = 1; 2 * k < n; k++, a += 2, b += 2) {
        real *low = z + 2 * k, *high = z + 2 * (n - k);
        if (to_line) {
            const pair x = pair_load(a), y = swap(pair_load(b));
            pair_store(low, plain * x - conjugate * y);
            pair_store(high, conjugate * x + plain * y);
        } else {
            const pair v = pair_load(low), w = pair_load(high);
            pair_store(b, swap(plain * w - conjugate * v));
            pair_store(a, plain * v + conjugate * w);
        }
    }
}

INLINE void move_edges(int to_line, int64_t n, real *edges, int64_t stride, int64_t second,
                       real *z) {
    const real scale = (real)sqrt(1.0 / (double)n);
    for (int64_t e = 0; e < 2 - n % 2; e++, edges += stride, z += n)
        if (to_line)
            z[0] = scale * edges[0], z[1] = scale * edges[second];
        else
            edges[second] = scale * z[1], edges[0] = scale * z[0];
}

/* Whole items */

/* The last of an odd number of rows is its own partner; b is written first, and a replaces it. */
INLINE int each_item(const fk_fourier_job *job, int to_line, int64_t start, int64_t stop) {
    const int64_t n = job->length, rows = job->outer, per_field = (rows + 1) / 2;
    const int64_t modes = job->kind == FK_FFT ? (n - 1) / 2 * 2 : n;
    real *fields = to_line ? (real *)job->source : job->target;
    real *z = to_line ? job->before : job->after;
    for (int64_t i = start; i < stop; i++, z += 2 * job->pitch) {
        const int64_t number = i / per_field, row = i % per_field * 2, partner = row + 1 < rows;
        real *field = fields + number * (to_line ? job->source_stride : job->target_stride);
        real *a = field + row * modes, *b = a + partner * modes;
        if (job->inverse != to_line) {
            move_any_values(job, to_line, field + row * n, partner * n, row * n, z);
        } else if (job->kind != FK_FFT) {
            move_cosines(to_line, job->twiddles, n, a, b, z);
        } else {
            real *edges = (real *)job->edges + number * (2 - n % 2) * rows + row;
            move_spectra(to_line, n, a, b, z);
            move_edges(to_line, n, edges, rows, partner, z);
        }
    }
    return FK_OK;
}

int FK_NAME(fk_fourier_gather_rows)(const fk_fourier_job *job, int64_t start, int64_t stop) {
    return each_item(job, 1, start, stop);
}

int FK_NAME(fk_fourier_scatter_rows)(const fk_fourier_job *job, int64_t start, int64_t stop) {
    return each_item(job, 0, start, stop);
}
