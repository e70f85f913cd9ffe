#ifndef FK_NORMALS_H
#define FK_NORMALS_H

#include "dispatch.h"

enum { FK_NORMALS_BLOCK = 64 };

/* Standard normal draws that depend only on the key, the stream and their position in it.
 * Items are positions; `start` is a multiple of FK_NORMALS_BLOCK. */
typedef struct {
    uint32_t key[4];
    uint64_t stream;
    void *out; /* (stop - start) */
} fk_normals_job;

FK_KERNEL(fk_normals, fk_normals_job)

#endif
