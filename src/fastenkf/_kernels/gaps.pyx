"""Missing values: fills to NaN and back, and masked points."""

from cython cimport floating
from libc.stdint cimport int64_t, uint8_t

from fastenkf._kernels.cpu cimport variant
from fastenkf._kernels.rows cimport fk_rows


cdef extern from "common/gaps.h" nogil:
    ctypedef struct fk_fills_job:
        void *values
        double fills[2]
        void *gap
        double *ends
    int fk_blank_fills(int, const fk_fills_job *, int64_t, int64_t)
    int fk_fill_gaps(int, const fk_fills_job *, int64_t, int64_t)

    ctypedef struct fk_masked_job:
        void *ensemble
        const uint8_t *masked
        int64_t members, size
        double value
    int fk_set_masked(int, const fk_masked_job *, int64_t, int64_t)
    int fk_masked_are_nan(int, const fk_masked_job *, int64_t, int64_t)

    ctypedef struct fk_moments_job:
        fk_rows ensemble
        int64_t members
        double *mean
        double *variance
    ctypedef struct fk_inspect_job:
        fk_moments_job moments
        uint8_t *masked
    enum: FK_SOME_MASKED, FK_NOT_FINITE
    int fk_inspect(int, const fk_inspect_job *, int64_t, int64_t)

SOME_MASKED, NOT_FINITE = FK_SOME_MASKED, FK_NOT_FINITE


def inspect(floating[:, ::1] ensemble, double[::1] mean, double[::1] variance, uint8_t[::1] masked,
            int64_t start, int64_t stop):
    cdef fk_inspect_job job
    cdef int found
    job.moments.ensemble.at, job.moments.ensemble.stride = &ensemble[0, 0], ensemble.shape[1]
    job.moments.members, job.masked = ensemble.shape[0], &masked[0]
    job.moments.mean, job.moments.variance = &mean[0], &variance[0]
    with nogil:
        found = fk_inspect(variant(sizeof(floating)), &job, start, stop)
    return found


def blank_fills(floating[::1] values, double first, double second, floating[::1] gap):
    cdef double ends[2]
    cdef bint alike
    cdef fk_fills_job job
    job.values, job.gap, job.ends = &values[0], &gap[0], &ends[0]
    job.fills[0], job.fills[1] = first, second
    with nogil:
        alike = fk_blank_fills(variant(sizeof(floating)), &job, 0, values.shape[0])
    return alike, ends[0], ends[1]


def fill_gaps(floating[::1] values, double first, double second, floating[::1] gap):
    cdef bint done
    cdef fk_fills_job job
    job.values, job.gap, job.ends = &values[0], &gap[0], NULL
    job.fills[0], job.fills[1] = first, second
    with nogil:
        done = fk_fill_gaps(variant(sizeof(floating)), &job, 0, values.shape[0])
    return done


def set_masked(floating[:, ::1] ensemble, const uint8_t[::1] masked, double value,
               int64_t start, int64_t stop):
    cdef fk_masked_job job = fk_masked_job(
        &ensemble[0, 0], &masked[0], ensemble.shape[0], ensemble.shape[1], value)
    with nogil:
        fk_set_masked(variant(sizeof(floating)), &job, start, stop)


def masked_are_nan(const floating[:, ::1] ensemble, const uint8_t[::1] masked,
                   int64_t start, int64_t stop):
    cdef bint are
    cdef fk_masked_job job = fk_masked_job(
        <void *>&ensemble[0, 0], &masked[0], ensemble.shape[0], ensemble.shape[1], 0)
    with nogil:
        are = fk_masked_are_nan(variant(sizeof(floating)), &job, start, stop)
    return are
