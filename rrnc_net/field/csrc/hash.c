/* The hash w[0] r + w[1] r^2 + ... at a point r of GF(256^16), without the matrix D of powers.
 *
 * Let s[k] be the constant coefficient of r^(k+1). The window s[k..k+15] is a linear function of
 * r^(k+1), and one-to-one on the field that r generates, even if that is a subfield. So
 * D = S C, where row k of S is that window and C is a 16 x 16 change of basis. This saves twice:
 * S is one sequence, a sixteenth of D to build; and w S is a correlation, which Karatsuba's trick
 * computes with fewer products.
 */
#include "field.h"

#define FIRST_POWERS 36 /* at least 2 * DEGREE; from there the sequence extends itself */
#define BATCH 4         /* points whose windows fill the widest vector */
#define TILE 64         /* rows that are transposed together */
#define FEW_ROWS 8      /* up to here, transposing does not pay */
#define CHUNK 256       /* columns of a tile that fit the first-level cache, with their sums */

typedef struct {
    uint8_t *sequence;
    uint8_t basis[DEGREE][DEGREE]; /* C */
} point;

typedef struct {
    const uint8_t *starts[TILE]; /* past `height`, the last row repeats */
    isize height, columns;
} tile;

static matrix packed(void *data, isize rows, isize columns) {
    return (matrix){data, columns, rows, columns};
}

static void multiply(const kernel *k, matrix out, matrix a, matrix b) { k->multiply(&out, &a, &b); }

static void add(const kernel *k, matrix out, matrix a, matrix b) { k->add(&out, &a, &b); }

static uint64_t little_endian(uint64_t word) {
    return __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__ ? __builtin_bswap64(word) : word;
}

/* Row i becomes element * y^i, using y^16 = y^3 + y + 6. */
static void fill_multiplier(uint64_t rows[DEGREE][2], const uint8_t element[DEGREE]) {
    memcpy(rows[0], element, DEGREE);
    uint64_t low = little_endian(rows[0][0]), high = little_endian(rows[0][1]);
    for (int i = 1; i < DEGREE; i++) {
        uint64_t top = high >> 56;
        high = high << 8 | low >> 56;
        low = low << 8 ^ top << 24 ^ top << 8 ^ scalar_product(6, (uint8_t)top);
        rows[i][0] = little_endian(low);
        rows[i][1] = little_endian(high);
    }
}

static void fill_powers(const kernel *k, uint8_t powers[FIRST_POWERS][DEGREE], const uint8_t *r) {
    ALIGNED uint64_t multiplier[DEGREE][2];
    memcpy(powers[0], r, DEGREE);
    for (isize known = 1; known < FIRST_POWERS; known *= 2) {
        isize more = smaller(known, FIRST_POWERS - known);
        fill_multiplier(multiplier, powers[known - 1]);
        multiply(k, packed(powers + known, more, DEGREE), packed(powers, more, DEGREE),
                 packed(multiplier, DEGREE, DEGREE));
    }
}

/* Writes the last known window as a combination of the first 16. The same combination holds
 * between all later windows, which nearly doubles the known part. */
static void extend_sequence(const kernel *k, uint8_t *s, isize length, matrix inverse) {
    uint8_t weights[DEGREE];
    for (isize known = FIRST_POWERS; known < length;) {
        isize more = smaller(known - (2 * DEGREE - 1), length - known);
        multiply(k, packed(weights, 1, DEGREE), packed(s + known - DEGREE, 1, DEGREE), inverse);
        multiply(k, packed(s + known, 1, more), packed(weights, 1, DEGREE),
                 (matrix){s + DEGREE, 1, DEGREE, more});
        known += more;
    }
}

/* Reduces [first windows | I | first powers] to [I | their inverse | C]. If r lies in a subfield
 * of degree d, the pivots are the first d columns, and both results still serve. */
static void prepare_point(const kernel *k, point *p, const uint8_t *r, isize length) {
    ALIGNED uint8_t powers[FIRST_POWERS][DEGREE], system[DEGREE][CACHE_LINE] = {{0}};
    fill_powers(k, powers, r);
    for (int i = 0; i < FIRST_POWERS; i++) p->sequence[i] = powers[i][0];
    for (int i = 0; i < DEGREE; i++) {
        memcpy(system[i], p->sequence + i, DEGREE);
        system[i][DEGREE + i] = 1;
        memcpy(system[i] + 2 * DEGREE, powers[i], DEGREE);
    }
    isize pivots[DEGREE];
    const matrix reduced = packed(system, DEGREE, CACHE_LINE);
    k->eliminate(&reduced, DEGREE, pivots);
    for (int i = 0; i < DEGREE; i++) memcpy(p->basis[i], system[i] + 2 * DEGREE, DEGREE);
    extend_sequence(k, p->sequence, length, part_of(&reduced, 0, DEGREE, DEGREE, DEGREE));
}

