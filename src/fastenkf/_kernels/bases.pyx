"""The orthonormal transforms, and smoothing among their modes. Rows of arrays are contiguous."""

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cython cimport floating
from libc.stdint cimport int64_t

from fastenkf._kernels.cpu cimport check, variant
from fastenkf._kernels.rows cimport fk_rows, rows_of


cdef extern from "spectral/fourier.h" nogil:
    enum: FK_WIDE_PANEL
    ctypedef struct fk_gather:
        int64_t count
        const int64_t *places
        const void *factors
    ctypedef struct fk_fft_step:
        int64_t radix, part, stride
        const void *twiddles
        const void *roots
    ctypedef struct fk_fft:
        int64_t places, step_count
        fk_fft_step *steps
        fk_gather *chirps
    ctypedef struct fk_pairing:
        int64_t count
        const int64_t *places
        const void *turns
    ctypedef struct fk_fourier_job:
        fk_fft fft
        fk_pairing pairing
        fk_gather samples, modes, edges
        int inverse, is_complex, are_rows, panel_width
        int64_t fields, planes, lines
        fk_rows source, target, edge_values
        const void *mean
        void *tiles
    int fk_fourier_axis(int, const fk_fourier_job *, int64_t, int64_t)


cdef extern from "spectral/wavelet.h" nogil:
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


cdef extern from "spectral/moving_average.h" nogil:
    ctypedef struct fk_average_job:
        double *values
        int64_t length, inner, width
        int periodic
    int fk_moving_average(int, const fk_average_job *, int64_t, int64_t)


cdef const void *first_of(const floating[::1] optional) noexcept:
    if optional is None:
        return NULL
    return &optional[0]


cdef void *address(table) except? NULL:
    """Where a contiguous array begins, at a tenth of the cost of a memoryview."""
    cdef Py_buffer view
    PyObject_GetBuffer(table, &view, PyBUF_C_CONTIGUOUS)
    cdef void *first = view.buf
    PyBuffer_Release(&view)
    return first


cdef fk_gather gather_of(gather) except *:
    return fk_gather(len(gather.places), <int64_t *>address(gather.places), address(gather.factors))


cdef class FourierPlan:
    """The tables of one length, direction and precision, as the kernel reads them."""

    cdef fk_fourier_job job
    cdef object tables

    def __init__(self, tables):
        cdef int k
        self.tables, self.job.inverse, self.job.is_complex = tables, tables.inverse, tables.is_complex
        self.job.fft.places, self.job.fft.step_count = tables.fft.places, len(tables.fft.steps)
        for k, step in enumerate(tables.fft.steps):
            self.job.fft.steps[k] = fk_fft_step(
                step.radix, step.part, step.stride, address(step.twiddles), address(step.roots))
        for k, chirp in enumerate(tables.fft.chirps):
            self.job.fft.chirps[k] = gather_of(chirp)
        self.job.pairing = fk_pairing(
            len(tables.pairs), <int64_t *>address(tables.pairs), address(tables.turns))
        self.job.samples, self.job.modes = gather_of(tables.samples), gather_of(tables.modes)
        if tables.edges is not None:
            self.job.edges = gather_of(tables.edges)


cdef enum:
    _MOST_AXES = 3
    _CACHED_BYTES = 1 << 16  # small fields take all their axes in groups of this size


def fourier(const floating[:, :] source, floating[:, :] target, list axes,
            const floating[::1] mean, floating[:, :] edges):
    """Transform along each of the `axes` in turn: (plan, planes, lines, are_rows).

    A field is `(planes, length, lines)`, or `(lines, length)` if the lines are rows. Only the first
    axis reads `source`, and must then be of rows. The mean and the edges go with the rows.
    """
    cdef fk_fourier_job jobs[_MOST_AXES]
    cdef fk_fourier_job *job
    cdef int k, count = len(axes), chosen = variant(sizeof(floating))
    cdef int64_t places = 0, fields = target.shape[0], start = 0, stop
    cdef bint is_crowded
    if count > _MOST_AXES:
        raise ValueError("too many axes")
    for k in range(count):
        job = &jobs[k]
        job[0] = (<FourierPlan?>axes[k][0]).job
        job.planes, job.lines, job.are_rows = axes[k][1:]
        job.fields, job.target = fields, rows_of[floating](target)
        job.source = job.target if k else rows_of[floating](source)
        job.mean = first_of[floating](mean)
        if edges is not None:
            job.edge_values = rows_of[floating](edges)
        if not job.are_rows:
            job.mean = NULL
        # Rows a multiple of 512 bytes apart crowd into few sets of the cache: take more of each.
        is_crowded = job.lines * sizeof(floating) % 512 == 0 and job.samples.count > 128
        job.panel_width = FK_WIDE_PANEL if is_crowded and not job.are_rows else 1
        places = max(
            places, (job.panel_width + (job.fft.chirps[0].count > 0)) * (job.fft.places | 1))
    # A place is two vectors. NumPy asks for huge pages if the lines are long.
    tiles = np.empty(places * (32 << chosen // 2) + 64, np.uint8)
    for k in range(count):
        jobs[k].tiles = <void *>((<size_t>address(tiles) + 63) & ~<size_t>63)
    # Fields of few rows must fill a tile between them.
    cdef int64_t group = max(1, _CACHED_BYTES // (target.shape[1] * <int64_t>sizeof(floating)))
    for k in range(count):
        if jobs[k].are_rows and jobs[k].lines < 64:
            group = (group + 15) // 16 * 16
    with nogil:
        while start < fields:
            stop = min(start + group, fields)
            for k in range(count):
                fk_fourier_axis(chosen, &jobs[k], start, stop)
            start = stop


def wavelet(floating[:, :, ::1] scratch, const int64_t[:, ::1] steps, const double[:, ::1] filters,
            const floating[:, :] values, floating[:, :] fields, const floating[::1] mean):
    """Transform `values` into `fields`; without `values`, transform `fields` back in place."""
    cdef bint inverse = values is None
    cdef int status
    cdef fk_rows out = rows_of[floating](fields)
    cdef fk_rows source = out if inverse else rows_of[floating](values)
    cdef fk_wavelet_job job = fk_wavelet_job(
        [steps[0, 0], steps[0, 1], steps[0, 2]], &steps[0, 0], steps.shape[0], &filters[0, 0],
        &filters[1, 0], filters.shape[1], source.at, out.at, source.stride, out.stride,
        first_of[floating](mean), &scratch[0, 0, 0], scratch.shape[2])
    with nogil:
        status = (fk_wavelet_inverse if inverse else fk_wavelet_forward)(
            variant(sizeof(floating)), &job, 0, fields.shape[0])
    check(status)


def moving_average(double[:, :, ::1] values, int64_t width, bint periodic):
    cdef int status
    cdef fk_average_job job = fk_average_job(
        &values[0, 0, 0], values.shape[1], values.shape[2], width, periodic)
    with nogil:
        status = fk_moving_average(variant(sizeof(double)), &job, 0, values.shape[0])
    check(status)
