"""Orthonormal transforms, and operations on their modes. Rows of 2-D arrays are contiguous."""

from cython cimport floating
from libc.stdint cimport int64_t, uint32_t
from libc.stdlib cimport calloc, free

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "fourier.h" nogil:
    ctypedef struct fk_fourier_job:
        int kind, inverse
        int64_t outer, length, inner
        const void *source
        void *target
        int64_t source_stride, target_stride
        const void *mean
        void *edges
        void *before
        void *after
        int64_t pitch
        const void *twiddles
    int fk_fourier_gather_rows(int, const fk_fourier_job *, int64_t, int64_t)
    int fk_fourier_scatter_rows(int, const fk_fourier_job *, int64_t, int64_t)
    int fk_fourier_gather_columns(int, const fk_fourier_job *, int64_t, int64_t)
    int fk_fourier_scatter_columns(int, const fk_fourier_job *, int64_t, int64_t)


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
        const void *mean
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


cdef extern from "sparse_product.h" nogil:
    ctypedef struct fk_sparse_job:
        const int64_t *starts
        const int64_t *columns
        const double *entries
        int64_t rows
        int transpose
        double *fields
        double *seen
        int64_t field_stride, seen_stride
    int fk_sparse_product(int, const fk_sparse_job *, int64_t, int64_t)


cdef fk_layer rows_of(const floating[:, :] rows) noexcept:
    return fk_layer(<void *>&rows[0, 0], rows.strides[0] // <Py_ssize_t>sizeof(floating))


cdef const void *first_of(const floating[::1] optional) noexcept:
    if optional is None:
        return NULL
    return &optional[0]


def fourier_axis(floating[:, :, ::1] buffers, execute, int kind, bint inverse, tuple view,
                 int64_t items, const floating[:, ::1] twiddles, const floating[:, :] source,
                 floating[:, :] target, const floating[::1] mean, floating[:, ::1] edges):
    """Transform fields along the middle axis of their `view`, a tile of `items` at a time.

    `execute` runs the FFT from the complex rows of `buffers[0]` to those of `buffers[1]`.
    """
    cdef fk_layer read = rows_of[floating](source), written = rows_of[floating](target)
    cdef fk_fourier_job job = fk_fourier_job(
        kind, inverse, view[0], view[1], view[2], read.at, written.at, read.stride, written.stride,
        first_of[floating](mean), NULL, &buffers[0, 0, 0], &buffers[1, 0, 0], buffers.shape[2] // 2,
        &twiddles[0, 0])
    if edges is not None:
        job.edges = &edges[0, 0]
    cdef int chosen = variant(sizeof(floating))
    cdef int64_t tile = buffers.shape[1], tiles = (items + tile - 1) // tile, turn, start = 0
    gather = fk_fourier_gather_rows if job.inner == 1 else fk_fourier_gather_columns
    scatter = fk_fourier_scatter_rows if job.inner == 1 else fk_fourier_scatter_columns
    for turn in range(tiles + 1):
        with nogil:
            if turn > 0:
                scatter(chosen, &job, start, min(start + tile, items))
            start = tile * (tiles - 1 - turn if inverse and edges is not None else turn)
            if turn < tiles:
                gather(chosen, &job, start, min(start + tile, items))
        if turn < tiles:
            execute()


def wavelet(floating[:, :, ::1] scratch, const int64_t[:, ::1] steps, const double[:, ::1] filters,
            const floating[:, :] values, floating[:, :] fields, const floating[::1] mean):
    """Transform `values` into `fields`; without `values`, transform `fields` back in place."""
    cdef bint inverse = values is None
    cdef int status
    cdef fk_layer out = rows_of[floating](fields)
    cdef fk_layer source = out if inverse else rows_of[floating](values)
    cdef fk_wavelet_job job = fk_wavelet_job(
        [steps[0, 0], steps[0, 1], steps[0, 2]], &steps[0, 0], steps.shape[0], &filters[0, 0],
        &filters[1, 0], filters.shape[1], source.at, out.at, source.stride, out.stride,
        first_of[floating](mean), &scratch[0, 0, 0], scratch.shape[2])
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


def sparse_product(const int64_t[::1] columns, const int64_t[::1] starts, const double[::1] entries,
                   bint transpose, double[:, :] fields, double[:, :] seen):
    cdef fk_sparse_job job = fk_sparse_job(
        NULL, &columns[0], NULL, seen.shape[1], transpose, &fields[0, 0], &seen[0, 0],
        rows_of[double](fields).stride, rows_of[double](seen).stride)
    if starts is not None:
        job.starts, job.entries = &starts[0], &entries[0]
    with nogil:
        fk_sparse_product(variant(sizeof(double)), &job, 0, fields.shape[0])
