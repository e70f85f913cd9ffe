/* The local transform filters. With C = SᵀS at a site, a row a of deviations gains
 *
 *     (t(C) − I) a + (aᵀ m(C) Sᵀδ) 1,    or, with an innovation per member in D,    Dᵀ S m(C) a.
 *
 * Each lane is one site. C is reduced to tridiagonal form, and m and t are applied as sums of
 * shifted solves. A bound on C's spectrum picks a rule that is accurate up to that bound.
 * A site whose C is too ill-conditioned for the variant's precision is left pending.
 *
 * In order: neighbour_search.h finds the observations, columns.h picks those of each stratum, and
 * local_system.h forms and reduces C. Then state_tile.h brings a few rows for local_rows.h to
 * analyse; or local_weights.h forms the matrices that apply_weights.c takes to many rows. */
#include "local_update.h"

#include "local_weights.h"
#include "state_tile.h"

typedef struct {
    local_system system;
    state_tile tile;
    vreal *weights; /* (members, members) */
} workspace;

/* One row of LANES sites. Its halves lie in consecutive groups of the tile. */
typedef struct {
    vdouble *half[HALVES];
    vwide mean, scale;
} state_row;

/* Fills a column of `a`. The mean is exact if all members are equal. Single precision has too
 * little range for a state of doubles, so there the row is scaled. */
INLINE void take_deviations(const local_system *s, state_row *row, vreal *a, int width) {
    vwide inverse;
    EACH_HALF(h) {
        const vdouble *x = row->half[h], origin = s->rank < s->members ? x[0] : vd_splat(0);
        vdouble sum = {0}, size = vd_splat(0x1p-1000);
        for (int64_t j = 0; j < s->members; j++)
            sum += x[j] - origin, size += vd_abs(x[j] - origin);
        row->mean.half[h] = origin + sum * (s->rank < s->members ? 1 / (double)s->members : 0);
        row->scale.half[h] = FK_BITS == 64 ? vd_splat(1) : size;
        inverse.half[h] = 1 / row->scale.half[h];
    }
    for (int64_t j = 0; j < s->members; j++) {
        vwide deviation;
        EACH_HALF(h) deviation.half[h] = (row->half[h][j] - row->mean.half[h]) * inverse.half[h];
        a[j * width] = narrow(deviation);
    }
}

INLINE void put_members(const local_system *s, const state_row *row, const vreal *a, int width,
                        vwide solved) {
    for (int64_t j = 0; j < s->members; j++) {
        const vwide deviation = widen(a[j * width]);
        EACH_HALF(h) {
            const vdouble x = row->mean.half[h] + row->scale.half[h] * deviation.half[h];
            row->half[h][j] = vd_select(solved.half[h] > 0, x, row->half[h][j]);
        }
    }
}

/* Updates the `solved` lanes of `state`, (rows, members). */
STEP void update_rows_of_state(const local_system *s, vdouble *state, int64_t group_stride,
                               int64_t rows, vwide solved) {
    for (int64_t first = 0; first < rows; first += WIDTH) {
        const int width = (int)min64(WIDTH, rows - first);
        state_row row[WIDTH];
        for (int c = 0; c < width; c++) {
            EACH_HALF(h) row[c].half[h] = state + h * group_stride + (first + c) * s->members;
            take_deviations(s, row + c, s->blocks[0] + c, width);
        }
        const vreal *out = analyse_and_rotate(s, width);
        for (int c = 0; c < width; c++) put_members(s, row + c, out + c, width, solved);
    }
}

/* Forming C moves its eigenvalues by a rounding error of the largest. When that is this many times
 * one, the analysis loses up to 1e-7 of the spread in double, and 1e-4 in single precision. */
#define LARGEST_CONDITION (FK_BITS == 64 ? (real)0x1p28 : (real)0x1p10)

/* The lanes that can be solved accurately. In double, a larger C will do if its smallest eigenvalue
 * is large too; the zero eigenvalues of padding do not matter. */
