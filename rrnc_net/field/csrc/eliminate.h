/* Gauss-Jordan elimination, with a few vectors of the pivot row in registers at a time. */

#define PIVOT_VECTORS 4

/* In the vectors from `start` on: scales the pivot row, and clears `column` in all the others. */
INLINE void clear_vectors(matrix m, uint8_t *pivot, isize column, uint8_t scale, isize start,
                          int vectors) {
    vector scaled[PIVOT_VECTORS];
    operand x[PIVOT_VECTORS];
    UNROLLED (int v = 0; v < vectors; v++) {
        operand unscaled = to_operand(load(pivot + start + v * VECTOR));
        scaled[v] = multiply_add(splat(0), to_factor(scale), unscaled);
        x[v] = to_operand(scaled[v]);
    }
    uint8_t *row = m.data + start;
    _Pragma("GCC unroll 4") for (isize left = m.rows; left; left--, row += m.stride) {
        uint8_t entry = row[column - start];
        if (!entry) continue;
        factor f = to_factor(entry);
        UNROLLED (int v = 0; v < vectors; v++)
            store(row + v * VECTOR, multiply_add(load(row + v * VECTOR), f, x[v]));
    }
    UNROLLED (int v = 0; v < vectors; v++) store(pivot + start + v * VECTOR, scaled[v]);
}

INLINE bool is_zero(const uint8_t *bytes) {
    uint64_t any = 0, word;
    UNROLLED (int i = 0; i < VECTOR; i += 8) {
        memcpy(&word, bytes + i, 8);
        any |= word;
    }
    return !any;
}

INLINE void clear_column(matrix m, uint8_t *pivot, isize column) {
    const uint8_t scale = gf_tables.inverse[pivot[column]];
    /* The pivot row is zero to the left of its column and, in [C | I], often at its end. */
    const isize start = column / VECTOR * VECTOR;
    isize end = m.columns;
    while (is_zero(pivot + end - VECTOR)) end -= VECTOR;
    /* From right to left, because the column itself holds the factors. */
    for (; end - start > PIVOT_VECTORS * VECTOR; end -= PIVOT_VECTORS * VECTOR)
        clear_vectors(m, pivot, column, scale, end - PIVOT_VECTORS * VECTOR, PIVOT_VECTORS);
    switch ((end - start) / VECTOR) {
    case 4: clear_vectors(m, pivot, column, scale, start, 4); break;
    case 3: clear_vectors(m, pivot, column, scale, start, 3); break;
    case 2: clear_vectors(m, pivot, column, scale, start, 2); break;
    case 1: clear_vectors(m, pivot, column, scale, start, 1); break;
    }
}

INLINE void swap_rows(uint8_t *first, uint8_t *second, isize bytes) {
    for (isize j = 0; j < bytes; j += VECTOR) {
        vector kept = load(first + j);
        store(first + j, load(second + j));
        store(second + j, kept);
    }
}

TARGET static isize eliminate(const matrix *whole, isize columns, isize *pivots) {
    const matrix m = *whole;
    isize rank = 0;
    for (isize column = 0; column < columns && rank < m.rows; column++) {
        isize found = rank;
        while (found < m.rows && !row_of(&m, found)[column]) found++;
        if (found == m.rows) continue;
        if (found != rank) swap_rows(row_of(&m, rank), row_of(&m, found), m.columns);
        clear_column(m, row_of(&m, rank), column);
        pivots[rank++] = column;
    }
    return rank;
}