/* With the points' sequences interleaved, one vector holds a window of each. */
static void hash_few_rows(const kernel *k, matrix out, matrix rows, const point points[BATCH],
                          uint8_t *restrict interleaved) {
    const isize count = out.columns / DEGREE;
    const uint8_t *sequences[BATCH];
    for (isize p = 0; p < BATCH; p++) sequences[p] = points[smaller(p, count - 1)].sequence;
    for (isize j = 0; j < rows.columns + DEGREE - 1; j++)
        for (isize p = 0; p < BATCH; p++) interleaved[j * BATCH + p] = sequences[p][j];

    ALIGNED uint8_t mixed[FEW_ROWS][DEGREE][BATCH], sums[FEW_ROWS][DEGREE];
    multiply(k, packed(mixed, rows.rows, DEGREE * BATCH), rows,
             (matrix){interleaved, BATCH, rows.columns, DEGREE * BATCH});
    for (isize p = 0; p < count; p++) {
        for (isize i = 0; i < rows.rows; i++)
            for (int j = 0; j < DEGREE; j++) sums[i][j] = mixed[i][j][p];
        multiply(k, part_of(&out, 0, p * DEGREE, rows.rows, DEGREE),
                 packed(sums, rows.rows, DEGREE), packed((void *)points[p].basis, DEGREE, DEGREE));
    }
}

static matrix every_other_row(matrix m, isize first) {
    return (matrix){row_of(&m, first), 2 * m.stride, m.rows / 2, m.columns};
}

/* out[i] = the sum over j of s[i + j] x[j]. Splitting i and j into even and odd gives four
 * correlations of half the size, and three suffice. `spare` holds as many bytes as x. */
static void correlate(const kernel *k, matrix out, uint8_t *s, matrix x, uint8_t *spare) {
    if (out.rows == SHIFTS) {
        k->correlate(&out, s, &x);
        return;
    }
    uint8_t s_both[(CHUNK + DEGREE) / 2], s_even[sizeof s_both], s_odd[sizeof s_both];
    for (isize j = 0; j < (x.rows + out.rows) / 2 - 1; j++) {
        s_both[j] = s[2 * j + 1];
        s_even[j] = s[2 * j + 1] ^ s[2 * j];
        s_odd[j] = s[2 * j + 1] ^ s[2 * j + 2];
    }
    ALIGNED uint8_t shared[DEGREE / 2][TILE];
    const matrix x_even = every_other_row(x, 0), out_even = every_other_row(out, 0);
    const matrix x_odd = every_other_row(x, 1), out_odd = every_other_row(out, 1);
    const matrix x_both = packed(spare, x.rows / 2, x.columns);
    const matrix out_both = packed(shared, out.rows / 2, out.columns);
    add(k, x_both, x_even, x_odd);
    correlate(k, out_both, s_both, x_both, row_of(&x_both, x_both.rows));
    correlate(k, out_even, s_even, x_even, spare);
    correlate(k, out_odd, s_odd, x_odd, spare);
    add(k, out_even, out_even, out_both);
    add(k, out_odd, out_odd, out_both);
}

/* Fills x with the rows' columns from `first` on. Columns past the end read as zero. */
static void transpose_chunk(const kernel *k, matrix x, const tile *rows, isize first) {
    const isize present = smaller(x.rows, rows->columns - first), whole = present / 16 * 16;
    const matrix body = part_of(&x, 0, 0, whole, x.columns);
    k->transpose(&body, rows->starts, first);
    if (whole == present) return;

    const uint8_t *starts[TILE];
    uint8_t padded[TILE][16] = {{0}};
    for (isize i = 0; i < x.columns; i++)
        starts[i] = memcpy(padded[i], rows->starts[i] + first + whole, present - whole);
    const matrix tail = part_of(&x, whole, 0, 16, x.columns);
    k->transpose(&tail, starts, 0);
}

