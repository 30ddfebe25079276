/* The loops that all kernels share. A kernel's file defines these, then includes this one:
 *
 *   KERNEL, NAME    the symbol and the name under which the kernel is exported
 *   TARGET          the function attribute that enables its instructions
 *   vector          VECTOR bytes, with load, store, load_part, store_part, splat, add,
 *                   load_lanes (16 bytes from each of several rows), zip_low and zip_high
 *   operand         a vector made ready to be multiplied many times: to_operand
 *   factor          a scalar made ready likewise: to_factor
 *   multiply_add    sum + factor * operand
 *   BLOCK_VECTORS   the width of the block of sums that stays in registers
 *   BLOCK_DEPTH     the terms added to that block in one step
 *   LARGE_PRODUCT   optional: a header with a faster way to multiply large matrices
 *   LARGE_MIN_ROWS  the rows from which that way pays
 *
 * Sizes passed to an INLINE function are constants, so its loops unroll and its arrays become
 * registers.
 */
#ifdef __clang__ /* given a count, clang would unroll before it knows the sizes */
#define UNROLLED _Pragma("clang loop unroll(full)") for
#else
#define UNROLLED _Pragma("GCC unroll 16") for
#endif

#include "block_product.h"
#include "eliminate.h"

#ifdef LARGE_PRODUCT
/* It defines product_pass, for at most PASS_ROWS rows and PASS_TERMS terms of whole STRIPs. */
#include LARGE_PRODUCT

TARGET static void large_product(const matrix *out, const matrix *a, const matrix *b, isize width) {
    for (isize row = 0; row < a->rows; row += PASS_ROWS)
        for (isize term = 0; term < a->columns; term += PASS_TERMS) {
            isize rows = smaller(PASS_ROWS, a->rows - row);
            isize terms = smaller(PASS_TERMS, a->columns - term);
            product_pass(part_of(out, row, 0, rows, width), part_of(a, row, term, rows, terms),
                         part_of(b, term, 0, terms, width), term > 0);
        }
}
#endif

TARGET static void multiply(const matrix *out, const matrix *a, const matrix *b) {
    isize done = 0;
#ifdef LARGE_PRODUCT
    if (a->rows >= LARGE_MIN_ROWS && a->columns >= PASS_MIN_TERMS && b->columns >= 2 * STRIP) {
        done = b->columns / STRIP * STRIP;
        large_product(out, a, b, done);
    }
#endif
    block_product(out, a, b, done);
}

/* A product whose rows of factors are shifts of one sequence, so each factor serves them all. */
TARGET static void correlate(const matrix *out, const uint8_t *s, const matrix *x) {
    const matrix to = *out, from = *x;
    for (isize column = 0; column < to.columns; column += VECTOR) {
        vector sums[SHIFTS];
        factor window[SHIFTS];
        UNROLLED (int i = 0; i < SHIFTS; i++) sums[i] = splat(0);
        UNROLLED (int i = 0; i < SHIFTS - 1; i++) window[i] = to_factor(s[i]);
        for (isize j = 0; j < from.rows; j += SHIFTS)
            UNROLLED (int step = 0; step < SHIFTS; step++) {
                operand term = to_operand(load(row_of(&from, j + step) + column));
                window[(step + SHIFTS - 1) % SHIFTS] = to_factor(s[j + step + SHIFTS - 1]);
                UNROLLED (int i = 0; i < SHIFTS; i++)
                    sums[i] = multiply_add(sums[i], window[(step + i) % SHIFTS], term);
            }
        UNROLLED (int i = 0; i < SHIFTS; i++) store(row_of(&to, i) + column, sums[i]);
    }
}

TARGET static void add_matrices(const matrix *out, const matrix *a, const matrix *b) {
    const matrix sum = *out, left = *a, right = *b;
    for (isize j = 0; j < sum.columns; j += VECTOR)
        _Pragma("GCC unroll 4") for (isize i = 0; i < sum.rows; i++)
            store(row_of(&sum, i) + j,
                  add(load(row_of(&left, i) + j), load(row_of(&right, i) + j)));
}

/* Four perfect shuffles transpose the 16 x 16 bytes in each lane. */
INLINE void transpose_lanes(vector v[16]) {
    UNROLLED (int round = 0; round < 4; round++) {
        vector zipped[16];
        UNROLLED (int i = 0; i < 8; i++) {
            zipped[2 * i] = zip_low(v[i], v[i + 8]);
            zipped[2 * i + 1] = zip_high(v[i], v[i + 8]);
        }
        UNROLLED (int i = 0; i < 16; i++) v[i] = zipped[i];
    }
}

TARGET static void transpose(const matrix *out, const uint8_t *const *rows, isize offset) {
    const matrix to = *out;
    for (isize i = 0; i < to.columns; i += VECTOR)
        for (isize j = 0; j < to.rows; j += 16) {
            vector v[16];
            UNROLLED (int r = 0; r < 16; r++) v[r] = load_lanes(rows + i + r, offset + j);
            transpose_lanes(v);
            UNROLLED (int r = 0; r < 16; r++) store(row_of(&to, j + r) + i, v[r]);
        }
}

const kernel KERNEL = {NAME, VECTOR, multiply, eliminate, add_matrices, correlate, transpose};
