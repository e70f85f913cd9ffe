"""Orthonormal transforms, and operations on their modes. Rows of 2-D arrays are contiguous."""

from cython cimport floating
from libc.stdint cimport int64_t, uint32_t
from libc.stdlib cimport calloc, free

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "fourier.h" nogil:
    ctypedef struct fk_fourier_job:
        int kind, together
        int64_t shape[3]
        void *fields
        int64_t count, stride
        const double *mean
        void *buffer
        int64_t pitch
        const void *twiddles
    int fk_fourier_load(int, const fk_fourier_job *, int64_t, int64_t)
    int fk_fourier_unpack(int, const fk_fourier_job *, int64_t, int64_t)
    int fk_fourier_pack(int, const fk_fourier_job *, int64_t, int64_t)
    int fk_fourier_store(int, const fk_fourier_job *, int64_t, int64_t)


cdef extern from "wavelet.h" nogil:
    ctypedef struct fk_wavelet_job:
        int64_t shape[3]
        const int64_t *steps
        int64_t step_count
        const double *low
        const double *high
        int taps
        const void *values
        void *fields
        int64_t value_stride, stride
        const double *mean
        void *scratch
        int64_t pitch
    int fk_wavelet_forward(int, const fk_wavelet_job *, int64_t, int64_t)
    int fk_wavelet_inverse(int, const fk_wavelet_job *, int64_t, int64_t)


cdef extern from "modes.h" nogil:
    ctypedef struct fk_layer:
        void *at
        int64_t stride
    ctypedef struct fk_covariance_job:
        fk_layer a, b
        int64_t members, pairs
        double *out
    ctypedef struct fk_gain_job:
        const fk_layer *sources
        const fk_layer *targets
        int64_t source_count, target_count, members, size, pairs
        const void *gains
        int add
        const void *data
        const void *std
        int64_t std_size
        const uint32_t *key
        int64_t first_member
        int center
    int fk_mode_covariance(int, const fk_covariance_job *, int64_t, int64_t)
    int fk_mode_gain(int, const fk_gain_job *, int64_t, int64_t)


cdef extern from "moving_average.h" nogil:
    ctypedef struct fk_average_job:
        double *values
        int64_t length, inner, width
        int periodic
    int fk_moving_average(int, const fk_average_job *, int64_t, int64_t)


cdef fk_layer rows_of(const floating[:, :] rows) noexcept:
    return fk_layer(<void *>&rows[0, 0], rows.strides[0] // <Py_ssize_t>sizeof(floating))


cdef const double *first_of(const double[::1] optional) noexcept:
    return NULL if optional is None else &optional[0]


def fourier(floating[:, :, :, ::1] buffer, execute, int kind, int together, int64_t length,
            const floating[::1] twiddles, const floating[:, :] values, floating[:, :] fields,
            const double[::1] mean):
    """Transform `values` into `fields`; without `values`, transform `fields` back in place.

    `execute` runs the FFT on `buffer`, which holds complex rows of `length` and some padding.
    """
    cdef bint inverse = values is None
    cdef int chosen = variant(sizeof(floating)), status
    cdef int64_t items = buffer.shape[0]
    cdef fk_layer out = rows_of[floating](fields)
    cdef fk_layer source = out if inverse else rows_of[floating](values)
    cdef fk_fourier_job job = fk_fourier_job(
        kind, together, [buffer.shape[1], buffer.shape[2], length], source.at, fields.shape[0],
        source.stride, first_of(mean), &buffer[0, 0, 0, 0],
        buffer.shape[3] // 2, &twiddles[0])
    with nogil:
        status = (fk_fourier_pack if inverse else fk_fourier_load)(chosen, &job, 0, items)
    check(status)
    execute()
    job.fields, job.stride = out.at, out.stride
    with nogil:
        status = (fk_fourier_store if inverse else fk_fourier_unpack)(chosen, &job, 0, items)
    check(status)


def wavelet(floating[:, :, ::1] scratch, const int64_t[:, ::1] steps, const double[:, ::1] filters,
            const floating[:, :] values, floating[:, :] fields, const double[::1] mean):
    """Transform `values` into `fields`; without `values`, transform `fields` back in place."""
    cdef bint inverse = values is None
    cdef int status
    cdef fk_layer out = rows_of[floating](fields)
    cdef fk_layer source = out if inverse else rows_of[floating](values)
    cdef fk_wavelet_job job = fk_wavelet_job(
        [steps[0, 0], steps[0, 1], steps[0, 2]], &steps[0, 0], steps.shape[0], &filters[0, 0],
        &filters[1, 0], filters.shape[1], source.at, out.at, source.stride, out.stride,
        first_of(mean), &scratch[0, 0, 0], scratch.shape[2])
    with nogil:
        status = (fk_wavelet_inverse if inverse else fk_wavelet_forward)(
            variant(sizeof(floating)), &job, 0, fields.shape[0])
    check(status)


def covariance(const floating[:, :] a, const floating[:, :] b, int64_t pairs, double[::1] out,
               int64_t start, int64_t stop):
    cdef fk_covariance_job job = fk_covariance_job(
        rows_of[floating](a), rows_of[floating](b), a.shape[0], pairs, &out[0])
    with nogil:
        fk_mode_covariance(variant(sizeof(floating)), &job, start, stop)


def gain(const floating[:, :, ::1] gains, list sources, list targets, int64_t pairs, bint add,
         const floating[:, ::1] data, const floating[:, ::1] std, const uint32_t[::1] key,
         int64_t first_member, bint center, int64_t start, int64_t stop):
    cdef const floating[:, :] rows
    cdef fk_gain_job job
    cdef int status
    cdef fk_layer *layers = <fk_layer *>calloc(len(sources) + len(targets), sizeof(fk_layer))
    if layers == NULL:
        raise MemoryError
    try:
        for number, layer in enumerate(sources + targets):
            rows = layer
            layers[number] = rows_of[floating](rows)
        job = fk_gain_job(
            layers, layers + len(sources), len(sources), len(targets), rows.shape[0],
            rows.shape[1], pairs, &gains[0, 0, 0], add, NULL, NULL, 0, NULL, first_member, center)
        if data is not None:
            job.data, job.std, job.std_size = &data[0, 0], &std[0, 0], std.shape[1]
        if key is not None:
            job.key = &key[0]
        with nogil:
            status = fk_mode_gain(variant(sizeof(floating)), &job, start, stop)
    finally:
        free(layers)
    check(status)


def moving_average(double[:, :, ::1] values, int64_t width, bint periodic):
    cdef int status
    cdef fk_average_job job = fk_average_job(
        &values[0, 0, 0], values.shape[1], values.shape[2], width, periodic)
    with nogil:
        status = fk_moving_average(variant(sizeof(double)), &job, 0, values.shape[0])
    check(status)
