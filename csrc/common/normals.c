/* Counter-based normal draws: Threefry-4×32-13 (Salmon et al. 2011), then Box–Muller.
 *
 * Block b of a stream takes the 16 counters (16b + lane, stream). The four words of a counter
 * become four draws, at positions 64b + 16·word + lane, whatever the vector width. The draws have
 * single precision and reach 6.6 standard deviations. */
#include "normals.h"

#include "simd.h"

typedef VECTOR_OF(uint32_t, FLANES) vword;
typedef VECTOR_OF(int32_t, FLANES) vint;

/* Several vectors of counters are in flight at once, because each round waits for the last. */
enum { COUNTERS = FK_NORMALS_BLOCK / 4, VECTORS = 4, ROUNDS = 13, BATCH = 4 * VECTORS * FLANES };

INLINE void mix(vword *a, vword *b, int bits) {
    *a += *b;
    *b = ((*b << bits) | (*b >> (32 - bits))) ^ *a;
}

INLINE void threefry(vword x[VECTORS][4], const uint32_t key[5]) {
    static const int rotations[8][2] = {{10, 26}, {11, 21}, {13, 27}, {23, 5},
                                        {6, 20},  {17, 11}, {25, 10}, {18, 20}};
#pragma GCC unroll 13
    for (int round = 0; round < ROUNDS; round++) {
#pragma GCC unroll 4
        for (int v = 0; v < VECTORS; v++) {
            if (round % 4 == 0) {
                for (int w = 0; w < 4; w++) x[v][w] += key[(round / 4 + w) % 5];
                x[v][3] += (uint32_t)(round / 4);
            }
            mix(&x[v][0], &x[v][round % 2 ? 3 : 1], rotations[round % 8][0]);
            mix(&x[v][2], &x[v][round % 2 ? 1 : 3], rotations[round % 8][1]);
        }
    }
}

/* √(−2 ln u), for u = (⌊word/2⌋ + ½)/2³¹. With u = m·2ᵉ and m near 1, ln m = 2 artanh s. */
INLINE vfloat radius(vword word) {
    const int32_t root_half = 0x3f3504f3;
    vfloat u = (__builtin_convertvector((vint)(word >> 1), vfloat) + 0.5f) * 0x1p-31f;
    vint shifted = (vint)u - root_half;
    vfloat exponent = __builtin_convertvector(shifted >> 23, vfloat);
    vfloat m = (vfloat)((shifted & 0x007fffff) + root_half);
    vfloat s = (m - 1.0f) / (m + 1.0f), q = s * s;
    vfloat series = -4.0f + q * (-4.0f / 3 + q * (-4.0f / 5 + q * (-4.0f / 7)));
    return vf_sqrt(s * series - 1.38629436f * exponent);
}

/* A uniform direction: 30 bits give an angle within ±π/4, which is doubled to cover a half
 * circle, and the lowest bit chooses the half. */
INLINE void direction(vword word, vfloat *cosine, vfloat *sine) {
    vfloat a = __builtin_convertvector((vint)word >> 2, vfloat) * (0.785398163f * 0x1p-29f);
    vfloat q = a * a;
    vfloat s = a + a * q * (-1.0f / 6 + q * (1.0f / 120 + q * (-1.0f / 5040)));
    vfloat c = 1.0f + q * (-0.5f + q * (1.0f / 24 + q * (-1.0f / 720 + q * (1.0f / 40320))));
    *cosine = (vfloat)((vword)((c - s) * (c + s)) ^ (word << 31));
    *sine = (s + s) * c;
}

/* The BATCH draws from position `at`. */
INLINE void draw_batch(const uint32_t key[5], uint64_t stream, int64_t at, float *out) {
    vword x[VECTORS][4], zero = {0}, lane = {0};
    for (int i = 0; i < FLANES; i++) lane[i] = (uint32_t)i;
    UNROLLED for (int v = 0; v < VECTORS; v++) {
        const uint64_t counter = (uint64_t)at / 4 + (uint64_t)v * FLANES;
        x[v][0] = lane + (uint32_t)counter;
        x[v][1] = zero + (uint32_t)(counter >> 32);
        x[v][2] = zero + (uint32_t)stream;
        x[v][3] = zero + (uint32_t)(stream >> 32);
    }
    threefry(x, key);
    /* The roots first: they take longest. */
    vfloat r[VECTORS][2];
    UNROLLED for (int k = 0; k < 2 * VECTORS; k++) r[k / 2][k % 2] = radius(x[k / 2][k % 2 * 2]);
    UNROLLED for (int v = 0; v < VECTORS; v++) {
        float *block = out + v * FLANES / COUNTERS * FK_NORMALS_BLOCK + v * FLANES % COUNTERS;
        UNROLLED for (int w = 0; w < 4; w += 2) {
            vfloat cosine, sine;
            direction(x[v][w + 1], &cosine, &sine);
            vf_store(block + w * COUNTERS, r[v][w / 2] * cosine);
            vf_store(block + (w + 1) * COUNTERS, r[v][w / 2] * sine);
        }
    }
}

int FK_NAME(fk_normals)(const fk_normals_job *job, int64_t start, int64_t stop) {
    const uint32_t *k = job->key, parity = 0x1bd11bda;
    const uint32_t key[5] = {k[0], k[1], k[2], k[3], parity ^ k[0] ^ k[1] ^ k[2] ^ k[3]};
    real *out = job->out;
    for (int64_t at = start; at < stop; at += BATCH, out += BATCH) {
        const int64_t count = min64(BATCH, stop - at);
        const int is_direct = FK_BITS == 32 && count == BATCH;
        float batch[BATCH];
        draw_batch(key, job->stream, at, is_direct ? (float *)out : batch);
        for (int64_t i = 0; !is_direct && i < count; i++) out[i] = batch[i];
    }
    return FK_OK;
}
