#include "parameter_rows.h"

#include "dense_rows.h"

enum { AHEAD = 4 }; /* rows may lie anywhere, so they are fetched this many items early */

INLINE real *row_at(const fk_rows_job *job, int64_t item, int64_t stop) {
    real *values = job->values;
    const real *later = values + job->numbers[min64(item + AHEAD, stop - 1)] * job->members;
    for (int64_t j = 0; j < job->members; j += LINE) __builtin_prefetch(later + j);
    return values + job->numbers[item] * job->members;
}

int FK_NAME(fk_centre_rows)(const fk_rows_job *job, int64_t start, int64_t stop) {
    const int64_t members = job->members;
    for (int64_t item = start; item < stop; item++) {
        const real *restrict values = row_at(job, item, stop);
        const uint8_t *gaps = job->gaps ? job->gaps + job->numbers[item] * members : NULL;
        double *restrict row = job->rows + item * members;
        int64_t present = members;
        for (int64_t j = 0; j < members; j++) row[j] = values[j];
        for (int64_t j = 0; gaps && j < members; j++)
            if (gaps[j]) row[j] = 0, present--;
        const double mean = sum_of(row, members) / present;
        const double scale = (members - 1.0) / (present - 1.0);
        for (int64_t j = 0; j < members; j++) row[j] = (row[j] - mean) * scale;
        for (int64_t j = 0; gaps && j < members; j++)
            if (gaps[j]) row[j] = 0;
        if (!isfinite(mean)) memset(row, 0, members * sizeof(double));
        job->squares[item] = dot(row, row, members) / scale;
    }
    return FK_OK;
}

int FK_NAME(fk_add_rows)(const fk_rows_job *job, int64_t start, int64_t stop) {
    for (int64_t item = start; item < stop; item++) {
        real *restrict values = row_at(job, item, stop);
        const double *restrict row = job->rows + item * job->members;
        for (int64_t j = 0; j < job->members; j++) values[j] = (real)(values[j] + row[j]);
    }
    return FK_OK;
}
