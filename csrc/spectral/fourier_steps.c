/* The arithmetic on a tile of complex lines; see fourier.h. */
#include "fourier.h"
#include "common/shuffles.h"

/* A complex number, ready to multiply vectors. */
typedef struct {
    vreal re, im;
} factor;

INLINE factor as_factor(const real *parts) {
    return (factor){v_splat(parts[0]), v_imaginary(parts[1])};
}

INLINE vreal times(factor f, vreal v) { return f.re * v + f.im * v_swap_parts(v); }

/* a − i·x·b and a + i·x·b */
INLINE void turn_both_ways(vreal a, real x, vreal b, vreal *minus, vreal *plus) {
    *minus = a - v_imaginary(x) * v_swap_parts(b);
    *plus = a + v_imaginary(x) * v_swap_parts(b);
}

/* Butterflies: the DFT of `radix` vectors, `step` apart, with output k times twiddles[k] */

INLINE void dft4(vreal a, vreal b, vreal c, vreal d, vreal *y, int spacing) {
    y[0] = (a + c) + (b + d);
    y[2 * spacing] = (a + c) - (b + d);
    turn_both_ways(a - c, 1, b - d, &y[spacing], &y[3 * spacing]);
}

INLINE void even_butterfly(int radix, real *at, int64_t step, const factor *twiddles) {
    vreal x[8], y[8];
#pragma GCC unroll 8
    for (int j = 0; j < radix; j++) x[j] = v_load(at + j * step);
    if (radix == 2) {
        y[0] = x[0] + x[1], y[1] = x[0] - x[1];
    } else if (radix == 4) {
        dft4(x[0], x[1], x[2], x[3], y, 1);
    } else {
        const real h = (real)0.70710678118654752440;
        const factor first = as_factor((real[]){h, -h}), third = as_factor((real[]){-h, -h});
        dft4(x[0] + x[4], x[1] + x[5], x[2] + x[6], x[3] + x[7], y, 2);
        dft4(x[0] - x[4], times(first, x[1] - x[5]), v_imaginary(-1) * v_swap_parts(x[2] - x[6]),
             times(third, x[3] - x[7]), y + 1, 2);
    }
    v_store(at, y[0]);
#pragma GCC unroll 8
    for (int k = 1; k < radix; k++) v_store(at + k * step, times(twiddles[k], y[k]));
}

/* Outputs k and radix − k share their cosine and sine sums. TOGETHER of them are summed at once,
 * so that no addition waits for the last. */
enum { TOGETHER = 3, MOST_PAIRS = FK_LARGEST_RADIX / 2 };

typedef struct {
    real roots[FK_LARGEST_RADIX][2];
    uint8_t powers[MOST_PAIRS + TOGETHER][MOST_PAIRS + 1]; /* jk modulo the radix */
} odd_dft;

INLINE void prepare_odd_dft(int radix, const real *roots, int64_t spacing, odd_dft *dft) {
    for (int k = 0; k < radix; k++)
        memcpy(dft->roots[k], roots + 2 * k * spacing, 2 * sizeof(real));
    for (int k = 1; k < radix / 2 + TOGETHER; k++)
        for (int j = 1, power = 0; j <= radix / 2; j++) {
            power += power + k < radix ? k : k - radix;
            dft->powers[k][j] = (uint8_t)power;
        }
}

INLINE void odd_butterfly(int radix, real *at, int64_t step, const factor *twiddles,
                          const odd_dft *dft) {
    const int half = radix / 2;
    vreal sums[MOST_PAIRS + 1], differences[MOST_PAIRS + 1];
    const vreal first = v_load(at);
    vreal total = first;
    for (int j = 1; j <= half; j++) {
        const vreal a = v_load(at + j * step), b = v_load(at + (radix - j) * step);
        total += sums[j] = a + b;
        differences[j] = a - b;
    }
    v_store(at, total);
    for (int k = 1; k <= half; k += TOGETHER) {
        vreal cosines[TOGETHER], sines[TOGETHER];
        for (int t = 0; t < TOGETHER; t++) cosines[t] = first, sines[t] = v_splat(0);
        for (int j = 1; j <= half; j++)
#pragma GCC unroll 3
            for (int t = 0; t < TOGETHER; t++) {
                const real *root = dft->roots[dft->powers[k + t][j]];
                cosines[t] += root[0] * sums[j];
                sines[t] += root[1] * differences[j];
            }
#pragma GCC unroll 3
        for (int t = 0; t < TOGETHER; t++)
            if (k + t <= half) {
                vreal low, high;
                turn_both_ways(cosines[t], 1, sines[t], &high, &low);
                v_store(at + (k + t) * step, times(twiddles[k + t], low));
                v_store(at + (radix - k - t) * step, times(twiddles[radix - k - t], high));
            }
    }
}

