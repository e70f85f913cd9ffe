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

#define NEIGHBOUR(s, i) (i ^ s)
#define SIGN(s, i) (i & s ? 1 : -1)
#define LOW_BLOCKS(s, i) (i & s ? LANES + i - s : i)
#define HIGH_BLOCKS(s, i) (i & s ? LANES + i : i + s)

/* With neighbouring lanes as (Re, Im), i·x·v is v_swap_parts(v)·v_imaginary(x). */
INLINE vreal v_swap_parts(vreal v) { return SHUFFLE(v, v, NEIGHBOUR, 1); }
INLINE vreal v_imaginary(real x) { return x * (vreal){EACH_LANE(SIGN, 1)}; }

/* A loop that is unrolled, so that an array of one vector per lane stays in registers. */
#define EVERY_LANE(r) _Pragma("GCC unroll 16") for (int r = 0; r < LANES; r++)

#define EXCHANGE_BLOCKS(v, s)                             \
    EVERY_LANE(r) if (!(r & s)) {                         \
        const vreal upper = v[r], lower = v[r + s];       \
        v[r] = SHUFFLE(upper, lower, LOW_BLOCKS, s);      \
        v[r + s] = SHUFFLE(upper, lower, HIGH_BLOCKS, s); \
    }

INLINE void v_transpose(vreal v[LANES]) {
    EXCHANGE_BLOCKS(v, 1)
#if LANES > 2
    EXCHANGE_BLOCKS(v, 2)
#endif
#if LANES > 4
    EXCHANGE_BLOCKS(v, 4)
#endif
#if LANES > 8
    EXCHANGE_BLOCKS(v, 8)
#endif
}

#endif
