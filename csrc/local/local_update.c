/* The local transform filters. With C = SᵀS at a site, a row a of deviations gains
 *
 *     (t(C) − I) a + (aᵀ m(C) Sᵀδ) 1,    or, with an innovation per member in D,    Dᵀ S m(C) a.
 *
 * Each lane is one site. C is reduced to tridiagonal form, and m and t are applied as sums of
 * shifted solves. A bound on C's spectrum picks a rule that is accurate to 1e-13 up to that bound.
 * A site whose C is too ill-conditioned for that to hold is left untouched, and reported.
 * All arithmetic is in double, whatever the members' precision.
 *
 * A deep state has many rows per site, and then it pays to form t(C) or the whole transform.
 *
 * In order: neighbour_search.h finds the observations, local_system.h forms and reduces C,
 * state_tile.h brings the rows, and local_rows.h analyses them. */
#include "local_update.h"

#if FK_BITS == 64
#include "local_rows.h"
#include "state_tile.h"

typedef struct {
    local_system system;
    state_tile tile;
    const double **rotation; /* its rows, in a copy that is padded for `multiply` */
    vdouble *transform; /* (members, members + padding): row j is the analysis of unit vector j */
    int has_transform;
} workspace;

INLINE int64_t transform_stride(int64_t members) { return (members + HEIGHT) | 1; }

/* Analyses and rotates the rows in blocks[0], and returns where the result is. */
static const vdouble *analyse(const workspace *w, const fk_local_job *job, int width) {
    const local_system *s = &w->system;
    const int64_t members = s->members;
    const shared_matrix rotation = {w->rotation, 1, 0};
    vdouble *a = s->blocks[0], *out = s->blocks[1];
    if (w->has_transform) {
        multiply_lanes(w->transform, transform_stride(members), members, a, out);
        return out;
    }
    (width == 1 ? analyse_one : analyse_several)(s);
    if (!job->rotation) return a;
    if (width == 1) multiply(rotation, members, members, a, 1, out);
    else multiply(rotation, members, members, a, WIDTH, out);
    return out;
}

/* The cheaper way for `rows` rows through the system, in multiply-adds at full rate. */
typedef struct {
    int is_dense;
    int64_t cost;
} route;

static route find_route(const local_system *s, const fk_local_job *job, int64_t rows) {
    const int64_t members = s->members, size = s->t.size, poles = s->t.poles;
    int64_t around = 20 * members;
    if (s->in_observation_space || s->per_member) around += 2 * members * s->found.count;
    if (job->rotation) around += members * members;
    const int64_t direct = rows * (3 * size * size + 7 * size * poles);
    const int64_t dense = size * size * (size + 3 * poles + round_up(rows, WIDTH));
    /* In observation space, the padding's large f would leak into that of sharp observations. */
    const int is_dense = dense < direct && !s->in_observation_space;
    return (route){is_dense, rows * around + (is_dense ? dense : direct)};
}

static int form_transform(workspace *w, const fk_local_job *job) {
    const int64_t members = job->observations.members, stride = transform_stride(members);
    const size_t bytes = (size_t)((members + WIDTH) * stride) * sizeof(vdouble);
    if (!w->transform) {
        if (!(w->transform = scratch_alloc(bytes))) return FK_NO_MEMORY;
        memset(w->transform, 0, bytes);
    }
    for (int64_t first = 0; first < members; first += WIDTH) {
        for (int64_t j = 0; j < members; j++)
            for (int c = 0; c < WIDTH; c++)
                w->system.blocks[0][j * WIDTH + c] = vd_splat(j == first + c);
        const vdouble *out = analyse(w, job, WIDTH);
        for (int c = 0; c < WIDTH; c++)
            for (int64_t j = 0; j < members; j++)
                w->transform[(first + c) * stride + j] = out[j * WIDTH + c];
    }
    w->has_transform = 1;
    return FK_OK;
}

/* Fills a column of `a` and returns the mean, which is exact if all members are equal. */
static vdouble take_deviations(const local_system *s, const vdouble *x, vdouble *a, int width) {
    vdouble mean = {0};
    if (s->rank < s->members) {
        for (int64_t j = 1; j < s->members; j++) mean += x[j] - x[0];
        mean = x[0] + mean * (1 / (double)s->members);
    }
    for (int64_t j = 0; j < s->members; j++) a[j * width] = x[j] - mean;
    return mean;
}

/* Forms the matrices that pay for `rows` rows: f(M), the whole transform, both or neither. */
static int prepare_for_rows(workspace *w, const fk_local_job *job, int64_t rows) {
    local_system *s = &w->system;
    const route own = find_route(s, job, rows), units = find_route(s, job, s->members);
    const int whole = units.cost + rows * s->members * s->members < own.cost;
    s->is_dense = w->has_transform = 0;
    if (whole ? units.is_dense : own.is_dense) make_dense(s);
    return whole ? form_transform(w, job) : FK_OK;
}

/* Updates `state`, (rows, members). */
static int update_state(workspace *w, const fk_local_job *job, vdouble *state, int64_t rows) {
    const local_system *s = &w->system;
    const int64_t members = s->members;
    if (prepare_for_rows(w, job, rows)) return FK_NO_MEMORY;
    for (int64_t first = 0; first < rows; first += WIDTH, state += WIDTH * members) {
        const int64_t count = min64(WIDTH, rows - first);
        const int width = count == 1 && !w->has_transform && !s->is_dense ? 1 : WIDTH;
        vdouble mean[WIDTH];
        for (int c = 0; c < width; c++)
            mean[c] = take_deviations(s, state + min64(c, count - 1) * members, s->blocks[0] + c,
                                      width);
        const vdouble *out = analyse(w, job, width);
        for (int c = 0; c < count; c++)
            for (int64_t j = 0; j < members; j++)
                state[c * members + j] = mean[c] + out[j * width + c];
    }
    return FK_OK;
}

