/* A complex number, or two neighbouring values, as a short vector. Shuffles within one are cheap
 * on every processor, where those across a wide vector are not. */
#ifndef FK_PAIR_H
#define FK_PAIR_H

#include "simd.h"

typedef VECTOR_OF(real, 2) pair;

INLINE pair pair_load(const real *from) {
    pair v;
    memcpy(&v, from, sizeof v);
    return v;
}

INLINE void pair_store(real *to, pair v) { memcpy(to, &v, sizeof v); }
INLINE pair firsts(pair u, pair v) { return (pair){u[0], v[0]}; }
INLINE pair seconds(pair u, pair v) { return (pair){u[1], v[1]}; }
/* i·v is swap(v)·(−1, 1). */
INLINE pair swap(pair v) { return (pair){v[1], v[0]}; }

#endif
