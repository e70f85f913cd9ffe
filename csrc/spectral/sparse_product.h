#ifndef FK_SPARSE_PRODUCT_H
#define FK_SPARSE_PRODUCT_H

#include "common/dispatch.h"

/* seen += H·field, or with `transpose` field += Hᵀ·seen. Items are pairs of those vectors.
 *
 * With `entries`, H is `count` compressed rows. Without, each row is a single 1: that of row i is in
 * column `columns[i]`; or with `starts`, run i is the rows from starts[i] to starts[i + 1], and
 * their columns count up from `columns[i]`. */
typedef struct {
    const int64_t *starts, *columns;
    const double *entries;
    int64_t count;
    int transpose;
    fk_rows fields, seen;
} fk_sparse_job;

FK_KERNEL_F64(fk_sparse_product, fk_sparse_job)

#endif
