/* The principal square root by the scaled Denman–Beavers iteration in product form (Higham 2008).
 * From X = M = C + ¼, with μ = |det M|^(−1/2n):
 *
 *     X ← ½ μ X (I + μ⁻² M⁻¹),    M ← ½ I + ¼ (μ² M + μ⁻² M⁻¹).
 *
 * This is Newton's iteration for the matrix sign, so it can reach no root but the principal one.
 * A negative determinant proves that there is none. A matrix that neither converges nor has one,
 * or whose root fails the final check, is left undecided.
 * Matrices are padded with zeros to whole blocks. */
#include "matrix_root.h"

#if FK_BITS == 64
#include "common/block_product.h"

enum { MOST_STEPS = 20, PANEL = 4 };
#define CONVERGED 1e-7 /* of ‖M − I‖; the last step squares it */
#define LARGEST_RESIDUAL 1e-13

typedef struct {
    int64_t size, vectors, stride; /* a row takes `vectors` vectors, or `stride` doubles */
    double *x, *m, *inverse, *product;
    double *pivot_rows, *columns; /* (PANEL, stride) and (size, PANEL), for `invert` */
    int64_t *swaps;
} workspace;

INLINE vdouble *row_of(const workspace *w, double *matrix, int64_t i) {
    return (vdouble *)(matrix + i * w->stride);
}

/* out = left · right, on top of what is there if `add`. */
INLINE void multiply_rows(const workspace *w, const double *left, int64_t left_stride,
                          int64_t depth, double *right, int add, double *out) {
    const int64_t vectors = w->vectors;
    for (int64_t i = 0; i < w->size; i += HEIGHT) {
        const double *lines[HEIGHT];
        UNROLLED for (int r = 0; r < HEIGHT; r++) lines[r] = left + (i + r) * left_stride;
        const shared_matrix block = {lines, 0, 0};
        int64_t c = 0;
        for (; c + WIDTH <= vectors; c += WIDTH)
            multiply_block(block, 0, HEIGHT, depth, row_of(w, right, 0) + c, vectors, WIDTH, add,
                           row_of(w, out, i) + c, vectors);
        for (; c < vectors; c++)
            multiply_block(block, 0, HEIGHT, depth, row_of(w, right, 0) + c, vectors, 1, add,
                           row_of(w, out, i) + c, vectors);
    }
}

static void multiply_square(const workspace *w, double *left, double *right, double *out) {
    multiply_rows(w, left, w->stride, w->size, right, 0, out);
}

typedef struct {
    double fraction; /* carries the sign; zero for a singular matrix */
    int exponent;
} determinant;

typedef VECTOR_OF(double, PANEL) panel_row;

/* Gauss–Jordan steps on the copy of `width` columns from `first` on, with row exchanges. */
INLINE void eliminate_panel(const workspace *w, double *a, int64_t first, int width,
                            determinant *det) {
    panel_row *columns = (panel_row *)w->columns;
    UNROLLED for (int c = 0; c < PANEL; c++) {
        if (c >= width) break;
        const int64_t k = first + c;
        int64_t best = k;
        double largest = 0;
        for (int64_t i = k; i < w->size; i++) {
            const double entry = fabs(w->columns[i * PANEL + c]);
            best = entry > largest ? i : best;
            largest = entry > largest ? entry : largest;
        }
        w->swaps[k] = best;
        panel_row pivot = columns[best];
        columns[best] = columns[k];
        for (int64_t j = 0; j < w->vectors && best != k; j++) {
            const vdouble kept = row_of(w, a, k)[j];
            row_of(w, a, k)[j] = row_of(w, a, best)[j];
            row_of(w, a, best)[j] = kept;
        }
        det->fraction *= best == k ? pivot[c] : -pivot[c];
        const double scale = 1 / pivot[c];
        panel_row others = {1, 1, 1, 1};
        pivot[c] = 1, others[c] = 0;
        pivot *= scale;
        for (int64_t i = 0; i < w->size; i++)
            columns[i] = columns[i] * others - w->columns[i * PANEL + c] * pivot;
        columns[k] = pivot;
    }
    int exponent;
    det->fraction = frexp(det->fraction, &exponent);
    det->exponent += exponent;
}

/* Inverts in place, PANEL columns at a time so that most of the work is a matrix product. */
static determinant invert(const workspace *w, double *a) {
    const int64_t size = w->size, stride = w->stride;
    determinant det = {1, 0};
    for (int64_t first = 0; first < size && isnormal(det.fraction); first += PANEL) {
        const int width = (int)min64(PANEL, size - first);
        for (int64_t i = 0; i < size; i++)
            memcpy(w->columns + i * PANEL, a + i * stride + first, sizeof(panel_row));
        eliminate_panel(w, a, first, width, &det);
        memcpy(w->pivot_rows, a + first * stride, (size_t)(PANEL * stride) * sizeof(double));
        memset(a + first * stride, 0, (size_t)(PANEL * stride) * sizeof(double));
        multiply_rows(w, w->columns, PANEL, PANEL, w->pivot_rows, 1, a);
        for (int64_t i = 0; i < size; i++)
            memcpy(a + i * stride + first, w->columns + i * PANEL, sizeof(panel_row));
    }
    for (int64_t k = size - 1; k >= 0 && isnormal(det.fraction); k--)
        for (int64_t i = 0; i < size && w->swaps[k] != k; i++) {
            const double kept = a[i * stride + k];
            a[i * stride + k] = a[i * stride + w->swaps[k]];
            a[i * stride + w->swaps[k]] = kept;
        }
    return det;
}

