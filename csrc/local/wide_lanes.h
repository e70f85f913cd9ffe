/* A double for each lane of `vreal`: positions and the state need it in either precision. */
#ifndef FK_WIDE_LANES_H
#define FK_WIDE_LANES_H

#include "common/simd.h"

enum { HALVES = LANES / DLANES };
#define EACH_HALF(h) _Pragma("GCC unroll 2") for (int h = 0; h < HALVES; h++)

typedef union {
    vdouble half[HALVES];
    double lane[LANES];
} vwide;

/* GCC splits a conversion of this type well, but not its other operations. */
typedef VECTOR_OF(double, LANES) vjoined;

INLINE vreal narrow(vwide wide) {
    vjoined joined;
    memcpy(&joined, &wide, sizeof joined);
    return __builtin_convertvector(joined, vreal);
}

INLINE vwide widen(vreal v) {
    const vjoined joined = __builtin_convertvector(v, vjoined);
    vwide wide;
    memcpy(&wide, &joined, sizeof wide);
    return wide;
}

/* For a mask of either precision. */
#define NO_LANES(mask) ((mask)(vdouble){0})
#if defined(FK_FOR_avx2)
#define any_lane(where) (__builtin_ia32_movmskps256((vfloat)(where)) != 0)
#else
#define any_lane(where) vd_any((vdmask)(where))
#endif

#endif
