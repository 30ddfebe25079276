/* AVX2 without GFNI: a byte shuffle looks up the product of each nibble. */
#include "field.h"
#ifdef __x86_64__

#define KERNEL gf_avx2
#define NAME "avx2"
#define TARGET __attribute__((target("avx2")))
#define BLOCK_VECTORS 2
#define BLOCK_DEPTH 1
#define LARGE_PRODUCT "subset_product.h"
#define LARGE_MIN_ROWS 12

#include "vector256.h"

typedef struct {
    vector low, high;
} operand, factor;

/* Left alone, the compiler regroups long sums into trees, which need more registers and loads. */
INLINE vector in_order(vector v) {
    __asm__("" : "+x"(v));
    return v;
}

INLINE vector add3(vector a, vector b, vector c) { return in_order(add(in_order(add(a, b)), c)); }

/* The shuffle gives 0 where the top bit is set and 0x1B elsewhere: the reduction, plus 0x1B. */
INLINE vector twice_plus_1b(vector v) {
    return add(_mm256_add_epi8(v, v), _mm256_shuffle_epi8(splat(0x1B), v));
}

INLINE operand to_operand(vector v) {
    return (operand){_mm256_and_si256(v, splat(15)),
                     _mm256_and_si256(_mm256_srli_epi16(v, 4), splat(15))};
}

INLINE factor to_factor(uint8_t c) {
    return (factor){_mm256_broadcastsi128_si256(load_lane(gf_tables.nibble_products[c][0])),
                    _mm256_broadcastsi128_si256(load_lane(gf_tables.nibble_products[c][1]))};
}

INLINE vector multiply_add(vector sum, factor f, operand x) {
    return add3(sum, _mm256_shuffle_epi8(f.low, x.low), _mm256_shuffle_epi8(f.high, x.high));
}

#include "loops.h"
#endif
