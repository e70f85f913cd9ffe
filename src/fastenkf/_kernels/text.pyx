"""The cells of text tables. No array may be empty, and the cells must lie within the text."""

from libc.stdint cimport int32_t, int64_t, uint8_t

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "text/cells.h" nogil:
    ctypedef struct fk_lines_job:
        const uint8_t *text
        const uint8_t *header_ends
        int64_t width
        uint8_t separator
        int64_t *ends
        int64_t *plain
        int64_t *starts
        int64_t *sizes
    int fk_split_lines(int, const fk_lines_job *, int64_t, int64_t)

    ctypedef struct fk_cells_job:
        const uint8_t *text
        const int64_t *starts
        const int64_t *sizes
        double *values
        uint8_t *shapes
        int32_t *codes
        int32_t *firsts
    int fk_read_decimals(int, const fk_cells_job *, int64_t, int64_t)
    int fk_number_cells(int, const fk_cells_job *, int64_t, int64_t)


def split_lines(
    const uint8_t[::1] text, int64_t start, int64_t stop, uint8_t separator,
    const uint8_t[::1] header_ends, int64_t[::1] ends, int64_t[::1] plain,
    int64_t[:, ::1] starts, int64_t[:, ::1] sizes,
):
    cdef int rows
    cdef fk_lines_job job
    job.text, job.header_ends, job.width = &text[0], &header_ends[0], header_ends.shape[0]
    job.separator, job.ends, job.plain = separator, &ends[0], &plain[0]
    job.starts, job.sizes = &starts[0, 0], &sizes[0, 0]
    with nogil:
        rows = fk_split_lines(variant(sizeof(double)), &job, start, stop)
    return rows


def read_decimals(
    const uint8_t[::1] text, const int64_t[::1] starts, const int64_t[::1] sizes,
    double[::1] values, uint8_t[::1] shapes,
):
    cdef fk_cells_job job
    job.text, job.starts, job.sizes = &text[0], &starts[0], &sizes[0]
    job.values, job.shapes = &values[0], &shapes[0]
    with nogil:
        fk_read_decimals(variant(sizeof(double)), &job, 0, starts.shape[0])


def number_cells(
    const uint8_t[::1] text, const int64_t[::1] starts, const int64_t[::1] sizes,
    int32_t[::1] codes, int32_t[::1] firsts,
):
    cdef int count
    cdef fk_cells_job job
    job.text, job.starts, job.sizes = &text[0], &starts[0], &sizes[0]
    job.codes, job.firsts = &codes[0], &firsts[0]
    with nogil:
        count = fk_number_cells(variant(sizeof(double)), &job, 0, starts.shape[0])
    check(min(count, 0))
    return count