/* Forming C moves its eigenvalues by 1e-16 of the largest. That costs the analysis 1e-7 of the
 * spread when the largest is this many times both one and the smallest that matters. */
#define LARGEST_CONDITION 0x1p28

/* The lanes that can be solved accurately. The zero eigenvalues of padding do not matter. */
static vdmask accurate_lanes(const local_system *s, const fk_local_job *job, vdouble bound) {
    if (!any_lane(bound > LARGEST_CONDITION)) return bound <= LARGEST_CONDITION;
    vdouble harmless = {0};
    for (int64_t i = 0; i < s->t.size && s->in_observation_space; i++)
        harmless += vd_select(s->root[i] > 0, vd_splat(0), vd_splat(1));
    const vdmask conditioned = count_below(&s->t, bound / LARGEST_CONDITION) <= harmless;
    return (bound <= LARGEST_CONDITION) |
           (conditioned & (bound <= job->rules[job->rule_count - 1].bound));
}

/* Records each site's outcome, and picks the cheapest rule that covers those to be updated.
 * Returns the most points that any of those has. */
static int64_t triage(local_system *s, const fk_local_job *job, int64_t at, int64_t count) {
    const vdouble bound = s->t.size ? spectral_bound(&s->t) : vd_splat(0);
    const vdmask accurate = accurate_lanes(s, job, bound);
    int64_t points = 0;
    s->rule = job->rules;
    for (int l = 0; l < count; l++) {
        uint8_t *outcome = job->outcome + at + l;
        *outcome = bound[l] == 0 ? FK_UNREACHED : accurate[l] ? FK_UPDATED : FK_DEFERRED;
        if (*outcome != FK_UPDATED) continue;
        while (s->rule->bound < bound[l]) s->rule++;
        points = max64(points, points_at(job, at + l));
    }
    return points;
}

static void solve_for_mean(const local_system *s) {
    const int64_t size = s->t.size;
    vdouble *b = s->blocks[0];
    for (int64_t i = 0; i < size; i++) b[i] = vd_splat(0);
    b[size - 1] = s->t.off[size];
    apply_fractions(&s->t, 0, s->rule->gain, s->rule->gain_poles, b, 1, s->mean_weights, s->work);
}

static int update_sites(workspace *w, const fk_local_job *job, int64_t at, int64_t count) {
    local_system *s = &w->system;
    int64_t lanes[DLANES];
    for (int l = 0; l < DLANES; l++) lanes[l] = at + min64(l, count - 1);
    if (find_neighbours(job->reach, lanes, &s->found) || reduce_system(s, job)) return FK_NO_MEMORY;
    const int64_t points = triage(s, job, at, count);
    if (!points) return FK_OK;
    s->t.poles = s->per_member ? s->rule->gain_poles : s->rule->poles;
    factor_shifted(&s->t, s->rule->shifts);
    if (!s->per_member) solve_for_mean(s);
    state_tile *tile = &w->tile;
    if (!tile->loaded && load_tile(job, tile)) return FK_NO_MEMORY;
    vdouble *state = tile->values + (at - tile->first) / DLANES * tile->group_stride;
    return update_state(w, job, state, points * job->layer_count);
}

static int update_tile(workspace *w, const fk_local_job *job, int64_t first, int64_t count) {
    w->tile.first = first, w->tile.count = count, w->tile.loaded = 0;
    for (int64_t at = first; at < first + count; at += DLANES)
        if (update_sites(w, job, at, min64(DLANES, first + count - at))) return FK_NO_MEMORY;
    if (w->tile.loaded) store_tile(job, &w->tile);
    return FK_OK;
}

static const double **list_rotation(const double *rotation, int64_t members) {
    const size_t entries = (size_t)(members * members), list = (size_t)members * sizeof(double *);
    const double **rows = calloc(list + (entries + HEIGHT) * sizeof(double), 1);
    if (!rows) return NULL;
    const double *copy = memcpy(rows + members, rotation, entries * sizeof(double));
    for (int64_t j = 0; j < members; j++) rows[j] = copy + j * members;
    return rows;
}

int FK_NAME(fk_pack_observations)(const fk_observations *job, int64_t start, int64_t stop) {
    const int64_t members = job->members, rank = members - job->centred, columns = job->columns;
    const double share = job->centred ? reflected_share(members) : 0;
    for (int64_t k = start; k < stop; k++) {
        double *restrict row = job->rows + k * (rank + columns);
        if (k >= job->count) {
            memset(row, 0, (size_t)(rank + columns) * sizeof(double));
            continue;
        }
        const double *deviations = job->deviations + k * members;
        for (int64_t j = 0; j < rank; j++) row[j] = deviations[j] - share * deviations[members - 1];
        for (int64_t j = 0; j < columns; j++) row[rank + j] = job->innovations[k * columns + j];
    }
    return FK_OK;
}

int FK_NAME(fk_local_update)(const fk_local_job *job, int64_t start, int64_t stop) {
    const fk_observations *all = &job->observations;
    workspace w = {.system = {.members = all->members,
                              .rank = all->members - all->centred,
                              .per_member = all->columns > 1}};
    if (job->rotation && !(w.rotation = list_rotation(job->rotation, all->members)))
        return FK_NO_MEMORY;
    int status = FK_OK;
    for (int64_t at = start; at < stop && !status; at += TILE)
        status = update_tile(&w, job, at, min64(TILE, stop - at));
    free_neighbours(&w.system.found);
    scratch_free(w.system.space.memory);
    scratch_free(w.tile.values);
    scratch_free(w.transform);
    free(w.rotation);
    return status;
}
#endif
