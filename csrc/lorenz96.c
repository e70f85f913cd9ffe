/* Runge–Kutta 4 for dxᵢ/dt = f(x)ᵢ = (xᵢ₊₁ − xᵢ₋₂)xᵢ₋₁ − xᵢ + F on a ring, written as
 *
 *   a = x + ½dt·f(x),  b = x + ½dt·f(a),  c = x + dt·f(b),  x ← (a + 2b + c − x + ½dt·f(c))/3.
 *
 * Each lane holds a strip of points, so that neighbours are whole vectors: either the ring of one
 * member per lane, or one ring cut into LANES pieces. A step is one sweep along the strips, in
 * which each stage trails the one before by a point, and a, b and c never leave the registers. */
#include "simd.h"
#include "steppers.h"

enum {
    BEFORE = 9, /* points that a sweep passes to fill its registers */
    AFTER = 4,  /* points that it reads beyond the one it writes */
    CUT_COST = BEFORE + 3 * LANES, /* what a cut ring pays per step at its seams, in points */
    LONG_RING = 256 * LANES        /* from here on, a cut ring gains more by its smaller size */
};

/* x + h·f(y) at the point of `here`, given `base` = x + hF. */
INLINE vreal stage(vreal base, real h, vreal far_left, vreal left, vreal here, vreal right) {
    return base + h * ((right - far_left) * left - here);
}

static void sweep(vreal *x, int64_t length, real dt, real forcing) {
    const real half = dt / 2, third = (real)1 / 3, push = half * forcing;
    vreal a0 = {0}, a1 = {0}, a2 = {0}, b0 = {0}, b1 = {0}, b2 = {0}, c0 = {0}, c1 = {0}, c2 = {0};
#pragma GCC unroll 4
    for (int64_t i = -BEFORE; i < length; i++) {
        /* The values at point i are a0, b1 and c2. */
        const vreal a3 = stage(x[i + 3] + push, half, x[i + 1], x[i + 2], x[i + 3], x[i + 4]);
        const vreal b3 = stage(x[i + 2] + push, half, a0, a1, a2, a3);
        const vreal c3 = stage(x[i + 1] + 2 * push, dt, b0, b1, b2, b3);
        x[i] = third * stage(2 * b1 + a0 + (c2 - x[i] + push), half, c0, c1, c2, c3);
        a0 = a1, a1 = a2, a2 = a3, b0 = b1, b1 = b2, b2 = b3, c0 = c1, c1 = c2, c2 = c3;
    }
}

/* Lane l takes the strip that begins at `values[first[l]]`. Returns each strip's Σx². */
static vreal to_lanes(vreal *x, int64_t length, const real *values, const int64_t *first) {
    vreal energy = {0};
    for (int64_t i = 0; i < length; i++) {
        vreal row = {0};
        for (int lane = 0; lane < LANES; lane++) row[lane] = values[first[lane] + i];
        energy += row * row;
        x[i] = row;
    }
    return energy;
}

/* The way back. Where strips overlap, they agree. */
static vreal from_lanes(const vreal *x, int64_t length, real *values, const int64_t *first) {
    vreal energy = {0};
    for (int64_t i = 0; i < length; i++) {
        const vreal row = x[i];
        for (int lane = 0; lane < LANES; lane++) values[first[lane] + i] = row[lane];
        energy += row * row;
    }
    return energy;
}

/* Exact solutions keep ‖x‖ below the larger of its start and |F|√n. Twice that is a blow-up. */
static int blew_up(const fk_lorenz96_job *job, double energy_before, double energy_after) {
    const double forced = job->forcing * job->forcing * (double)job->n;
    return !isfinite(energy_after) || energy_after > 4 * fmax(energy_before, forced);
}

static int advance_whole_rings(const fk_lorenz96_job *job, real *rings, int count, vreal *x) {
    const int64_t n = job->n;
    int64_t first[LANES];
    for (int lane = 0; lane < LANES; lane++) first[lane] = lane % count * n;
    const vreal before = to_lanes(x, n, rings, first);
    for (int64_t step = 0; step < job->steps; step++) {
        for (int i = 1; i <= BEFORE; i++) x[-i] = x[n - i];
        for (int i = 0; i < AFTER; i++) x[n + i] = x[i];
        sweep(x, n, (real)job->dt, (real)job->forcing);
    }
    const vreal after = from_lanes(x, n, rings, first);
    for (int lane = 0; lane < count; lane++)
        if (blew_up(job, before[lane], after[lane])) return FK_UNSTABLE;
    return FK_OK;
}

INLINE int64_t seam_row(int k, int64_t length) { return k - BEFORE + (k < BEFORE ? 0 : length); }

/* For each row around the strips of a cut ring, finds where inside them each lane's point lies. */
static void find_seams(int64_t n, int64_t length, const int64_t *first, int64_t source[][LANES]) {
    for (int k = 0; k < BEFORE + AFTER; k++)
        for (int lane = 0; lane < LANES; lane++) {
            const int64_t point = (first[lane] + seam_row(k, length) + n) % n;
            const int64_t owner = ((point + 1) * LANES - 1) / n;
            source[k][lane] = (point - first[owner]) * LANES + owner;
        }
}

static int advance_cut_rings(const fk_lorenz96_job *job, real *rings, int count, vreal *x) {
    const int64_t n = job->n, length = (n + LANES - 1) / LANES;
    real *values = (real *)x;
    int64_t first[LANES], source[BEFORE + AFTER][LANES];
    for (int lane = 0; lane < LANES; lane++) first[lane] = lane * n / LANES;
    find_seams(n, length, first, source);
    for (real *ring = rings; ring < rings + count * n; ring += n) {
        const real before = v_sum(to_lanes(x, length, ring, first));
        for (int64_t step = 0; step < job->steps; step++) {
            for (int k = 0; k < BEFORE + AFTER; k++)
                for (int lane = 0; lane < LANES; lane++)
                    values[seam_row(k, length) * LANES + lane] = values[source[k][lane]];
            sweep(x, length, (real)job->dt, (real)job->forcing);
        }
        if (blew_up(job, before, v_sum(from_lanes(x, length, ring, first)))) return FK_UNSTABLE;
    }
    return FK_OK;
}

int FK_NAME(fk_lorenz96)(const fk_lorenz96_job *job, int64_t start, int64_t stop) {
    const int64_t n = job->n, rows = n < LONG_RING ? n : n / LANES + 1;
    vreal *scratch = scratch_alloc((size_t)(BEFORE + rows + AFTER) * sizeof(vreal));
    if (!scratch) return FK_NO_MEMORY;
    int status = FK_OK;
    for (int64_t member = start; member < stop && status == FK_OK; member += LANES) {
        real *rings = (real *)job->states + member * n;
        const int count = (int)min64(LANES, stop - member);
        if (n >= LONG_RING || count * (n / LANES + CUT_COST) < n)
            status = advance_cut_rings(job, rings, count, scratch + BEFORE);
        else
            status = advance_whole_rings(job, rings, count, scratch + BEFORE);
    }
    scratch_free(scratch);
    return status;
}
