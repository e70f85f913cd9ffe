/* Short discrete Fourier transforms of complex vectors, y(k) = Σⱼ x(j)·exp(−2πijk/radix). */
#ifndef FK_BUTTERFLIES_H
#define FK_BUTTERFLIES_H

#include "common/simd.h"
#include "fourier.h"

typedef struct {
    vreal re, im;
} vcomplex;

enum { TILE_LINES = 2 * LANES };

INLINE vcomplex plus(vcomplex a, vcomplex b) { return (vcomplex){a.re + b.re, a.im + b.im}; }
INLINE vcomplex minus(vcomplex a, vcomplex b) { return (vcomplex){a.re - b.re, a.im - b.im}; }
INLINE vcomplex scaled(real x, vcomplex a) { return (vcomplex){x * a.re, x * a.im}; }
/* a + ib and a − ib */
INLINE vcomplex plus_i(vcomplex a, vcomplex b) { return (vcomplex){a.re - b.im, a.im + b.re}; }
INLINE vcomplex minus_i(vcomplex a, vcomplex b) { return (vcomplex){a.re + b.im, a.im - b.re}; }

INLINE vcomplex times(const real factor[2], vcomplex a) {
    return (vcomplex){factor[0] * a.re - factor[1] * a.im, factor[0] * a.im + factor[1] * a.re};
}

/* A butterfly in place: its values are `stride` apart, and output k > 0 is multiplied by
 * twiddle k − 1 if the butterfly `is_twiddled`. */
typedef struct {
    vcomplex *at;
    int64_t stride;
    int is_twiddled;
    const real *twiddles;
} butterfly;

INLINE vcomplex input(butterfly b, int j) { return b.at[j * b.stride]; }

INLINE void output(butterfly b, int k, vcomplex y) {
    if (b.is_twiddled && k) y = times(b.twiddles + 2 * (k - 1), y);
    b.at[k * b.stride].re = y.re;
    b.at[k * b.stride].im = y.im;
}

/* The transform of 2, 3, 4 or 5 values in registers, in place. */
INLINE void short_dft(int n, vcomplex x[]) {
    const vcomplex first = x[0];
    if (n == 2) {
        x[0] = plus(first, x[1]), x[1] = minus(first, x[1]);
    } else if (n == 3) {
        const vcomplex sum = plus(x[1], x[2]), middle = minus(first, scaled((real)0.5, sum));
        const vcomplex side = scaled((real)0.86602540378443864676, minus(x[1], x[2]));
        x[0] = plus(first, sum), x[1] = minus_i(middle, side), x[2] = plus_i(middle, side);
    } else if (n == 4) {
        const vcomplex even = plus(first, x[2]), middle = minus(first, x[2]);
        const vcomplex odd = plus(x[1], x[3]), side = minus(x[1], x[3]);
        x[0] = plus(even, odd), x[2] = minus(even, odd);
        x[1] = minus_i(middle, side), x[3] = plus_i(middle, side);
    } else if (n == 5) {
        const real c1 = (real)0.30901699437494742410, c2 = (real)-0.80901699437494742410;
        const real s1 = (real)0.95105651629515357212, s2 = (real)0.58778525229247312917;
        const vcomplex sum1 = plus(x[1], x[4]), gap1 = minus(x[1], x[4]);
        const vcomplex sum2 = plus(x[2], x[3]), gap2 = minus(x[2], x[3]);
        x[0] = plus(first, plus(sum1, sum2));
        const vcomplex middle1 = plus(plus(first, scaled(c1, sum1)), scaled(c2, sum2));
        const vcomplex middle2 = plus(plus(first, scaled(c2, sum1)), scaled(c1, sum2));
        const vcomplex side1 = plus(scaled(s1, gap1), scaled(s2, gap2));
        const vcomplex side2 = minus(scaled(s2, gap1), scaled(s1, gap2));
        x[1] = minus_i(middle1, side1), x[4] = plus_i(middle1, side1);
        x[2] = minus_i(middle2, side2), x[3] = plus_i(middle2, side2);
    }
}

/* Radix m·n for coprime m and n, between which there are no twiddles (Good 1958). */
INLINE void coprime_radix(butterfly b, int m, int n) {
    vcomplex x[3][5], column[3];
    UNROLLED for (int j = 0; j < n; j++) {
        UNROLLED for (int i = 0; i < m; i++) column[i] = input(b, (i * n + j * m) % (m * n));
        short_dft(m, column);
        UNROLLED for (int i = 0; i < m; i++) x[i][j] = column[i];
    }
    UNROLLED for (int i = 0; i < m; i++) {
        short_dft(n, x[i]);
        UNROLLED for (int j = 0; j < n; j++) output(b, i + j * m, x[i][(i + j * m) % n]);
    }
}

INLINE void radix8(butterfly b) {
    const real root_half = (real)0.70710678118654752440;
    vcomplex sum[4], gap[4];
    UNROLLED for (int j = 0; j < 4; j++) {
        const vcomplex near = input(b, j), far = input(b, j + 4);
        sum[j] = plus(near, far), gap[j] = minus(near, far);
    }
    short_dft(4, sum);
    UNROLLED for (int k = 0; k < 4; k++) output(b, 2 * k, sum[k]);
    const vcomplex both = plus(gap[1], gap[3]), apart = minus(gap[1], gap[3]);
    const vcomplex middle1 = minus_i(gap[0], gap[2]), middle3 = plus_i(gap[0], gap[2]);
    const vcomplex side1 = scaled(root_half, minus_i(apart, both));
    const vcomplex side3 = scaled(root_half, plus_i(apart, both));
    output(b, 1, plus(middle1, side1));
    output(b, 5, minus(middle1, side1));
    output(b, 3, minus(middle3, side3));
    output(b, 7, plus(middle3, side3));
}

/* Any odd radix, as a matrix product. Outputs k and radix − k share their cosine and sine sums,
 * and the sums of FK_OUTPUTS_TOGETHER such pairs fill the registers. */
INLINE void odd_radix(butterfly b, int radix, const real *roots) {
    enum { TOGETHER = FK_OUTPUTS_TOGETHER };
    const int half = radix / 2;
    vcomplex sum[FK_LARGEST_RADIX / 2], gap[FK_LARGEST_RADIX / 2];
    const vcomplex first = input(b, 0);
    vcomplex total = first;
    for (int j = 0; j < half; j++) {
        const vcomplex near = input(b, j + 1), far = input(b, radix - 1 - j);
        sum[j] = plus(near, far), gap[j] = minus(near, far);
        total = plus(total, sum[j]);
    }
    output(b, 0, total);
    for (int k = 1; k <= half; k += TOGETHER) {
        vcomplex middle[TOGETHER], side[TOGETHER];
        UNROLLED for (int t = 0; t < TOGETHER; t++) middle[t] = first, side[t] = (vcomplex){0};
        for (int j = 0; j < half; j++, roots += 2 * TOGETHER) {
            UNROLLED for (int t = 0; t < TOGETHER; t++)
                middle[t] = plus(middle[t], scaled(roots[2 * t], sum[j]));
            UNROLLED for (int t = 0; t < TOGETHER; t++)
                side[t] = plus(side[t], scaled(roots[2 * t + 1], gap[j]));
        }
        UNROLLED for (int t = 0; t < TOGETHER; t++)
            if (k + t <= half) {
                output(b, k + t, plus_i(middle[t], side[t]));
                output(b, radix - k - t, minus_i(middle[t], side[t]));
            }
    }
}

#endif
