"""The dense steps of the transform filters."""

from cython cimport floating
from libc.stdint cimport int64_t, uint8_t

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "local/standardise.h" nogil:
    ctypedef struct fk_standardise_job:
        int64_t members, count
        const double *predicted
        const double *errors
        const double *values
        const double *variance
        int64_t variance_step
        double *deviations
        double *innovations
    int fk_standardise(int, const fk_standardise_job *, int64_t, int64_t)


cdef extern from "local/matrix_root.h" nogil:
    ctypedef struct fk_root_job:
        int64_t size
        const double *c
        double *g
        uint8_t *outcome
    int FK_ROOT_FOUND, FK_ROOT_UNDECIDED
    int fk_pi_transform(int, const fk_root_job *, int64_t, int64_t)


cdef extern from "local/global_update.h" nogil:
    ctypedef struct fk_global_job:
        int64_t members, rank
        const void *outer
        const void *inner
        int centred
        const void *forecast
        void *analysis
        int64_t forecast_stride, analysis_stride
    int fk_update_members_first(int, const fk_global_job *, int64_t, int64_t)
    int fk_update_members_last(int, const fk_global_job *, int64_t, int64_t)


FOUND, UNDECIDED = FK_ROOT_FOUND, FK_ROOT_UNDECIDED


def standardise(const double[:, ::1] predicted, const double[:, ::1] errors,
                const double[::1] values, const double[:] variance, double[:, ::1] deviations,
                double[:, ::1] innovations):
    """Returns whether anything overflowed. A single variance serves all observations."""
    cdef int64_t count = predicted.shape[1]
    if values.shape[0] != count or variance.shape[0] not in (1, count):
        raise ValueError("predicted, values and variance differ in length")
    cdef fk_standardise_job job = fk_standardise_job(
        predicted.shape[0], count, &predicted[0, 0], NULL, &values[0], &variance[0], 0,
        &deviations[0, 0], &innovations[0, 0])
    if errors is not None:
        job.errors = &errors[0, 0]
    if variance.shape[0] > 1:
        job.variance_step = variance.strides[0] // <Py_ssize_t>sizeof(double)
    cdef int status
    with nogil:
        status = fk_standardise(variant(sizeof(double)), &job, 0, count)
    return status != 0


def pi_transform(const double[:, :, ::1] c, double[:, :, ::1] g, uint8_t[::1] outcome):
    cdef fk_root_job job = fk_root_job(c.shape[1], &c[0, 0, 0], &g[0, 0, 0], &outcome[0])
    cdef int status
    with nogil:
        status = fk_pi_transform(variant(sizeof(double)), &job, 0, c.shape[0])
    check(status)


def update(const floating[:, ::1] outer, const floating[:, ::1] inner, bint centred,
           const floating[:, :] forecast, floating[:, :] analysis, int64_t start, int64_t stop):
    """Both arrays are `(members, values)`, and contiguous along the same one of those axes."""
    cdef Py_ssize_t item = sizeof(floating)
    cdef int along = forecast.shape[1] == 1 or forecast.strides[1] == analysis.strides[1] == item
    if not along and not forecast.strides[0] == analysis.strides[0] == item:
        raise ValueError("forecast and analysis must be contiguous along the same axis")
    cdef fk_global_job job = fk_global_job(
        outer.shape[0], outer.shape[1], &outer[0, 0], NULL, centred, &forecast[0, 0],
        &analysis[0, 0], forecast.strides[1 - along] // item, analysis.strides[1 - along] // item)
    if inner is not None:
        job.inner = &inner[0, 0]
    cdef int status
    with nogil:
        if along:
            status = fk_update_members_first(variant(item), &job, start, stop)
        else:
            status = fk_update_members_last(variant(item), &job, start, stop)
    check(status)
