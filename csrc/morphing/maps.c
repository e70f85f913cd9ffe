/* Jacobians, composition and inverse of maps that are bilinear in each cell.
 *
 * Within a cell the Jacobian determinant is linear, so a map that keeps the edge is one-to-one
 * exactly when the determinant is positive at all four corners of every cell. */
#include "maps.h"

#include "common/simd.h"

INLINE real lesser(real a, real b) { return a < b ? a : b; }

/* One row of cells, whose top left corner has the displacement (ty[0], tx[0]). */
static void least_jacobians(const real *ty, const real *tx, int64_t nx, real pitch_y, real pitch_x,
                            real *restrict least) {
    const real per_area = 1 / (pitch_y * pitch_x);
    for (int64_t i = 0; i < nx - 1; i++) {
        const int64_t j = i + nx;
        const real left_y = pitch_y + (ty[j] - ty[i]), left_x = tx[j] - tx[i];
        const real right_y = pitch_y + (ty[j + 1] - ty[i + 1]), right_x = tx[j + 1] - tx[i + 1];
        const real top_y = ty[i + 1] - ty[i], top_x = pitch_x + (tx[i + 1] - tx[i]);
        const real bottom_y = ty[j + 1] - ty[j], bottom_x = pitch_x + (tx[j + 1] - tx[j]);
        least[i] = per_area * lesser(lesser(left_y * top_x - left_x * top_y,
                                            right_y * top_x - right_x * top_y),
                                     lesser(left_y * bottom_x - left_x * bottom_y,
                                            right_y * bottom_x - right_x * bottom_y));
    }
}

int FK_NAME(fk_jacobians)(const fk_jacobians_job *job, int64_t start, int64_t stop) {
    const int64_t nx = job->nx;
    const real *ty = job->displacement, *tx = ty + job->ny * nx;
    for (int64_t y = start; y < stop; y++)
        least_jacobians(ty + y * nx, tx + y * nx, nx, 1, 1, (real *)job->least + y * (nx - 1));
    return FK_OK;
}

/* Moves the inner corners of a cell part of the way to the mean of their neighbours. */
static void relax_cell(real *net, int64_t ny, int64_t nx, int64_t row, int64_t column) {
    for (int64_t y = max64(row, 1); y <= min64(row + 1, ny - 2); y++)
        for (int64_t x = max64(column, 1); x <= min64(column + 1, nx - 2); x++)
            for (int axis = 0; axis < 2; axis++) {
                real *c = net + (axis * ny + y) * nx + x;
                *c += (real)0.125 * (c[-nx] + c[nx] + c[-1] + c[1] - 4 * *c);
            }
}

int FK_NAME(fk_relax)(const fk_relax_job *job, int64_t start, int64_t stop) {
    const int64_t ny = job->ny, nx = job->nx;
    const real floor = (real)job->floor;
    real *net = job->net, *least = scratch_alloc((size_t)nx * sizeof(real));
    if (!least) return FK_NO_MEMORY;
    int tight = 1;
    for (int64_t sweep = start; sweep < stop && tight; sweep++) {
        tight = 0;
        for (int64_t y = 0; y < ny - 1; y++) {
            least_jacobians(net + y * nx, net + (ny + y) * nx, nx, (real)job->pitch_y,
                            (real)job->pitch_x, least);
            int found = 0;
            for (int64_t x = 0; x < nx - 1; x++) found |= !(least[x] >= floor);
            for (int64_t x = 0; found && x < nx - 1; x++)
                if (least[x] < floor) relax_cell(net, ny, nx, y, x);
            tight |= found;
        }
    }
    scratch_free(least);
    return tight;
}

#if FK_BITS == 64

INLINE double clamp(double x, double high) { return x > 0 ? lesser(x, high) : 0; }

INLINE double bilinear(const double *corner, int64_t nx, double down, double across) {
    const double top = corner[0] + across * (corner[1] - corner[0]);
    const double bottom = corner[nx] + across * (corner[nx + 1] - corner[nx]);
    return top + down * (bottom - top);
}

int FK_NAME(fk_compose)(const fk_compose_job *job, int64_t start, int64_t stop) {
    const int64_t ny = job->ny, nx = job->nx, size = ny * nx;
    const double *outer = job->outer, *inner = job->inner;
    double *restrict out = job->out;
    for (int64_t y = start; y < stop; y++)
        for (int64_t x = 0, i = y * nx; x < nx; x++, i++) {
            const double at_y = clamp((double)y + inner[i], (double)(ny - 1));
            const double at_x = clamp((double)x + inner[size + i], (double)(nx - 1));
            const int64_t row = min64((int64_t)at_y, ny - 2), column = min64((int64_t)at_x, nx - 2);
            const double *corner = outer + row * nx + column;
            const double down = at_y - (double)row, across = at_x - (double)column;
            out[i] = inner[i] + bilinear(corner, nx, down, across);
            out[size + i] = inner[size + i] + bilinear(corner + size, nx, down, across);
        }
    return FK_OK;
}

/* The inverse visits each cell and finds the pixels that its image covers, so that, unlike an
 * iteration from a guess, it cannot fail. The image of (s, t) in the unit square is
 * origin + s·down + t·across + s·t·twist; eliminating t leaves a quadratic in s, whose slope at
 * the wanted root is the Jacobian. */
typedef struct {
    vdouble y, x;
} point;

static const double SLACK = 1e-10; /* a pixel on the border of two cells belongs to both */

INLINE vdouble cross(point a, point b) { return a.y * b.x - a.x * b.y; }
INLINE point minus(point a, point b) { return (point){a.y - b.y, a.x - b.x}; }
INLINE double greater(double a, double b) { return a > b ? a : b; }

