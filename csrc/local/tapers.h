/* The tapers of localization/tapers.py, on vectors of distance over radius in [0, 1]. */
#ifndef FK_TAPERS_H
#define FK_TAPERS_H

#include "neighbours.h"
#include "common/simd.h"

#define SCALES_PER_RADIUS 3.64
#define TAPER_EDGE (1 + 1e-12)

INLINE vdouble gaspari_cohn(vdouble ratio) {
    const vdouble z = 2 * ratio, rest = (2 - z) * (2 - z), one = vd_splat(1);
    const vdouble inner = 1 + z * z * (-5.0 / 3 + z * (0.625 + z * (0.5 - 0.25 * z)));
    const vdouble outer = rest * rest * (z * (2 * z + 4) - 1) / (24 * vd_max(z, one));
    return vd_select(z <= one, inner, outer);
}

/* exp(−x) for x in [0, 7], as the 16th power of a Taylor series. */
INLINE vdouble decay(vdouble x) {
    vdouble sum = vd_splat(1);
#pragma GCC unroll 14
    for (int k = 14; k > 0; k--) sum = 1 - sum * (x * (1.0 / (16 * k)));
    for (int k = 0; k < 4; k++) sum *= sum;
    return sum;
}

INLINE vdouble taper_weight(int taper, vdouble ratio) {
    const vdouble scales = SCALES_PER_RADIUS * ratio;
    switch (taper) {
    case FK_GASPARI_COHN: return gaspari_cohn(ratio);
    case FK_GAUSSIAN: return decay(0.5 * scales * scales);
    case FK_EXPONENTIAL: return decay(scales);
    default: return vd_splat(1);
    }
}

/* Up to this chord, the series below is exact to rounding. */
#define SHORT_CHORD 0.5

/* The angle 2 asin(chord/2) between unit vectors, from a squared chord of at most `longest`². */
INLINE vdouble arc(vdouble squared, double longest) {
    vdouble chord = vd_sqrt(squared), sum = vd_splat(1);
    if (longest > SHORT_CHORD) {
        for (int l = 0; l < DLANES; l++) chord[l] = 2 * asin(fmin(0.5 * chord[l], 1));
        return chord;
    }
#pragma GCC unroll 11
    for (int k = 21; k > 0; k -= 2)
        sum = 1 + sum * (squared * (0.25 * k * k / ((k + 1) * (k + 2))));
    return chord * sum;
}

#endif
