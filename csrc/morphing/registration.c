/* The inner steps of registration.
 *
 * fk_linearize: with e = u∘(I+T) − v and g = (∇u)∘(I+T), both bilinear, the misfit is Σ w e² and
 * the terms are w·(gy², gy·gx, gx², gy·e, gx·e).
 *
 * fk_net_step: with those terms summed onto a control net c as 2×2 blocks D and vectors b, solves
 * (D + L) step = −(b + L c) by conjugate gradients, preconditioned by the diagonal blocks. L is
 * the five-point Laplacian with a stiffness per axis. */
#include "registration.h"

#include "common/simd.h"

enum { YY, YX, XX, YE, XE };
enum { RUN = 256 };

/* Along a straight front a block of D is singular. This share of its trace is added to it. */
static const real DAMPING = (real)1e-5;

/* The cell of each position along one axis, and the position within it. */
INLINE void locate(const real *shift, real per_pitch, real origin, real advance, int64_t length,
                   int count, int32_t *restrict cell, real *restrict within) {
    const real end = (real)(length - 1);
    const int32_t last = (int32_t)(length - 2);
    for (int i = 0; i < count; i++) {
        real at = origin + advance * (real)i + shift[i] * per_pitch;
        at = at > 0 ? at : 0;
        within[i] = at < end ? at : end;
    }
    for (int i = 0; i < count; i++) {
        const int32_t whole = (int32_t)within[i];
        cell[i] = whole < last ? whole : last;
        within[i] -= (real)cell[i];
    }
}

/* Up to RUN pixels of one row. Only the fetch of the corners is not vectorised. */
static double linearize_run(const fk_linearize_job *job, int64_t y, int64_t x, int count) {
    const int64_t nx = job->nx, size = job->ny * nx, at = y * nx + x;
    const real per_y = (real)(1 / job->pitch_y), per_x = (real)(1 / job->pitch_x);
    const real *shift = (const real *)job->displacement + at;
    int32_t row[RUN], column[RUN];
    real down[RUN], across[RUN], top[RUN][2], bottom[RUN][2];
    locate(shift, per_y, (real)y, 0, job->ny, count, row, down);
    locate(shift + size, per_x, (real)x, 1, nx, count, column, across);
    for (int i = 0; i < count; i++) {
        const real *corner = (const real *)job->reference + row[i] * nx + column[i];
        memcpy(top[i], corner, sizeof top[i]);
        memcpy(bottom[i], corner + nx, sizeof bottom[i]);
    }

    const real *image = (const real *)job->image + at, *weight = (const real *)job->weight + at;
    real gy[RUN], gx[RUN], error[RUN], squares[RUN + LANES];
    for (int i = 0; i < count; i++) {
        const real rise_top = top[i][1] - top[i][0], rise_bottom = bottom[i][1] - bottom[i][0];
        const real upper = top[i][0] + across[i] * rise_top;
        const real fall = bottom[i][0] + across[i] * rise_bottom - upper;
        gy[i] = fall * per_y;
        gx[i] = (rise_top + down[i] * (rise_bottom - rise_top)) * per_x;
        error[i] = upper + down[i] * fall;
    }
    memcpy((real *)job->warped + at, error, (size_t)count * sizeof(real));
    if (!job->terms) return 0;
    real *terms = (real *)job->terms + at;
    for (int i = 0; i < count; i++) error[i] -= image[i];
    for (int i = count; i % LANES; i++) gy[i] = gx[i] = error[i] = 0;
    for (int i = 0; i < count; i += LANES) {
        const vreal e = v_load(error + i), zero = {0};
        const vmask known = e == e;
        v_store(gy + i, v_select(known, v_load(gy + i), zero));
        v_store(gx + i, v_select(known, v_load(gx + i), zero));
        v_store(error + i, v_select(known, e, zero));
    }
    const real *left[FK_TERMS] = {gy, gy, gx, gy, gx};
    const real *right[FK_TERMS] = {gy, gx, gx, error, error};
    for (int t = 0; t < FK_TERMS; t++)
        for (int i = 0; i < count; i++) terms[t * size + i] = weight[i] * left[t][i] * right[t][i];
    for (int i = 0; i < count; i++) squares[i] = weight[i] * error[i] * error[i];

    vreal sum = {0};
    v_store(squares + count, sum);
    for (int i = 0; i < count; i += LANES) sum += v_load(squares + i);
    return v_sum(sum);
}

