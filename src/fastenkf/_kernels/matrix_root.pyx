"""The π-algorithm's function of a matrix that is not symmetric."""

from libc.stdint cimport int64_t, uint8_t

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "matrix_root.h" nogil:
    ctypedef struct fk_root_job:
        int64_t size
        const double *c
        double *g
        uint8_t *outcome
    int FK_ROOT_FOUND, FK_ROOT_UNDECIDED
    int fk_pi_transform(int, const fk_root_job *, int64_t, int64_t)


FOUND, UNDECIDED = FK_ROOT_FOUND, FK_ROOT_UNDECIDED


def pi_transform(const double[:, :, ::1] c, double[:, :, ::1] g, uint8_t[::1] outcome):
    cdef fk_root_job job = fk_root_job(c.shape[1], &c[0, 0, 0], &g[0, 0, 0], &outcome[0])
    cdef int status
    with nogil:
        status = fk_pi_transform(variant(sizeof(double)), &job, 0, c.shape[0])
    check(status)