/* One step on every block of `length` places. */
INLINE void radix_step(const fk_radix_job job, int radix, int is_odd, int64_t length) {
    const int64_t width = job.tile.width, part = length / radix, blocks = job.length / length;
    const real *all_roots = job.roots;
    odd_dft dft;
    factor twiddles[FK_LARGEST_RADIX];
    if (is_odd) prepare_odd_dft(radix, all_roots, blocks * part, &dft);
    for (int64_t block = 0; block < blocks; block++)
        for (int64_t q = 0; q < part; q++) {
            real *at = (real *)job.tile.at + (block * length + q) * width;
            for (int k = 1; k < radix; k++) twiddles[k] = as_factor(all_roots + 2 * k * q * blocks);
            for (int64_t i = 0; i < width; i += LANES)
                if (is_odd)
                    odd_butterfly(radix, at + i, part * width, twiddles, &dft);
                else
                    even_butterfly(radix, at + i, part * width, twiddles);
        }
}

int FK_NAME(fk_radix_steps)(const fk_radix_job *job, int64_t start, int64_t stop) {
    for (int64_t s = start, length = job->length; s < stop; length /= job->radices[s++])
        switch (job->radices[s]) { /* a constant radix unrolls */
        case 2: radix_step(*job, 2, 0, length); break;
        case 3: radix_step(*job, 3, 1, length); break;
        case 4: radix_step(*job, 4, 0, length); break;
        case 5: radix_step(*job, 5, 1, length); break;
        case 7: radix_step(*job, 7, 1, length); break;
        case 8: radix_step(*job, 8, 0, length); break;
        default: radix_step(*job, (int)job->radices[s], 1, length);
        }
    return FK_OK;
}

int FK_NAME(fk_pair_modes)(const fk_pairing_job *job, int64_t start, int64_t stop) {
    const int64_t width = job->tile.width;
    for (int64_t k = start; k < stop; k++) {
        real *low = (real *)job->tile.at + job->pairs[2 * k] * width;
        real *high = (real *)job->tile.at + job->pairs[2 * k + 1] * width;
        const real c = ((const real *)job->turns)[2 * k], s = ((const real *)job->turns)[2 * k + 1];
        if (job->inverse)
            for (int64_t i = 0; i < width; i += LANES) {
                const vreal x = v_load(low + i), y = v_load(high + i);
                vreal v, w;
                turn_both_ways(c * x - s * y, 1, s * x + c * y, &v, &w);
                v_store(low + i, v), v_store(high + i, w);
            }
        else
            for (int64_t i = 0; i < width; i += LANES) {
                const vreal v = v_load(low + i), w = v_load(high + i);
                const vreal sum = v + w, swapped = v_swap_parts(v - w);
                v_store(low + i, c * sum + v_imaginary(s) * swapped);
                v_store(high + i, v_imaginary(c) * swapped - s * sum);
            }
    }
    return FK_OK;
}

int FK_NAME(fk_chirp)(const fk_chirp_job *job, int64_t start, int64_t stop) {
    const int64_t width = job->tile.width;
    for (int64_t k = start; k < stop; k++) {
        const factor f = as_factor((const real *)job->factors + 2 * k);
        const real *from = (const real *)job->source + job->places[k] * width;
        real *to = (real *)job->tile.at + k * width;
        for (int64_t i = 0; i < width; i += LANES) v_store(to + i, times(f, v_load(from + i)));
    }
    return FK_OK;
}
