/* Two real fields a and b go through one complex FFT, as V = FFT(a + ib).
 *
 * DCT-II (Makhoul 1980). Along each axis the even samples are put first and the odd ones follow
 * in reverse. Then, with t(k) = exp(−iπk/2n)/√(2n) and t(0) = 1/√n,
 *     X(k) = t(k)·V(k) + conj t(k)·V(n−k),    V(k)/n = conj t(k)·(X(k) − i·X(n−k)),
 * where the second term is absent at k = 0. Both are linear over the complex numbers, so they
 * apply axis by axis, and Re X and Im X are the coefficients of a and b.
 *
 * DST-II is the DCT of the field with its odd samples negated, in reverse order of modes. That
 * order is kept.
 *
 * FFT. A(k) = (V(k) + conj V(−k))/2 and B(k) = (V(k) − conj V(−k))/2i. Of each conjugate pair of
 * modes, the one that comes first is stored as √2·(Re, Im); the few real modes follow at the end.
 * That is as many real numbers as the field has, and orthonormal. */
#include "fourier.h"

#include "simd.h"

typedef struct {
    real re, im;
} complex_number;

/* The fields of one item and its complex array. A lone field's partner is a row of scratch. */
typedef struct {
    const fk_fourier_job *job;
    int64_t n, rows;
    real *a, *b, *buffer, *spare, *u_re, *u_im;
} item;

INLINE real *row_a(const item *it, int64_t offset) { return it->a + offset; }
INLINE real *row_b(const item *it, int64_t offset) { return it->b ? it->b + offset : it->spare; }
INLINE real *buffer_row(const item *it, int64_t row) { return it->buffer + 2 * row * it->job->pitch; }

static int each_item(const fk_fourier_job *job, int64_t start, int64_t stop,
                     void (*pass)(const item *)) {
    const int64_t n = job->shape[2], rows = job->shape[0] * job->shape[1];
    real *scratch = calloc((size_t)(4 * n + 2), sizeof(real));
    if (!scratch) return FK_NO_MEMORY;
    for (int64_t i = start; i < stop; i++) {
        const int64_t first = i * job->together;
        real *a = (real *)job->fields + first * job->stride;
        real *b = job->together == 2 && first + 1 < job->count ? a + job->stride : NULL;
        real *buffer = (real *)job->buffer + 2 * i * rows * job->pitch;
        pass(&(item){job, n, rows, a, b, buffer, scratch, scratch + 2 * n, scratch + 3 * n + 1});
    }
    free(scratch);
    return FK_OK;
}

/* Between values and the buffer */

INLINE int64_t reordered(int64_t i, int64_t n) { return i % 2 ? n - 1 - i / 2 : i / 2; }

/* Where a row of values goes in the buffer, and with which sign. */
static real *place_row(const item *it, int64_t row, real *sign) {
    const int64_t *shape = it->job->shape, i0 = row / shape[1], i1 = row % shape[1];
    *sign = it->job->kind == FK_DST && (i0 + i1) % 2 ? -1 : 1;
    if (it->job->kind == FK_FFT) return buffer_row(it, row);
    return buffer_row(it, reordered(i0, shape[0]) * shape[1] + reordered(i1, shape[1]));
}

INLINE real less_mean(const real *x, const double *mean, int64_t i) {
    return mean ? (real)(x[i] - mean[i]) : x[i];
}

INLINE real plus_mean(real x, const double *mean, int64_t i) {
    return mean ? (real)(x + mean[i]) : x;
}

INLINE void load_row(int kind, const real *a, const real *b, const double *mean, int64_t n,
                     real sign, real *restrict z) {
    if (kind == FK_FFT) {
        for (int64_t j = 0; j < n; j++) {
            z[2 * j] = less_mean(a, mean, j);
            z[2 * j + 1] = less_mean(b, mean, j);
        }
        return;
    }
    const real odd_sign = kind == FK_DST ? -sign : sign;
    for (int64_t j = 0; j < (n + 1) / 2; j++) {
        z[2 * j] = sign * less_mean(a, mean, 2 * j);
        z[2 * j + 1] = sign * less_mean(b, mean, 2 * j);
    }
    for (int64_t j = 0; j < n / 2; j++) {
        z[2 * (n - 1 - j)] = odd_sign * less_mean(a, mean, 2 * j + 1);
        z[2 * (n - 1 - j) + 1] = odd_sign * less_mean(b, mean, 2 * j + 1);
    }
}

static void load(const item *it) {
    const double *mean = it->job->mean;
    for (int64_t row = 0, n = it->n; row < it->rows; row++) {
        real sign, *z = place_row(it, row, &sign);
        /* A lone field is paired with itself, so that the mean cancels in both parts. */
        const real *a = row_a(it, row * n), *b = it->b ? row_b(it, row * n) : a;
        if (mean)
            load_row(it->job->kind, a, b, mean + row * n, n, sign, z);
        else
            load_row(it->job->kind, a, b, NULL, n, sign, z);
    }
}

