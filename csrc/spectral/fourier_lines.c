/* Copies lines of fields into the lanes of a tile, and back; see fourier.h. */
#include "fourier.h"
#include "common/shuffles.h"

enum { AHEAD = 4 };

INLINE int64_t lanes_per_plane(const fk_lines_job *job) { return round_up(job->lines, 2); }

INLINE real *plane_at(const fk_lines_job *job, int64_t plane) {
    return (real *)job->values + plane / job->planes * job->field_step +
           plane % job->planes * job->plane_step;
}

/* Columns: neighbouring lines lie side by side, as they do in the tile */

INLINE void copy_scaled(const real *from, real weight, int64_t count, real *to, const real *next) {
    int64_t i = 0;
    for (; i + LINE <= count; i += LINE) {
        __builtin_prefetch(next + i);
#pragma GCC unroll 4
        for (int k = 0; k < LINE; k += LANES) v_store(to + i + k, weight * v_load(from + i + k));
    }
    for (; i + LANES <= count; i += LANES) v_store(to + i, weight * v_load(from + i));
    for (int k = 0; k < LANES - 1 && i < count; k++, i++) to[i] = weight * from[i];
}

INLINE void move_columns(const fk_lines_job job, int load, int64_t start, int64_t stop) {
    const int64_t per_plane = lanes_per_plane(&job);
    const real *weights = job.weights;
    for (int64_t lane = start, lanes; lane < stop; lane += lanes) {
        const int64_t line = lane % per_plane;
        lanes = min64(per_plane - line, stop - lane);
        const int64_t count = min64(lanes, job.lines - line);
        real *row = plane_at(&job, lane / per_plane) + line;
        for (int64_t j = 0; j < job.length; j++, row += job.value_step) {
            /* Rows are too far apart for the processor to foresee. */
            const real *next = j + AHEAD < job.length ? row + AHEAD * job.value_step : row;
            real *place = (real *)job.tile.at + job.places[j] * job.tile.width + lane - start;
            copy_scaled(load ? row : place, weights[j], count, load ? place : row, next);
            if (load && count < lanes) place[count] = 0;
        }
    }
}

/* Rows: each line is contiguous, so squares of values are transposed */

/* The rows of one vector of lanes. A spare lane repeats the row before it, and rows are stored
 * from last to first, so that the real one overwrites it. */
typedef struct {
    real *values[LANES];
    const real *mean[LANES];
} row_group;

INLINE row_group find_rows(const fk_lines_job *job, int has_mean, int64_t lane, int64_t stop) {
    row_group rows;
    int64_t plane = lane / lanes_per_plane(job), line = lane % lanes_per_plane(job);
    real *first = plane_at(job, plane);
    EVERY_LANE(r) {
        const int64_t offset = min64(line, job->lines - 1) * job->line_step;
        rows.values[r] = first + offset;
        rows.mean[r] = has_mean ? (const real *)job->mean + offset : NULL;
        if (lane + r + 1 < stop && ++line == lanes_per_plane(job))
            line = 0, first = plane_at(job, ++plane);
    }
    return rows;
}

/* Values j to j + LANES of the rows. */
INLINE void move_square(const fk_lines_job *job, const row_group *rows, int load, int has_mean,
                        int64_t j, real *lanes) {
    const vreal weights = v_load((const real *)job->weights + j);
    vreal v[LANES];
    EVERY_LANE(i)
        if (!load)
            v[i] = v_load(lanes + job->places[j + i] * job->tile.width);
        else if (has_mean)
            v[i] = weights * (v_load(rows->values[i] + j) - v_load(rows->mean[i] + j));
        else
            v[i] = weights * v_load(rows->values[i] + j);
    v_transpose(v);
#pragma GCC unroll 16
    for (int i = LANES - 1; i >= 0; i--)
        if (load)
            v_store(lanes + job->places[j + i] * job->tile.width, v[i]);
        else if (has_mean)
            v_store(rows->values[i] + j, weights * v[i] + v_load(rows->mean[i] + j));
        else
            v_store(rows->values[i] + j, weights * v[i]);
}

static void move_short_rows(fk_lines_job job, row_group rows, int load, real *lanes) {
    for (int r = LANES - 1; r >= 0; r--)
        for (int64_t j = 0; j < job.length; j++) {
            real *place = lanes + job.places[j] * job.tile.width + r;
            const real weight = ((const real *)job.weights)[j];
            const real mean = job.mean ? rows.mean[r][j] : 0;
            if (load)
                *place = weight * (rows.values[r][j] - mean);
            else
                rows.values[r][j] = weight * *place + mean;
        }
}

INLINE void move_rows(const fk_lines_job job, int load, int has_mean, int64_t start, int64_t stop) {
    for (int64_t lane = start; lane < stop; lane += LANES) {
        const row_group rows = find_rows(&job, has_mean, lane, stop);
        real *lanes = (real *)job.tile.at + lane - start;
        if (job.length < LANES) {
            move_short_rows(job, rows, load, lanes);
            continue;
        }
        for (int64_t j = 0; j < job.length - LANES; j += LANES)
            move_square(&job, &rows, load, has_mean, j, lanes);
        move_square(&job, &rows, load, has_mean, job.length - LANES, lanes);
    }
}

INLINE int move_lines(const fk_lines_job *job, int load, int64_t start, int64_t stop) {
    if (job->mean)
        move_rows(*job, load, 1, start, stop);
    else if (job->value_step == 1)
        move_rows(*job, load, 0, start, stop);
    else
        move_columns(*job, load, start, stop);
    return FK_OK;
}

int FK_NAME(fk_load_lines)(const fk_lines_job *job, int64_t start, int64_t stop) {
    return move_lines(job, 1, start, stop);
}

int FK_NAME(fk_store_lines)(const fk_lines_job *job, int64_t start, int64_t stop) {
    return move_lines(job, 0, start, stop);
}
