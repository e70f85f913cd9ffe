"""Interpolation weights. No array may be empty."""

from libc.stdint cimport int32_t, int64_t

from fastenkf._kernels.cpu cimport variant

ctypedef fused index_t:
    int32_t
    int64_t


cdef extern from "common/stencils.h" nogil:
    ctypedef struct fk_line_job:
        const double *nodes
        const int64_t *names
        int64_t count
        const double *at
        int64_t *indices
        double *weights
    int fk_interpolate_line(int, const fk_line_job *, int64_t, int64_t)

    ctypedef struct fk_layer_rows_job:
        const int64_t *nodes
        const double *shares
        int64_t width, layer_size
        const int64_t *first
        const int64_t *counts
        int wide
        void *ends
        void *indices
        double *weights
    int fk_append_layer_rows(int, const fk_layer_rows_job *, int64_t, int64_t)


def line(
    const double[::1] nodes, const int64_t[::1] names, const double[::1] at,
    int64_t[:, ::1] indices, double[:, ::1] weights,
):
    cdef fk_line_job job
    job.nodes, job.names, job.count = &nodes[0], &names[0], nodes.shape[0]
    job.at, job.indices, job.weights = &at[0], &indices[0, 0], &weights[0, 0]
    with nogil:
        fk_interpolate_line(variant(sizeof(double)), &job, 0, at.shape[0])


def append_layer_rows(
    const int64_t[:, ::1] nodes, const double[:, ::1] shares, int64_t layer_size,
    const int64_t[::1] first, const int64_t[::1] counts,
    index_t[::1] ends, index_t[::1] indices, double[::1] weights,
):
    cdef fk_layer_rows_job job
    job.nodes, job.shares, job.width = &nodes[0, 0], &shares[0, 0], nodes.shape[1]
    job.layer_size, job.first, job.counts = layer_size, &first[0], &counts[0]
    job.wide, job.ends = index_t is int64_t, &ends[0]
    job.indices, job.weights = &indices[0], &weights[0]
    with nogil:
        fk_append_layer_rows(variant(sizeof(double)), &job, 0, nodes.shape[0])
