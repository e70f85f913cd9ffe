#include "dispatch.h"

#ifdef __x86_64__
#include <cpuid.h>

static int has_all(unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; }

int fk_best_level(void) {
    const unsigned ymm_state = 0x06, zmm_state = 0xe6;
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA))
        return FK_BASELINE;
    /* The operating system must also save the wide registers. */
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!has_all(saved, ymm_state) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) ||
        !has_all(b, bit_AVX2))
        return FK_BASELINE;
#ifdef FK_EMULATE_AVX512
    (void)zmm_state;
    return FK_AVX512;
#else
    const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW;
    return has_all(saved, zmm_state) && has_all(b, avx512) ? FK_AVX512 : FK_AVX2;
#endif
}
#else
int fk_best_level(void) { return FK_BASELINE; }
#endif
