/* The local transform filters. With C = SᵀS at a site, a row a of deviations gains
 *
 *     (t(C) − I) a + (aᵀ m(C) Sᵀδ) 1,    or, with an innovation per member in D,    Dᵀ S m(C) a.
 *
 * Each lane is one site. C is reduced to tridiagonal form, and m and t are applied as sums of
 * shifted solves. A bound on C's spectrum picks a rule that is exact to rounding up to that bound.
 * A site whose C is too ill-conditioned for that to hold is left untouched, and reported.
 * All arithmetic is in double, whatever the members' precision. */
#include "local_update.h"

#if FK_BITS == 64
#include "local_system.h"

/* Reflecting a centred vector takes this share of its last entry from each of the others. */
INLINE double reflected_share(int64_t members) { return 1 / (sqrt((double)members) + 1); }

/* One layer at one point of each site. */
typedef struct {
    const fk_layer *layer;
    int64_t point[DLANES]; /* −1 in a lane that is left alone */
    int contiguous;
} state_row;

typedef VECTOR_OF(float, DLANES) vsingle;

INLINE vdouble load_member(const state_row *row, int64_t member) {
    const fk_layer *layer = row->layer;
    const float *singles = layer->values;
    const double *doubles = layer->values;
    const int64_t at = member * layer->stride;
    vdouble x = {0};
    if (row->contiguous && layer->single) {
        vsingle narrow;
        memcpy(&narrow, singles + at + row->point[0], sizeof narrow);
        return __builtin_convertvector(narrow, vdouble);
    }
    if (row->contiguous) return vd_load(doubles + at + row->point[0]);
    UNROLLED for (int l = 0; l < DLANES; l++)
        if (row->point[l] >= 0)
            x[l] = layer->single ? singles[at + row->point[l]] : doubles[at + row->point[l]];
    return x;
}

INLINE void store_member(const state_row *row, int64_t member, vdouble x) {
    const fk_layer *layer = row->layer;
    float *singles = layer->values;
    double *doubles = layer->values;
    const int64_t at = member * layer->stride;
    if (row->contiguous && layer->single) {
        const vsingle narrow = __builtin_convertvector(x, vsingle);
        memcpy(singles + at + row->point[0], &narrow, sizeof narrow);
    } else if (row->contiguous) {
        vd_store(doubles + at + row->point[0], x);
    } else {
        UNROLLED for (int l = 0; l < DLANES; l++) {
            if (row->point[l] < 0) continue;
            if (layer->single) singles[at + row->point[l]] = (float)x[l];
            else doubles[at + row->point[l]] = x[l];
        }
    }
}

/* Fills a column of `a` and returns the mean, which is exact if all members are equal. */
static vdouble load_deviations(const fk_local_job *job, state_row row, vdouble *a, int width) {
    const int64_t members = job->observations.members;
    for (int64_t j = 0; j < members; j++) a[j * width] = load_member(&row, j);
    if (!job->observations.centred) return vd_splat(0);
    vdouble sum = {0};
    for (int64_t j = 1; j < members; j++) sum += a[j * width] - a[0];
    const vdouble mean = a[0] + sum / (double)members;
    for (int64_t j = 0; j < members; j++) a[j * width] -= mean;
    return mean;
}

static void store_members(int64_t members, state_row row, vdouble mean, const vdouble *a, int width) {
    for (int64_t j = 0; j < members; j++) store_member(&row, j, mean + a[j * width]);
}

/* From one entry per observation found to each lane's own list, weighted. */
INLINE void gather_places(const local_system *s, const vdouble *all, int width, vdouble *own) {
    for (int64_t i = 0; i < s->t.size; i++)
        for (int c = 0; c < width; c++) {
            vdouble entry = {0};
            UNROLLED for (int l = 0; l < DLANES; l++)
                entry[l] = ((const double *)(all + s->place[i * DLANES + l] * width + c))[l];
            own[i * width + c] = s->root[i] * entry;
        }
}

