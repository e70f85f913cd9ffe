"""Warps of images, and the algebra of maps."""

from cython cimport floating
from libc.stdint cimport int64_t

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "morphing/warps.h" nogil:
    int64_t fk_spline_stride(int64_t)

    ctypedef struct fk_fit_splines_job:
        const void *images
        int64_t ny, nx
        void *splines
    int fk_fit_splines(int, const fk_fit_splines_job *, int64_t, int64_t)

    ctypedef struct fk_warp_job:
        const void *images
        const void *splines
        const double *displacement
        int64_t count, ny, nx
        void *out
    int fk_warp(int, const fk_warp_job *, int64_t, int64_t)


cdef extern from "morphing/maps.h" nogil:
    ctypedef struct fk_jacobians_job:
        const void *displacement
        int64_t ny, nx
        void *least
    int fk_jacobians(int, const fk_jacobians_job *, int64_t, int64_t)

    ctypedef struct fk_compose_job:
        const double *outer
        const double *inner
        int64_t ny, nx
        double *out
    int fk_compose(int, const fk_compose_job *, int64_t, int64_t)

    ctypedef struct fk_invert_job:
        const double *displacement
        const double *lowest
        const double *highest
        int64_t ny, nx
        double *out
    int fk_invert(int, const fk_invert_job *, int64_t, int64_t)


def spline_shape(int64_t ny, int64_t nx):
    return ny + 2, fk_spline_stride(nx)


def fit_splines(const floating[:, :, ::1] images, floating[:, :, ::1] splines,
                int64_t start, int64_t stop):
    cdef fk_fit_splines_job job = fk_fit_splines_job(
        &images[0, 0, 0], images.shape[1], images.shape[2], &splines[0, 0, 0])
    with nogil:
        status = fk_fit_splines(variant(sizeof(floating)), &job, start, stop)
    check(status)


def warp(const floating[:, :, ::1] images, const floating[:, :, ::1] splines,
         const double[:, :, ::1] displacement, floating[:, :, ::1] out,
         int64_t start, int64_t stop):
    cdef fk_warp_job job = fk_warp_job(
        &images[0, 0, 0], &splines[0, 0, 0], &displacement[0, 0, 0],
        images.shape[0], images.shape[1], images.shape[2], &out[0, 0, 0])
    with nogil:
        fk_warp(variant(sizeof(floating)), &job, start, stop)


def jacobians(const double[:, :, ::1] displacement, double[:, ::1] least):
    cdef fk_jacobians_job job = fk_jacobians_job(
        &displacement[0, 0, 0], displacement.shape[1], displacement.shape[2], &least[0, 0])
    with nogil:
        fk_jacobians(variant(sizeof(double)), &job, 0, least.shape[0])


def compose(const double[:, :, ::1] outer, const double[:, :, ::1] inner, double[:, :, ::1] out,
            int64_t start, int64_t stop):
    cdef fk_compose_job job = fk_compose_job(
        &outer[0, 0, 0], &inner[0, 0, 0], out.shape[1], out.shape[2], &out[0, 0, 0])
    with nogil:
        fk_compose(variant(sizeof(double)), &job, start, stop)


def invert(const double[:, :, ::1] displacement, const double[::1] lowest,
           const double[::1] highest, double[:, :, ::1] out, int64_t start, int64_t stop):
    cdef fk_invert_job job = fk_invert_job(
        &displacement[0, 0, 0], &lowest[0], &highest[0], out.shape[1], out.shape[2], &out[0, 0, 0])
    with nogil:
        fk_invert(variant(sizeof(double)), &job, start, stop)
