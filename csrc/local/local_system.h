/* The local problems of LANES sites, made ready for `lane_tridiagonal.h`.
 *
 * With S and δ weighted for a site, the matrix is SᵀS bordered by Sᵀδ (ensemble space), or SSᵀ
 * bordered by δ (observation space) if every site has fewer observations than S has columns.
 * Correlated errors always take ensemble space, after whitening by each site's own block of R. */
#ifndef FK_LOCAL_SYSTEM_H
#define FK_LOCAL_SYSTEM_H

#include "columns.h"
#include "lane_cholesky.h"
#include "lane_function.h"
#include "local_update.h"

typedef struct {
    void *memory;
    size_t bytes;
} arena;

typedef struct {
    neighbours found;
    vreal counts;   /* of each lane's own observations */
    column *column; /* NULL without vertical localization */
    int in_observation_space, correlated;
    tridiagonal t;
    const fk_rule *rule;

    int64_t members, rank;
    int per_member;
    const real **rotation; /* its rows, or NULL */
    const real **rows; /* of the observations found, unweighted, and then rows of zeros */
    /* Each lane's own list: entry i of lane l is observation place[i][l], of weight root[i][l]². */
    int64_t listed;
    int64_t *place;
    vreal *root;
    real *transposed, *gram; /* Sᵀ and SSᵀ of all observations found */
    int64_t gram_stride;
    /* For correlated errors: R above [S | innovations]ᵀ, and Dᵀ R⁻¹ S with the stride of `t`. */
    vreal *bordered, *cross;

    int is_dense;          /* whether the rows meet `function` rather than Q and T */
    vreal *function;     /* f(M), with the stride of `t` */
    vreal *mean_weights; /* m(T) Qᵀb; if dense, m(M) b */
    vreal *blocks[4];    /* each (members or observations, WIDTH) */
    vreal *work;
    arena space;
} local_system;

/* Hands out the next `bytes` of the arena; only counts if they do not fit. */
static inline void *carve(const arena *space, size_t *used, int64_t count, size_t each) {
    const size_t at = *used;
    *used += ((size_t)count * each + 63) / 64 * 64;
    return space->memory && *used <= space->bytes ? (char *)space->memory + at : NULL;
}

/* Odd, so that rows do not compete for cache sets. */
INLINE int64_t matrix_stride(int64_t size) { return (size + WIDTH) | 1; }

static inline size_t lay_out(local_system *s, const fk_local_job *job) {
    const int64_t members = s->members, size = s->t.size, count = s->found.count;
    const int64_t poles = job->rules[job->rule_count - 1].poles;
    const int64_t padded = count + HEIGHT, longest = max64(members, count) + HEIGHT;
    const int64_t dual = s->in_observation_space;
    const size_t vector = sizeof(vreal);
    const arena *space = &s->space;
    size_t used = 0;
    s->gram_stride = round_up(padded, WIDTH * LANES);
    s->t.stride = matrix_stride(size);
    s->t.tau = carve(space, &used, size + 1, vector);
    s->t.diagonal = carve(space, &used, size + 1, vector);
    s->t.off = carve(space, &used, size + 1, vector);
    s->mean_weights = carve(space, &used, size, vector);
    s->work = carve(space, &used, HEIGHT * WIDTH * (size + 1) + function_work(size, poles), vector);
    s->t.matrix = carve(space, &used, (size + HEIGHT) * s->t.stride, vector);
    s->t.pivots = carve(space, &used, size * poles, vector);
    s->t.multipliers = carve(space, &used, size * poles, vector);
    for (int b = 0; b < 4; b++) s->blocks[b] = carve(space, &used, longest * WIDTH, vector);
    s->rows = carve(space, &used, padded, sizeof(real *));
    s->place = carve(space, &used, (s->listed + 1) * LANES, sizeof(int64_t));
    s->root = carve(space, &used, s->listed + 1, vector);
    s->transposed = carve(space, &used, dual * members * s->gram_stride, sizeof(real));
    s->gram = carve(space, &used, dual * padded * s->gram_stride, sizeof(real));
    const int64_t correlated = s->correlated;
    const int64_t border = s->rank + job->observations.columns + HEIGHT;
    s->bordered = carve(space, &used, correlated * (s->listed + border) * (s->listed | 1), vector);
    s->cross = carve(space, &used, correlated * border * s->t.stride, vector);
    s->function = carve(space, &used, !dual * size * s->t.stride, vector);
    return used;
}

