/* What the strata above and below LANES sites share under vertical localization.
 *
 * The search and the horizontal weights are made once. So is the Gram matrix of each sheet, such
 * as a satellite's image: its observations have one vertical weight at any stratum, so it enters
 * that stratum's C as one multiple of a matrix, at the price of two or three observations. */
#ifndef FK_COLUMNS_H
#define FK_COLUMNS_H

#include "lane_products.h"
#include "neighbour_search.h"

enum { FEWEST_IN_SHEET = 8, MOST_GRAM_BYTES = 1 << 24 };

typedef struct {
    int64_t start, stop; /* in the column's list */
    int has_gram;
    vreal weight;    /* at the present stratum */
    int64_t present; /* where it starts in the stratum's list; −1 if it is out of reach */
} sheet;

typedef struct {
    neighbours list; /* first the `loose` observations, then sheet by sheet */
    int64_t loose, sheet_count;
    int64_t loose_present; /* how many of the stratum's list belong to no sheet */
    vreal *grams;
    int64_t gram_size, gram_capacity; /* in vectors each, and in matrices */
    sheet sheets[FK_SHEETS];
} column;

static inline void free_column(column *c) {
    free_neighbours(&c->list);
    scratch_free(c->grams);
}

/* Sorts what the search `found` into the column. */
STEP int sort_into_sheets(const fk_reach *reach, const neighbours *found, column *c) {
    const int64_t most = MOST_GRAM_BYTES / (c->gram_size * (int64_t)sizeof(vreal));
    int64_t sizes[FK_SHEETS] = {0}, next[FK_SHEETS], end = found->count;
    c->list.count = c->sheet_count = 0;
    if (reserve_neighbours(&c->list, found->count)) return FK_NO_MEMORY;
    for (int64_t k = 0; k < found->count; k++) sizes[reach->sheets[found->index[k]]]++;
    next[0] = 0;
    for (int number = 1; number < FK_SHEETS; number++) {
        if (sizes[number] < FEWEST_IN_SHEET || c->sheet_count == most) {
            sizes[number] = 0;
            continue;
        }
        c->sheets[c->sheet_count++] = (sheet){.start = end - sizes[number], .stop = end};
        next[number] = end -= sizes[number];
    }
    for (int64_t k = 0; k < found->count; k++) {
        const int number = reach->sheets[found->index[k]];
        const int64_t at = next[sizes[number] ? number : 0]++;
        c->list.index[at] = found->index[k], c->list.weight[at] = found->weight[k];
    }
    c->list.count = found->count, c->loose = end;
    if (c->sheet_count <= c->gram_capacity) return FK_OK;
    scratch_free(c->grams);
    c->gram_capacity = c->sheet_count;
    c->grams = scratch_alloc((size_t)(c->gram_capacity * c->gram_size) * sizeof(vreal));
    return c->grams ? FK_OK : FK_NO_MEMORY;
}

/* Lists what reaches `level` in the `wanted` lanes. `found` has room for the whole column. */
STEP void select_stratum(const fk_reach *reach, column *c, vwide level, vmask wanted,
                         neighbours *found) {
    const int64_t *index = c->list.index;
    int64_t count = 0;
    for (int64_t k = 0; k < c->loose; k++) {
        const vreal weight = c->list.weight[k] * vertical_weight(reach, level, index[k]);
        found->index[count] = index[k];
        found->weight[count] = v_select(wanted, weight, v_splat(0));
        count += any_lane(wanted & (weight > 0));
    }
    c->loose_present = count;
    for (sheet *one = c->sheets; one < c->sheets + c->sheet_count; one++) {
        const vreal weight = vertical_weight(reach, level, index[one->start]);
        one->weight = v_select(wanted, weight, v_splat(0));
        one->present = any_lane(one->weight > 0) ? count : -1;
        for (int64_t k = one->start; k < one->stop && one->present >= 0; k++, count++)
            found->index[count] = index[k], found->weight[count] = one->weight * c->list.weight[k];
    }
    found->count = count;
}

/* `weighted_gram` of a stratum's list, whose observations are `rows`. */
STEP void stratum_gram(column *c, const real *const *rows, const vreal *weight, int64_t size,
                       vreal *out, int64_t stride) {
    int add = c->loose_present > 0;
    weighted_gram(rows, weight, c->loose_present, size, out, stride);
    for (int64_t number = 0; number < c->sheet_count; number++) {
        sheet *one = c->sheets + number;
        vreal *gram = c->grams + number * c->gram_size;
        if (one->present < 0) continue;
        if (!one->has_gram)
            weighted_gram(rows + one->present, c->list.weight + one->start, one->stop - one->start,
                          size, gram, stride);
        const vreal factor = one->weight;
        for (int64_t i = 0; i <= size; i++)
            for (int64_t at = i * stride; at < i * stride + min64(i + 1, size); at++)
                out[at] = (add ? out[at] : v_splat(0)) + factor * gram[at];
        one->has_gram = add = 1;
    }
}

#endif