INLINE void scatter_places(const local_system *s, const vdouble *own, int width, vdouble *all) {
    for (int64_t k = 0; k < s->found.count * width; k++) all[k] = vd_splat(0);
    for (int64_t i = 0; i < s->t.size; i++)
        for (int c = 0; c < width; c++) {
            const vdouble entry = s->root[i] * own[i * width + c];
            UNROLLED for (int l = 0; l < DLANES; l++)
                ((double *)(all + s->place[i * DLANES + l] * width + c))[l] = entry[l];
        }
}

/* out = f(M) x for the f that this filter and space call for, and shift = xᵀ m(M) b. Spoils x. */
INLINE void apply_function(const local_system *s, vdouble *x, int width, vdouble *out,
                           vdouble *shift) {
    const fk_rule *rule = s->rule;
    const int per_member = s->per_member, whole = !per_member && !s->in_observation_space;
    const double *weights = per_member ? rule->gain : whole ? rule->transform : rule->shrink;
    to_tridiagonal_basis(&s->t, x, width);
    for (int c = 0; c < width; c++) shift[c] = vd_splat(0);
    for (int64_t i = 0; i < s->t.size && !per_member; i++)
        UNROLLED for (int c = 0; c < width; c++) shift[c] += s->mean_weights[i] * x[i * width + c];
    apply_fractions(&s->t, whole ? rule->constant : 0, weights, s->t.poles, x, width, out, s->work);
    from_tridiagonal_basis(&s->t, out, width);
}

/* x = the first `rank` entries of `a`, after the reflection of `fk_observations`. */
INLINE void reduce_members(const local_system *s, const vdouble *a, int width, vdouble *x) {
    const double share = s->rank < s->members ? reflected_share(s->members) : 0;
    for (int c = 0; c < width; c++) {
        const vdouble part = share * a[(s->members - 1) * width + c];
        for (int64_t j = 0; j < s->rank; j++) x[j * width + c] = a[j * width + c] - part;
    }
}

INLINE void restore_members(const local_system *s, vdouble *x, int width) {
    for (int c = 0; c < width && s->rank < s->members; c++) {
        vdouble sum = {0};
        for (int64_t j = 0; j < s->rank; j++) sum += x[j * width + c];
        const vdouble last = sum * (-1 / sqrt((double)s->members));
        const vdouble part = reflected_share(s->members) * last;
        for (int64_t j = 0; j < s->rank; j++) x[j * width + c] += part;
        x[s->rank * width + c] = last;
    }
}

/* Replaces the forecast deviations in blocks[0] by the analysis less the forecast mean. */
INLINE void analyse_block(const local_system *s, int width) {
    const int64_t members = s->members, rank = s->rank, count = s->found.count;
    const int dual = s->in_observation_space, per_member = s->per_member;
    const shared_matrix observe = {s->rows, 0, 0}, spread = {s->rows, 1, per_member ? rank : 0};
    vdouble *a = s->blocks[0], *x = s->blocks[1], *y = s->blocks[2], *observed = s->blocks[3];
    vdouble shift[WIDTH];
    reduce_members(s, a, width, x);
    if (dual) {
        multiply(observe, count + 1, rank, x, width, observed);
        gather_places(s, observed, width, x);
    }
    apply_function(s, x, width, y, shift);
    if (dual) {
        scatter_places(s, y, width, observed);
    } else if (per_member) {
        multiply(observe, count, rank, y, width, observed);
        for (int64_t k = 0; k < count; k++)
            for (int c = 0; c < width; c++) observed[k * width + c] *= s->found.weight[k];
    }
    const int is_increment = dual || per_member;
    if (is_increment) multiply(spread, per_member ? members : rank, count, observed, width, y);
    if (!per_member) restore_members(s, y, width);
    for (int64_t j = 0; j < members * width && is_increment; j++) y[j] += a[j];
    for (int64_t j = 0; j < members; j++)
        for (int c = 0; c < width; c++) a[j * width + c] = y[j * width + c] + shift[c];
}

STEP void analyse_one(const local_system *s) { analyse_block(s, 1); }
STEP void analyse_several(const local_system *s) { analyse_block(s, WIDTH); }

typedef struct {
    local_system system;
    const double **rotation; /* its rows, in a copy that is padded for `multiply` */
    vdouble *transform; /* (members, members + padding): row j is the analysis of unit vector j */
    int has_transform;
} workspace;

