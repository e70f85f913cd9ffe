#include "subsets.h"

#if FK_BITS == 64
#include "dense_rows.h"
#include "subset_modes.h"

/* Up to this ratio of the kept modes' 1 + eigenvalue, forming C loses less than 1e-10. */
#define SAFE_CONDITION 1e6

static void clear_vector(const subset_modes *m) {
    memset(m->vector, 0, m->system.size * sizeof(vdouble));
}

/* SᵀWδ for a lane that is solved in the members, else √W δ. */
static void load_innovation(const subset_modes *m, int lane, const double *innovation) {
    const fk_subsets *all = m->all;
    const subset *one = m->lanes + lane;
    memset(m->row, 0, all->members * sizeof(double));
    for (int64_t k = 0; k < one->count; k++) {
        const double value = innovation[one->indices[k]], weight = weight_of(one, k);
        if (one->in_members)
            add_multiple(m->row, weight * value, row_of(all->deviations, all, one, k), one->size);
        else m->row[k] = sqrt(weight) * value;
    }
    for (int64_t j = 0; j < one->size; j++) m->vector[j][lane] = m->row[j];
}

int FK_NAME(fk_subset_spectra)(const fk_spectra_job *job, int64_t start, int64_t stop) {
    subset_modes m;
    void *scratch = allocate_modes(&m, &job->subsets, start, stop);
    if (!scratch) return FK_NO_MEMORY;
    const int64_t members = job->subsets.members;
    for (int64_t first = start; first < stop; first += DLANES) {
        const int solved = decompose_subsets(&m, first, stop);
        clear_vector(&m);
        for (int lane = 0; lane < DLANES; lane++) load_innovation(&m, lane, job->innovation);
        if (solved) to_eigenvectors(&m.system, &m.record, m.vector);
        for (int lane = 0; lane < min64(DLANES, stop - first); lane++)
            for (int64_t j = 0, at = (first + lane) * members; j < members; j++, at++) {
                const int used = j < m.system.size;
                const double value = used ? m.system.diagonal[j][lane] : 0;
                const double along = used ? m.vector[j][lane] : 0;
                job->eigenvalues[at] = !solved ? NAN : value < 0 ? 0 : value;
                job->squares[at] =
                    along * along * (m.lanes[lane].in_members ? 1 : job->eigenvalues[at]);
            }
    }
    scratch_free(scratch);
    return FK_OK;
}

/* Sets a lane's gains: 1/(1 + eigenvalue) in the kept modes. Returns whether they are accurate. */
static int choose_gains(const subset_modes *m, int lane, double truncation) {
    const int64_t size = m->system.size, rank = min64(m->lanes[lane].size, m->all->members - 1);
    double *falling = m->row, total = 0;
    for (int64_t i = 0; i < size; i++) {
        const double value = m->system.diagonal[size - 1 - i][lane];
        if (!isfinite(value)) return 0;
        int64_t j = i;
        for (; j > 0 && falling[j - 1] < value; j--) falling[j] = falling[j - 1];
        falling[j] = value;
        total += value > 0 ? sqrt(value) : 0;
    }
    int64_t kept = truncation < 1 ? 0 : rank;
    for (double sum = 0; kept < rank && sum < truncation * total; kept++)
        sum += falling[kept] > 0 ? sqrt(falling[kept]) : 0;
    const double smallest = kept ? falling[kept - 1] : INFINITY;
    for (int64_t j = 0; j < size; j++) {
        const double value = m->system.diagonal[j][lane];
        m->gains[j][lane] = value >= smallest ? 1 / (1 + value) : 0;
    }
    return falling[0] <= SAFE_CONDITION * (1 + smallest);
}

/* The row a for a lane that is solved in the members, else G a. */
STEP void load_row(const subset_modes *m, int lane, const double *row) {
    const fk_subsets *all = m->all;
    const subset *one = m->lanes + lane;
    for (int64_t k = 0; k < one->size; k++)
        if (one->in_members) m->vector[k][lane] = row[k];
        else {
            const double along = dot(row_of(all->deviations, all, one, k), row, all->members);
            m->vector[k][lane] = sqrt(weight_of(one, k)) * along;
        }
}

/* From the solution z: zᵀSᵀWΔ for a lane that is solved in the members, else zᵀ√W Δ. */
STEP void store_increment(const subset_modes *m, const fk_increments_job *job, int lane,
                          double *row) {
    const fk_subsets *all = m->all;
    const subset *one = m->lanes + lane;
    const int64_t members = all->members;
    double *solution = m->row;
    for (int64_t j = 0; j < one->size; j++) solution[j] = m->vector[j][lane];
    memset(row, 0, members * sizeof(double));
    for (int64_t j = 0; one->floor > 0 && j < members; j++)
        add_multiple(row, one->floor * solution[j], job->cross + j * members, members);
    for (int64_t k = 0; k < one->count; k++) {
        const double factor = one->in_members
            ? weight_of(one, k) * dot(row_of(all->deviations, all, one, k), solution, members)
            : sqrt(weight_of(one, k)) * solution[k];
        add_multiple(row, factor, row_of(job->innovations, all, one, k), members);
    }
}

int FK_NAME(fk_subset_increments)(const fk_increments_job *job, int64_t start, int64_t stop) {
    subset_modes m;
    void *scratch = allocate_modes(&m, &job->subsets, start, stop);
    if (!scratch) return FK_NO_MEMORY;
    const int64_t members = job->subsets.members;
    for (int64_t first = start; first < stop; first += DLANES) {
        const int solved = decompose_subsets(&m, first, stop);
        const int64_t *row_starts = job->row_starts + first;
        int64_t counts[DLANES] = {0}, most = 0;
        for (int lane = 0; lane < min64(DLANES, stop - first); lane++) {
            const int accurate = solved && choose_gains(&m, lane, job->truncation);
            job->deferred[first + lane] = !accurate;
            if (accurate) counts[lane] = row_starts[lane + 1] - row_starts[lane];
            most = max64(most, counts[lane]);
        }
        for (int64_t r = 0; r < most; r++) {
            clear_vector(&m);
            for (int lane = 0; lane < DLANES; lane++)
                if (r < counts[lane])
                    load_row(&m, lane, job->rows + (row_starts[lane] + r) * members);
            to_eigenvectors(&m.system, &m.record, m.vector);
            for (int64_t j = 0; j < m.system.size; j++) m.vector[j] *= m.gains[j];
            from_eigenvectors(&m.system, &m.record, m.vector);
            for (int lane = 0; lane < DLANES; lane++)
                if (r < counts[lane])
                    store_increment(&m, job, lane, job->rows + (row_starts[lane] + r) * members);
        }
    }
    scratch_free(scratch);
    return FK_OK;
}

#endif
