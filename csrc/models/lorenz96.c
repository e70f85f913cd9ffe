/* Runge–Kutta 4 for dxᵢ/dt = r(x)ᵢ + F on a ring, with r(x)ᵢ = (xᵢ₊₁ − xᵢ₋₂)xᵢ₋₁ − xᵢ:
 *
 *   a = x + ½dt·F + ½dt·r(x),   b = x + ½dt·F + ½dt·r(a),   c = x + dt·F + dt·r(b),
 *   x ← x + dt·F + dt/6·(r(x) + 2r(a) + 2r(b) + r(c)).
 *
 * Each lane holds a strip of points, so that neighbours are whole vectors: either the ring of one
 * member per lane, or one ring cut into LANES pieces. A step is one sweep along the strips, in
 * which each stage trails the one before by a point. It takes two stages at a time over a short
 * run of points, since all four would not fit in sixteen registers. */
#include "common/simd.h"
#include "steppers.h"

enum {
    BEFORE = 9, /* points that a sweep passes to fill its registers */
    AFTER = 4,  /* points that it reads beyond the one it writes */
    WINDOW = 4, /* points that a rate reads; a sweep runs on to a multiple of this */
    RUN = 8192 / VECTOR_BYTES,     /* points whose stages wait in the first-level cache */
    CUT_COST = BEFORE + 3 * LANES, /* what a cut ring pays per step at its seams, in points */
    LONG_RING = 256 * LANES        /* from here on, a cut ring gains more by its smaller size */
};

/* Points i − 2 to i + 1 of a stage lie at i, …, i + 3 modulo WINDOW, so that none is ever moved. */
#define AT(window, i) window[(i) % WINDOW]

/* `sum` + r at the point i. */
INLINE vreal add_rate(vreal sum, const vreal *y, int i) {
    return (AT(y, i + 3) - AT(y, i)) * AT(y, i + 1) - (AT(y, i + 2) - sum);
}

INLINE vreal rate(const vreal *y, int i) { return add_rate((vreal){0}, y, i); }

/* The last points of a stage, and the sum of rates that goes with the middle one. */
typedef struct {
    vreal window[WINDOW], rates;
} trail;

/* Finds b and r(x) + 2r(a) at the `count` points from x + 2 on. */
INLINE trail first_stages(const vreal *x, int64_t count, real half, real push, trail a,
                          vreal *restrict b, vreal *restrict rates) {
    vreal y[WINDOW] = {x[1], x[2], x[3]}, base = x[2] + push;
    for (int64_t i = 0; i < count;)
#pragma GCC unroll 4
        for (int j = 0; j < WINDOW; j++, i++) {
            AT(y, j + 3) = x[i + 4];
            const vreal of_x = rate(y, j), next_base = AT(y, j + 2) + push;
            AT(a.window, j + 3) = next_base + half * of_x;
            const vreal of_a = rate(a.window, j);
            b[i] = base + half * of_a;
            rates[i] = a.rates + 2 * of_a;
            a.rates = of_x, base = next_base;
        }
    return a;
}

/* Advances `count` points. Reads the three entries before `b`, and the one before `rates`. */
INLINE trail last_stages(vreal *restrict x, int64_t count, real dt, real push, trail c,
                         const vreal *b, const vreal *rates) {
    vreal y[WINDOW] = {b[-3], b[-2], b[-1]}, base = x[0] + push;
    for (int64_t i = 0; i < count;)
#pragma GCC unroll 4
        for (int j = 0; j < WINDOW; j++, i++) {
            AT(y, j + 3) = b[i];
            const vreal of_b = rate(y, j), next_base = x[i + 1] + push;
            AT(c.window, j + 3) = next_base + dt * of_b;
            x[i] = base + dt / 6 * add_rate(c.rates, c.window, j);
            c.rates = rates[i - 1] + 2 * of_b, base = next_base;
        }
    return c;
}

static void sweep(vreal *x, int64_t length, real dt, real forcing) {
    vreal b[3 + RUN], rates[1 + RUN];
    trail a = {{{0}}, {0}}, c = a;
    b[0] = b[1] = b[2] = rates[0] = v_splat(0);
    for (int64_t at = -BEFORE; at < length; at += RUN) {
        const int64_t count = min64(RUN, length - at);
        a = first_stages(x + at, count, dt / 2, dt / 2 * forcing, a, b + 3, rates + 1);
        c = last_stages(x + at, count, dt, dt * forcing, c, b + 3, rates + 1);
        memmove(b, b + count, 3 * sizeof(vreal));
        rates[0] = rates[count];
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
    const size_t bytes = (size_t)(BEFORE + rows + AFTER + WINDOW) * sizeof(vreal);
    vreal *scratch = scratch_alloc(bytes);
    if (!scratch) return FK_NO_MEMORY;
    memset(scratch, 0, bytes);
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
