/* The passes before and after FFTW that make its complex FFT an orthonormal transform of real
 * fields, one axis at a time.
 *
 * Two real lines a and b go through one FFT, as V = FFT(a + ib). Items are such complex lines.
 * `gather` copies a tile of them into a buffer that stays in cache, FFTW transforms the buffer's
 * rows, which is its fastest case, and `scatter` puts the result back.
 *
 * DCT-II (Makhoul 1980). The even samples are put first, and the odd ones follow in reverse.
 * Then, with t(k) = exp(−iπk/2n)/√(2n) and t(0) = 1/√n,
 *     X(k) = t(k)·V(k) + conj t(k)·V(n−k),    V(k)/n = conj t(k)·(X(k) − i·X(n−k)),
 * where the second term is absent at k = 0. Re X and Im X are the coefficients of a and b.
 *
 * DST-II is the DCT of the line with its odd samples negated, in reverse order of modes. That
 * order is kept.
 *
 * FFT. Along the last axis, A(k) = (V(k) + conj V(−k))/2 and B(k) = (V(k) − conj V(−k))/2i. The
 * modes 0 < k < n/2 are stored as √2·(Re, Im), row after row, and the real modes 0 and n/2 go to
 * `edges`. Along the other axes, each (Re, Im) is a complex line already. */
#ifndef FK_FOURIER_H
#define FK_FOURIER_H

#include "dispatch.h"

enum { FK_FFT = 0, FK_DCT = 1, FK_DST = 2 };

/* Each field is (outer, length, inner), and is transformed along `length`. */
typedef struct {
    int kind, inverse;
    int64_t outer, length, inner;
    const void *source; /* (fields, size), rows `source_stride` apart */
    void *target;       /* likewise; may be `source` */
    int64_t source_stride, target_stride;
    const void *mean;       /* rows only: (size) or NULL; subtracted forward, added on the way back */
    void *edges;            /* rows of the FFT only: (fields, 1 or 2, outer) */
    void *before, *after;   /* FFTW's input and output: complex (items, pitch) */
    int64_t pitch;
    const void *twiddles;   /* (2, length): Re t and Im t */
} fk_fourier_job;

/* For inner = 1: an item is two neighbouring rows of one field. In place, the inverse must take
 * its tiles from last to first, because the FFT's rows grow. */
FK_KERNEL(fk_fourier_gather_rows, fk_fourier_job)
FK_KERNEL(fk_fourier_scatter_rows, fk_fourier_job)
/* Otherwise: an item is two neighbouring columns. */
FK_KERNEL(fk_fourier_gather_columns, fk_fourier_job)
FK_KERNEL(fk_fourier_scatter_columns, fk_fourier_job)

#endif
