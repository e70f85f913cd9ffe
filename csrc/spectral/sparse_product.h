#ifndef FK_SPARSE_PRODUCT_H
#define FK_SPARSE_PRODUCT_H

#include "common/dispatch.h"

/* seen += H·field, or with `transpose` field += Hᵀ·seen. Items are pairs of those vectors.
 * H is in compressed rows; without `starts`, row i is a single 1 in column `columns[i]`. */
typedef struct {
    const int64_t *starts, *columns;
    const double *entries;
    int64_t rows;
    int transpose;
    double *fields, *seen;
    int64_t field_stride, seen_stride;
} fk_sparse_job;

FK_KERNEL_F64(fk_sparse_product, fk_sparse_job)

#endif
