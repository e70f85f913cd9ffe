from cython cimport floating
from libc.stdint cimport int64_t


cdef extern from "common/dispatch.h" nogil:
    ctypedef struct fk_rows:
        void *at
        int64_t stride


cdef inline fk_rows rows_of(const floating[:, :] rows) except *:
    cdef Py_ssize_t itemsize = sizeof(floating)
    if rows.shape[1] > 1 and rows.strides[1] != itemsize:
        raise ValueError("the kernels need contiguous rows")
    return fk_rows(<void *>&rows[0, 0], rows.strides[0] // itemsize)