INLINE void store_row(int kind, const real *z, const double *mean, int64_t n, real sign,
                      real *restrict a, real *restrict b) {
    if (kind == FK_FFT) {
        for (int64_t j = 0; j < n; j++) {
            a[j] = plus_mean(z[2 * j], mean, j);
            b[j] = plus_mean(z[2 * j + 1], mean, j);
        }
        return;
    }
    const real odd_sign = kind == FK_DST ? -sign : sign;
    for (int64_t j = 0; j < n / 2; j++) {
        a[2 * j] = plus_mean(sign * z[2 * j], mean, 2 * j);
        b[2 * j] = plus_mean(sign * z[2 * j + 1], mean, 2 * j);
        a[2 * j + 1] = plus_mean(odd_sign * z[2 * (n - 1 - j)], mean, 2 * j + 1);
        b[2 * j + 1] = plus_mean(odd_sign * z[2 * (n - 1 - j) + 1], mean, 2 * j + 1);
    }
    if (n % 2) {
        a[n - 1] = plus_mean(sign * z[n - 1], mean, n - 1);
        b[n - 1] = plus_mean(sign * z[n], mean, n - 1);
    }
}

static void store(const item *it) {
    const double *mean = it->job->mean;
    for (int64_t row = 0, n = it->n; row < it->rows; row++) {
        real sign, *z = place_row(it, row, &sign), *a = row_a(it, row * n), *b = row_b(it, row * n);
        if (mean)
            store_row(it->job->kind, z, mean + row * n, n, sign, a, b);
        else
            store_row(it->job->kind, z, NULL, n, sign, a, b);
    }
}

/* DCT twiddles */

typedef struct {
    int64_t row;
    complex_number weight;
} term;

/* The up to four rows, and their weights, that the two leading axes combine into `row`. */
static int leading_terms(const item *it, int64_t row, int inverse, term terms[4]) {
    const int64_t *shape = it->job->shape, modes[2] = {row / shape[1], row % shape[1]};
    const real *twiddles = it->job->twiddles;
    int count = 1;
    terms[0] = (term){0, {1, 0}};
    for (int axis = 0; axis < 2; twiddles += 2 * shape[axis++]) {
        const int64_t n = shape[axis], k = modes[axis];
        const real re = twiddles[k], im = twiddles[n + k];
        const complex_number own = {re, inverse ? -im : im};
        const complex_number mirror = {inverse ? -im : re, inverse ? -re : -im};
        for (int side = k > 0; side >= 0; side--)
            for (int i = 0; i < count; i++) {
                const complex_number w = terms[i].weight, t = side ? mirror : own;
                terms[side * count + i] =
                    (term){terms[i].row * n + (side ? n - k : k),
                           {w.re * t.re - w.im * t.im, w.re * t.im + w.im * t.re}};
            }
        count *= 1 + (k > 0);
    }
    return count;
}

/* u = w·x, or u += w·x, where the parts of x are `step` apart. */
INLINE void add_term(int first, complex_number w, const real *re, const real *im, int step,
                     int64_t n, real *restrict u_re, real *restrict u_im) {
    for (int64_t k = 0; k < n; k++) {
        const real x = re[step * k], y = im[step * k];
        u_re[k] = first ? w.re * x - w.im * y : u_re[k] + w.re * x - w.im * y;
        u_im[k] = first ? w.re * y + w.im * x : u_im[k] + w.re * y + w.im * x;
    }
}

/* Rows k and n−k read the same rows, so they are done in turn, while those are in cache. */
INLINE int64_t paired_order(const item *it, int64_t turn) {
    const int64_t n = it->job->shape[1], i = turn % n;
    return turn - i + (i % 2 ? n - (i + 1) / 2 : i / 2);
}

INLINE const real *last_twiddles(const item *it) {
    return (const real *)it->job->twiddles + 2 * (it->job->shape[0] + it->job->shape[1]);
}

INLINE void twiddle_row(const real *t, const real *re, const real *im, int64_t n, real *restrict a,
                        real *restrict b) {
    for (int64_t k = 0; k < n; k++) {
        a[k] = t[k] * (re[k] + re[n - k]) - t[n + k] * (im[k] - im[n - k]);
        b[k] = t[k] * (im[k] + im[n - k]) + t[n + k] * (re[k] - re[n - k]);
    }
}

static void unpack_cosine(const item *it) {
    for (int64_t turn = 0, n = it->n; turn < it->rows; turn++) {
        const int64_t row = paired_order(it, turn);
        term terms[4];
        const int count = leading_terms(it, row, 0, terms);
        const real *v = buffer_row(it, terms[0].row);
        add_term(1, terms[0].weight, v, v + 1, 2, n, it->u_re, it->u_im);
        for (int i = 1; i < count; i++) {
            v = buffer_row(it, terms[i].row);
            add_term(0, terms[i].weight, v, v + 1, 2, n, it->u_re, it->u_im);
        }
        twiddle_row(last_twiddles(it), it->u_re, it->u_im, n, row_a(it, row * n), row_b(it, row * n));
    }
}