INLINE int64_t transform_stride(int64_t members) { return (members + HEIGHT) | 1; }

/* Analyses and rotates the rows in blocks[0], and returns where the result is. */
static const vdouble *analyse(const workspace *w, const fk_local_job *job, int width) {
    const local_system *s = &w->system;
    const int64_t members = job->observations.members;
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

/* Whether `rows` rows are cheaper through the whole transform, counted in multiply-adds. */
static int transform_pays(const local_system *s, const fk_local_job *job, int64_t rows) {
    const int64_t members = job->observations.members, size = s->t.size;
    int64_t direct = 3 * size * size + 6 * size * s->t.poles;
    if (s->in_observation_space || s->per_member) direct += 2 * members * s->found.count;
    if (job->rotation) direct += members * members;
    return members * direct + rows * members * members < rows * direct;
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

/* The points of the sites being updated: lane l has `count[l]` of them, from `first[l]` on. */
typedef struct {
    int64_t first[DLANES], count[DLANES], most;
} site_points;

static state_row find_row(const fk_local_job *job, const site_points *sites, int64_t number) {
    const int64_t slot = number / job->layer_count;
    state_row row = {.layer = job->layers + number % job->layer_count, .contiguous = 1};
    for (int l = 0; l < DLANES; l++) {
        const int64_t at = sites->first[l] + slot;
        row.point[l] = slot >= sites->count[l] ? -1 : job->points ? job->points[at] : at;
        row.contiguous &= row.point[l] >= 0 && row.point[l] == row.point[0] + l;
    }
    return row;
}

static int update_points(workspace *w, const fk_local_job *job, const site_points *sites) {
    const int64_t rows = sites->most * job->layer_count;
    vdouble *a = w->system.blocks[0];
    w->has_transform = 0;
    if (transform_pays(&w->system, job, rows) && form_transform(w, job)) return FK_NO_MEMORY;
    for (int64_t first = 0; first < rows; first += WIDTH) {
        const int64_t count = min64(WIDTH, rows - first);
        const int width = count == 1 && !w->has_transform ? 1 : WIDTH;
        state_row row[WIDTH];
        vdouble mean[WIDTH];
        for (int c = 0; c < width; c++) {
            row[c] = find_row(job, sites, min64(first + c, rows - 1));
            mean[c] = load_deviations(job, row[c], a + c, width);
        }
        const vdouble *out = analyse(w, job, width);
        for (int c = 0; c < count; c++) store_members(job->observations.members, row[c], mean[c], out + c, width);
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

/* Records each site's outcome, and picks the cheapest rule that covers those to be updated. */
static site_points triage(local_system *s, const fk_local_job *job, int64_t at, int64_t count) {
    const vdouble bound = s->t.size ? spectral_bound(&s->t) : vd_splat(0);
    const vdmask accurate = accurate_lanes(s, job, bound);
    const int64_t *starts = job->point_starts;
    site_points sites = {{0}, {0}, 0};
    s->rule = job->rules;
    for (int l = 0; l < count; l++) {
        const int64_t site = at + l;
        job->outcome[site] = bound[l] == 0 ? FK_UNREACHED : accurate[l] ? FK_UPDATED : FK_DEFERRED;
        if (job->outcome[site] != FK_UPDATED) continue;
        while (s->rule->bound < bound[l]) s->rule++;
        sites.first[l] = starts ? starts[site] : site;
        sites.count[l] = starts ? starts[site + 1] - starts[site] : 1;
        sites.most = max64(sites.most, sites.count[l]);
    }
    return sites;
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
    const site_points sites = triage(s, job, at, count);
    if (!sites.most) return FK_OK;
    s->t.poles = s->per_member ? s->rule->gain_poles : s->rule->poles;
    factor_shifted(&s->t, s->rule->shifts);
    if (!s->per_member) solve_for_mean(s);
    return update_points(w, job, &sites);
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
    for (int64_t at = start; at < stop && !status; at += DLANES)
        status = update_sites(&w, job, at, min64(DLANES, stop - at));
    free_neighbours(&w.system.found);
    scratch_free(w.system.space.memory);
    scratch_free(w.transform);
    free(w.rotation);
    return status;
}
#endif
