/* GF(2^8) kernels. Nothing here knows Python, and nothing checks shapes: module.c does both. */
#ifndef RRNC_FIELD_H
#define RRNC_FIELD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define CACHE_LINE 64
#define ALIGNED _Alignas(CACHE_LINE)
#define DEGREE 16 /* of the hash's field over GF(2^8) */
#define SHIFTS 4  /* of a correlation that fits in registers */
#define MAX_KERNELS 5

typedef ptrdiff_t isize;

/* Rows may lie anywhere: the stride can be negative and, in an input, less than a row. */
typedef struct {
    uint8_t *data;
    isize stride, rows, columns;
} matrix;

typedef struct {
    const char *name;
    isize vector_bytes;
    /* out = a b. No size may be zero. */
    void (*multiply)(const matrix *out, const matrix *a, const matrix *b);
    /* Row reduction, returning the rank. Rows must be a whole number of vectors. */
    isize (*eliminate)(const matrix *m, isize columns, isize *pivots);
    /* out = a + b, where out may be a. Rows must be a whole number of vectors. */
    void (*add)(const matrix *out, const matrix *a, const matrix *b);
    /* out[i] = the sum over j of s[i + j] x[j], for SHIFTS rows of out. x must have a multiple of
     * SHIFTS rows, each a whole number of vectors. */
    void (*correlate)(const matrix *out, const uint8_t *s, const matrix *x);
    /* out[j][i] = rows[i][offset + j], for out of 16n rows and a whole number of vectors. */
    void (*transpose)(const matrix *out, const uint8_t *const *rows, isize offset);
} kernel;

extern const kernel gf_gfni_avx512, gf_gfni_avx2, gf_avx512, gf_avx2, gf_neon, gf_portable;

typedef struct {
    ALIGNED uint8_t nibble_products[256][2][16]; /* [c][h][i] = c * (i << 4h) */
    uint64_t spread_bits[256];                   /* bit i of c, moved to bit 8i */
    uint32_t repeated[256];                      /* c in each of four bytes */
    uint8_t inverse[256];
    /* For tower_product.h, which explains the nibbles u and v and the three parts. */
    uint8_t to_tower[2][16];        /* [h][i] = the u | v << 4 of i << 4h */
    uint8_t from_tower[3][16];      /* what each part adds to a product */
    uint8_t pair_products[256][16]; /* [c][i] = both nibbles of c, times i in GF(16) */
    uint64_t tower_parts[256];      /* 16 u, 16 v and 16 (u + v), in 16 bits each */
} field_tables;

extern field_tables gf_tables;

/* Fills the tables, and lists the kernels that this CPU runs, fastest first. */
int gf_init(const kernel *found[MAX_KERNELS]);

/* The operations of rrnc_net.field. Without memory, the last two give -1 and false. */
void gf_matmul(const kernel *k, const matrix *out, const matrix *a, const matrix *b);
isize gf_row_reduce(const kernel *k, const matrix *m, isize columns, isize *pivots);
/* The blocks are of one width, and have as many rows in all as `out`. */
bool gf_evaluate(const kernel *k, const matrix *out, const matrix *blocks, const matrix *points);

static inline isize smaller(isize a, isize b) { return a < b ? a : b; }

static inline isize round_up(isize size, isize step) { return (size + step - 1) / step * step; }

static inline uint8_t *row_of(const matrix *m, isize row) { return m->data + row * m->stride; }

static inline matrix part_of(const matrix *m, isize row, isize column, isize rows, isize columns) {
    return (matrix){row_of(m, row) + column, m->stride, rows, columns};
}

static inline uint8_t scalar_product(uint8_t a, uint8_t b) {
    return gf_tables.nibble_products[a][0][b & 15] ^ gf_tables.nibble_products[a][1][b >> 4];
}

#endif