/* The whole numbers, not negative, that lie among four values. */
typedef struct {
    int32_t first, last;
} span;

INLINE span span_of(double a, double b, double c, double d) {
    const double low = lesser(lesser(a, b), lesser(c, d)) - SLACK;
    const double high = greater(greater(a, b), greater(c, d)) + SLACK;
    return (span){(int32_t)(low + 1), (int32_t)high};
}

/* Pixels that may lie in the image of a cell of one row. They are solved a vector at a time. */
enum { RUN = 128 };
typedef struct {
    int32_t y[RUN], x[RUN], column[RUN];
} candidates;

INLINE vdouble gather(const double *row, const int32_t *columns) {
    vdouble v = {0};
    for (int l = 0; l < DLANES; l++) v[l] = row[columns[l]];
    return v;
}

INLINE vdouble widen(const int32_t *whole) {
    VECTOR_OF(int32_t, DLANES) v;
    memcpy(&v, whole, sizeof v);
    return __builtin_convertvector(v, vdouble);
}

static void solve(const fk_invert_job *job, int64_t row, const candidates *found, int count) {
    const int64_t nx = job->nx, size = job->ny * nx;
    const double *ty = job->displacement + row * nx, *tx = ty + size;
    double out_y[RUN], out_x[RUN], off_centre[RUN];
    for (int i = 0; i < count; i += DLANES) {
        const int32_t *at = found->column + i;
        const point origin = {gather(ty, at), gather(tx, at)};
        const point right = {gather(ty + 1, at), gather(tx + 1, at) + 1};
        const point below = {gather(ty + nx, at) + 1, gather(tx + nx, at)};
        const point far = {gather(ty + nx + 1, at) + 1, gather(tx + nx + 1, at) + 1};
        const point pixel = {widen(found->y + i) - (double)row, widen(found->x + i) - widen(at)};
        const point down = minus(below, origin), across = minus(right, origin);
        const point twist = minus(minus(far, below), across), q = minus(pixel, origin);

        const vdouble a = cross(down, twist), c = cross(q, across);
        const vdouble b = cross(down, across) - cross(q, twist), square = b * b + 4 * a * c;
        const vdouble jacobian = vd_sqrt(vd_abs(square));
        const vdouble s =
            vd_select(b > 0, 2 * c, jacobian - b) / vd_select(b > 0, b + jacobian, 2 * a);
        const point side = {across.y + s * twist.y, across.x + s * twist.x};
        const vdouble t = ((q.y - s * down.y) * side.y + (q.x - s * down.x) * side.x) /
                          (side.y * side.y + side.x * side.x);
        vd_store(out_y + i, s - pixel.y);
        vd_store(out_x + i, t - pixel.x);
        const vdouble off = vd_max(vd_abs(s - 0.5), vd_abs(t - 0.5));
        vd_store(off_centre + i, vd_select(square >= 0, off, vd_splat(1)));
    }
    double unused[2];
    for (int i = 0; i < count; i++) {
        const int inside = off_centre[i] <= 0.5 + SLACK;
        double *out = job->out + found->y[i] * nx + found->x[i];
        *(inside ? out : unused) = out_y[i];
        *(inside ? out + size : unused + 1) = out_x[i];
    }
}

/* Up to RUN cells of one row, for the pixels in the rows [start, stop). */
static void invert_run(const fk_invert_job *job, int64_t row, int32_t from, int count,
                       int32_t start, int32_t stop, candidates *found) {
    const int64_t nx = job->nx;
    const double *ty = job->displacement + row * nx + from, *tx = ty + job->ny * nx;
    const double y0 = (double)row;
    span rows[RUN], columns[RUN];
    for (int i = 0; i < count; i++) {
        const double x0 = from + i;
        rows[i] = span_of(y0 + ty[i], y0 + ty[i + 1], y0 + 1 + ty[i + nx], y0 + 1 + ty[i + nx + 1]);
        columns[i] =
            span_of(x0 + tx[i], x0 + 1 + tx[i + 1], x0 + tx[i + nx], x0 + 1 + tx[i + nx + 1]);
    }
    int n = 0;
    for (int i = 0; i < count; i++) {
        const int64_t bottom = min64(rows[i].last, stop - 1), last = min64(columns[i].last, nx - 1);
        for (int32_t y = (int32_t)max64(rows[i].first, start); y <= bottom; y++)
            for (int32_t x = (int32_t)max64(columns[i].first, 0); x <= last; x++) {
                found->y[n] = y, found->x[n] = x, found->column[n] = from + i;
                if (++n == RUN) {
                    solve(job, row, found, n);
                    n = 0;
                }
            }
    }
    solve(job, row, found, n);
}

int FK_NAME(fk_invert)(const fk_invert_job *job, int64_t start, int64_t stop) {
    candidates found = {{0}, {0}, {0}}; /* spare lanes read old entries, which stay valid */
    for (int64_t row = 0; row < job->ny - 1; row++) {
        const double y = (double)row;
        const span reach = span_of(y + job->lowest[row], y + job->highest[row],
                                   y + 1 + job->lowest[row + 1], y + 1 + job->highest[row + 1]);
        if (reach.last < start || reach.first >= stop) continue;
        for (int64_t from = 0; from < job->nx - 1; from += RUN)
            invert_run(job, row, (int32_t)from, (int)min64(RUN, job->nx - 1 - from), (int32_t)start,
                       (int32_t)stop, &found);
    }
    return FK_OK;
}

#endif
