"""The global update of an ensemble whose members lie along the last axis."""

from cython cimport floating
from libc.stdint cimport int64_t

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "row_update.h" nogil:
    ctypedef struct fk_row_update_job:
        const void *forecast
        void *analysis
        const double *weights
        int64_t members
    int fk_row_update(int, const fk_row_update_job *, int64_t, int64_t)


def update_rows(const floating[:, ::1] forecast, floating[:, ::1] analysis,
                const double[:, ::1] weights, int64_t start, int64_t stop):
    cdef fk_row_update_job job = fk_row_update_job(
        &forecast[0, 0], &analysis[0, 0], &weights[0, 0], forecast.shape[1])
    cdef int status
    with nogil:
        status = fk_row_update(variant(sizeof(floating)), &job, start, stop)
    check(status)
