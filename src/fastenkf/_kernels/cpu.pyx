"""The SIMD level that every kernel runs at."""

import os

from fastenkf._support.errors import InputError


cdef extern from "common/dispatch.h" nogil:
    int FK_NO_MEMORY
    int fk_best_level()
    int fk_variant(int level, size_t itemsize)


cdef tuple NAMES = ("baseline", "avx2", "avx512")
cdef int active = fk_best_level()


cdef int variant(size_t itemsize) noexcept nogil:
    return fk_variant(active, itemsize)


cdef int check(int status) except -1:
    """Raise for a failed allocation; pass on a kernel's own, positive, statuses."""
    if status == FK_NO_MEMORY:
        raise MemoryError("a kernel could not allocate its scratch memory")
    return status


def available_levels():
    return NAMES[: fk_best_level() + 1]


def level():
    return NAMES[active]


def use_level(name):
    global active
    if name not in available_levels():
        raise InputError(
            f"FASTENKF_SIMD is {name!r}, but this CPU runs only {', '.join(available_levels())}"
        )
    active = NAMES.index(name)


use_level(os.environ.get("FASTENKF_SIMD", "").strip().lower() or level())
