#ifndef FK_FOURIER_H
#define FK_FOURIER_H

#include "dispatch.h"

enum { FK_FFT = 0, FK_DCT = 1, FK_DST = 2 };

/* The passes before and after a complex FFT that make it an orthonormal transform of real fields.
 * Items are the complex arrays in `buffer`; each carries `together` fields, 1 or 2. */
typedef struct {
    int kind, together;
    int64_t shape[3];     /* leading axes of length 1 stand in for missing ones */
    void *fields;         /* (count, size): values or coefficients, rows `stride` apart */
    int64_t count, stride;
    const double *mean;   /* (size), or NULL */
    void *buffer;         /* complex (items, shape[0], shape[1], pitch) */
    int64_t pitch;
    const void *twiddles; /* per axis, the real parts of t and then the imaginary parts */
} fk_fourier_job;

/* Forward: values less the mean → buffer, FFT, buffer → coefficients. */
FK_KERNEL(fk_fourier_load, fk_fourier_job)
FK_KERNEL(fk_fourier_unpack, fk_fourier_job)
/* Inverse: coefficients → buffer, backward FFT, buffer plus the mean → values. */
FK_KERNEL(fk_fourier_pack, fk_fourier_job)
FK_KERNEL(fk_fourier_store, fk_fourier_job)

#endif
