/* The precision and vector width of the variant being compiled.
 *
 * Vectors are those of GCC and Clang, so arithmetic and comparisons are written as operators
 * and the same source serves SSE2, AVX2, AVX-512 and NEON. `vreal` holds LANES values of the
 * variant's `real`; `vdouble` holds DLANES doubles in either variant. Loads need no alignment. */
#ifndef FK_SIMD_H
#define FK_SIMD_H

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "dispatch.h"

#if defined(FK_FOR_avx512)
#define VECTOR_BYTES 64
#elif defined(FK_FOR_avx2)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#define DLANES (VECTOR_BYTES / 8)
#define FLANES (VECTOR_BYTES / 4)
#define LANES (VECTOR_BYTES * 8 / FK_BITS)

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
/* A step that keeps the registers to itself, and shows in a profile under its own name. */
#define STEP static __attribute__((noinline, unused))
#define VECTOR_OF(type, lanes) type __attribute__((vector_size((lanes) * sizeof(type))))

typedef VECTOR_OF(double, DLANES) vdouble;
typedef VECTOR_OF(float, FLANES) vfloat;
typedef __typeof__((vdouble){0} < (vdouble){0}) vdmask;
typedef __typeof__((vfloat){0} < (vfloat){0}) vfmask;

#if FK_BITS == 64
typedef double real;
typedef vdouble vreal;
typedef vdmask vmask;
#else
typedef float real;
typedef vfloat vreal;
typedef vfmask vmask;
#endif

enum { LINE = 64 / sizeof(real) }; /* values in a cache line */

/* Defines load, store, splat, select, abs, min, max, sqrt, sum and any under one prefix. */
#define VECTOR_FUNCTIONS(prefix, vector, mask, scalar, lanes, root)                          \
    INLINE vector prefix##load(const scalar *from) {                                         \
        vector v;                                                                            \
        memcpy(&v, from, sizeof v);                                                          \
        return v;                                                                            \
    }                                                                                        \
    INLINE void prefix##store(scalar *to, vector v) { memcpy(to, &v, sizeof v); }            \
    INLINE vector prefix##splat(scalar x) { return x - (vector){0}; }                        \
    INLINE vector prefix##select(mask where, vector yes, vector no) {                        \
        return (vector)((where & (mask)yes) | (~where & (mask)no));                          \
    }                                                                                        \
    INLINE vector prefix##abs(vector v) { return (vector)((mask)v & ~(mask)(-(vector){0})); } \
    INLINE vector prefix##min(vector a, vector b) { return prefix##select(a < b, a, b); }    \
    INLINE vector prefix##max(vector a, vector b) { return prefix##select(a > b, a, b); }    \
    INLINE vector prefix##sqrt(vector v) {                                                   \
        scalar each[lanes];                                                                  \
        prefix##store(each, v);                                                              \
        _Pragma("GCC unroll 1") for (int i = 0; i < (lanes); i++) each[i] = root(each[i]);   \
        return prefix##load(each);                                                           \
    }                                                                                        \
    INLINE scalar prefix##sum(vector v) {                                                    \
        scalar total = 0;                                                                    \
        for (int i = 0; i < (lanes); i++) total += v[i];                                     \
        return total;                                                                        \
    }                                                                                        \
    INLINE int prefix##any(mask where) {                                                     \
        int64_t found = 0;                                                                   \
        for (int i = 0; i < (lanes); i++) found |= where[i];                                 \
        return found != 0;                                                                   \
    }

VECTOR_FUNCTIONS(vd_, vdouble, vdmask, double, DLANES, sqrt)
VECTOR_FUNCTIONS(vf_, vfloat, vfmask, float, FLANES, sqrtf)
#if FK_BITS == 64
VECTOR_FUNCTIONS(v_, vreal, vmask, real, LANES, sqrt)
#else
VECTOR_FUNCTIONS(v_, vreal, vmask, real, LANES, sqrtf)
#endif

/* DLANES values of the variant's precision, to and from double. */
typedef VECTOR_OF(real, DLANES) vnarrow;

INLINE vdouble vd_load_real(const real *from) {
    vnarrow v;
    memcpy(&v, from, sizeof v);
    return __builtin_convertvector(v, vdouble);
}

INLINE void vd_store_real(real *to, vdouble wide) {
    vnarrow v = __builtin_convertvector(wide, vnarrow);
    memcpy(to, &v, sizeof v);
}

INLINE int64_t min64(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t max64(int64_t a, int64_t b) { return a > b ? a : b; }
INLINE int64_t round_up(int64_t n, int64_t step) { return (n + step - 1) / step * step; }

/* Scratch memory aligned to a cache line, or NULL. Windows has no aligned_alloc. */
static inline void *scratch_alloc(size_t bytes) {
    char *block = malloc(bytes + 64 + sizeof(void *));
    if (!block) return NULL;
    void **aligned = (void **)(((uintptr_t)block + 63 + sizeof(void *)) & ~(uintptr_t)63);
    aligned[-1] = block;
    return aligned;
}

static inline void scratch_free(void *scratch) {
    if (scratch) free(((void **)scratch)[-1]);
}

#endif
