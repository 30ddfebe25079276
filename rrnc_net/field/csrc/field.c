/* The tables, the choice of kernels, and what the kernels leave to their caller. */
#include "field.h"

field_tables gf_tables;

static uint8_t shift_and_add(uint8_t a, uint8_t b) {
    uint8_t product = 0;
    for (; b; b >>= 1) {
        if (b & 1) product ^= a;
        a = (uint8_t)(a << 1 ^ (a >> 7) * 0x1B);
    }
    return product;
}

static void fill_tables(void) {
    for (unsigned c = 0; c < 256; c++) {
        for (unsigned i = 0; i < 16; i++) {
            gf_tables.nibble_products[c][0][i] = shift_and_add(c, i);
            gf_tables.nibble_products[c][1][i] = shift_and_add(c, i << 4);
        }
        for (unsigned bit = 0; bit < 8; bit++)
            gf_tables.spread_bits[c] |= (uint64_t)(c >> bit & 1) << 8 * bit;
        gf_tables.repeated[c] = c * 0x01010101u;
    }
    /* 3 generates the field's units, and 0xF6 is its inverse. */
    uint8_t power = 1, inverse = 1;
    do {
        gf_tables.inverse[power] = inverse;
        power = scalar_product(power, 3);
        inverse = scalar_product(inverse, 0xF6);
    } while (power != 1);
}

static void fill_tower_tables(void) {
    const uint8_t generator = 0xE1; /* 3^17, whose order is 15 */
    const uint8_t weights[3] = {3, 6, 2}; /* x + 1, x^2 + x and x */
    uint8_t element[16] = {0}, nibbles[256];
    /* Bit i of a nibble stands for generator^i. */
    for (int i = 1; i < 16; i++) element[i] = scalar_product(element[i / 2], generator) ^ (i & 1);
    for (uint64_t u = 0; u < 16; u++)
        for (uint64_t v = 0; v < 16; v++) {
            uint8_t c = element[u] ^ scalar_product(element[v], 2);
            nibbles[c] = (uint8_t)(u | v << 4);
            gf_tables.tower_parts[c] = 16 * (u | v << 16 | (u ^ v) << 32);
        }
    for (int i = 0; i < 16; i++) {
        gf_tables.to_tower[0][i] = nibbles[i];
        gf_tables.to_tower[1][i] = nibbles[i << 4];
        for (int part = 0; part < 3; part++)
            gf_tables.from_tower[part][i] = scalar_product(element[i], weights[part]);
        for (int c = 0; c < 256; c++) {
            uint8_t low = nibbles[scalar_product(element[c & 15], element[i])];
            uint8_t high = nibbles[scalar_product(element[c >> 4], element[i])];
            gf_tables.pair_products[c][i] = (uint8_t)(low | high << 4);
        }
    }
}

int gf_init(const kernel *found[MAX_KERNELS]) {
    int count = 0;
    fill_tables();
    fill_tower_tables();
#if defined(__x86_64__)
    /* These also ask whether the operating system saves the wide registers. */
    bool avx2 = __builtin_cpu_supports("avx2");
    bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw");
    bool gfni = __builtin_cpu_supports("gfni");
    if (gfni && avx512) found[count++] = &gf_gfni_avx512;
    if (gfni && avx2) found[count++] = &gf_gfni_avx2;
    if (avx512) found[count++] = &gf_avx512;
    if (avx2) found[count++] = &gf_avx2;
#elif defined(__aarch64__)
    found[count++] = &gf_neon;
#endif
    found[count++] = &gf_portable;
    return count;
}

void gf_matmul(const kernel *k, const matrix *out, const matrix *a, const matrix *b) {
    if (!out->rows || !out->columns) return;
    if (a->columns)
        k->multiply(out, a, b);
    else
        for (isize i = 0; i < out->rows; i++) memset(row_of(out, i), 0, out->columns);
}

/* Each row is rewritten once for each pivot, so an aligned and padded copy pays for itself. */
isize gf_row_reduce(const kernel *k, const matrix *m, isize columns, isize *pivots) {
    if (!m->rows || !columns) return 0;
    isize width = round_up(m->columns, k->vector_bytes), bytes;
    void *memory;
    if (__builtin_mul_overflow(m->rows, width, &bytes)) return -1;
    if (posix_memalign(&memory, CACHE_LINE, bytes)) return -1;
    matrix copy = {memory, width, m->rows, width};
    if (width != m->columns) memset(memory, 0, bytes);
    for (isize i = 0; i < m->rows; i++) memcpy(row_of(&copy, i), row_of(m, i), m->columns);
    isize rank = k->eliminate(&copy, columns, pivots);
    for (isize i = 0; i < m->rows; i++) memcpy(row_of(m, i), row_of(&copy, i), m->columns);
    free(memory);
    return rank;
}
