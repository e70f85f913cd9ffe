/* Two-step Lax–Wendroff for q = (h, hu, hv) between reflecting walls. With λ = dt/dx, and F the
 * flux across a face:
 *
 *   face = ½(q₋ + q₊) − ½λ(F(q₊) − F(q₋)),   q ← q − λ·Σ±F(face) over a cell's four faces.
 *
 * One member at a time is copied into rows that hold h, hu and hv in turn, with a ghost cell at
 * either end and a ghost row on either side. A step updates them in place from the first row to
 * the last, with vectors along x, and carries the fluxes that the next row needs in a few buffers.
 * Lanes past the right ghost compute values that no cell reads. */
#include "common/simd.h"
#include "steppers.h"

/* Depth and momenta, or their fluxes. Seen from a face, `along` is the momentum that crosses it. */
typedef struct {
    vreal h, along, across;
} triple;

typedef struct {
    int64_t ny, nx, width, pitch; /* `width` values of a line are computed, `pitch` allotted */
    real ratio, half_gravity;
    real *rows;     /* (ny + 2, 3, pitch): h, hu, hv */
    real *momentum; /* (2, 3, pitch): hu² + ½gh², huv, hv² + ½gh² in the cells of two rows */
    real *east;     /* (3, pitch): fluxes of h, hu, hv from each cell to the next along x */
    real *south;    /* (3, pitch): fluxes of h, hv, hu from the row before */
} basin;

INLINE triple load(const real *h, const real *along, const real *across) {
    return (triple){v_load(h), v_load(along), v_load(across)};
}

INLINE void store(real *lines, int64_t pitch, triple q) {
    v_store(lines, q.h);
    v_store(lines + pitch, q.along);
    v_store(lines + 2 * pitch, q.across);
}

/* Twice the flux across a face, from the states and fluxes of the cells at its sides. */
INLINE triple face_flux(const basin *b, triple q0, triple f0, triple q1, triple f1) {
    const vreal h = q0.h + q1.h - b->ratio * (f1.h - f0.h);
    const vreal along = q0.along + q1.along - b->ratio * (f1.along - f0.along);
    const vreal across = q0.across + q1.across - b->ratio * (f1.across - f0.across);
    const vreal speed = along / h;
    return (triple){along, speed * along + b->half_gravity / 2 * h * h, speed * across};
}

/* A pass of its own, since two divisions in one chain would leave the pipelines waiting. */
INLINE void flux_in_cells(const basin *b, const real *row, real *momentum) {
    const int64_t p = b->pitch;
    for (int64_t i = 0; i < b->width; i += LANES) {
        const vreal h = v_load(row + i), hu = v_load(row + p + i), hv = v_load(row + 2 * p + i);
        const vreal per_depth = 1 / h, pressure = b->half_gravity * h * h, v = hv * per_depth;
        store(momentum + i, p, (triple){hu * hu * per_depth + pressure, v * hu, v * hv + pressure});
    }
}

INLINE void cross_x_faces(const basin *b, const real *row, const real *momentum) {
    const int64_t p = b->pitch;
    for (int64_t i = 0; i <= b->nx; i += LANES) {
        const real *q = row + i, *m = momentum + i;
        store(b->east + i, p,
              face_flux(b, load(q, q + p, q + 2 * p), load(q + p, m, m + p),
                        load(q + 1, q + p + 1, q + 2 * p + 1), load(q + p + 1, m + 1, m + p + 1)));
    }
}

/* Finds the fluxes between `row` and the next one, which completes those around `row`. */
INLINE void cross_y_faces(const basin *b, real *row, const real *momentum, const real *ahead,
                          int update) {
    const int64_t p = b->pitch;
    const real rate = b->ratio / 2;
    for (int64_t i = 0; i < b->width; i += LANES) {
        real *q = row + i, *next = q + 3 * p, *s = b->south + i;
        const real *e = b->east + i, *m = momentum + i, *a = ahead + i;
        const triple here = load(q, q + 2 * p, q + p), flux = load(q + 2 * p, m + 2 * p, m + p);
        const triple there = load(next, next + 2 * p, next + p);
        const triple north = face_flux(b, here, flux, there, load(next + 2 * p, a + 2 * p, a + p));
        if (update) {
            const triple south = load(s, s + p, s + 2 * p), east = load(e, e + p, e + 2 * p);
            const triple west = load(e - 1, e + p - 1, e + 2 * p - 1);
            const vreal h = (east.h - west.h) + (north.h - south.h);
            const vreal hu = (east.along - west.along) + (north.across - south.across);
            const vreal hv = (east.across - west.across) + (north.along - south.along);
            store(q, p,
                  (triple){here.h - rate * h, here.across - rate * hu, here.along - rate * hv});
        }
        store(s, p, north);
    }
}

