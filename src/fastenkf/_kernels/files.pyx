"""Many reads or writes of a file in one call, so that threads do not queue for the GIL."""

import os

from libc.errno cimport EINTR, errno
from libc.stdint cimport int64_t, uint8_t


cdef extern from * nogil:
    """
    #ifdef _WIN32
    #include <io.h>
    static int64_t fk_move(int file, uint8_t *data, int64_t size, int64_t offset, int writes) {
        if (_lseeki64(file, offset, SEEK_SET) < 0) return -1;
        return writes ? _write(file, data, (unsigned)size) : _read(file, data, (unsigned)size);
    }
    #else
    #include <unistd.h>
    static int64_t fk_move(int file, uint8_t *data, int64_t size, int64_t offset, int writes) {
        return writes ? pwrite(file, data, (size_t)size, offset)
                      : pread(file, data, (size_t)size, offset);
    }
    #endif
    """
    int64_t fk_move(int file, uint8_t *data, int64_t size, int64_t offset, int writes)


def read_rows(int file, const int64_t[::1] offsets, uint8_t[:, ::1] rows):
    """Returns false if the file ends too soon."""
    return _move_rows(file, offsets, rows, False)


def write_rows(int file, const int64_t[::1] offsets, const uint8_t[:, ::1] rows):
    if not _move_rows(file, offsets, rows, True):
        raise OSError("the file takes no more bytes")


cdef _move_rows(int file, const int64_t[::1] offsets, const uint8_t[:, ::1] rows, bint writes):
    cdef int64_t count = rows.shape[0], size = rows.shape[1], first = 0, stop, done, moved = 1
    cdef int error = 0
    if offsets.shape[0] != count:
        raise ValueError("each row needs one offset")
    with nogil:
        while first < count and moved > 0:
            stop, done = first + 1, 0
            while stop < count and offsets[stop] == offsets[stop - 1] + size:
                stop += 1
            while done < (stop - first) * size and moved > 0:
                moved = fk_move(
                    file, <uint8_t *>&rows[first, 0] + done,
                    min((stop - first) * size - done, 1 << 30), offsets[first] + done, writes)
                if moved >= 0:
                    done += moved
                elif errno == EINTR:
                    moved = 1
                else:
                    error = errno
            first = stop
    if moved < 0:
        raise OSError(error, os.strerror(error))
    return moved > 0
