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
 *   SUBSET_MIN_ROWS optional: from this many rows on use subset_product.h, which needs add3
 *                   and twice_plus_1b
 *
 * Sizes passed to an INLINE function are constants, so its loops unroll and its arrays become
 * registers.
 */
#define UNROLLED _Pragma("GCC unroll 16") for

#include "block_product.h"
#include "eliminate.h"
#ifdef SUBSET_MIN_ROWS
#include "subset_product.h"
#endif

TARGET static void multiply(const matrix *out, const matrix *a, const matrix *b) {
    isize done = 0;
#ifdef SUBSET_MIN_ROWS
    if (a->rows >= SUBSET_MIN_ROWS && a->columns >= SUBSET_MIN_TERMS && b->columns >= 2 * STRIP) {
        done = b->columns / STRIP * STRIP;
        subset_product(out, a, b, done);
    }
#endif
    block_product(out, a, b, done);
}

TARGET static void add_matrices(const matrix *out, const matrix *a, const matrix *b) {
    const matrix sum = *out, left = *a, right = *b;
    for (isize j = 0; j < sum.columns; j += VECTOR)
        for (isize i = 0; i < sum.rows; i++)
            store(row_of(&sum, i) + j, add(load(row_of(&left, i) + j), load(row_of(&right, i) + j)));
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

const kernel KERNEL = {NAME, VECTOR, multiply, eliminate, add_matrices, transpose};
