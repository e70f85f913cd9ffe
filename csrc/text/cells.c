/* The cells of a text table: where they lie, which numbers they hold, and which are equal. */
#include "cells.h"

#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#if FK_BITS == 64

enum { MOST_DIGITS = 19, MOST_POWER = 22, LONGEST_NUMBER = 32, AHEAD = 32 };

static const double tens[MOST_POWER + 1] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                            1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                            1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

#define EACH_BYTE(value) (UINT64_C(0x0101010101010101) * (value))

/* Eight bytes, with the first as the lowest. */
static inline uint64_t word_at(const uint8_t *at) {
    uint64_t word;
    memcpy(&word, at, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

/* The top bit of the lowest byte that equals `wanted`. Higher bytes may be marked wrongly. */
static inline uint64_t marks(uint64_t word, uint8_t wanted) {
    word ^= EACH_BYTE(wanted);
    return (word - EACH_BYTE(1)) & ~word & EACH_BYTE(0x80);
}

/* The first quote, line feed or one of two other bytes from `at`. */
static inline int64_t next_stop(const uint8_t *text, int64_t at, uint8_t one, uint8_t other) {
    for (;; at += 8) {
        const uint64_t word = word_at(text + at);
        const uint64_t found =
            marks(word, '"') | marks(word, '\n') | marks(word, one) | marks(word, other);
        if (found) return at + __builtin_ctzll(found) / 8;
    }
}

/* Returns whether the line from `at` to the line feed at `end` is an ordinary row. */
static bool split_line(const fk_lines_job *job, int64_t at, int64_t end, int64_t row) {
    const uint8_t *text = job->text;
    const bool by_blanks = job->separator == ' ';
    const uint8_t separator = job->separator, other = by_blanks ? '\t' : separator;
    const uint8_t blank = by_blanks ? '\t' : ' ';
    const int64_t width = job->width;
    int64_t *starts = job->starts + row * width, *sizes = job->sizes + row * width;
    bool is_printable = false, is_like_header = true;
    for (int64_t cell = 0; cell < width; cell++) {
        if (cell && !by_blanks && text[at++] != separator) return false;
        while (text[at] == ' ' || text[at] == blank) at++;
        if (by_blanks && at == end) return false;
        const bool is_quoted = text[at] == '"';
        int64_t first = at += is_quoted;
        at = is_quoted ? next_stop(text, at, '"', '"') : next_stop(text, at, separator, other);
        if ((text[at] == '"') != is_quoted) return false;
        int64_t last = at;
        at += is_quoted;
        if (by_blanks && at < end && text[at] != ' ' && text[at] != '\t') return false;
        while (text[at] == ' ' || (by_blanks && text[at] == '\t')) at++;
        while (first < last && text[first] == ' ') first++;
        while (first < last && text[last - 1] == ' ') last--;
        const uint8_t ending = first < last ? text[last - 1] : 0;
        if (!cell && ending && text[first] == '#') return false;
        is_printable |= ending > ' ' && ending < 128;
        is_like_header &= !cell || ending == job->header_ends[cell] || ending > 127;
        starts[cell] = first, sizes[cell] = last - first;
    }
    return at == end && is_printable && !is_like_header;
}

int FK_NAME(fk_split_lines)(const fk_lines_job *job, int64_t start, int64_t stop) {
    int rows = 0;
    for (int64_t line = 0; start < stop; line++) {
        const uint8_t *feed = memchr(job->text + start, '\n', (size_t)(stop - start));
        if (!feed) break;
        const int64_t end = job->ends[line] = feed - job->text;
        if (split_line(job, start, end, rows)) job->plain[rows++] = line;
        start = end + 1;
    }
    return rows;
}

/* digits · 10^power. The power of ten is exact, and up to 2^53 so are the digits, so that one
 * operation rounds correctly. Beyond that, what the digits and the operation lose is added back. */
static double scaled(uint64_t digits, int power) {
    const double ten = tens[abs(power)], high = (double)digits;
    const double value = power < 0 ? high / ten : high * ten;
    if (digits <= UINT64_C(1) << 53) return value;
    const double low = (double)(int64_t)(digits - (uint64_t)high);
    if (power < 0) return value + (fma(-value, ten, high) + low) / ten;
    return value + fma(low, ten, fma(high, ten, -value));
}

static inline uint8_t shape_of(uint8_t mark, int figures, int decimals, uint8_t leading) {
    const bool is_ambiguous = (decimals == 3) & (figures > 3) & (figures < 7) & (leading != '0');
    return (mark == '.') * FK_POINT | (mark == ',') * FK_COMMA | is_ambiguous * FK_AMBIGUOUS;
}

/* Most numbers are a minus and up to eight digits and marks, which need no branch that depends on
 * the digits. Returns FK_OTHER for the rest. */
static inline uint8_t read_short(const uint8_t *at, int64_t size, double *value) {
    const bool is_negative = *at == '-';
    at += is_negative, size -= is_negative;
    if (size < 1 || size > 8) return FK_OTHER;
    const uint64_t word = word_at(at) << 8 * (8 - size); /* the last byte is the highest */
    const uint64_t found = marks(word | EACH_BYTE(2), '.'), first = found & -found; /* or ',' */
    const bool has_mark = found != 0;
    const uint64_t before = ((first >> 7) - 1) & -(uint64_t)has_mark;
    const uint64_t after = ~(2 * first - has_mark);
    const int figures = (int)size - has_mark, decimals = __builtin_clzll(first | 1) / 8 * has_mark;
    if (!figures) return FK_OTHER;
    uint64_t digits = (word & after) | (word & before) << 8;
    digits ^= EACH_BYTE('0') << 8 * (8 - figures);
    if ((digits | (digits + EACH_BYTE(0x76))) & EACH_BYTE(0x80)) return FK_OTHER;
    digits = (digits * (1 + (10 << 8)) >> 8) & UINT64_C(0x00FF00FF00FF00FF);
    digits = (digits * (1 + (100 << 16)) >> 16) & UINT64_C(0x0000FFFF0000FFFF);
    digits = digits * (1 + (UINT64_C(10000) << 32)) >> 32;
    *value = (1 - 2 * is_negative) * ((double)(int64_t)digits / tens[decimals]);
    return shape_of(at[size - 1 - decimals] * has_mark, figures, decimals, *at);
}

static uint8_t read_decimal(const uint8_t *at, const uint8_t *end, double *value) {
    if (at == end || end - at > LONGEST_NUMBER) return FK_OTHER;
    const bool is_negative = *at == '-';
    at += is_negative || *at == '+';
    const uint8_t *first = at, *mark = NULL;
    uint64_t digits = 0;
    int significant = 0;
    for (; at < end; at++) {
        const unsigned digit = *at - (unsigned)'0';
        if (digit < 10)
            digits = 10 * digits + digit, significant += significant || digit;
        else if (!mark && (*at == '.' || *at == ','))
            mark = at;
        else
            break;
    }
    const int figures = (int)(at - first) - !!mark, decimals = mark ? (int)(at - mark) - 1 : 0;
    if (!figures) return FK_OTHER;
    const uint8_t shape = shape_of(mark ? *mark : 0, figures, at < end ? 0 : decimals, *first);
    int power = 0;
    if (at < end) {
        if ((*at++ | 32) != 'e' || at == end) return FK_OTHER;
        const int sign = *at == '-' ? -1 : 1;
        at += *at == '-' || *at == '+';
        if (at == end || end - at > 3) return FK_OTHER;
        for (; at < end; at++) {
            if (*at < '0' || *at > '9') return FK_OTHER;
            power = 10 * power + sign * (*at - '0');
        }
    }
    power -= decimals;
    if (significant > MOST_DIGITS || abs(power) > MOST_POWER) return shape | FK_LONG;
    *value = is_negative ? -scaled(digits, power) : scaled(digits, power);
    return shape;
}

int FK_NAME(fk_read_decimals)(const fk_cells_job *job, int64_t start, int64_t stop) {
    for (int64_t i = start; i < stop; i++) {
        const uint8_t *at = job->text + job->starts[i];
        if (i + AHEAD < stop) __builtin_prefetch(job->text + job->starts[i + AHEAD]);
        uint8_t shape = read_short(at, job->sizes[i], &job->values[i]);
        if (shape == FK_OTHER) shape = read_decimal(at, at + job->sizes[i], &job->values[i]);
        job->shapes[i] = shape;
    }
    return FK_OK;
}

static uint32_t hash(const uint8_t *at, int64_t size) {
    uint64_t mixed = (uint64_t)size;
    for (; size > 0; at += 8, size -= 8) {
        const uint64_t word = word_at(at) << 8 * (size < 8 ? 8 - size : 0);
        mixed = (mixed ^ mixed >> 32 ^ word) * UINT64_C(0x9E3779B97F4A7C15);
    }
    return (uint32_t)((mixed ^ mixed >> 29) * UINT64_C(0xBF58476D1CE4E5B9) >> 32);
}

/* A table with open addressing, at most half full. An empty slot has no text. */
typedef struct {
    const uint8_t *text;
    int64_t size;
    uint32_t hash;
    int32_t code;
} slot;

static slot *find(slot *slots, size_t mask, const slot *wanted) {
    for (size_t k = wanted->hash & mask;; k = (k + 1) & mask) {
        slot *own = &slots[k];
        if (!own->text || (own->hash == wanted->hash && own->size == wanted->size &&
                           !memcmp(own->text, wanted->text, (size_t)own->size)))
            return own;
    }
}

int FK_NAME(fk_number_cells)(const fk_cells_job *job, int64_t start, int64_t stop) {
    size_t room = 256;
    slot *slots = calloc(room, sizeof *slots);
    int32_t count = 0;
    for (int64_t i = start; slots && i < stop; i++) {
        const uint8_t *text = job->text + job->starts[i];
        if (i + AHEAD < stop) __builtin_prefetch(job->text + job->starts[i + AHEAD]);
        const slot cell = {text, job->sizes[i], hash(text, job->sizes[i]), count};
        slot *own = find(slots, room - 1, &cell);
        if (!own->text) *own = cell, job->firsts[count++] = (int32_t)i;
        job->codes[i] = own->code;
        if (2 * (size_t)count > room) {
            slot *wider = calloc(2 * room, sizeof *slots);
            for (size_t k = 0; wider && k < room; k++)
                if (slots[k].text) *find(wider, 2 * room - 1, &slots[k]) = slots[k];
            free(slots);
            slots = wider, room *= 2;
        }
    }
    if (!slots) return FK_NO_MEMORY;
    free(slots);
    return count;
}

#endif
