#include "gradient_steps.h"

#include "common/simd.h"

#if FK_BITS == 64

enum { TOGETHER = 4 };

static double dot(const double *a, const double *b, int64_t size) {
    vdouble sums[TOGETHER] = {{0}};
    int64_t i = 0;
    while (i + TOGETHER * LANES <= size)
        UNROLLED for (int t = 0; t < TOGETHER; t++, i += LANES)
            sums[t] += v_load(a + i) * v_load(b + i);
    double total = v_sum(sums[0] + sums[1] + sums[2] + sums[3]);
    for (; i < size; i++) total += a[i] * b[i];
    return total;
}

INLINE double quotient(double a, double b) { return b == 0 ? 0 : a / b; }

int FK_NAME(fk_turn_direction)(const fk_gradient_job *job, int64_t start, int64_t stop) {
    const int64_t size = job->size;
    for (int64_t j = start; j < stop; j++) {
        const double *image = job->image + j * size;
        double *restrict direction = job->direction + j * size;
        const double product = dot(job->residual + j * size, image, size);
        const double kept = quotient(product, job->product[j]);
        for (int64_t i = 0; i < size; i++) direction[i] = image[i] + kept * direction[i];
        job->product[j] = product;
    }
    return FK_OK;
}

int FK_NAME(fk_advance_solution)(const fk_gradient_job *job, int64_t start, int64_t stop) {
    const int64_t size = job->size;
    const double *norm = job->norm;
    for (int64_t j = start; j < stop; j++) {
        const double *image = job->image + j * size, *direction = job->direction + j * size;
        double *solution = job->solution + j * size, *residual = job->residual + j * size;
        const double curvature = dot(direction, image, size);
        const double length = quotient(job->product[j], curvature);
        vreal widest = {0};
        int64_t i = 0;
        for (; i + LANES <= size; i += LANES) {
            const vreal left = v_load(residual + i) - length * v_load(image + i);
            v_store(solution + i, v_load(solution + i) + length * v_load(direction + i));
            v_store(residual + i, left);
            widest = v_max(widest, v_abs(left * v_load(norm + i)));
        }
        double largest = 0;
        for (int lane = 0; lane < LANES; lane++) largest = fmax(largest, widest[lane]);
        for (; i < size; i++) {
            solution[i] += length * direction[i];
            residual[i] -= length * image[i];
            largest = fmax(largest, fabs(residual[i] * norm[i]));
        }
        job->largest[j] = isfinite(length) && isfinite(curvature) ? largest : NAN;
    }
    return FK_OK;
}

#endif
