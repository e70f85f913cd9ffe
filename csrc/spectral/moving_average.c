/* Each window is summed afresh: a running sum would bury small variances under the rounding of
 * large ones. An even width takes one more value, and half of each end. */
#include "moving_average.h"

#include "common/simd.h"

#if FK_BITS == 64

enum { COLUMNS = 32 };

static int64_t continued(const fk_average_job *job, int64_t i) {
    const int64_t n = job->length, period = job->periodic ? n : 2 * n;
    i = (i % period + period) % period;
    return i < n ? i : period - 1 - i;
}

/* out(i) = the average of in(i), in(i + step), … */
static void average(const double *in, int64_t step, int64_t count, int64_t width,
                    double *restrict out) {
    const int64_t last = width / 2 * 2;
    const double weight = 1.0 / (double)width, end_weight = width % 2 ? weight : weight / 2;
    for (int64_t i = 0; i < count; i++) out[i] = end_weight * (in[i] + in[i + last * step]);
    for (int64_t k = 1; k < last; k++)
        for (int64_t i = 0; i < count; i++) out[i] += weight * in[i + k * step];
}

int FK_NAME(fk_moving_average)(const fk_average_job *job, int64_t start, int64_t stop) {
    const int64_t n = job->length, inner = job->inner, reach = job->width / 2;
    const int64_t entries = (n + 2 * reach) * min64(inner, COLUMNS);
    double *copy = scratch_alloc((size_t)entries * sizeof(double));
    if (!copy) return FK_NO_MEMORY;
    for (int64_t item = start; item < stop; item++)
        for (int64_t column = 0; column < inner; column += COLUMNS) {
            const int64_t count = min64(COLUMNS, inner - column);
            const size_t bytes = (size_t)count * sizeof(double);
            double *values = job->values + item * n * inner + column;
            double *middle = copy + reach * count;
            for (int64_t i = 1; i <= reach; i++) {
                memcpy(middle - i * count, values + continued(job, -i) * inner, bytes);
                memcpy(middle + (n - 1 + i) * count, values + continued(job, n - 1 + i) * inner,
                       bytes);
            }
            if (count == inner) {
                memcpy(middle, values, (size_t)n * bytes);
                average(copy, count, n * count, job->width, values);
                continue;
            }
            for (int64_t i = 0; i < n; i++) memcpy(middle + i * count, values + i * inner, bytes);
            for (int64_t i = 0; i < n; i++)
                average(copy + i * count, count, count, job->width, values + i * inner);
        }
    scratch_free(copy);
    return FK_OK;
}

#endif
