#ifndef FK_CELLS_H
#define FK_CELLS_H

#include "common/dispatch.h"

/* Text is read eight bytes at a time, so it must be followed by eight spare ones. */

/* Items are the bytes of whole lines, each of which ends in a line feed. */
typedef struct {
    const uint8_t *text;
    const uint8_t *header_ends; /* (width): the last byte of each header */
    int64_t width;
    uint8_t separator;       /* a blank stands for any run of blanks and tabs */
    int64_t *ends;           /* (lines): where each line ends */
    int64_t *plain;          /* (lines): which lines are ordinary rows */
    int64_t *starts, *sizes; /* (lines, width): their cells, without quotes and blanks */
} fk_lines_job;

/* Returns the number of ordinary rows. Comments, empty rows, repeated headers, and lines with
 * another number of cells or with quotes inside a cell are not among them. */
FK_KERNEL_F64(fk_split_lines, fk_lines_job)

/* The shapes of a number. One mark before exactly three digits may also group thousands. */
enum { FK_WHOLE = 0, FK_POINT = 1, FK_COMMA = 2, FK_AMBIGUOUS = 4, FK_OTHER = 8, FK_LONG = 16 };

/* Items are cells. */
typedef struct {
    const uint8_t *text;
    const int64_t *starts, *sizes;
    double *values;  /* fk_read_decimals */
    uint8_t *shapes; /* fk_read_decimals */
    int32_t *codes;  /* fk_number_cells */
    int32_t *firsts; /* fk_number_cells: the first cell with each code */
} fk_cells_job;

/* Reads digits with a sign, one decimal mark and an exponent. Any other cell has the shape
 * FK_OTHER. FK_LONG is added if there are too many digits, or too large an exponent, to read. */
FK_KERNEL_F64(fk_read_decimals, fk_cells_job)
/* Gives equal cells one code, from 0 as they first appear. Returns how many, or FK_NO_MEMORY. */
FK_KERNEL_F64(fk_number_cells, fk_cells_job)

#endif