/* out = a · first + b · second + shift · I. Returns the Frobenius norm before the shift. */
static double combine(const workspace *w, double a, double *first, double b, double *second,
                      double shift, double *out) {
    vdouble squares = {0};
    for (int64_t i = 0; i < w->size; i++) {
        vdouble in_row = {0};
        for (int64_t j = 0; j < w->vectors; j++) {
            const vdouble entry = a * row_of(w, first, i)[j] + b * row_of(w, second, i)[j];
            row_of(w, out, i)[j] = entry;
            in_row += entry * entry;
        }
        squares += in_row;
    }
    for (int64_t i = 0; i < w->size; i++) out[i * w->stride + i] += shift;
    return sqrt(vd_sum(squares));
}

static void load_shifted(const workspace *w, const double *c, double *out) {
    for (int64_t i = 0; i < w->size; i++) {
        memcpy(out + i * w->stride, c + i * w->size, (size_t)w->size * sizeof(double));
        out[i * w->stride + i] += 0.25;
    }
}

/* Leaves the root of `m` in `x`. */
static int iterate(const workspace *w) {
    combine(w, 1, w->m, 0, w->m, 0, w->x);
    for (int step = 0; step < MOST_STEPS; step++) {
        combine(w, 1, w->m, 0, w->m, -1, w->product);
        if (combine(w, 1, w->product, 0, w->product, 1, w->inverse) < CONVERGED) {
            /* To first order, M^(−1/2) is I − (M − I)/2. */
            multiply_square(w, w->x, w->product, w->inverse);
            combine(w, 1, w->x, -0.5, w->inverse, 0, w->x);
            return FK_ROOT_FOUND;
        }
        const determinant det = invert(w, w->inverse);
        if (!isnormal(det.fraction)) break;
        if (det.fraction < 0) return step ? FK_ROOT_UNDECIDED : FK_NO_REAL_ROOT;
        const double mu = exp2(-(log2(det.fraction) + det.exponent) / (2.0 * (double)w->size));
        multiply_square(w, w->x, w->inverse, w->product);
        combine(w, mu / 2, w->x, 0.5 / mu, w->product, 0, w->x);
        combine(w, mu * mu / 4, w->m, 0.25 / (mu * mu), w->inverse, 0.5, w->m);
    }
    return FK_ROOT_UNDECIDED;
}

static int transform(const workspace *w, const double *c, double *g) {
    load_shifted(w, c, w->m);
    const int outcome = iterate(w);
    if (outcome != FK_ROOT_FOUND) return outcome;
    load_shifted(w, c, w->m);
    multiply_square(w, w->x, w->x, w->product);
    const double residual = combine(w, 1, w->product, -1, w->m, 0, w->product);
    if (!(residual <= LARGEST_RESIDUAL * combine(w, 1, w->m, 0, w->m, 0, w->m)))
        return FK_ROOT_UNDECIDED;
    combine(w, 1, w->x, 0, w->x, 0.5, w->inverse);
    if (!isnormal(invert(w, w->inverse).fraction)) return FK_ROOT_UNDECIDED;
    for (int64_t i = 0; i < w->size; i++)
        memcpy(g + i * w->size, w->inverse + i * w->stride, (size_t)w->size * sizeof(double));
    return FK_ROOT_FOUND;
}

int FK_NAME(fk_pi_transform)(const fk_root_job *job, int64_t start, int64_t stop) {
    const int64_t size = job->size, rows = round_up(size, HEIGHT);
    const int64_t stride = round_up(rows, DLANES), entries = rows * stride;
    const size_t bytes = (size_t)(4 * entries + PANEL * (stride + rows)) * sizeof(double);
    double *memory = scratch_alloc(bytes + (size_t)size * sizeof(int64_t));
    if (!memory) return FK_NO_MEMORY;
    double *rest = memory + 4 * entries;
    const workspace w = {size, stride / DLANES, stride,
                         memory, memory + entries, memory + 2 * entries, memory + 3 * entries,
                         rest, rest + PANEL * stride, (int64_t *)(rest + PANEL * (stride + rows))};
    for (int64_t k = start; k < stop; k++) {
        memset(memory, 0, bytes);
        const int64_t at = k * size * size;
        job->outcome[k] = (uint8_t)transform(&w, job->c + at, job->g + at);
    }
    scratch_free(memory);
    return FK_OK;
}
#endif
