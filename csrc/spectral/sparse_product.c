/* Adds in place, where SciPy's products and NumPy's indexing make field-sized temporaries. */
#include "sparse_product.h"

#include "common/simd.h"

#if FK_BITS == 64

static void select_points(fk_sparse_job h, real *restrict field, real *restrict seen) {
    if (h.transpose)
        for (int64_t i = 0; i < h.count; i++) field[h.columns[i]] += seen[i];
    else
        for (int64_t i = 0; i < h.count; i++) seen[i] += field[h.columns[i]];
}

static void select_runs(fk_sparse_job h, real *field, real *seen) {
    for (int64_t i = 0; i < h.count; i++) {
        real *restrict to = h.transpose ? field + h.columns[i] : seen + h.starts[i];
        const real *restrict from = h.transpose ? seen + h.starts[i] : field + h.columns[i];
        for (int64_t k = 0, length = h.starts[i + 1] - h.starts[i]; k < length; k++)
            to[k] += from[k];
    }
}

static void multiply(fk_sparse_job h, real *restrict field, real *restrict seen) {
    for (int64_t i = 0; i < h.count; i++)
        for (int64_t k = h.starts[i]; k < h.starts[i + 1]; k++)
            if (h.transpose)
                field[h.columns[k]] += h.entries[k] * seen[i];
            else
                seen[i] += h.entries[k] * field[h.columns[k]];
}

int FK_NAME(fk_sparse_product)(const fk_sparse_job *job, int64_t start, int64_t stop) {
    for (int64_t j = start; j < stop; j++)
        (job->entries ? multiply : job->starts ? select_runs : select_points)(
            *job, (real *)job->fields.at + j * job->fields.stride,
            (real *)job->seen.at + j * job->seen.stride);
    return FK_OK;
}

#endif
