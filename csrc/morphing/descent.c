/* Lowers Σ w (u∘(I+T) − v)² + λ Σ |∇(T − T₀)|² over the pixels, where T is the spline of a
 * control net and T₀ that of the net at the start.
 *
 * A step is halved until the cost falls. Where a trial comes close to folding it is smoothed
 * locally, so that one tight cell does not hold back the rest. */
#include "descent.h"

#include "maps.h"
#include "registration.h"
#include "common/simd.h"

enum { MOST_HALVINGS = 4, MOST_SWEEPS = 30, MOST_ITERATIONS = 40 };
static const double LEAST_PROGRESS = 0.01, SOLVER_TOLERANCE = 0.05;

typedef struct {
    const fk_descend_job *job;
    int64_t ny, nx, size; /* of the net; size counts both components */
    double cell_y, cell_x;
    real *displacement, *warped, *terms;             /* per pixel */
    real *net_terms, *start, *change, *step, *trial; /* per node */
    int status;
} descent;

static int note(descent *d, int status) {
    if (status == FK_NO_MEMORY) d->status = status;
    return status;
}

/* The misfit of a net. Leaves its Gauss–Newton terms in d->terms. */
static double linearize(descent *d, const real *net) {
    const fk_descend_job *job = d->job;
    const int64_t ny = job->spline_y.rows, nx = job->spline_x.rows;
    const fk_separable_job spline = {job->spline_y, job->spline_x, net, d->displacement};
    double misfit = 0;
    const fk_linearize_job pixels = {
        job->reference, job->image, job->weight, d->displacement, ny, nx,
        job->extent_y / (double)(ny - 1), job->extent_x / (double)(nx - 1),
        d->warped, d->terms, &misfit};
    if (note(d, FK_NAME(fk_separable)(&spline, 0, 2)) == FK_OK)
        FK_NAME(fk_linearize)(&pixels, 0, ny);
    return misfit;
}

/* Whether the net could be kept clear of folds. */
static int relax(descent *d, real *net) {
    const fk_relax_job job = {net, d->ny, d->nx, d->cell_y, d->cell_x, d->job->least_jacobian};
    return note(d, FK_NAME(fk_relax)(&job, 0, MOST_SWEEPS)) == FK_OK;
}

static double squared_differences(const real *c, int64_t size, int64_t apart) {
    vreal sum = {0};
    int64_t i = apart;
    for (; i + LANES <= size; i += LANES) {
        const vreal difference = v_load(c + i) - v_load(c + i - apart);
        sum += difference * difference;
    }
    for (; i < size; i++) sum[0] += (c[i] - c[i - apart]) * (c[i] - c[i - apart]);
    return v_sum(sum);
}

/* The second term of the cost. Leaves net − start in d->change, whose edge is zero, so that
 * differences may run on across the ends of its rows. */
static double roughness(const descent *d, const real *net, const fk_net_step_job *system) {
    for (int64_t i = 0; i < d->size; i++) d->change[i] = net[i] - d->start[i];
    return system->stiffness_y * squared_differences(d->change, d->size, d->nx) +
           system->stiffness_x * squared_differences(d->change, d->size, 1);
}

/* Takes one step from a net whose misfit and terms are known. Returns whether to go on. */
static int take_step(descent *d, real *net, double *misfit) {
    const fk_descend_job *job = d->job;
    const double pixels_per_cell =
        (double)(job->spline_y.rows * job->spline_x.rows) / (double)((d->ny - 1) * (d->nx - 1));
    const double lambda = pixels_per_cell * (job->stiffness + job->stiffness_per_misfit * *misfit);
    const fk_separable_job collect = {job->collect_y, job->collect_x, d->terms, d->net_terms};
    const fk_net_step_job system = {
        d->net_terms, d->change, d->ny, d->nx, lambda / (d->cell_y * d->cell_y),
        lambda / (d->cell_x * d->cell_x), SOLVER_TOLERANCE, d->step};
    const double cost = *misfit + roughness(d, net, &system);
    if (note(d, FK_NAME(fk_separable)(&collect, 0, FK_TERMS)) != FK_OK) return 0;
    if (note(d, FK_NAME(fk_net_step)(&system, 0, MOST_ITERATIONS)) != FK_OK) return 0;

    for (int halvings = 0; halvings < MOST_HALVINGS; halvings++) {
        const real length = (real)1 / (real)(1 << halvings);
        for (int64_t i = 0; i < d->size; i++) d->trial[i] = net[i] + length * d->step[i];
        if (!relax(d, d->trial)) continue;
        *misfit = linearize(d, d->trial);
        const double progress = cost - *misfit - roughness(d, d->trial, &system);
        if (progress > 0) {
            memcpy(net, d->trial, (size_t)d->size * sizeof(real));
            return progress >= LEAST_PROGRESS * cost;
        }
    }
    return 0;
}

int FK_NAME(fk_descend)(const fk_descend_job *job, int64_t start, int64_t stop) {
    const int64_t ny = job->spline_y.columns, nx = job->spline_x.columns, size = 2 * ny * nx;
    const int64_t pixels = job->spline_y.rows * job->spline_x.rows;
    real *all = scratch_alloc(
        (size_t)((3 + FK_TERMS) * pixels + 4 * size + FK_TERMS * ny * nx) * sizeof(real));
    if (!all) return FK_NO_MEMORY;
    real *nodes = all + (3 + FK_TERMS) * pixels, *net = job->net;
    descent d = {
        .job = job, .ny = ny, .nx = nx, .size = size, .status = FK_OK,
        .cell_y = job->extent_y / (double)(ny - 1), .cell_x = job->extent_x / (double)(nx - 1),
        .displacement = all, .warped = all + 2 * pixels, .terms = all + 3 * pixels,
        .start = nodes, .change = nodes + size, .step = nodes + 2 * size,
        .trial = nodes + 3 * size, .net_terms = nodes + 4 * size};
    relax(&d, net);
    memcpy(d.start, net, (size_t)size * sizeof(real));
    double misfit = linearize(&d, net);
    for (int64_t step = start; step < stop && d.status == FK_OK; step++)
        if (!take_step(&d, net, &misfit)) break;
    scratch_free(all);
    return d.status;
}
