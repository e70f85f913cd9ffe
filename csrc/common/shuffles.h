/* Moves between the lanes of `vreal`. A shuffle names, for each lane i, its source among the
 * 2·LANES lanes of two vectors. */
#ifndef FK_SHUFFLES_H
#define FK_SHUFFLES_H

#include "simd.h"

#define LANES_2(f, s, i) f(s, i), f(s, (i + 1))
#define LANES_4(f, s, i) LANES_2(f, s, i), LANES_2(f, s, (i + 2))
#define LANES_8(f, s, i) LANES_4(f, s, i), LANES_4(f, s, (i + 4))
#if LANES == 2
#define EACH_LANE(f, s) LANES_2(f, s, 0)
#elif LANES == 4
#define EACH_LANE(f, s) LANES_4(f, s, 0)
#elif LANES == 8
#define EACH_LANE(f, s) LANES_8(f, s, 0)
#else
#define EACH_LANE(f, s) LANES_8(f, s, 0), LANES_8(f, s, 8)
#endif

#ifdef __clang__
#define SHUFFLE(a, b, f, s) __builtin_shufflevector(a, b, EACH_LANE(f, s))
#else
#if FK_BITS == 64
typedef VECTOR_OF(int64_t, LANES) vlanes;
#else
typedef VECTOR_OF(int32_t, LANES) vlanes;
#endif
#define SHUFFLE(a, b, f, s) __builtin_shuffle(a, b, (vlanes){EACH_LANE(f, s)})
#endif

#define LOW_BLOCKS(s, i) (i & s ? LANES + i - s : i)
#define HIGH_BLOCKS(s, i) (i & s ? LANES + i : i + s)

/* Within each group of 16 bytes, where shuffles are cheapest: the even or the odd lanes of a and
 * then of b, and the inverse, which interleaves the low or the high halves of a and b. */
#define GROUP_LANES (128 / FK_BITS)
#define IN_GROUP(i) (i % GROUP_LANES)
#define UNZIP(s, i) (i - IN_GROUP(i) + 2 * IN_GROUP(i) / GROUP_LANES * LANES + IN_GROUP(2 * i) + s)
#define ZIP(s, i) (i - IN_GROUP(i) + i % 2 * LANES + (IN_GROUP(i) + s * GROUP_LANES) / 2)
INLINE vreal v_evens(vreal a, vreal b) { return SHUFFLE(a, b, UNZIP, 0); }
INLINE vreal v_odds(vreal a, vreal b) { return SHUFFLE(a, b, UNZIP, 1); }
INLINE vreal v_zip_low(vreal a, vreal b) { return SHUFFLE(a, b, ZIP, 0); }
INLINE vreal v_zip_high(vreal a, vreal b) { return SHUFFLE(a, b, ZIP, 1); }

/* A loop that is unrolled, so that an array of one vector per lane stays in registers. */
#define EVERY_LANE(r) _Pragma("GCC unroll 16") for (int r = 0; r < LANES; r++)

#define EXCHANGE_BLOCKS(v, s)                             \
    EVERY_LANE(r) if (!(r & s)) {                         \
        const vreal upper = v[r], lower = v[r + s];       \
        v[r] = SHUFFLE(upper, lower, LOW_BLOCKS, s);      \
        v[r + s] = SHUFFLE(upper, lower, HIGH_BLOCKS, s); \
    }

INLINE void v_transpose(vreal v[LANES]) {
#if FK_BITS == 32
    EVERY_LANE(r) if (r % 4 == 0) {
        const vreal a = v_evens(v[r], v[r + 1]), b = v_evens(v[r + 2], v[r + 3]);
        const vreal c = v_odds(v[r], v[r + 1]), d = v_odds(v[r + 2], v[r + 3]);
        v[r] = v_evens(a, b), v[r + 1] = v_evens(c, d);
        v[r + 2] = v_odds(a, b), v[r + 3] = v_odds(c, d);
    }
#else
    EXCHANGE_BLOCKS(v, 1)
#if LANES > 2
    EXCHANGE_BLOCKS(v, 2)
#endif
#endif
#if LANES > 4
    EXCHANGE_BLOCKS(v, 4)
#endif
#if LANES > 8
    EXCHANGE_BLOCKS(v, 8)
#endif
}

#endif
