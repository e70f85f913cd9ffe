/* The eigenvalues and eigenvectors of DLANES subsets at a time.
 *
 * With G = √W S, a subset of fewer observations than members is solved in GGᵀ, and any other in
 * GᵀG = C. The smaller matrices of a vector are padded with zeros. */
#ifndef FK_SUBSET_MODES_H
#define FK_SUBSET_MODES_H

#include "lane_eigen.h"
#include "subsets.h"

enum { PANEL_DEPTH = 64, PANEL_STEP = 24 /* whole blocks at every vector width */ };

typedef struct {
    int64_t count, size; /* of its list and of its matrix */
    const int64_t *indices;
    const double *weights;
    double floor;
    int in_members;
} subset;

typedef struct {
    const fk_subsets *all;
    subset lanes[DLANES];
    tridiagonal system;
    rotation_record record;
    vdouble *vector, *gains, *work; /* (size), (size) and (3 · size) */
    int64_t stride;                 /* of the next two */
    double *panel, *product;
    double *row; /* (members) */
} subset_modes;

INLINE double weight_of(const subset *one, int64_t k) { return one->weights ? one->weights[k] : 1; }

INLINE const double *row_of(const double *rows, const fk_subsets *all, const subset *one,
                            int64_t k) {
    return rows + one->indices[k] * all->members;
}

static inline subset subset_at(const fk_subsets *all, int64_t number) {
    const int64_t first = all->starts[number], count = all->starts[number + 1] - first;
    const double floor = all->floors ? all->floors[number] : 0;
    const int in_members = floor > 0 || count >= all->members;
    return (subset){count, in_members ? all->members : count, all->indices + first,
                    all->weights ? all->weights + first : NULL, floor, in_members};
}

/* Makes room for the subsets [start, stop). Returns what to free, or NULL. */
static inline void *allocate_modes(subset_modes *m, const fk_subsets *all, int64_t start,
                                   int64_t stop) {
    int64_t size = 1;
    for (int64_t i = start; i < stop; i++) size = max64(size, subset_at(all, i).size);
    const int64_t stride = round_up(size, PANEL_STEP), edge = size + 2;
    const int64_t vectors = edge * edge + 8 * edge + (PANEL_DEPTH + stride) * stride / DLANES;
    const size_t cleared = vectors * sizeof(vdouble);
    const size_t recorded = most_rotations(size) * sizeof(rotation);
    vdouble *next = scratch_alloc(cleared + recorded + (size + all->members) * sizeof(double));
    if (!next) return NULL;
    memset(next, 0, cleared);
    m->all = all, m->stride = stride;
    m->system = (tridiagonal){.matrix = next};
    m->system.tau = next += edge * edge;
    m->system.diagonal = next += edge;
    m->system.off = next += edge;
    m->vector = next += edge;
    m->gains = next += edge;
    m->work = next += edge;
    m->panel = (double *)(next + 3 * edge);
    m->product = m->panel + PANEL_DEPTH * stride;
    m->record.rotations = (rotation *)(m->product + stride * stride);
    m->row = (double *)(m->record.rotations + most_rotations(size));
    m->record.sweeps = (int64_t *)(m->row + all->members);
    return m->system.matrix;
}

/* The lower triangle of panelᵀ · panel, on top of what `product` holds if `add`. */
STEP void multiply_panel_by_itself(const subset_modes *m, int64_t size, int64_t depth, int add) {
    const double *lines[PANEL_DEPTH];
    for (int64_t k = 0; k < depth; k++) lines[k] = m->panel + k * m->stride;
    const shared_matrix left = {lines, 1, 0};
    const int64_t stride = m->stride / DLANES;
    for (int64_t j = 0; j < size; j += WIDTH * DLANES)
        for (int64_t i = j / HEIGHT * HEIGHT; i < size; i += HEIGHT) {
            const vdouble *right = (const vdouble *)(m->panel + j);
            vdouble *out = (vdouble *)(m->product + i * m->stride + j);
            if (i + HEIGHT <= j + DLANES)
                multiply_block(left, i, HEIGHT, depth, right, stride, 1, add, out, stride);
            else multiply_block(left, i, HEIGHT, depth, right, stride, WIDTH, add, out, stride);
        }
}

/* The subset's matrix, less the floor's part, in `product`. */
STEP void form_product(const subset_modes *m, const subset *one) {
    const fk_subsets *all = m->all;
    const int64_t members = all->members, total = one->in_members ? one->count : members;
    for (int64_t at = 0; at == 0 || at < total; at += PANEL_DEPTH) {
        const int64_t depth = min64(PANEL_DEPTH, total - at);
        for (int64_t k = 0; k < (one->in_members ? depth : one->count); k++) {
            const int64_t listed = one->in_members ? at + k : k;
            const double *restrict from = row_of(all->deviations, all, one, listed);
            const double root = sqrt(weight_of(one, listed));
            double *restrict to = m->panel + (one->in_members ? k * m->stride : k);
            if (one->in_members)
                for (int64_t j = 0; j < members; j++) to[j] = root * from[j];
            else
                for (int64_t j = 0; j < depth; j++) to[j * m->stride] = root * from[at + j];
        }
        multiply_panel_by_itself(m, one->size, depth, at > 0);
    }
}

/* Decomposes the subsets from `first` on. Returns whether that succeeded. */
STEP int decompose_subsets(subset_modes *m, int64_t first, int64_t stop) {
    tridiagonal *t = &m->system;
    t->size = 1;
    for (int lane = 0; lane < DLANES; lane++) {
        m->lanes[lane] = first + lane < stop ? subset_at(m->all, first + lane) : (subset){0};
        t->size = max64(t->size, m->lanes[lane].size);
    }
    t->stride = t->size | 1;
    for (int64_t i = 0; i <= t->size; i++)
        memset(t->matrix + i * t->stride, 0, min64(i + 1, t->size) * sizeof(vdouble));
    for (int lane = 0; lane < DLANES; lane++) {
        const subset *one = m->lanes + lane;
        if (one->size) form_product(m, one);
        for (int64_t i = 0; i < one->size; i++) {
            double *own = m->product + i * m->stride;
            for (int64_t j = 0; one->floor > 0 && j <= i; j++)
                own[j] += one->floor * m->all->gram[i * one->size + j];
            for (int64_t j = 0; j <= i; j++) t->matrix[i * t->stride + j][lane] = own[j];
        }
    }
    tridiagonalize(t, m->work);
    return diagonalize(t, &m->record);
}

#endif
