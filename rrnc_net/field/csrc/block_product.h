/* The matrix product by plain multiplication, a block of sums in registers at a time. */

#define BLOCK_ROWS 4

/* `bytes` is the width of each vector: less than VECTOR only if the whole matrix is. */
INLINE void add_terms(vector sums[BLOCK_ROWS][BLOCK_VECTORS], const uint8_t *a, isize a_stride,
                      const uint8_t *b, isize b_stride, int rows, int vectors, int depth,
                      isize bytes) {
    operand x[BLOCK_DEPTH][BLOCK_VECTORS];
    UNROLLED (int d = 0; d < depth; d++)
        UNROLLED (int v = 0; v < vectors; v++) {
            const uint8_t *from = b + d * b_stride + v * VECTOR;
            x[d][v] = to_operand(bytes == VECTOR ? load(from) : load_part(from, bytes));
        }
    UNROLLED (int r = 0; r < rows; r++)
        UNROLLED (int d = 0; d < depth; d++) {
            factor f = to_factor(a[r * a_stride + d]);
            UNROLLED (int v = 0; v < vectors; v++)
                sums[r][v] = multiply_add(sums[r][v], f, x[d][v]);
        }
}

INLINE void product_block(const matrix *out, const matrix *a, const matrix *b, isize row,
                          isize column, int rows, int vectors, isize bytes) {
    const matrix left = part_of(a, row, 0, rows, a->columns);
    const matrix right = part_of(b, 0, column, b->rows, vectors * bytes);
    const matrix to = part_of(out, row, column, rows, vectors * bytes);
    vector sums[BLOCK_ROWS][BLOCK_VECTORS];
    UNROLLED (int r = 0; r < rows; r++)
        UNROLLED (int v = 0; v < vectors; v++) sums[r][v] = splat(0);
    isize j = 0;
    for (; j + BLOCK_DEPTH <= left.columns; j += BLOCK_DEPTH)
        add_terms(sums, left.data + j, left.stride, row_of(&right, j), right.stride, rows, vectors,
                  BLOCK_DEPTH, bytes);
    for (; BLOCK_DEPTH > 1 && j < left.columns; j++)
        add_terms(sums, left.data + j, left.stride, row_of(&right, j), right.stride, rows, vectors,
                  1, bytes);
    UNROLLED (int r = 0; r < rows; r++)
        UNROLLED (int v = 0; v < vectors; v++) {
            if (bytes == VECTOR)
                store(row_of(&to, r) + v * VECTOR, sums[r][v]);
            else
                store_part(row_of(&to, r), sums[r][v], bytes);
        }
}

/* All rows of a few columns, so that those columns of b stay in the first-level cache. */
INLINE void product_columns(const matrix *out, const matrix *a, const matrix *b, isize column,
                            int vectors, isize bytes) {
    isize row = 0;
    for (; row + BLOCK_ROWS <= a->rows; row += BLOCK_ROWS)
        product_block(out, a, b, row, column, BLOCK_ROWS, vectors, bytes);
    switch (a->rows - row) {
    case 3: product_block(out, a, b, row, column, 3, vectors, bytes); break;
    case 2: product_block(out, a, b, row, column, 2, vectors, bytes); break;
    case 1: product_block(out, a, b, row, column, 1, vectors, bytes); break;
    }
}

/* Computes the columns from `column` on. */
TARGET static void block_product(const matrix *out, const matrix *a, const matrix *b,
                                 isize column) {
    const isize width = b->columns;
    if (width < VECTOR) {
        product_columns(out, a, b, 0, 1, width);
        return;
    }
    for (; column + BLOCK_VECTORS * VECTOR <= width; column += BLOCK_VECTORS * VECTOR)
        product_columns(out, a, b, column, BLOCK_VECTORS, VECTOR);
    /* The last vector steps back to end with the row, and computes some bytes a second time. */
    for (; column < width; column += VECTOR)
        product_columns(out, a, b, smaller(column, width - VECTOR), 1, VECTOR);
}
