"""Solves for many subsets of the observations, and the product with a tapered gain."""

from cython cimport floating
from libc.stdint cimport int64_t, uint8_t

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "adaptive/subsets.h" nogil:
    ctypedef struct fk_subsets:
        int64_t members
        const double *deviations
        const int64_t *starts
        const int64_t *indices
        const double *weights
        const double *floors
        const double *gram
    ctypedef struct fk_spectra_job:
        fk_subsets subsets
        const double *innovation
        double *eigenvalues
        double *squares
    ctypedef struct fk_increments_job:
        fk_subsets subsets
        const double *innovations
        const double *cross
        double truncation
        const int64_t *row_starts
        double *rows
        uint8_t *deferred
    ctypedef struct fk_whitening_job:
        fk_subsets subsets
        const double *innovations
        int64_t observations
        const double *covariance
        double *white_deviations
        double *white_innovations
    int fk_whiten_subsets(int, const fk_whitening_job *, int64_t, int64_t)
    int fk_subset_spectra(int, const fk_spectra_job *, int64_t, int64_t)
    int fk_subset_increments(int, const fk_increments_job *, int64_t, int64_t)


cdef extern from "adaptive/tapered_gain.h" nogil:
    ctypedef struct fk_tapered_job:
        int64_t members, count
        const void *gain
        const void *innovations
        const void *taper
        void *rows
    int fk_tapered_increments(int, const fk_tapered_job *, int64_t, int64_t)


cdef extern from "adaptive/parameter_rows.h" nogil:
    ctypedef struct fk_rows_job:
        int64_t members
        void *values
        const uint8_t *gaps
        const int64_t *numbers
        double *rows
        double *squares
    int fk_centre_rows(int, const fk_rows_job *, int64_t, int64_t)
    int fk_add_rows(int, const fk_rows_job *, int64_t, int64_t)


def centre_rows(const floating[:, ::1] values, const uint8_t[:, ::1] gaps,
                const int64_t[::1] numbers, double[:, ::1] rows, double[::1] squares):
    cdef fk_rows_job job = fk_rows_job(
        values.shape[1], <void *>&values[0, 0], NULL, &numbers[0], &rows[0, 0], &squares[0])
    if gaps is not None:
        job.gaps = &gaps[0, 0]
    with nogil:
        fk_centre_rows(variant(sizeof(floating)), &job, 0, numbers.shape[0])


def add_rows(floating[:, ::1] values, const int64_t[::1] numbers, const double[:, ::1] rows):
    cdef fk_rows_job job = fk_rows_job(
        values.shape[1], &values[0, 0], NULL, &numbers[0], <double *>&rows[0, 0], NULL)
    with nogil:
        fk_add_rows(variant(sizeof(floating)), &job, 0, numbers.shape[0])


cdef fk_subsets unweighted(const double[:, ::1] deviations, const int64_t[::1] starts,
                           const int64_t[::1] indices) noexcept:
    return fk_subsets(
        deviations.shape[1], &deviations[0, 0], &starts[0], &indices[0], NULL, NULL, NULL)


def subset_spectra(const double[:, ::1] deviations, const double[::1] innovation,
                   const int64_t[::1] starts, const int64_t[::1] indices,
                   double[:, ::1] eigenvalues, double[:, ::1] squares, int64_t start, int64_t stop):
    cdef fk_spectra_job job = fk_spectra_job(
        unweighted(deviations, starts, indices),
        &innovation[0], &eigenvalues[0, 0], &squares[0, 0])
    cdef int status
    with nogil:
        status = fk_subset_spectra(variant(sizeof(double)), &job, start, stop)
    check(status)


def whiten_subsets(const double[:, ::1] deviations, const double[:, ::1] innovations,
                   const double[:, ::1] covariance, const int64_t[::1] starts,
                   const int64_t[::1] indices, double[:, :, ::1] white):
    cdef fk_whitening_job job = fk_whitening_job(
        unweighted(deviations, starts, indices), &innovations[0, 0], covariance.shape[0],
        &covariance[0, 0], &white[0, 0, 0], &white[1, 0, 0])
    cdef int status
    with nogil:
        status = fk_whiten_subsets(variant(sizeof(double)), &job, 0, starts.shape[0] - 1)
    check(status)


def subset_increments(const double[:, ::1] deviations, const double[:, ::1] innovations,
                      const int64_t[::1] starts, const int64_t[::1] indices, double truncation,
                      const int64_t[::1] row_starts, double[:, ::1] rows, uint8_t[::1] deferred,
                      const double[::1] weights=None, const double[::1] floors=None,
                      const double[:, ::1] gram=None, const double[:, ::1] cross=None):
    cdef fk_increments_job job = fk_increments_job(
        unweighted(deviations, starts, indices),
        &innovations[0, 0], NULL, truncation, &row_starts[0], &rows[0, 0], &deferred[0])
    if weights is not None:
        job.subsets.weights = &weights[0]
    if floors is not None:
        job.subsets.floors, job.subsets.gram, job.cross = &floors[0], &gram[0, 0], &cross[0, 0]
    cdef int status
    with nogil:
        status = fk_subset_increments(variant(sizeof(double)), &job, 0, deferred.shape[0])
    check(status)


def tapered_increments(const floating[:, ::1] gain, const floating[:, ::1] innovations,
                       const floating[:, ::1] taper, floating[:, ::1] rows):
    """`innovations` has two rows more than `gain`, which are read but not used."""
    if innovations.shape[0] < gain.shape[0] + 2 or taper.shape[1] != gain.shape[0]:
        raise ValueError("gain, innovations and taper do not fit")
    cdef fk_tapered_job job = fk_tapered_job(
        gain.shape[1], gain.shape[0], &gain[0, 0], &innovations[0, 0], &taper[0, 0], &rows[0, 0])
    cdef int status
    with nogil:
        status = fk_tapered_increments(variant(sizeof(floating)), &job, 0, rows.shape[0])
    check(status)