static inline int make_room(local_system *s, const fk_local_job *job) {
    const size_t needed = lay_out(s, job);
    if (needed <= s->space.bytes) return FK_OK;
    scratch_free(s->space.memory);
    s->space.bytes = needed + needed / 4;
    s->space.memory = scratch_alloc(s->space.bytes);
    if (!s->space.memory) return FK_NO_MEMORY;
    lay_out(s, job);
    return FK_OK;
}

/* Counts each site's observations, and returns the most. */
static inline int64_t count_lists(local_system *s) {
    const neighbours *found = &s->found;
    vreal counts = {0};
    for (int64_t k = 0; k < found->count; k++)
        counts += v_select(found->weight[k] > 0, v_splat(1), v_splat(0));
    s->counts = counts;
    int64_t longest = 0;
    for (int l = 0; l < LANES; l++) longest = max64(longest, (int64_t)counts[l]);
    return longest;
}

static inline void list_rows(const local_system *s, const fk_observations *all) {
    const int64_t stride = s->rank + all->columns, count = s->found.count;
    const real *rows = all->rows;
    for (int64_t k = 0; k < count; k++) s->rows[k] = rows + s->found.index[k] * stride;
    for (int64_t k = count; k < count + HEIGHT; k++) s->rows[k] = rows + all->count * stride;
}

/* Lists each lane's own observations. Short lists are filled up with a row of zeros. */
STEP void list_places(const local_system *s) {
    const neighbours *found = &s->found;
    for (int l = 0; l < LANES; l++) {
        int64_t i = 0;
        for (int64_t k = 0; k < found->count; k++) {
            const real weight = ((const real *)(found->weight + k))[l];
            s->place[i * LANES + l] = k;
            ((real *)(s->root + i))[l] = weight;
            i += weight > 0;
        }
        for (; i < s->listed; i++) {
            s->place[i * LANES + l] = found->count;
            ((real *)(s->root + i))[l] = 0;
        }
    }
    for (int64_t i = 0; i < s->listed; i++) s->root[i] = v_sqrt(s->root[i]);
}

/* The sites share most of their observations, so one unweighted SSᵀ serves them all. */
STEP void form_shared_gram(const local_system *s) {
    const int64_t count = s->found.count, stride = s->gram_stride, vectors = stride / LANES;
    for (int64_t j = 0; j < s->rank; j++) {
        real *row = s->transposed + j * stride;
        for (int64_t k = 0; k < count; k++) row[k] = s->rows[k][j];
        for (int64_t k = count; k < stride; k++) row[k] = 0;
    }
    const shared_matrix left = {s->rows, 0, 0};
    for (int64_t c = 0; c * LANES <= count; c += WIDTH)
        for (int64_t i = c * LANES / HEIGHT * HEIGHT; i <= count; i += HEIGHT)
            multiply_block(left, i, HEIGHT, s->rank, (const vreal *)s->transposed + c, vectors,
                           WIDTH, 0, (vreal *)s->gram + i * vectors + c, vectors);
}

STEP void form_in_observation_space(const local_system *s) {
    list_places(s);
    form_shared_gram(s);
    const int64_t size = s->t.size;
    for (int64_t i = 0; i < size; i++) {
        const real *from[LANES];
        vreal entry = {0}, *row = s->t.matrix + i * s->t.stride;
        UNROLLED for (int l = 0; l < LANES; l++) {
            from[l] = s->gram + s->place[i * LANES + l] * s->gram_stride;
            entry[l] = s->rows[s->place[i * LANES + l]][s->rank];
        }
        s->t.matrix[size * s->t.stride + i] = s->root[i] * entry;
        for (int64_t j = 0; j <= i; j++) {
            UNROLLED for (int l = 0; l < LANES; l++) entry[l] = from[l][s->place[j * LANES + l]];
            row[j] = s->root[i] * s->root[j] * entry;
        }
    }
}

