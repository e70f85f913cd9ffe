"""Ensemble moments, innovation statistics and normal draws."""

from cython cimport floating
from libc.stdint cimport int64_t, uint32_t, uint64_t

from fastenkf._kernels.cpu cimport variant
from fastenkf._kernels.rows cimport fk_rows, rows_of


cdef extern from "common/moments.h" nogil:
    ctypedef struct fk_moments_job:
        fk_rows ensemble
        int64_t members
        double *mean
        double *variance
    int fk_moments(int, const fk_moments_job *, int64_t, int64_t)


cdef extern from "common/misfit.h" nogil:
    ctypedef struct fk_misfit_job:
        const double *values
        const double *mean
        const double *variance
        const double *error
        int64_t error_step
        double *sums
    int fk_misfit(int, const fk_misfit_job *, int64_t, int64_t)


cdef extern from "common/normals.h" nogil:
    ctypedef struct fk_normals_job:
        uint32_t key[4]
        uint64_t stream
        void *out
    int fk_normals(int, const fk_normals_job *, int64_t, int64_t)


def moments(const floating[:, :] ensemble, double[::1] mean, double[::1] variance,
            int64_t start, int64_t stop):
    cdef fk_moments_job job = fk_moments_job(
        rows_of[floating](ensemble), ensemble.shape[0], &mean[0], &variance[0])
    with nogil:
        fk_moments(variant(sizeof(floating)), &job, start, stop)


def normals(floating[:, ::1] out, const uint32_t[::1] key, uint64_t first_stream,
            int64_t start):
    """Fill each row with a stream of its own, from position `start`."""
    cdef fk_normals_job job
    cdef int64_t row
    with nogil:
        for row in range(4):
            job.key[row] = key[row]
        for row in range(out.shape[0]):
            job.stream = first_stream + row
            job.out = &out[row, 0]
            fk_normals(variant(sizeof(floating)), &job, start, start + out.shape[1])


def misfit(const double[::1] values, const double[:] error, const double[::1] mean,
           const double[::1] variance):
    """The means of the innovation, its square, the variance and χ²."""
    cdef double sums[4]
    cdef int64_t count = values.shape[0]
    cdef fk_misfit_job job = fk_misfit_job(
        &values[0], &mean[0], &variance[0], &error[0], error.strides[0] != 0, &sums[0])
    with nogil:
        fk_misfit(variant(sizeof(double)), &job, 0, count)
    return sums[0] / count, sums[1] / count, sums[2] / count, sums[3] / count
