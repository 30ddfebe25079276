/* The matrix product with three shuffles for every two products, where block_product.h has four.
 *
 * GF(2^8) is a plane over its subfield GF(16): write each element as u + v x, with nibbles u and
 * v. By Karatsuba's trick, a product is a fixed combination of three products in GF(16): of the
 * u, of the v, and of the u + v. Those are nibbles, so one shuffle yields them for two rows of a.
 * Changing basis on the way in and out pays off only for a large enough matrix.
 *
 * The kernel supplies lookup and lookup_table, and its operands and factors are pairs of vectors.
 */

#define STRIP_VECTORS 3
#define STRIP (STRIP_VECTORS * VECTOR)
#define PASS_ROWS 128
#define PASS_TERMS 80
#define PASS_MIN_TERMS 16
#define BLOCK_PAIRS 4

/* For each of Karatsuba's three parts, the nibbles of a strip of b. */
typedef struct {
    vector of[3][PASS_TERMS][STRIP_VECTORS];
} strip_parts;

/* For each part, term and pair of rows in a block: a byte offset into pair_products. */
typedef struct {
    uint16_t of[3][PASS_TERMS][BLOCK_PAIRS];
} block_parts;

INLINE void split_block(block_parts *parts, matrix a) {
    for (isize pair = 0; pair < BLOCK_PAIRS; pair++) {
        /* Rows past the end repeat the last, and their results are dropped. */
        const uint8_t *first = row_of(&a, smaller(2 * pair, a.rows - 1));
        const uint8_t *second = row_of(&a, smaller(2 * pair + 1, a.rows - 1));
        for (isize j = 0; j < a.columns; j++) {
            uint64_t both = gf_tables.tower_parts[first[j]] + 16 * gf_tables.tower_parts[second[j]];
            UNROLLED (int p = 0; p < 3; p++) parts->of[p][j][pair] = (uint16_t)(both >> 16 * p);
        }
        if (a.columns % 2) UNROLLED (int p = 0; p < 3; p++) parts->of[p][a.columns][pair] = 0;
    }
}

INLINE void split_strip(strip_parts *parts, matrix b) {
    const factor to_tower = {lookup_table(gf_tables.to_tower[0]),
                             lookup_table(gf_tables.to_tower[1])};
    /* Terms go in twos, so an odd last row is repeated. Its factor is zero. */
    for (isize j = 0; j < round_up(b.rows, 2); j++)
        UNROLLED (int v = 0; v < STRIP_VECTORS; v++) {
            operand x = to_operand(load(row_of(&b, smaller(j, b.rows - 1)) + v * VECTOR));
            operand nibbles = to_operand(multiply_add(splat(0), to_tower, x));
            parts->of[0][j][v] = nibbles.low;
            parts->of[1][j][v] = nibbles.high;
            parts->of[2][j][v] = add(nibbles.low, nibbles.high);
        }
}

/* Adds one part's share to `totals`, which has a row for each row of the block. */
INLINE void add_part(vector totals[2 * BLOCK_PAIRS][STRIP_VECTORS], const block_parts *a,
                     const strip_parts *b, isize part, isize terms) {
    const uint8_t *products = (const uint8_t *)gf_tables.pair_products;
    vector sums[BLOCK_PAIRS][STRIP_VECTORS];
    UNROLLED (int r = 0; r < BLOCK_PAIRS; r++)
        UNROLLED (int v = 0; v < STRIP_VECTORS; v++) sums[r][v] = splat(0);
    for (isize j = 0; j < terms; j += 2)
        UNROLLED (int r = 0; r < BLOCK_PAIRS; r++) {
            factor f = {lookup_table(products + a->of[part][j][r]),
                        lookup_table(products + a->of[part][j + 1][r])};
            UNROLLED (int v = 0; v < STRIP_VECTORS; v++) {
                operand x = {b->of[part][j][v], b->of[part][j + 1][v]};
                sums[r][v] = multiply_add(sums[r][v], f, x);
            }
        }
    const vector from_tower = lookup_table(gf_tables.from_tower[part]);
    UNROLLED (int r = 0; r < BLOCK_PAIRS; r++)
        UNROLLED (int v = 0; v < STRIP_VECTORS; v++) {
            operand nibbles = to_operand(sums[r][v]);
            totals[2 * r][v] = add(totals[2 * r][v], lookup(from_tower, nibbles.low));
            totals[2 * r + 1][v] = add(totals[2 * r + 1][v], lookup(from_tower, nibbles.high));
        }
}

INLINE void tower_block(matrix out, const block_parts *a, const strip_parts *b, isize terms,
                        bool accumulate) {
    vector totals[2 * BLOCK_PAIRS][STRIP_VECTORS];
    UNROLLED (int r = 0; r < 2 * BLOCK_PAIRS; r++)
        UNROLLED (int v = 0; v < STRIP_VECTORS; v++) totals[r][v] = splat(0);
    UNROLLED (isize part = 0; part < 3; part++) add_part(totals, a, b, part, terms);
    for (isize r = 0; r < out.rows; r++)
        UNROLLED (int v = 0; v < STRIP_VECTORS; v++) {
            uint8_t *to = row_of(&out, r) + v * VECTOR;
            store(to, accumulate ? add(totals[r][v], load(to)) : totals[r][v]);
        }
}

TARGET static void product_pass(matrix out, matrix a, matrix b, bool accumulate) {
    const isize height = 2 * BLOCK_PAIRS;
    block_parts blocks[PASS_ROWS / (2 * BLOCK_PAIRS)];
    strip_parts strip;
    for (isize i = 0; i < a.rows; i += height)
        split_block(&blocks[i / height], part_of(&a, i, 0, a.rows - i, a.columns));
    for (isize column = 0; column < b.columns; column += STRIP) {
        split_strip(&strip, part_of(&b, 0, column, b.rows, STRIP));
        for (isize i = 0; i < a.rows; i += height)
            tower_block(part_of(&out, i, column, smaller(height, a.rows - i), STRIP),
                        &blocks[i / height], &strip, a.columns, accumulate);
    }
}
