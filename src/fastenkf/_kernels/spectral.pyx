"""Orthonormal transforms, and operations on their modes. Rows of 2-D arrays are contiguous."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cython cimport floating
from libc.stdint cimport int64_t, uint32_t
from libc.stdlib cimport calloc, free

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "fourier.h" nogil:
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


cdef void *address(table) except? NULL:
    """Where a contiguous array begins, at a tenth of the cost of a memoryview."""
    cdef Py_buffer view
    PyObject_GetBuffer(table, &view, PyBUF_C_CONTIGUOUS)
    cdef void *first = view.buf
    PyBuffer_Release(&view)
    return first


cdef fk_lines_job lines_job(fk_tile tile, fk_layer fields, int64_t planes, int64_t lines,
                            bint are_rows, gather) except *:
    cdef int64_t length = len(gather.places)
    return fk_lines_job(
        tile, fields.at, planes, length, lines, fields.stride, length * lines,
        1 if are_rows else lines, length if are_rows else 1,
        <int64_t *>address(gather.places), address(gather.factors), NULL)


def fourier_axis(floating[:, :, ::1] buffers, finish, tables, int64_t planes, int64_t lines,
                 bint are_rows, const floating[:, :] source, floating[:, :] target,
                 const floating[::1] mean, floating[:, :] edges):
    """Transform every line of the fields, a tile at a time.

    A field is (planes, length, lines), or (lines, length) if the lines `are_rows`. There is one
    tile in `buffers`, or two for chirps, and `finish[t]` runs FFTW on tile t.
    """
    fft = tables.fft
    cdef bint inverse = tables.inverse, has_edges = edges is not None
    cdef int has_chirps = len(fft.chirps) > 0
    cdef int64_t width = buffers.shape[2], pairs = len(tables.pairs), steps = len(fft.radices)
    cdef fk_tile[2] tile = [
        fk_tile(&buffers[0, 0, 0], width), fk_tile(&buffers[has_chirps, 0, 0], width)]
    cdef fk_tile of_modes = tile[not inverse]

    cdef fk_lines_job edge, load = lines_job(
        tile[0], rows_of[floating](source), planes, lines, are_rows,
        tables.modes if inverse else tables.samples)
    cdef fk_lines_job store = lines_job(
        tile[1], rows_of[floating](target), planes, lines, are_rows,
        tables.samples if inverse else tables.modes)
    (&store if inverse else &load).mean = first_of[floating](mean)
    if has_edges:
        edge = lines_job(of_modes, rows_of[floating](edges), 1, lines, False, tables.edges)
    cdef fk_pairing_job pairing = fk_pairing_job(
        of_modes, <int64_t *>address(tables.pairs), address(tables.turns), inverse)
    cdef fk_radix_job radix = fk_radix_job(
        tile[0], fft.size, <int64_t *>address(fft.radices), address(fft.roots))
    cdef fk_chirp_job[3] chirps
    cdef int64_t[3] chirp_lengths
    cdef int t
    for t, (places, factors) in enumerate(fft.chirps):
        chirps[t] = fk_chirp_job(
            tile[1 - t % 2], tile[t % 2].at, <int64_t *>address(places), address(factors))
        chirp_lengths[t] = len(places)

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
            for t in range(has_chirps, -1, -1):
                if has_chirps:
                    fk_chirp(chosen, &chirps[1 - t], 0, chirp_lengths[1 - t])
                radix.tile = tile[t]
                fk_radix_steps(chosen, &radix, 0, steps)
                if finish is not None:
                    with gil:
                        finish[t]()
            if has_chirps:
                fk_chirp(chosen, &chirps[2], 0, chirp_lengths[2])
            if not inverse:
                fk_pair_modes(chosen, &pairing, 0, pairs)
                if has_edges:
                    fk_store_lines(chosen, &edge, start, stop)
            fk_store_lines(chosen, &store, start, stop)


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
