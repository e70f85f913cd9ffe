/* Run-time choice among the compiled variants of a kernel.
 *
 * A kernel is `int name(const job *, int64_t start, int64_t stop)`: it does the items
 * [start, stop) of a job and returns a status. Its header declares it with FK_KERNEL, and its
 * source defines it as FK_NAME(name). Callers use `name(variant, job, start, stop)`.
 * Arrays whose precision follows the variant are `void *` in the job and `real *` inside. */
#ifndef FK_DISPATCH_H
#define FK_DISPATCH_H

#include <stddef.h>
#include <stdint.h>

enum { FK_OK = 0, FK_NO_MEMORY = -1 };
/* A matrix whose contiguous rows lie `stride` values apart. */
typedef struct {
    void *at;
    int64_t stride;
} fk_rows;

enum { FK_BASELINE = 0, FK_AVX2 = 1, FK_AVX512 = 2 };

/* The widest level that this CPU and this build can run. */
int fk_best_level(void);

static inline int fk_variant(int level, size_t itemsize) {
    return 2 * level + (itemsize == sizeof(double));
}

#define FK_PASTE(name, variant) name##_##variant
#define FK_JOIN(name, variant) FK_PASTE(name, variant)
#define FK_NAME(name) FK_JOIN(name, FK_VARIANT)
#define FK_NAME_F32(name) FK_JOIN(name##_f32, FK_LEVEL)

#ifdef __x86_64__
#define FK_VARIANTS(name, narrow)                                                            \
    name##_##narrow##_baseline, name##_f64_baseline, name##_##narrow##_avx2, name##_f64_avx2, \
        name##_##narrow##_avx512, name##_f64_avx512
#else
#define FK_VARIANTS(name, narrow) name##_##narrow##_baseline, name##_f64_baseline
#endif

#define FK_DECLARE(name, job_type, narrow)                                                  \
    typedef int name##_function(const job_type *, int64_t, int64_t);                        \
    extern name##_function FK_VARIANTS(name, narrow);                                       \
    static inline int name(int variant, const job_type *job, int64_t start, int64_t stop) { \
        name##_function *const variants[] = {FK_VARIANTS(name, narrow)};                    \
        return variants[variant](job, start, stop);                                         \
    }

#define FK_KERNEL(name, job_type) FK_DECLARE(name, job_type, f32)
/* For a kernel that exists in double only; its source is wrapped in `#if FK_BITS == 64`. */
#define FK_KERNEL_F64(name, job_type) FK_DECLARE(name, job_type, f64)

#endif
