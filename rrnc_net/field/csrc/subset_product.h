/* The matrix product without multiplications (the method of the Four Russians).
 *
 * Split each coefficient into bits: a row of the product is the sum over t of x^t S_t, where S_t
 * adds up the rows of b whose coefficient has bit t set. A table holds all 16 subset sums of four
 * rows of b, so S_t takes one look-up for every four rows, and Horner's rule supplies the x^t.
 * That is two loads for each product, where block_product.h needs two shuffles, which most CPUs
 * run at half the rate. The tables pay off only if enough rows share them.
 *
 * The kernel supplies add3 and twice_plus_1b.
 */

#define STRIP 128 /* bytes of each row done at once */
#define STRIP_VECTORS (STRIP / VECTOR)
#define TABLES 8 /* 16 KiB, half of a small first-level cache */
#define PASS_TERMS (4 * TABLES)
#define PASS_ROWS 128
#define PASS_MIN_TERMS 16

/* Each of Horner's seven steps adds a stray 0x1B: this is 0x1B (1 + x + ... + x^6). */
#define HORNER_EXCESS scalar_product(0x1B, 0x7F)

typedef struct {
    vector sums[16][STRIP_VECTORS];
} subset_table;

/* For each table, byte t is the subset for bit t, times 16 so that addressing can scale it. */
typedef struct {
    uint8_t of[TABLES][8];
} subsets;

INLINE void choose_subsets(subsets *chosen, const uint8_t *coefficients, isize terms) {
    uint8_t padded[PASS_TERMS] = {0};
    if (terms < PASS_TERMS) coefficients = memcpy(padded, coefficients, terms);
    UNROLLED (int table = 0; table < TABLES; table++) {
        uint64_t bits = 0;
        UNROLLED (int i = 3; i >= 0; i--)
            bits = 2 * bits + gf_tables.spread_bits[coefficients[4 * table + i]];
        bits *= 16;
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
        bits = __builtin_bswap64(bits);
#endif
        memcpy(chosen->of[table], &bits, 8);
    }
}

TARGET static void fill_table(subset_table *table, const matrix *b, isize first_row) {
    for (int v = 0; v < STRIP_VECTORS; v++) {
        vector sums[16];
        sums[0] = splat(0);
        UNROLLED (int i = 0; i < 4; i++) {
            bool exists = first_row + i < b->rows;
            vector row = exists ? load(row_of(b, first_row + i) + v * VECTOR) : splat(0);
            const int known = 1 << i;
            UNROLLED (int s = 0; s < known; s++) sums[known + s] = add(sums[s], row);
        }
        UNROLLED (int s = 0; s < 16; s++) table->sums[s][v] = sums[s];
    }
}

INLINE const vector *look_up(const subset_table *tables, const subsets *chosen, int table,
                             isize bit) {
    const uint8_t *entry = (const uint8_t *)tables + (size_t)chosen->of[table][bit] * (STRIP / 16);
    /* Keeps the address in one register: Intel CPUs split an indexed operand into two steps. */
    __asm__("" : "+r"(entry));
    return (const vector *)(entry + table * sizeof *tables);
}

INLINE void subset_row(uint8_t *out, const subset_table *tables, const subsets *chosen,
                       int count, bool accumulate, vector excess) {
    vector sums[STRIP_VECTORS];
    UNROLLED (int v = 0; v < STRIP_VECTORS; v++) sums[v] = splat(0);
    /* Unrolled, this loop would overflow the CPU's cache of decoded instructions. */
    _Pragma("GCC unroll 1") for (isize bit = 7; bit >= 0; bit--) {
        UNROLLED (int table = 0; table < count; table += 2) {
            const vector *first = look_up(tables, chosen, table, bit);
            const vector *second = look_up(tables, chosen, table + 1, bit);
            UNROLLED (int v = 0; v < STRIP_VECTORS; v++)
                sums[v] = add3(sums[v], first[v], second[v]);
        }
        if (!bit) break;
        UNROLLED (int v = 0; v < STRIP_VECTORS; v++) sums[v] = twice_plus_1b(sums[v]);
    }
    UNROLLED (int v = 0; v < STRIP_VECTORS; v++) {
        vector before = accumulate ? load(out + v * VECTOR) : splat(0);
        store(out + v * VECTOR, add3(sums[v], excess, before));
    }
}

INLINE void subset_strips(matrix out, const subsets *chosen, matrix b, subset_table *tables,
                          int count, bool accumulate) {
    const vector excess = splat(HORNER_EXCESS);
    for (isize column = 0; column < b.columns; column += STRIP) {
        const matrix strip = part_of(&b, 0, column, b.rows, STRIP);
        for (int table = 0; table < count; table++) fill_table(&tables[table], &strip, 4 * table);
        for (isize i = 0; i < out.rows; i++)
            subset_row(row_of(&out, i) + column, tables, &chosen[i], count, accumulate, excess);
    }
}

TARGET static void product_pass(matrix out, matrix a, matrix b, bool accumulate) {
    ALIGNED subset_table tables[TABLES];
    subsets chosen[PASS_ROWS];
    for (isize i = 0; i < a.rows; i++) choose_subsets(&chosen[i], row_of(&a, i), a.columns);
    switch (round_up(a.columns, 8) / 4) {
    case 8: subset_strips(out, chosen, b, tables, 8, accumulate); break;
    case 6: subset_strips(out, chosen, b, tables, 6, accumulate); break;
    case 4: subset_strips(out, chosen, b, tables, 4, accumulate); break;
    case 2: subset_strips(out, chosen, b, tables, 2, accumulate); break;
    }
}
