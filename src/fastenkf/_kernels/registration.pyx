"""The inner steps of registration."""

from cython cimport floating
from libc.stdint cimport int64_t

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "morphing/separable.h" nogil:
    ctypedef struct fk_band:
        const int64_t *first
        const void *weights
        int64_t rows, columns, taps

    ctypedef struct fk_separable_job:
        fk_band y, x
        const void *images
        void *out
    int fk_separable(int, const fk_separable_job *, int64_t, int64_t)


cdef extern from "morphing/registration.h" nogil:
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

    ctypedef struct fk_weighted_sums_job:
        const void *first
        const void *second
        const void *weight
        double origin_first, origin_second
        double *sums
    int fk_weighted_sums(int, const fk_weighted_sums_job *, int64_t, int64_t)

    ctypedef struct fk_net_step_job:
        const void *terms
        const void *net
        int64_t ny, nx
        double stiffness_y, stiffness_x, tolerance
        void *step
    int fk_net_step(int, const fk_net_step_job *, int64_t, int64_t)


cdef extern from "morphing/maps.h" nogil:
    ctypedef struct fk_relax_job:
        void *net
        int64_t ny, nx
        double pitch_y, pitch_x, floor
    int fk_relax(int, const fk_relax_job *, int64_t, int64_t)


cdef extern from "morphing/descent.h" nogil:
    ctypedef struct fk_descend_job:
        const void *reference
        const void *image
        const void *weight
        fk_band spline_y, spline_x, collect_y, collect_x
        double extent_y, extent_x, stiffness, stiffness_per_misfit, least_jacobian
        void *net
    int fk_descend(int, const fk_descend_job *, int64_t, int64_t)


cdef class Band:
    """A matrix of `columns` columns whose row i is `weights[i]`, from column `first[i]` on."""

    cdef fk_band band
    cdef object arrays

    def __init__(self, const int64_t[::1] first, weights, int64_t columns):
        cdef const unsigned char[:, ::1] raw = weights.view("u1")
        self.arrays = first, raw
        self.band = fk_band(&first[0], &raw[0, 0], first.shape[0], columns, weights.shape[1])


def separable(Band y, Band x, const floating[:, :, ::1] images, floating[:, :, ::1] out):
    cdef fk_separable_job job = fk_separable_job(y.band, x.band, &images[0, 0, 0], &out[0, 0, 0])
    with nogil:
        status = fk_separable(variant(sizeof(floating)), &job, 0, images.shape[0])
    check(status)


def linearize(const float[:, ::1] reference, const float[:, ::1] image, const float[:, ::1] weight,
              const float[:, :, ::1] displacement, (double, double) pitch,
              float[:, ::1] warped, float[:, :, ::1] terms):
    """Fill `warped`. With `terms`, fill those too and return the misfit."""
    cdef double misfit = 0
    cdef fk_linearize_job job = fk_linearize_job(
        &reference[0, 0], &image[0, 0], &weight[0, 0], &displacement[0, 0, 0],
        image.shape[0], image.shape[1], pitch[0], pitch[1], &warped[0, 0], NULL, &misfit)
    if terms is not None:
        job.terms = &terms[0, 0, 0]
    with nogil:
        fk_linearize(variant(sizeof(float)), &job, 0, job.ny)
    return misfit


def weighted_sums(const float[:, ::1] first, const float[:, ::1] second, const float[:, ::1] weight,
                  (double, double) origins):
    """Σw, Σwa, Σwb, Σwa², Σwb² and Σwab, where a and b are the images less their origins."""
    cdef double[6] sums
    cdef fk_weighted_sums_job job = fk_weighted_sums_job(
        &first[0, 0], &second[0, 0], &weight[0, 0], origins[0], origins[1], &sums[0])
    with nogil:
        fk_weighted_sums(variant(sizeof(float)), &job, 0, weight.shape[0] * weight.shape[1])
    return sums


def descend(const float[:, ::1] reference, const float[:, ::1] image, const float[:, ::1] weight,
            bands, (double, double) extent, (double, double) stiffness, double least_jacobian,
            int64_t steps, float[:, :, ::1] net):
    """`bands` holds, for each axis, the spline's matrix and its transpose."""
    cdef Band spline_y, collect_y, spline_x, collect_x
    (spline_y, collect_y), (spline_x, collect_x) = bands
    cdef fk_descend_job job = fk_descend_job(
        &reference[0, 0], &image[0, 0], &weight[0, 0],
        spline_y.band, spline_x.band, collect_y.band, collect_x.band,
        extent[0], extent[1], stiffness[0], stiffness[1], least_jacobian, &net[0, 0, 0])
    with nogil:
        status = fk_descend(variant(sizeof(float)), &job, 0, steps)
    check(status)


# The parts of `descend`, so that each can be checked against its formula.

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