INLINE void untwiddle_row(const real *t, const real *re, const real *im, int64_t n,
                          real *restrict v) {
    for (int64_t k = 0; k < n; k++) {
        const real x = re[k] + im[n - k], y = im[k] - re[n - k];
        v[2 * k] = t[k] * x + t[n + k] * y;
        v[2 * k + 1] = t[k] * y - t[n + k] * x;
    }
}

static void pack_cosine(const item *it) {
    for (int64_t turn = 0, n = it->n; turn < it->rows; turn++) {
        const int64_t row = paired_order(it, turn);
        term terms[4];
        const int count = leading_terms(it, row, 1, terms);
        int64_t at = terms[0].row * n;
        add_term(1, terms[0].weight, row_a(it, at), row_b(it, at), 1, n, it->u_re, it->u_im);
        for (int i = 1; i < count; i++) {
            at = terms[i].row * n;
            add_term(0, terms[i].weight, row_a(it, at), row_b(it, at), 1, n, it->u_re, it->u_im);
        }
        untwiddle_row(last_twiddles(it), it->u_re, it->u_im, n, buffer_row(it, row));
    }
}

/* FFT */

/* Converts `count` modes. They run forwards from `v`, and their conjugates backwards from `w`. */
INLINE void convert_pairs(int inverse, real *restrict v, real *restrict w, int64_t count,
                          real scale, real *restrict a, real *restrict b) {
    for (int64_t k = 0; k < 2 * count; k += 2)
        if (inverse) {
            v[k] = scale * (a[k] - b[k + 1]);
            v[k + 1] = scale * (b[k] + a[k + 1]);
            w[-k] = scale * (a[k] + b[k + 1]);
            w[1 - k] = scale * (b[k] - a[k + 1]);
        } else {
            a[k] = scale * (v[k] + w[-k]);
            a[k + 1] = scale * (v[k + 1] - w[1 - k]);
            b[k] = scale * (v[k + 1] + w[1 - k]);
            b[k + 1] = scale * (w[-k] - v[k]);
        }
}

INLINE void convert_spectrum(const item *it, int inverse) {
    const int64_t *shape = it->job->shape, n = it->n, size = it->rows * n;
    const real scale = (real)sqrt(0.5 / (double)size), real_scale = (real)sqrt(1.0 / (double)size);
    int64_t pair = 0, single = size - (2 - shape[0] % 2) * (2 - shape[1] % 2) * (2 - n % 2);
    for (int64_t row = 0; row < it->rows; row++) {
        const int64_t mirror = (shape[0] - row / shape[1]) % shape[0] * shape[1] +
                               (shape[1] - row % shape[1]) % shape[1];
        if (mirror < row) continue;
        real *v = buffer_row(it, row), *w = buffer_row(it, mirror);
        if (mirror > row) {
            convert_pairs(inverse, v, w, 1, scale, row_a(it, pair), row_b(it, pair));
            pair += 2;
        }
        const int64_t count = mirror > row ? n - 1 : (n - 1) / 2;
        convert_pairs(inverse, v + 2, w + 2 * (n - 1), count, scale, row_a(it, pair), row_b(it, pair));
        pair += 2 * count;
        for (int64_t k = 0; mirror == row && k < 2 - n % 2; k++, single++) {
            real *a = row_a(it, single), *b = row_b(it, single), *mode = v + k * n;
            if (inverse)
                mode[0] = real_scale * *a, mode[1] = real_scale * *b;
            else
                *a = real_scale * mode[0], *b = real_scale * mode[1];
        }
    }
}

static void unpack_spectrum(const item *it) { convert_spectrum(it, 0); }
static void pack_spectrum(const item *it) { convert_spectrum(it, 1); }

int FK_NAME(fk_fourier_load)(const fk_fourier_job *job, int64_t start, int64_t stop) {
    return each_item(job, start, stop, load);
}

int FK_NAME(fk_fourier_unpack)(const fk_fourier_job *job, int64_t start, int64_t stop) {
    return each_item(job, start, stop, job->kind == FK_FFT ? unpack_spectrum : unpack_cosine);
}

int FK_NAME(fk_fourier_pack)(const fk_fourier_job *job, int64_t start, int64_t stop) {
    return each_item(job, start, stop, job->kind == FK_FFT ? pack_spectrum : pack_cosine);
}

int FK_NAME(fk_fourier_store)(const fk_fourier_job *job, int64_t start, int64_t stop) {
    return each_item(job, start, stop, store);
}