/* So many rows are more streams than a CPU foresees. */
static void prefetch_chunk(const tile *rows, isize first) {
    for (isize i = 0; i < rows->height; i++)
        for (isize j = first; j < smaller(first + CHUNK, rows->columns); j += CACHE_LINE)
            __builtin_prefetch(rows->starts[i] + j, 0, 2);
}

/* Applies C to the transposed sums, and writes them out as rows. */
static void write_hashes(const kernel *k, matrix out, matrix sums, const point *p) {
    ALIGNED uint8_t basis[DEGREE][DEGREE], hashes[DEGREE][TILE];
    for (int i = 0; i < DEGREE; i++)
        for (int j = 0; j < DEGREE; j++) basis[i][j] = p->basis[j][i];
    multiply(k, (matrix){(uint8_t *)hashes, TILE, DEGREE, sums.columns},
             packed(basis, DEGREE, DEGREE), sums);
    for (isize i = 0; i < out.rows; i++)
        for (int j = 0; j < DEGREE; j++) row_of(&out, i)[j] = hashes[j][i];
}

/* Transposed, a vector holds one byte of each row, and every factor is a scalar. */
static void hash_tile(const kernel *k, matrix out, const tile *rows, const point points[BATCH]) {
    const isize count = out.columns / DEGREE, width = round_up(rows->height, k->vector_bytes);
    ALIGNED uint8_t columns[CHUNK * TILE], spare[CHUNK * TILE];
    ALIGNED uint8_t totals[BATCH][DEGREE * TILE], sums[DEGREE * TILE];
    memset(totals, 0, count * sizeof totals[0]);
    for (isize first = 0; first < rows->columns; first += CHUNK) {
        matrix x = packed(columns, round_up(smaller(CHUNK, rows->columns - first), 16), width);
        transpose_chunk(k, x, rows, first);
        prefetch_chunk(rows, first + CHUNK);
        for (isize p = 0; p < count; p++) {
            matrix total = packed(totals[p], DEGREE, width), sum = packed(sums, DEGREE, width);
            correlate(k, sum, points[p].sequence + first, x, spare);
            add(k, total, total, sum);
        }
    }
    for (isize p = 0; p < count; p++)
        write_hashes(k, part_of(&out, 0, p * DEGREE, out.rows, DEGREE),
                     packed(totals[p], DEGREE, width), &points[p]);
}

static void hash_rows(const kernel *k, matrix out, const matrix *block, const point points[BATCH],
                      uint8_t *interleaved) {
    for (isize first = 0, row = 0; first < out.rows; first += TILE) {
        tile rows = {.height = smaller(TILE, out.rows - first), .columns = block->columns};
        for (isize i = 0; i < rows.height; i++) {
            for (; row == block->rows; row = 0) block++;
            rows.starts[i] = row_of(block, row++);
        }
        for (isize i = rows.height; i < TILE; i++) rows.starts[i] = rows.starts[i - 1];
        const matrix hashes = part_of(&out, first, 0, rows.height, out.columns);
        if (rows.height <= FEW_ROWS && rows.height <= row) /* they lie in one block */
            hash_few_rows(k, hashes, part_of(block, row - rows.height, 0, rows.height, rows.columns),
                          points, interleaved);
        else
            hash_tile(k, hashes, &rows, points);
    }
}

bool gf_evaluate(const kernel *k, const matrix *out, const matrix *blocks, const matrix *points) {
    if (!out->rows || !out->columns) return true;
    if (!blocks->columns) {
        for (isize i = 0; i < out->rows; i++) memset(row_of(out, i), 0, out->columns);
        return true;
    }
    if (blocks->columns > PTRDIFF_MAX / (4 * BATCH)) return false;
    const isize length = round_up(blocks->columns, 16) + DEGREE - 1;
    const isize room = length < FIRST_POWERS ? FIRST_POWERS : length;
    uint8_t *memory = malloc(2 * BATCH * room);
    if (!memory) return false;
    for (isize first = 0; first < points->rows; first += BATCH) {
        const isize count = smaller(BATCH, points->rows - first);
        point batch[BATCH];
        for (isize p = 0; p < count; p++) {
            batch[p].sequence = memory + p * room;
            prepare_point(k, &batch[p], row_of(points, first + p), length);
        }
        hash_rows(k, part_of(out, 0, first * DEGREE, out->rows, count * DEGREE), blocks, batch,
                  memory + BATCH * room);
    }
    free(memory);
    return true;
}
