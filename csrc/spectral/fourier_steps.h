/* The arithmetic on a tile of complex lines; see fourier.h. */
#ifndef FK_FOURIER_STEPS_H
#define FK_FOURIER_STEPS_H

#include "butterflies.h"

enum { CACHED_BYTES = 1 << 14 }; /* a block this small takes all its steps together */

/* Memory that will soon be needed: `left` cache lines, `step` bytes apart, from `at` and, unless it
 * is 0, from `also`. The butterflies need no memory themselves, so each fetches a few. */
typedef struct {
    uintptr_t at, also;
    int64_t step, left;
} lookahead;

INLINE void fetch_lines(uintptr_t *at, int64_t step, int count) {
    _Pragma("GCC unroll 16") for (int i = 0; i < count; i++, *at += (uintptr_t)step)
        __builtin_prefetch((const void *)*at, 0, 2);
}

INLINE void fetch(lookahead *next, int count) {
    if (next->left <= 0) return;
    fetch_lines(&next->at, next->step, count);
    if (next->also) fetch_lines(&next->also, next->step, count);
    next->left -= count;
}

/* How many a butterfly fetches: two steps fetch as much as the tile holds. */
#define FETCHED(radix) (((radix) * (int)sizeof(vcomplex) + 127) / 128)

/* `radix` is a constant here, so that it unrolls, or 0 for any odd one. */
INLINE void run_butterflies(fk_fft_step step, int radix, int is_twiddled, vcomplex *at,
                            int64_t blocks, lookahead *next) {
    const int64_t count = radix ? radix : step.radix, part = is_twiddled ? step.part : 1;
    lookahead ahead = *next;
    for (int64_t block = 0; block < blocks; block++, at += count * part)
        for (int64_t q = 0; q < part; q++) {
            const butterfly b = {at + q, is_twiddled ? step.stride : 1, is_twiddled,
                                 (const real *)step.twiddles + 2 * (count - 1) * q};
            fetch(&ahead, radix ? FETCHED(radix) : FETCHED(16));
            if (radix == 6 || radix == 10) coprime_radix(b, 2, radix / 2);
            else if (radix == 12) coprime_radix(b, 3, 4);
            else if (radix == 8) radix8(b);
            else if (radix && radix <= 5) coprime_radix(b, 1, radix);
            else odd_radix(b, (int)count, step.roots);
        }
    *next = ahead;
}

#define RADIX_STEP(name, radix)                                                              \
    static void name(const fk_fft_step *step, vcomplex *at, int64_t blocks, lookahead *next) { \
        if (step->part > 1)                                                                  \
            run_butterflies(*step, radix, 1, at, blocks, next);                              \
        else                                                                                 \
            run_butterflies(*step, radix, 0, at, blocks, next);                              \
    }

RADIX_STEP(step2, 2)
RADIX_STEP(step3, 3)
RADIX_STEP(step4, 4)
RADIX_STEP(step5, 5)
RADIX_STEP(step6, 6)
RADIX_STEP(step7, 7)
RADIX_STEP(step8, 8)
RADIX_STEP(step10, 10)
RADIX_STEP(step12, 12)
RADIX_STEP(odd_step, 0)

INLINE void run_step(const fk_fft_step *step, vcomplex *at, int64_t blocks, lookahead *next) {
    static __typeof__(step2) *const small[] = {
        [2] = step2, step3, step4, step5, step6, step7, step8, odd_step, step10, odd_step, step12};
    (step->radix <= 12 ? small[step->radix] : odd_step)(step, at, blocks, next);
}

/* The steps from `step` to `end` on one block, depth first until the blocks are small. */
static void run_steps(const fk_fft_step *step, const fk_fft_step *end, vcomplex *at,
                      lookahead *next) {
    if (step == end) return;
    const size_t bytes = (size_t)(step->radix * step->part) * sizeof(vcomplex);
    if (bytes > CACHED_BYTES || step->stride > step->part) {
        run_step(step, at, 1, next);
        for (int64_t k = 0; k < step->radix; k++)
            run_steps(step + 1, end, at + k * step->stride, next);
        return;
    }
    for (int64_t blocks = 1; step < end; blocks *= step++->radix) run_step(step, at, blocks, next);
}

/* From the end, so that it may spread a tile's values out in place. */
static void chirp(fk_gather gather, const vcomplex *from, vcomplex *to) {
    for (int64_t k = gather.count - 1; k >= 0; k--)
        to[k] = times((const real *)gather.factors + 2 * k, from[gather.places[k]]);
}

/* In place. Chirps need a `spare` tile. */
static void run_fft(const fk_fft *fft, vcomplex *tile, vcomplex *spare, lookahead *next) {
    const fk_fft_step *end = fft->steps + fft->step_count;
    if (!fft->chirps[0].count) {
        run_steps(fft->steps, end, tile, next);
        return;
    }
    chirp(fft->chirps[0], tile, tile);
    run_steps(fft->steps, end, tile, next);
    chirp(fft->chirps[1], tile, spare);
    run_steps(fft->steps, end, spare, next);
    chirp(fft->chirps[2], spare, tile);
}

/* From V(k) and V(−k) to the coefficients k and n − k, or back; see fk_pairing. */
INLINE void pair(int inverse, const real turn[2], vcomplex *low, vcomplex *high) {
    const real c = turn[0], s = turn[1];
    const vcomplex x = *low, y = *high;
    if (inverse) {
        const vcomplex middle = minus(scaled(c, x), scaled(s, y));
        const vcomplex side = plus(scaled(s, x), scaled(c, y));
        *low = minus_i(middle, side), *high = plus_i(middle, side);
    } else {
        const vcomplex sum = plus(x, y), gap = minus(x, y);
        *low = plus_i(scaled(c, sum), scaled(s, gap));
        *high = plus_i(scaled(-s, sum), scaled(c, gap));
    }
}

INLINE void pair_modes(fk_pairing pairing, int inverse, vcomplex *tile) {
    for (int64_t k = 0; k < pairing.count; k++)
        pair(inverse, (const real *)pairing.turns + 2 * k, tile + pairing.places[2 * k],
             tile + pairing.places[2 * k + 1]);
}

#endif
