/* The tapers of localization/tapers.py, on vectors of distance over radius in [0, 1]. */
#ifndef FK_TAPERS_H
#define FK_TAPERS_H

#include "common/simd.h"
#include "neighbours.h"

#define SCALES_PER_RADIUS 3.64
#define TAPER_EDGE (1 + 1e-12)

/* The largest ratio that has a weight. At the radius itself, only Gaspari–Cohn's is zero. */
INLINE double taper_edge(int taper) {
    return taper == FK_GASPARI_COHN ? 1 / TAPER_EDGE : TAPER_EDGE;
}

INLINE vreal gaspari_cohn(vreal ratio) {
    const vreal z = 2 * ratio, rest = (2 - z) * (2 - z), one = v_splat(1);
    const vreal inner = 1 + z * z * ((real)(-5.0 / 3) + z * (0.625 + z * (0.5 - 0.25 * z)));
    const vreal outer = rest * rest * (z * (2 * z + 4) - 1) / (24 * v_max(z, one));
    return v_select(z <= one, inner, outer);
}

/* exp(−x) for x in [0, 7], as the 16th power of a Taylor series. */
INLINE vreal decay(vreal x) {
    vreal sum = v_splat(1);
#pragma GCC unroll 14
    for (int k = 14; k > 0; k--) sum = 1 - sum * (x * (real)(1.0 / (16 * k)));
    for (int k = 0; k < 4; k++) sum *= sum;
    return sum;
}

INLINE vreal taper_weight(int taper, vreal ratio) {
    const vreal scales = (real)SCALES_PER_RADIUS * ratio;
    switch (taper) {
    case FK_GASPARI_COHN: return gaspari_cohn(ratio);
    case FK_GAUSSIAN: return decay(0.5 * scales * scales);
    case FK_EXPONENTIAL: return decay(scales);
    default: return v_splat(1);
    }
}

/* Up to this chord, the series below is exact to rounding. */
#define SHORT_CHORD 0.5

/* The angle 2 asin(chord/2) between unit vectors, from a squared chord of at most `longest`². */
INLINE vreal arc(vreal squared, double longest) {
    vreal chord = v_sqrt(squared), sum = v_splat(1);
    if (longest > SHORT_CHORD) {
        for (int l = 0; l < LANES; l++) chord[l] = (real)(2 * asin(fmin(0.5 * chord[l], 1)));
        return chord;
    }
#pragma GCC unroll 11
    for (int k = FK_BITS == 64 ? 21 : 9; k > 0; k -= 2)
        sum = 1 + sum * (squared * (real)(0.25 * k * k / ((k + 1) * (k + 2))));
    return chord * sum;
}

#endif
