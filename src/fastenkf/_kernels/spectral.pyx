"""The spectral filter's passes over the members. Rows of arrays are contiguous."""

from cython cimport floating
from libc.stdint cimport int64_t, uint32_t
from libc.stdlib cimport calloc, free

from fastenkf._kernels.cpu cimport check, variant
from fastenkf._kernels.rows cimport fk_rows, rows_of


cdef extern from "spectral/modes.h" nogil:
    ctypedef struct fk_covariance_job:
        fk_rows a, b
        int64_t members, pairs
        double *out
    ctypedef struct fk_gain_job:
        const fk_rows *sources
        const fk_rows *targets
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


cdef extern from "spectral/sparse_product.h" nogil:
    ctypedef struct fk_sparse_job:
        const int64_t *starts
        const int64_t *columns
        const double *entries
        int64_t count
        int transpose
        fk_rows fields, seen
    int fk_sparse_product(int, const fk_sparse_job *, int64_t, int64_t)


cdef extern from "spectral/gradient_steps.h" nogil:
    ctypedef struct fk_gradient_job:
        double *direction
        double *residual
        double *solution
        const double *image
        const double *norm
        int64_t size
        double *product
        double *largest
    int fk_turn_direction(int, const fk_gradient_job *, int64_t, int64_t)
    int fk_advance_solution(int, const fk_gradient_job *, int64_t, int64_t)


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
    cdef fk_rows *layers = <fk_rows *>calloc(len(sources) + len(targets), sizeof(fk_rows))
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


def sparse_product(double[:, :] fields, double[:, :] seen, bint transpose,
                   const int64_t[::1] columns, const int64_t[::1] starts,
                   const double[::1] entries):
    cdef fk_sparse_job job = fk_sparse_job(
        NULL, &columns[0], NULL, columns.shape[0], transpose, rows_of[double](fields),
        rows_of[double](seen))
    if starts is not None:
        job.starts, job.count = &starts[0], starts.shape[0] - 1
    if entries is not None:
        job.entries = &entries[0]
    with nogil:
        fk_sparse_product(variant(sizeof(double)), &job, 0, fields.shape[0])


def turn_direction(double[:, ::1] direction, double[:, ::1] residual,
                   const double[:, ::1] image, double[::1] product):
    cdef fk_gradient_job job = fk_gradient_job(
        &direction[0, 0], &residual[0, 0], NULL, &image[0, 0], NULL, image.shape[1], &product[0],
        NULL)
    with nogil:
        fk_turn_direction(variant(sizeof(double)), &job, 0, image.shape[0])


def advance_solution(double[:, ::1] direction, double[:, ::1] residual,
                     double[:, ::1] solution, const double[:, ::1] image,
                     const double[::1] norm, double[::1] product, double[::1] largest):
    cdef fk_gradient_job job = fk_gradient_job(
        &direction[0, 0], &residual[0, 0], &solution[0, 0], &image[0, 0], &norm[0], image.shape[1],
        &product[0], &largest[0])
    with nogil:
        fk_advance_solution(variant(sizeof(double)), &job, 0, image.shape[0])
