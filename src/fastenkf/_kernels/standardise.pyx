"""Predictions and data in the layout and scale of the transform filters."""

from libc.stdint cimport int64_t

from fastenkf._kernels.cpu cimport variant


cdef extern from "standardise.h" nogil:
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
