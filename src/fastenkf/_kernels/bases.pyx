"""The orthonormal transforms, and smoothing among their modes. Rows of arrays are contiguous."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cython cimport floating
from libc.stdint cimport int64_t

from fastenkf._kernels.cpu cimport check, variant
from fastenkf._kernels.rows cimport fk_rows, rows_of


cdef extern from "spectral/fourier.h" nogil:
    ctypedef struct fk_tile:
        void *at
        int64_t width
    ctypedef struct fk_lines_job:
        fk_tile tile
        void *values
        int64_t planes, length, lines
        int64_t field_step, plane_step, value_step, line_step
        const int64_t *places
        const void *weights
        const void *mean
    ctypedef struct fk_radix_job:
        fk_tile tile
        int64_t length
        const int64_t *radices
        const void *roots
    ctypedef struct fk_pairing_job:
        fk_tile tile
        const int64_t *pairs
        const void *turns
        int inverse
    ctypedef struct fk_chirp_job:
        fk_tile tile
        const void *source
        const int64_t *places
        const void *factors
    int fk_load_lines(int, const fk_lines_job *, int64_t, int64_t)
    int fk_store_lines(int, const fk_lines_job *, int64_t, int64_t)
    int fk_radix_steps(int, const fk_radix_job *, int64_t, int64_t)
    int fk_pair_modes(int, const fk_pairing_job *, int64_t, int64_t)
    int fk_chirp(int, const fk_chirp_job *, int64_t, int64_t)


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


cdef fk_lines_job lines_job(fk_tile tile, fk_rows fields, int64_t planes, int64_t lines,
                            bint are_rows, gather) except *:
    cdef int64_t length = len(gather.places)
    return fk_lines_job(
        tile, fields.at, planes, length, lines, fields.stride, length * lines,
        1 if are_rows else lines, length if are_rows else 1,
        <int64_t *>address(gather.places), address(gather.factors), NULL)


cdef struct complex_fft:
    fk_tile first, last  # it starts in one tile and ends in the other; with no chirps they are one
    fk_radix_job radix
    int64_t steps, chirp_count
    fk_chirp_job chirps[3]
    int64_t chirp_lengths[3]


cdef complex_fft plan_fft(fft, fk_tile first, fk_tile last) except *:
    cdef complex_fft plan
    cdef fk_tile[2] tiles = [first, last]
    cdef int k
    plan.first, plan.last = first, last
    plan.radix = fk_radix_job(first, fft.size, <int64_t *>address(fft.radices), address(fft.roots))
    plan.steps, plan.chirp_count = len(fft.radices), len(fft.chirps)
    for k, (places, factors) in enumerate(fft.chirps):
        plan.chirps[k] = fk_chirp_job(
            tiles[1 - k % 2], tiles[k % 2].at, <int64_t *>address(places), address(factors))
        plan.chirp_lengths[k] = len(places)
    return plan


cdef int plain_fft(int chosen, complex_fft *plan, int tile, finish) except -1 nogil:
    plan.radix.tile = plan.last if tile else plan.first
    fk_radix_steps(chosen, &plan.radix, 0, plan.steps)
    if finish is not None:
        with gil:
            finish[tile]()
    return 0


cdef int run_fft(int chosen, complex_fft *plan, finish) except -1 nogil:
    if not plan.chirp_count:
        return plain_fft(chosen, plan, 0, finish)
    fk_chirp(chosen, &plan.chirps[0], 0, plan.chirp_lengths[0])
    plain_fft(chosen, plan, 1, finish)
    fk_chirp(chosen, &plan.chirps[1], 0, plan.chirp_lengths[1])
    plain_fft(chosen, plan, 0, finish)
    return fk_chirp(chosen, &plan.chirps[2], 0, plan.chirp_lengths[2])


def fourier_axis(floating[:, :, ::1] buffers, finish, tables, int64_t planes, int64_t lines,
                 bint are_rows, const floating[:, :] source, floating[:, :] target,
                 const floating[::1] mean, floating[:, :] edges):
    """Transform every line of the fields, a tile at a time.

    A field is (planes, length, lines), or (lines, length) if the lines `are_rows`. There is one
    tile in `buffers`, or two for chirps, and `finish[t]` runs FFTW on tile t.
    """
    cdef bint inverse = tables.inverse, has_edges = edges is not None
    cdef int64_t width = buffers.shape[2], pairs = len(tables.pairs)
    cdef complex_fft fft = plan_fft(
        tables.fft, fk_tile(&buffers[0, 0, 0], width),
        fk_tile(&buffers[buffers.shape[0] - 1, 0, 0], width))
    cdef fk_tile of_modes = fft.first if inverse else fft.last
    cdef fk_lines_job edge, load = lines_job(
        fft.first, rows_of[floating](source), planes, lines, are_rows,
        tables.modes if inverse else tables.samples)
    cdef fk_lines_job store = lines_job(
        fft.last, rows_of[floating](target), planes, lines, are_rows,
        tables.samples if inverse else tables.modes)
    (&store if inverse else &load).mean = first_of[floating](mean)
    if has_edges:
        edge = lines_job(of_modes, rows_of[floating](edges), 1, lines, False, tables.edges)
    cdef fk_pairing_job pairing = fk_pairing_job(
        of_modes, <int64_t *>address(tables.pairs), address(tables.turns), inverse)

    cdef int chosen = variant(sizeof(floating))
    cdef int64_t lanes = target.shape[0] * planes * (lines + lines % 2)
    cdef int64_t tiles = (lanes + width - 1) // width, turn, start, stop
    with nogil:
        for turn in range(tiles):
            # Rows of modes are shorter than rows of samples, which overwrite them from the end.
            start = width * (tiles - 1 - turn if inverse and has_edges else turn)
            stop = min(start + width, lanes)
            fk_load_lines(chosen, &load, start, stop)
            if inverse:
                if has_edges:
                    fk_load_lines(chosen, &edge, start, stop)
                fk_pair_modes(chosen, &pairing, 0, pairs)
                run_fft(chosen, &fft, finish)
            else:
                run_fft(chosen, &fft, finish)
                fk_pair_modes(chosen, &pairing, 0, pairs)
                if has_edges:
                    fk_store_lines(chosen, &edge, start, stop)
            fk_store_lines(chosen, &store, start, stop)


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