INLINE void reflect_ends(const basin *b, real *row) {
    for (int k = 0; k < 3; k++) {
        real *line = row + k * b->pitch;
        line[0] = k == 1 ? -line[1] : line[1];
        line[b->nx + 1] = k == 1 ? -line[b->nx] : line[b->nx];
    }
}

INLINE void reflect_row(const basin *b, const real *row, real *ghost) {
    const int64_t p = b->pitch;
    for (int64_t i = 0; i < b->width; i += LANES) {
        const triple q = load(row + i, row + p + i, row + 2 * p + i);
        store(ghost + i, p, (triple){q.h, q.along, -q.across});
    }
}

/* Takes the basin by value, so that the compiler sees that no store changes its settings. */
static void step(const basin b) {
    const int64_t stride = 3 * b.pitch;
    real *first = b.rows + stride, *last = b.rows + b.ny * stride;
    reflect_row(&b, first, b.rows);
    reflect_row(&b, last, last + stride);
    real *here = b.momentum, *ahead = b.momentum + stride;
    flux_in_cells(&b, b.rows, here);
    flux_in_cells(&b, first, ahead);
    cross_y_faces(&b, b.rows, here, ahead, 0);
    for (real *row = first; row <= last; row += stride) {
        real *spent = here;
        here = ahead, ahead = spent;
        cross_x_faces(&b, row, here);
        flux_in_cells(&b, row + stride, ahead);
        cross_y_faces(&b, row, here, ahead, 1);
        reflect_ends(&b, row);
    }
}

/* Whether h > 0 and |velocity| + √(gh) is below the limit in every cell, found without dividing
 * or taking roots. NaN and infinity fail. */
static int is_stable(const fk_shallow_water_job *job, const basin *b) {
    const real top_speed = (real)(job->courant_limit / job->dt_per_dx);
    const int64_t p = b->pitch;
    vreal column = {0};
    for (int lane = 0; lane < LANES; lane++) column[lane] = (real)lane;
    vmask failed = column < 0;
    for (int64_t i = 1; i <= b->nx; i += LANES) {
        const vmask inside = column <= v_splat((real)(b->nx - i));
        for (int64_t j = 1; j <= b->ny; j++) {
            const real *q = b->rows + 3 * j * p + i;
            const vreal h = v_load(q), needed = 2 * b->half_gravity * h * h * h;
            const vreal x = top_speed * h - v_abs(v_load(q + p));
            const vreal y = top_speed * h - v_abs(v_load(q + 2 * p));
            failed |= inside & ~((h > 0) & (needed < x * v_abs(x)) & (needed < y * v_abs(y)));
        }
    }
    return !v_any(failed);
}

static int advance(const fk_shallow_water_job *job, const basin *b, real *state) {
    const size_t line_bytes = (size_t)b->nx * sizeof(real);
    for (int64_t j = 0; j < b->ny; j++) {
        real *row = b->rows + (j + 1) * 3 * b->pitch;
        for (int k = 0; k < 3; k++) {
            real *line = row + k * b->pitch;
            /* Still water in the unused lanes keeps them clear of slow subnormal numbers. */
            v_store(line + b->width - LANES, v_splat(k == 0 ? state[0] : 0));
            memcpy(line + 1, state + (k * b->ny + j) * b->nx, line_bytes);
        }
        reflect_ends(b, row);
    }
    if (!is_stable(job, b)) return FK_UNSTABLE;
    for (int64_t done = 0; done < job->steps; done++) step(*b);
    for (int64_t j = 0; j < b->ny; j++)
        for (int k = 0; k < 3; k++)
            memcpy(state + (k * b->ny + j) * b->nx, b->rows + ((j + 1) * 3 + k) * b->pitch + 1,
                   line_bytes);
    return is_stable(job, b) ? FK_OK : FK_UNSTABLE;
}

int FK_NAME(fk_shallow_water)(const fk_shallow_water_job *job, int64_t start, int64_t stop) {
    const int64_t ny = job->ny, nx = job->nx, width = round_up(nx + 2, LANES);
    /* An odd count of vectors spreads the lines over the sets of the cache. */
    const int64_t pitch = ((width / LANES + 1) | 1) * LANES, stride = 3 * pitch;
    const size_t bytes = (size_t)((ny + 6) * stride) * sizeof(real);
    real *scratch = scratch_alloc(bytes);
    if (!scratch) return FK_NO_MEMORY;
    memset(scratch, 0, bytes);
    const basin b = {.ny = ny, .nx = nx, .width = width, .pitch = pitch,
                     .ratio = (real)job->dt_per_dx, .half_gravity = (real)(job->gravity / 2),
                     .momentum = scratch, .east = scratch + 2 * stride,
                     .south = scratch + 3 * stride, .rows = scratch + 4 * stride};
    int status = FK_OK;
    for (int64_t member = start; member < stop && status == FK_OK; member++)
        status = advance(job, &b, (real *)job->states + member * 3 * ny * nx);
    scratch_free(scratch);
    return status;
}
