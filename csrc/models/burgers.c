/* Leapfrog with DuFort–Frankel diffusion for uₜ + u·uₓ = α·uₓₓ on a ring. With μ = α·dt/dx² and
 * the advection A = dt/dx·(u₊ + u + u₋)/3·(u₊ − u₋), which conserves Σu and Σu²:
 *
 *   (1 + 2μ)·next = (1 − 2μ)·earlier − A + 2μ(u₊ + u₋).
 *
 * A run starts with the Euler step next = (1 − 2μ)·u − A/2 + μ(u₊ + u₋). The two time levels of a
 * member lie in two lines with a ghost at either end, and vectors run along them. */
#include "common/simd.h"
#include "steppers.h"

typedef struct {
    real keep, advect, diffuse;
} weights;

/* Overwrites `earlier` with the level after `now`. */
static void step(real *earlier, real *now, int64_t n, weights w) {
    now[-1] = now[n - 1];
    now[n] = now[0];
    for (int64_t i = 0; i < n; i += LANES) {
        const vreal left = v_load(now + i - 1), right = v_load(now + i + 1), sides = left + right;
        const vreal advection = (sides + v_load(now + i)) * (right - left);
        const vreal linear = w.keep * v_load(earlier + i) + w.diffuse * sides;
        v_store(earlier + i, linear - w.advect * advection);
    }
}

static int is_stable(const fk_burgers_job *job, const real *u) {
    const real top_speed = (real)(1 / job->dt_per_dx);
    int64_t stable = 0;
    for (int64_t i = 0; i < job->n; i++) stable += (u[i] < top_speed) & (-u[i] < top_speed);
    return stable == job->n;
}

int FK_NAME(fk_burgers)(const fk_burgers_job *job, int64_t start, int64_t stop) {
    const int64_t n = job->n, pitch = round_up(n, LANES) + 2 * LANES;
    const size_t bytes = (size_t)n * sizeof(real), both_lines = 2 * (size_t)pitch * sizeof(real);
    const double mu = job->diffusion_number, third = job->dt_per_dx / 3, scale = 1 / (1 + 2 * mu);
    const weights euler = {(real)(1 - 2 * mu), (real)(third / 2), (real)mu};
    const weights leap = {(real)((1 - 2 * mu) * scale), (real)(third * scale),
                          (real)(2 * mu * scale)};
    real *scratch = scratch_alloc(both_lines);
    if (!scratch) return FK_NO_MEMORY;
    int stable = 1;
    for (int64_t member = start; member < stop && stable; member++) {
        real *state = (real *)job->states + member * n, *past = (real *)job->earlier + member * n;
        real *now = scratch + LANES, *earlier = now + pitch;
        memset(scratch, 0, both_lines);
        memcpy(now, state, bytes);
        memcpy(earlier, job->resume ? past : state, bytes);
        stable = is_stable(job, now);
        for (int64_t done = 0; done < job->steps && stable; done++) {
            step(earlier, now, n, done || job->resume ? leap : euler);
            real *next = earlier;
            earlier = now, now = next;
        }
        stable = stable && is_stable(job, now);
        memcpy(state, now, bytes);
        memcpy(past, earlier, bytes);
    }
    scratch_free(scratch);
    return stable ? FK_OK : FK_UNSTABLE;
}
