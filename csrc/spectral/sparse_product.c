/* Adds in place, where SciPy's products and NumPy's indexing make field-sized temporaries. */
#include "sparse_product.h"

#if FK_BITS == 64

static void select_points(fk_sparse_job h, double *restrict field, double *restrict seen) {
    if (h.transpose)
        for (int64_t i = 0; i < h.rows; i++) field[h.columns[i]] += seen[i];
    else
        for (int64_t i = 0; i < h.rows; i++) seen[i] += field[h.columns[i]];
}

static void multiply(fk_sparse_job h, double *restrict field, double *restrict seen) {
    for (int64_t i = 0; i < h.rows; i++)
        for (int64_t k = h.starts[i]; k < h.starts[i + 1]; k++)
            if (h.transpose)
                field[h.columns[k]] += h.entries[k] * seen[i];
            else
                seen[i] += h.entries[k] * field[h.columns[k]];
}

int FK_NAME(fk_sparse_product)(const fk_sparse_job *job, int64_t start, int64_t stop) {
    for (int64_t j = start; j < stop; j++)
        (job->starts ? multiply : select_points)(*job, job->fields + j * job->field_stride,
                                                 job->seen + j * job->seen_stride);
    return FK_OK;
}

#endif