static vmask accurate_lanes(const local_system *s, const fk_local_job *job, vreal bound) {
    const vmask mild = bound <= LARGEST_CONDITION;
    if (FK_BITS == 32) return mild & ((bound > (real)0x1p-40) | (s->counts == 0)); /* underflow */
    if (!any_lane(bound > LARGEST_CONDITION)) return mild;
    vreal harmless = {0};
    for (int64_t i = 0; i < s->t.size && s->in_observation_space; i++)
        harmless += v_select(s->root[i] > 0, v_splat(0), v_splat(1));
    const vmask conditioned = count_below(&s->t, bound / LARGEST_CONDITION) <= harmless;
    return mild | (conditioned & (bound <= (real)job->rules[job->rule_count - 1].bound));
}

/* Records the outcome of each pending lane, and picks the cheapest rule that covers those to be
 * solved. Returns whether there are any, and marks them with ones. */
static int triage(local_system *s, const fk_local_job *job, uint8_t *outcome, int64_t count,
                  vwide *solved) {
    const vreal bound = s->t.size ? spectral_bound(&s->t) : v_splat(0);
    const vmask accurate = accurate_lanes(s, job, bound);
    int any = 0;
    s->rule = job->rules;
    for (int l = 0; l < LANES; l++) {
        solved->lane[l] = 0;
        if (l >= count || outcome[l] != FK_PENDING || !accurate[l]) continue;
        outcome[l] = bound[l] == 0 ? FK_UNREACHED : FK_SOLVED;
        if (outcome[l] != FK_SOLVED) continue;
        while (s->rule->bound < bound[l]) s->rule++;
        solved->lane[l] = any = 1;
    }
    return any;
}

static void solve_for_mean(const local_system *s) {
    const int64_t size = s->t.size;
    vreal *b = s->blocks[0];
    for (int64_t i = 0; i < size; i++) b[i] = v_splat(0);
    b[size - 1] = s->t.off[size];
    apply_fractions(&s->t, 0, s->rule->gain, s->rule->gain_poles, b, 1, s->mean_weights, s->work);
}

static void write_weights(workspace *w, const fk_local_job *job, const int64_t *slots,
                          vwide solved) {
    const int64_t entries = w->system.members * w->system.members;
    const int64_t bytes = entries * (int64_t)(job->single_matrices ? sizeof(float) : sizeof(double));
    void *to[LANES];
    for (int l = 0; l < LANES; l++)
        to[l] = solved.lane[l] > 0 ? (char *)job->matrices + slots[l] * bytes : NULL;
    form_weights(&w->system, w->weights);
    store_lanes(w->weights, entries, to, job->single_matrices);
}

/* Solves one stratum of the `count` items from `at` on, whose observations have been found. */
static int solve_stratum(workspace *w, const fk_local_job *job, int64_t number, int64_t at,
                         int64_t count) {
    local_system *s = &w->system;
    vwide solved;
    if (reduce_system(s, job)) return FK_NO_MEMORY;
    if (!triage(s, job, job->outcome + number * job->items + at, count, &solved)) return FK_OK;
    s->t.poles = s->per_member ? s->rule->gain_poles : s->rule->poles;
    factor_shifted(&s->t, s->rule->shifts);
    if (!s->per_member) solve_for_mean(s);
    if (job->matrices) {
        write_weights(w, job, job->slots + number * job->items + at, solved);
        return FK_OK;
    }
    int64_t points = 0;
    for (int l = 0; l < count; l++)
        if (solved.lane[l] > 0) points = max64(points, points_at(job, at + l));
    if (!points) return FK_OK;
    const int64_t rows = (job->strata[number].layer_count - 1) * w->tile.slots + points;
    update_rows_of_state(s, fetch_stratum(job, &w->tile, number, at), w->tile.group_stride, rows,
                         solved);
    return FK_OK;
}

