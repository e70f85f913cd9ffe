"""The inner steps of registration."""

from cython cimport floating
from libc.stdint cimport int64_t

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "separable.h" nogil:
    ctypedef struct fk_band:
        const int64_t *first
        const void *weights
        int64_t rows, columns, taps

    ctypedef struct fk_separable_job:
        fk_band y, x
        const void *images
        void *out
    int fk_separable(int, const fk_separable_job *, int64_t, int64_t)


cdef extern from "registration.h" nogil:
    ctypedef struct fk_linearize_job:
        const void *reference
        const void *image
        const void *weight
        const void *displacement
        int64_t ny, nx
        double pitch_y, pitch_x
        void *warped
        void *terms
        double *misfit
    int fk_linearize(int, const fk_linearize_job *, int64_t, int64_t)

    ctypedef struct fk_net_step_job:
        const void *terms
        const void *net
        int64_t ny, nx
        double stiffness_y, stiffness_x, tolerance
        void *step
    int fk_net_step(int, const fk_net_step_job *, int64_t, int64_t)


cdef extern from "maps.h" nogil:
    ctypedef struct fk_relax_job:
        void *net
        int64_t ny, nx
        double pitch_y, pitch_x, floor
    int fk_relax(int, const fk_relax_job *, int64_t, int64_t)


def separable(const int64_t[::1] first_y, const floating[:, ::1] weights_y,
              const int64_t[::1] first_x, const floating[:, ::1] weights_x,
              const floating[:, :, ::1] images, floating[:, :, ::1] out):
    cdef fk_separable_job job = fk_separable_job(
        fk_band(&first_y[0], &weights_y[0, 0], out.shape[1], images.shape[1], weights_y.shape[1]),
        fk_band(&first_x[0], &weights_x[0, 0], out.shape[2], images.shape[2], weights_x.shape[1]),
        &images[0, 0, 0], &out[0, 0, 0])
    with nogil:
        status = fk_separable(variant(sizeof(floating)), &job, 0, images.shape[0])
    check(status)


def linearize(const float[:, ::1] reference, const float[:, ::1] image, const float[:, ::1] weight,
              const float[:, :, ::1] displacement, (double, double) pitch,
              float[:, ::1] warped, float[:, :, ::1] terms):
    """Fill `warped` and `terms`, and return the misfit."""
    cdef double misfit = 0
    cdef fk_linearize_job job = fk_linearize_job(
        &reference[0, 0], &image[0, 0], &weight[0, 0], &displacement[0, 0, 0],
        image.shape[0], image.shape[1], pitch[0], pitch[1], &warped[0, 0], &terms[0, 0, 0], &misfit)
    with nogil:
        fk_linearize(variant(sizeof(float)), &job, 0, job.ny)
    return misfit


def net_step(const float[:, :, ::1] terms, const float[:, :, ::1] net, (double, double) stiffness,
             double tolerance, int64_t iterations, float[:, :, ::1] step):
    cdef fk_net_step_job job = fk_net_step_job(
        &terms[0, 0, 0], &net[0, 0, 0], net.shape[1], net.shape[2],
        stiffness[0], stiffness[1], tolerance, &step[0, 0, 0])
    with nogil:
        status = fk_net_step(variant(sizeof(float)), &job, 0, iterations)
    check(status)


def relax(float[:, :, ::1] net, (double, double) pitch, double floor, int64_t sweeps):
    """Return whether every Jacobian has reached `floor`."""
    cdef fk_relax_job job = fk_relax_job(
        &net[0, 0, 0], net.shape[1], net.shape[2], pitch[0], pitch[1], floor)
    with nogil:
        status = fk_relax(variant(sizeof(float)), &job, 0, sweeps)
    return check(status) == 0
