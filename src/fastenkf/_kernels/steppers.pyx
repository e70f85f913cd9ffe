"""The toy models. Each advances members [start, stop) in place, and says if they stayed stable."""

from cython cimport floating
from libc.stdint cimport int64_t

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "models/steppers.h" nogil:
    int FK_UNSTABLE

    ctypedef struct fk_lorenz96_job:
        void *states
        int64_t n, steps
        double dt, forcing
    int fk_lorenz96(int, const fk_lorenz96_job *, int64_t, int64_t)

    ctypedef struct fk_shallow_water_job:
        void *states
        int64_t ny, nx, steps
        double dt_per_dx, gravity, courant_limit
    int fk_shallow_water(int, const fk_shallow_water_job *, int64_t, int64_t)

    ctypedef struct fk_burgers_job:
        void *states
        void *earlier
        int64_t n, steps
        double dt_per_dx, diffusion_number
        int resume
    int fk_burgers(int, const fk_burgers_job *, int64_t, int64_t)


def lorenz96(floating[:, ::1] states, double dt, double forcing,
             int64_t steps, int64_t start, int64_t stop):
    cdef fk_lorenz96_job job = fk_lorenz96_job(&states[0, 0], states.shape[1], steps, dt, forcing)
    cdef int status
    with nogil:
        status = fk_lorenz96(variant(sizeof(floating)), &job, start, stop)
    return check(status) != FK_UNSTABLE


def shallow_water(floating[:, :, :, ::1] states, double dt_per_dx, double gravity,
                  double courant_limit, int64_t steps, int64_t start, int64_t stop):
    cdef fk_shallow_water_job job = fk_shallow_water_job(
        &states[0, 0, 0, 0], states.shape[2], states.shape[3], steps,
        dt_per_dx, gravity, courant_limit)
    cdef int status
    with nogil:
        status = fk_shallow_water(variant(sizeof(floating)), &job, start, stop)
    return check(status) != FK_UNSTABLE


def burgers(floating[:, ::1] states, floating[:, ::1] earlier, double dt_per_dx,
            double diffusion_number, bint resume, int64_t steps, int64_t start, int64_t stop):
    cdef fk_burgers_job job = fk_burgers_job(
        &states[0, 0], &earlier[0, 0], states.shape[1], steps, dt_per_dx, diffusion_number, resume)
    cdef int status
    with nogil:
        status = fk_burgers(variant(sizeof(floating)), &job, start, stop)
    return check(status) != FK_UNSTABLE
