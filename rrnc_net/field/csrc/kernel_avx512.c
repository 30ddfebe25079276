/* AVX-512 without GFNI: a byte shuffle looks up the product of each nibble. */
#include "field.h"
#ifdef __x86_64__

#define KERNEL gf_avx512
#define NAME "avx512"
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define BLOCK_VECTORS 4
#define BLOCK_DEPTH 1
#define LARGE_PRODUCT "tower_product.h"
#define LARGE_MIN_ROWS 40

#include "vector512.h"

typedef struct {
    vector low, high;
} operand, factor;

INLINE vector lookup_table(const uint8_t *from) { return _mm512_broadcast_i32x4(load_lane(from)); }
INLINE vector lookup(vector table, vector nibbles) { return _mm512_shuffle_epi8(table, nibbles); }

INLINE operand to_operand(vector v) {
    return (operand){_mm512_and_si512(v, splat(15)),
                     _mm512_and_si512(_mm512_srli_epi16(v, 4), splat(15))};
}

INLINE factor to_factor(uint8_t c) {
    return (factor){lookup_table(gf_tables.nibble_products[c][0]),
                    lookup_table(gf_tables.nibble_products[c][1])};
}

INLINE vector multiply_add(vector sum, factor f, operand x) {
    /* 0x96 is the truth table of a ^ b ^ c. */
    return _mm512_ternarylogic_epi64(sum, lookup(f.low, x.low), lookup(f.high, x.high), 0x96);
}

#include "loops.h"
#endif
