cdef int variant(size_t itemsize) noexcept nogil
cdef int check(int status) except -1
