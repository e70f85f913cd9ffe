"""Applies a global filter's weights."""

from cython cimport floating
from libc.stdint cimport int64_t

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "global_update.h" nogil:
    ctypedef struct fk_global_job:
        int64_t members, rank
        const void *outer
        const void *inner
        int centred
        const void *forecast
        void *analysis
        int64_t forecast_stride, analysis_stride
    int fk_global_update(int, const fk_global_job *, int64_t, int64_t)


def update(const floating[:, ::1] outer, const floating[:, ::1] inner, bint centred,
           const floating[:, :] forecast, floating[:, :] analysis, int64_t start, int64_t stop):
    cdef Py_ssize_t item = sizeof(floating)
    if forecast.shape[1] > 1 and not forecast.strides[1] == analysis.strides[1] == item:
        raise ValueError("the values of a member must be contiguous")
    cdef fk_global_job job = fk_global_job(
        outer.shape[0], outer.shape[1], &outer[0, 0], NULL, centred, &forecast[0, 0],
        &analysis[0, 0], forecast.strides[0] // item, analysis.strides[0] // item)
    if inner is not None:
        job.inner = &inner[0, 0]
    cdef int status
    with nogil:
        status = fk_global_update(variant(sizeof(floating)), &job, start, stop)
    check(status)