int FK_NAME(fk_linearize)(const fk_linearize_job *job, int64_t start, int64_t stop) {
    for (int64_t y = start; y < stop; y++)
        for (int64_t x = 0; x < job->nx; x += RUN)
            *job->misfit += linearize_run(job, y, x, (int)min64(RUN, job->nx - x));
    return FK_OK;
}

enum { SUMS = 6 };

INLINE void add_products(vdouble *sums, vdouble w, vdouble a, vdouble b) {
    const vdouble products[SUMS] = {w, w * a, w * b, w * a * a, w * b * b, w * a * b};
    for (int k = 0; k < SUMS; k++) sums[k] += products[k];
}

int FK_NAME(fk_weighted_sums)(const fk_weighted_sums_job *job, int64_t start, int64_t stop) {
    const real *first = job->first, *second = job->second, *weight = job->weight;
    const double a0 = job->origin_first, b0 = job->origin_second;
    vdouble sums[SUMS] = {{0}};
    int64_t i = start;
    for (; i + DLANES <= stop; i += DLANES)
        add_products(sums, vd_load_real(weight + i), vd_load_real(first + i) - a0,
                     vd_load_real(second + i) - b0);
    for (; i < stop; i++)
        add_products(sums, (vdouble){weight[i]}, vd_splat(first[i] - a0), vd_splat(second[i] - b0));
    for (int k = 0; k < SUMS; k++) job->sums[k] = vd_sum(sums[k]);
    return FK_OK;
}

/* The solver's fields are flat planes with a margin of zeros, so that its loops have no edge
 * cases. The preconditioner is zero on the net's edge, which keeps those nodes fixed. */
typedef struct {
    int64_t nx, size, plane;
    real stiffness_y, stiffness_x;
    real *block, *inverse;                        /* three planes each: YY, YX, XX */
    real *step, *residual, *direction, *response; /* two planes each: y, x */
} net_system;

static void set_blocks(const net_system *s, const real *terms, int64_t ny) {
    const int64_t nx = s->nx, size = ny * nx, plane = s->plane;
    const real own = 2 * (s->stiffness_y + s->stiffness_x);
    for (int64_t y = 1; y < ny - 1; y++)
        for (int64_t i = y * nx + 1; i < (y + 1) * nx - 1; i++) {
            const real extra = own + DAMPING * (terms[YY * size + i] + terms[XX * size + i]);
            const real yy = terms[YY * size + i] + extra, xx = terms[XX * size + i] + extra;
            const real yx = terms[YX * size + i], determinant = yy * xx - yx * yx;
            const real scale = determinant > 0 ? 1 / determinant : 0;
            s->block[YY * plane + i] = yy, s->inverse[YY * plane + i] = xx * scale;
            s->block[YX * plane + i] = yx, s->inverse[YX * plane + i] = -yx * scale;
            s->block[XX * plane + i] = xx, s->inverse[XX * plane + i] = yy * scale;
        }
}

INLINE vreal neighbours(const net_system *s, const real *at) {
    return s->stiffness_y * (v_load(at - s->nx) + v_load(at + s->nx)) +
           s->stiffness_x * (v_load(at - 1) + v_load(at + 1));
}

typedef struct {
    vreal y, x;
} pair;

INLINE pair load_pair(const real *at, int64_t plane) {
    return (pair){v_load(at), v_load(at + plane)};
}
INLINE void store_pair(real *at, int64_t plane, vreal y, vreal x) {
    v_store(at, y);
    v_store(at + plane, x);
}
INLINE pair times_block(const real *block, int64_t plane, pair p) {
    const vreal yx = v_load(block + YX * plane);
    return (pair){v_load(block) * p.y + yx * p.x, yx * p.y + v_load(block + XX * plane) * p.x};
}

