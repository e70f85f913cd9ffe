/* Images at displaced positions, by natural cubic splines.
 *
 * A spline is Σ cᵢⱼ B(y−i) B(x−j) with the cubic B-spline B. Along each axis c solves
 * c₋ + 4c + c₊ = 6f with c = f at both ends, and is continued linearly by one ghost node.
 * The image's first value is subtracted before the fit, so a constant image stays exactly
 * constant and a large mean costs no precision. */
#include "warps.h"

#include "common/row_lanes.h"

enum { RUN = 256, PIVOTS = 32 };
typedef VECTOR_OF(real, 4) quad;

/* The elimination's inverse pivots, which settle to their limit within PIVOTS steps. */
static void set_pivots(real *pivots) {
    double pivot = 0;
    for (int i = 0; i < PIVOTS; i++, pivot = 1 / (4 - pivot)) pivots[i] = (real)pivot;
}

/* A feature's influence decays geometrically; cutting it off keeps slow subnormals out. */
INLINE vreal flush(vreal v) {
    return v_select(v_abs(v) > (real)(FK_BITS == 32 ? 1e-33 : 1e-300), v, (vreal){0});
}

/* Fits `width` neighbouring sequences in place, a multiple of LANES. Each has n values `stride`
 * apart, and room for a ghost at both ends. */
static void fit(real *c, int64_t n, int64_t stride, int64_t width, const real *pivots) {
    for (int64_t i = 1; i < n - 1; i++) {
        const real pivot = pivots[min64(i, PIVOTS - 1)];
        for (real *at = c + i * stride, *end = at + width; at < end; at += LANES)
            v_store(at, flush((6 * v_load(at) - v_load(at - stride)) * pivot));
    }
    for (int64_t i = n - 2; i > 0; i--) {
        const real pivot = pivots[min64(i, PIVOTS - 1)];
        for (real *at = c + i * stride, *end = at + width; at < end; at += LANES)
            v_store(at, flush(v_load(at) - pivot * v_load(at + stride)));
    }
    real *last = c + (n - 1) * stride;
    for (int64_t x = 0; x < width; x++) {
        c[x - stride] = 2 * c[x] - c[x + stride];
        last[x + stride] = 2 * last[x] - last[x - stride];
    }
}

/* The fit along x is a chain of dependent steps, so several groups of rows run side by side. */
enum { GROUPS = 4, BAND = GROUPS * LANES };

static void fit_rows(const real *image, real offset, int64_t rows, int64_t nx, real *spline,
                     int64_t stride, real *band, const real *pivots) {
    vreal *lanes = (vreal *)band;
    for (int64_t r = 0; r < rows; r += LANES)
        rows_to_lanes(image + r * nx, nx, rows - r, nx, lanes + GROUPS + r / LANES, GROUPS);
    for (int64_t k = BAND; k < (nx + 1) * BAND; k++) band[k] -= offset;
    fit(band + BAND, nx, BAND, round_up(rows, LANES), pivots);
    for (int64_t r = 0; r < rows; r += LANES)
        lanes_to_rows(lanes + r / LANES, GROUPS, rows - r, stride, spline + r * stride, stride);
}

int FK_NAME(fk_fit_splines)(const fk_fit_splines_job *job, int64_t start, int64_t stop) {
    const int64_t ny = job->ny, nx = job->nx, stride = fk_spline_stride(nx);
    const size_t bytes = (size_t)(stride * BAND) * sizeof(real);
    real pivots[PIVOTS], *band = scratch_alloc(bytes);
    if (!band) return FK_NO_MEMORY;
    memset(band, 0, bytes);
    set_pivots(pivots);
    for (int64_t i = start; i < stop; i++) {
        const real *image = (const real *)job->images + i * ny * nx;
        real *spline = (real *)job->splines + (i * (ny + 2) + 1) * stride;
        for (int64_t y = 0; y < ny; y += BAND)
            fit_rows(image + y * nx, image[0], min64(BAND, ny - y), nx, spline + y * stride, stride,
                     band, pivots);
        fit(spline, ny, stride, stride, pivots);
    }
    scratch_free(band);
    return FK_OK;
}

/* The first of the four nodes around each position along one axis, and their weights. */
INLINE void weigh(const double *shift, double origin, double advance, int64_t length, int count,
                  int32_t *restrict node, real (*restrict weights)[RUN]) {
    const double end = (double)(length - 1);
    const int32_t last = (int32_t)(length - 2);
    double clamped[RUN];
    for (int i = 0; i < count; i++) {
        double at = origin + advance * i + shift[i];
        at = at > 0 ? at : 0;
        clamped[i] = at < end ? at : end;
    }
    for (int i = 0; i < count; i++) {
        const int32_t whole = (int32_t)clamped[i];
        node[i] = whole < last ? whole : last;
        const real t = (real)(clamped[i] - node[i]), s = 1 - t;
        weights[0][i] = s * s * s * (real)(1.0 / 6);
        weights[1][i] = (real)(2.0 / 3) + t * t * (t / 2 - 1);
        weights[2][i] = (real)(2.0 / 3) + s * s * (s / 2 - 1);
        weights[3][i] = t * t * t * (real)(1.0 / 6);
    }
}

INLINE quad load_quad(const real *from) {
    quad q;
    memcpy(&q, from, sizeof q);
    return q;
}

/* Up to RUN pixels of one row, in every image; the weights serve them all. */
static void warp_run(const fk_warp_job *job, int64_t y, int64_t x, int count) {
    const int64_t ny = job->ny, nx = job->nx, stride = fk_spline_stride(nx), at = y * nx + x;
    const double *ty = job->displacement + at, *tx = ty + ny * nx;
    int32_t row[RUN], column[RUN];
    real down[4][RUN], across[4][RUN], parts[RUN][4];
    weigh(ty, (double)y, 0, ny, count, row, down);
    weigh(tx, (double)x, 1, nx, count, column, across);
    int64_t corner[RUN];
    int still = 0;
    for (int i = 0; i < count; i++) corner[i] = row[i] * stride + column[i];
    for (int i = 0; i < count; i++) still |= fabs(ty[i]) + fabs(tx[i]) == 0;
    for (int64_t k = 0; k < job->count; k++) {
        const real *image = (const real *)job->images + k * ny * nx, offset = image[0];
        const real *spline = (const real *)job->splines + k * (ny + 2) * stride;
        for (int i = 0; i < count; i++) {
            const real *c = spline + corner[i];
            const quad upper = down[0][i] * load_quad(c) + down[1][i] * load_quad(c + stride);
            const quad lower =
                down[2][i] * load_quad(c + 2 * stride) + down[3][i] * load_quad(c + 3 * stride);
            const quad sum = upper + lower;
            memcpy(parts[i], &sum, sizeof sum);
        }
        real *restrict out = (real *)job->out + k * ny * nx + at;
        for (int i = 0; i < count; i++)
            out[i] = offset + ((across[0][i] * parts[i][0] + across[1][i] * parts[i][1]) +
                               (across[2][i] * parts[i][2] + across[3][i] * parts[i][3]));
        /* A pixel that does not move keeps its bits. */
        for (int i = 0; still && i < count; i++)
            if (ty[i] == 0 && tx[i] == 0) out[i] = image[at + i];
    }
}

int FK_NAME(fk_warp)(const fk_warp_job *job, int64_t start, int64_t stop) {
    for (int64_t y = start; y < stop; y++)
        for (int64_t x = 0; x < job->nx; x += RUN)
            warp_run(job, y, x, (int)min64(RUN, job->nx - x));
    return FK_OK;
}
