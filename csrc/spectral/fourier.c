/* Deals the lines of fields out to tiles; see fourier.h. */
#include "fourier_columns.h"
#include "fourier_lines.h"

/* Cache lines that lie well within the second and the third cache. */
enum { NEAR_LINES = 1 << 11, FAR_LINES = 1 << 17 };

/* The fields of a range in one array. */
typedef struct {
    real *at;
    int64_t field_step, plane_step, line_step, entry_step;
} layout;

INLINE layout layout_of(const fk_fourier_job *job, fk_rows fields, int64_t start, int64_t entries,
                        int are_rows) {
    return (layout){(real *)fields.at + start * fields.stride, fields.stride, entries * job->lines,
                    are_rows ? entries : 1, are_rows ? 1 : job->lines};
}

/* The columns that fill whole tiles within their plane. Returns how many a plane has. */
STEP int64_t transform_panels(const fk_fourier_job *job, int64_t start, int64_t stop) {
    const layout values = layout_of(job, job->target, 0, job->samples.count, 0);
    const int64_t columns = job->lines / TILE_LINES * TILE_LINES, spacing = job->fft.places | 1;
    const int64_t wide = job->panel_width > 1 ? FK_WIDE_PANEL * TILE_LINES : INT64_MAX;
    const int64_t plane_lines = values.plane_step / LINE;
    for (int64_t field = start; field < stop; field++)
        for (int64_t plane = 0; plane < job->planes; plane++) {
            real *at = values.at + field * values.field_step + plane * values.plane_step;
            const real *end = at + columns;
            /* Going forward, the rows' pass has just brought a plane into the cache, unless it is
             * very large. A small one leaves room there for the same plane of the next range. */
            const int64_t ahead = stop - start;
            const int is_small = plane_lines <= NEAR_LINES;
            const int has_next = is_small && field + ahead < job->fields;
            lookahead later = {(uintptr_t)(has_next ? at + ahead * values.field_step : at), 0, 64,
                               has_next ? plane_lines : 0};
            const int is_near = is_small || (!job->inverse && plane_lines <= FAR_LINES);
            lookahead *next = is_near ? &later : NULL;
            for (; end - at >= wide; at += wide)
                transform_panel(job, (panel){at, job->tiles, job->lines, spacing, FK_WIDE_PANEL},
                                next);
            for (; at < end; at += TILE_LINES)
                transform_panel(job, (panel){at, job->tiles, job->lines, spacing, 1}, next);
        }
    return columns;
}

/* The other lines, from `first` on in each plane, are counted one after another. A plane with an
 * odd number of them has a spare one, so that no field shares a complex line with another. */
typedef struct {
    int64_t first, end, planes, per_plane, total;
} numbering;

typedef struct {
    int64_t number, field, plane, line;
} position;

INLINE position position_of(numbering all, int64_t number) {
    const int64_t plane = number / all.per_plane;
    return (position){number, plane / all.planes, plane % all.planes,
                      all.first + number % all.per_plane};
}

INLINE real *line_at(layout values, position p) {
    return values.at + p.field * values.field_step + p.plane * values.plane_step +
           p.line * values.line_step;
}

/* A tile's lines, from `p` on. Lanes past the end repeat the last one, to store its very bits. */
INLINE void find_lines(layout values, numbering all, position p, line_set *lines) {
    real *at = line_at(values, p);
    lines->step = values.entry_step;
    if (p.line + TILE_LINES <= all.end) {
        for (int i = 0; i < TILE_LINES; i++) lines->at[i] = at + i * values.line_step;
        return;
    }
#pragma GCC unroll 1
    for (int i = 0; i < TILE_LINES; i++) {
        lines->at[i] = p.number < all.total ? at : lines->at[i - 2];
        if (++p.number >= all.total) continue;
        if (++p.line == all.first + all.per_plane) {
            p.line = all.first;
            if (++p.plane == all.planes) p.plane = 0, p.field++;
        }
        if (p.line < all.end) at = line_at(values, p);
    }
}

int FK_NAME(fk_fourier_axis)(const fk_fourier_job *job, int64_t start, int64_t stop) {
    const int inverse = job->inverse, has_edges = job->edges.count > 0;
    const fk_gather in = inverse ? job->modes : job->samples;
    const fk_gather out = inverse ? job->samples : job->modes;
    const layout source = layout_of(job, job->source, start, in.count, job->are_rows);
    const layout target = layout_of(job, job->target, start, out.count, job->are_rows);
    const layout mean = {(real *)job->mean, 0, 0, job->samples.count, 1};
    const int64_t first = job->are_rows ? 0 : transform_panels(job, start, stop);
    const int64_t per_plane = round_up(job->lines - first, 2);
    const numbering all = {first, job->lines, job->planes, per_plane,
                           (stop - start) * job->planes * per_plane};
    if (!all.total) return FK_OK;

    /* Rows of modes are shorter than rows of samples, which overwrite them from the end. */
    const int64_t tiles = (all.total + TILE_LINES - 1) / TILE_LINES;
    const int64_t direction = inverse && has_edges ? -TILE_LINES : TILE_LINES;
    const int64_t cache_lines = job->are_rows ? TILE_LINES * job->samples.count / LINE : 0;
    position next = position_of(all, direction < 0 ? (tiles - 1) * TILE_LINES : 0);
    for (int64_t left = tiles; left > 0; left--) {
        line_set from, to, means, edges;
        find_lines(source, all, next, &from);
        find_lines(target, all, next, &to);
        if (job->mean) find_lines(mean, all, next, &means);
        if (has_edges) find_lines(layout_of(job, job->edge_values, start, 0, 0), all, next, &edges);
        if (left > 1) next = position_of(all, next.number + direction);
        else if (stop < job->fields) next = (position){.field = stop - start, .line = first};
        const real *also = source.at != target.at ? to.at[0] : job->mean ? means.at[0] : NULL;
        lookahead ahead = {(uintptr_t)line_at(source, next), (uintptr_t)also, 64, cache_lines};

        vcomplex *tile = job->tiles;
        load_lines(in, &from, job->mean && !inverse ? &means : NULL, tile);
        if (inverse && has_edges) load_lines(job->edges, &edges, NULL, tile);
        if (inverse) pair_modes(job->pairing, 1, tile);
        run_fft(&job->fft, tile, tile + job->fft.places, &ahead);
        if (!inverse) pair_modes(job->pairing, 0, tile);
        if (!inverse && has_edges) store_lines(job->edges, &edges, NULL, tile);
        store_lines(out, &to, job->mean && inverse ? &means : NULL, tile);
    }
    return FK_OK;
}