/* response = (D + L) direction; returns their inner product. */
static real respond(const net_system s) {
    vreal sum = {0};
    for (int64_t i = 0; i < s.size; i += LANES) {
        const pair p = load_pair(s.direction + i, s.plane);
        pair q = times_block(s.block + i, s.plane, p);
        q.y -= neighbours(&s, s.direction + i);
        q.x -= neighbours(&s, s.direction + s.plane + i);
        store_pair(s.response + i, s.plane, q.y, q.x);
        sum += p.y * q.y + p.x * q.x;
    }
    return v_sum(sum);
}

/* Moves by `length` along the direction, and leaves the preconditioned residual in `response`.
 * Returns its inner product with the residual. */
static real advance(const net_system s, real length) {
    vreal sum = {0};
    for (int64_t i = 0; i < s.size; i += LANES) {
        const pair p = load_pair(s.direction + i, s.plane), q = load_pair(s.response + i, s.plane);
        const pair step = load_pair(s.step + i, s.plane), old = load_pair(s.residual + i, s.plane);
        const pair r = {old.y - length * q.y, old.x - length * q.x};
        const pair z = times_block(s.inverse + i, s.plane, r);
        store_pair(s.step + i, s.plane, step.y + length * p.y, step.x + length * p.x);
        store_pair(s.residual + i, s.plane, r.y, r.x);
        store_pair(s.response + i, s.plane, z.y, z.x);
        sum += r.y * z.y + r.x * z.x;
    }
    return v_sum(sum);
}

static void turn(const net_system s, real keep) {
    for (int64_t i = 0; i < 2 * s.plane; i++)
        s.direction[i] = s.response[i] + keep * s.direction[i];
}

/* residual = −(b + L c), with `direction` as scratch. */
static void set_residual(const net_system *s, const real *slope, const real *net) {
    const real own = 2 * (s->stiffness_y + s->stiffness_x);
    for (int axis = 0; axis < 2; axis++) {
        real *c = s->direction + axis * s->plane, *r = s->residual + axis * s->plane;
        memcpy(c, net + axis * s->size, (size_t)s->size * sizeof(real));
        memcpy(r, slope + axis * s->size, (size_t)s->size * sizeof(real));
        for (int64_t i = 0; i < s->size; i += LANES)
            v_store(r + i, neighbours(s, c + i) - own * v_load(c + i) - v_load(r + i));
    }
}

int FK_NAME(fk_net_step)(const fk_net_step_job *job, int64_t start, int64_t stop) {
    const int64_t size = job->ny * job->nx, margin = round_up(job->nx + LANES, LANES);
    const int64_t plane = round_up(size, LANES) + margin;
    const size_t bytes = (size_t)(14 * plane) * sizeof(real);
    real *all = scratch_alloc(bytes);
    if (!all) return FK_NO_MEMORY;
    memset(all, 0, bytes);
    const net_system s = {
        .nx = job->nx, .size = size, .plane = plane,
        .stiffness_y = (real)job->stiffness_y, .stiffness_x = (real)job->stiffness_x,
        .block = all, .inverse = all + 3 * plane, .step = all + 6 * plane,
        .residual = all + 8 * plane, .direction = all + 10 * plane, .response = all + 12 * plane};
    set_blocks(&s, job->terms, job->ny);
    set_residual(&s, (const real *)job->terms + YE * size, job->net);

    real norm = advance(s, 0), keep = 0;
    const real enough = norm * (real)(job->tolerance * job->tolerance);
    for (int64_t iteration = start; iteration < stop && norm > enough; iteration++) {
        turn(s, keep);
        const real curvature = respond(s);
        if (!(curvature > 0)) break;
        const real next = advance(s, norm / curvature);
        keep = next / norm;
        norm = next;
    }
    for (int axis = 0; axis < 2; axis++)
        memcpy((real *)job->step + axis * size, s.step + axis * plane, (size_t)size * sizeof(real));
    scratch_free(all);
    return FK_OK;
}
