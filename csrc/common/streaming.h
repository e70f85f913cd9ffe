/* For passes that read a short piece of each of many members. */
#ifndef FK_STREAMING_H
#define FK_STREAMING_H

#include "simd.h"

/* Asks for the cache line `offset` values from `at`, which need not lie in the array. The pieces
 * are too short for the processor to foresee. */
INLINE void prefetch_at(const real *at, int64_t offset) {
    __builtin_prefetch((const void *)((uintptr_t)at + (uintptr_t)offset * sizeof(real)), 0, 2);
}

/* `vd_load_real` in one instruction, where GCC 12 would widen two halves. */
INLINE vdouble vd_widened(const real *x) {
#if FK_BITS == 64
    return vd_load(x);
#elif DLANES == 8
    return (vdouble){x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]};
#elif DLANES == 4
    return (vdouble){x[0], x[1], x[2], x[3]};
#else
    return (vdouble){x[0], x[1]};
#endif
}

#endif