STEP void form_correlated(const local_system *s, const fk_local_job *job) {
    const int64_t listed = s->listed, stride = listed | 1, rank = s->rank;
    const int64_t columns = rank + job->observations.columns, none = job->correlated - 1;
    vreal *border = s->bordered + listed * stride;
    list_places(s);
    for (int64_t i = 0; i < listed; i++) {
        const real *rows[LANES];
        const double *correlations[LANES];
        vreal entry = {0}, *row = s->bordered + i * stride;
        for (int l = 0; l < LANES; l++) {
            int64_t *place = s->place + i * LANES + l; /* from here on, its row of correlations */
            rows[l] = s->rows[*place];
            *place = *place < s->found.count ? job->correlation_rows[s->found.index[*place]] : -1;
            *place = *place < 0 ? none : *place;
            correlations[l] = job->correlations + *place * job->correlated;
        }
        for (int64_t j = 0; j < i; j++) {
            UNROLLED for (int l = 0; l < LANES; l++)
                entry[l] = (real)correlations[l][s->place[j * LANES + l]];
            row[j] = entry;
        }
        for (int64_t j = i; j < min64(i + WIDTH, listed); j++) row[j] = v_splat(j == i);
        for (int64_t j = 0; j < columns; j++) {
            UNROLLED for (int l = 0; l < LANES; l++) entry[l] = rows[l][j];
            border[j * stride + i] = s->root[i] * entry;
        }
    }
    memset(border + columns * stride, 0, (size_t)(HEIGHT * stride) * sizeof(vreal));
    whiten(s->bordered, stride, listed, listed + columns);
    multiply_transposed(border, rank + 1, border, rank, stride, listed, s->t.matrix, s->t.stride);
    if (s->per_member)
        multiply_transposed(border + rank * stride, s->members, border, rank, stride, listed,
                            s->cross, s->t.stride);
}

/* Up to this trace, the zero eigenvalues of a C of low rank cost no accuracy. */
#define MILD_TRACE (FK_BITS == 64 ? 4096 : 256)

/* For whole matrices of weights, observation space pays only with very few observations. */
static inline int weights_suit_ensemble_space(const local_system *s, const fk_observations *all,
                                              int64_t longest) {
    if (3 * longest < s->rank || s->per_member) return 0;
    vreal trace = {0};
    for (int64_t k = 0; k < s->found.count; k++) {
        const real *row = (const real *)all->rows + s->found.index[k] * (s->rank + all->columns);
        vreal squares = {0};
        real rest = 0;
        int64_t j = 0;
        for (; j + LANES <= s->rank; j += LANES) squares += v_load(row + j) * v_load(row + j);
        for (; j < s->rank; j++) rest += row[j] * row[j];
        trace += s->found.weight[k] * (v_sum(squares) + rest);
    }
    return !any_lane(trace > MILD_TRACE);
}

/* Forms and reduces the matrices of the observations found. Size 0 means that there are none. */
static inline int reduce_system(local_system *s, const fk_local_job *job) {
    const int64_t longest = count_lists(s);
    s->is_dense = 0;
    s->correlated = job->correlations != NULL;
    s->in_observation_space = longest < s->rank && !s->correlated;
    if (s->in_observation_space && job->matrices)
        s->in_observation_space = !weights_suit_ensemble_space(s, &job->observations, longest);
    s->t.size = s->in_observation_space || !longest ? longest : s->rank;
    s->listed = s->correlated ? round_up(longest, WIDTH) : s->in_observation_space ? longest : 0;
    if (!longest) return FK_OK;
    if (make_room(s, job)) return FK_NO_MEMORY;
    list_rows(s, &job->observations);
    if (s->correlated)
        form_correlated(s, job);
    else if (s->in_observation_space)
        form_in_observation_space(s);
    else if (s->column)
        stratum_gram(s->column, s->rows, s->found.weight, s->rank, s->t.matrix, s->t.stride);
    else
        weighted_gram(s->rows, s->found.weight, s->found.count, s->rank, s->t.matrix, s->t.stride);
    tridiagonalize(&s->t, s->work);
    return FK_OK;
}

#endif