static int solve_sites(workspace *w, const fk_local_job *job, int64_t at, int64_t count) {
    local_system *s = &w->system;
    int64_t sites[LANES];
    for (int l = 0; l < LANES; l++) sites[l] = job->sites[at + min64(l, count - 1)];
    if (find_neighbours(job->reach, sites, &s->found)) return FK_NO_MEMORY;
    if (s->column && sort_into_sheets(job->reach, &s->found, s->column)) return FK_NO_MEMORY;
    for (int64_t number = 0; number < job->stratum_count; number++) {
        const uint8_t *outcome = job->outcome + number * job->items + at;
        vmask pending = NO_LANES(vmask);
        for (int l = 0; l < count; l++) pending[l] = -(outcome[l] == FK_PENDING);
        if (!any_lane(pending)) continue;
        if (s->column)
            select_stratum(job->reach, s->column, levels_at(job->strata + number, sites), pending,
                           &s->found);
        if (solve_stratum(w, job, number, at, count)) return FK_NO_MEMORY;
    }
    return FK_OK;
}

static int solve_tile(workspace *w, const fk_local_job *job, int64_t first, int64_t count) {
    if (!job->matrices && open_tile(job, &w->tile, first, count)) return FK_NO_MEMORY;
    for (int64_t at = first; at < first + count; at += LANES)
        if (solve_sites(w, job, at, min64(LANES, first + count - at))) return FK_NO_MEMORY;
    if (!job->matrices) close_tile(job, &w->tile);
    return FK_OK;
}

/* The rows of a copy that is padded for `multiply`. */
static const real **list_rotation(const double *rotation, int64_t members) {
    const size_t entries = (size_t)(members * members), list = (size_t)members * sizeof(real *);
    const real **rows = calloc(list + (entries + HEIGHT) * sizeof(real), 1);
    if (!rows) return NULL;
    real *copy = (real *)(rows + members);
    for (size_t k = 0; k < entries; k++) copy[k] = (real)rotation[k];
    for (int64_t j = 0; j < members; j++) rows[j] = copy + j * members;
    return rows;
}

int FK_NAME(fk_pack_observations)(const fk_observations *job, int64_t start, int64_t stop) {
    const int64_t members = job->members, rank = members - job->centred, columns = job->columns;
    const double share = job->centred ? 1 / (sqrt((double)members) + 1) : 0;
    for (int64_t k = start; k < stop; k++) {
        real *restrict row = (real *)job->rows + k * (rank + columns);
        if (k >= job->count) {
            memset(row, 0, (size_t)(rank + columns) * sizeof(real));
            continue;
        }
        const double *deviations = job->deviations + k * members;
        const double part = share * deviations[members - 1];
        for (int64_t j = 0; j < rank; j++) row[j] = (real)(deviations[j] - part);
        for (int64_t j = 0; j < columns; j++)
            row[rank + j] = (real)job->innovations[k * columns + j];
    }
    return FK_OK;
}

int FK_NAME(fk_local_update)(const fk_local_job *job, int64_t start, int64_t stop) {
    const fk_observations *all = &job->observations;
    const int64_t members = all->members, rank = members - all->centred;
    workspace w = {.system = {.members = members, .rank = rank, .per_member = all->columns > 1}};
    local_system *s = &w.system;
    int failed = 0;
    if (job->rotation) failed |= !(s->rotation = list_rotation(job->rotation, members));
    if (job->matrices)
        failed |= !(w.weights = scratch_alloc((size_t)(members * members) * sizeof(vreal)));
    if (job->reach->levels) failed |= !(s->column = scratch_alloc(sizeof(column)));
    if (s->column) *s->column = (column){.gram_size = (rank + HEIGHT) * matrix_stride(rank)};
    for (int64_t at = start; at < stop && !failed; at += TILE)
        failed = solve_tile(&w, job, at, min64(TILE, stop - at));
    if (s->column) free_column(s->column);
    free_neighbours(&s->found);
    scratch_free(s->column);
    scratch_free(s->space.memory);
    scratch_free(w.tile.values);
    scratch_free(w.weights);
    free(s->rotation);
    return failed ? FK_NO_MEMORY : FK_OK;
}
