/* GFNI multiplies in this very field, 32 bytes at a time. */
#include "field.h"
#ifdef __x86_64__

#define KERNEL gf_gfni_avx2
#define NAME "gfni-avx2"
#define TARGET __attribute__((target("gfni,avx2")))
#define BLOCK_VECTORS 2
#define BLOCK_DEPTH 1

#include "vector256.h"

typedef vector operand;
typedef vector factor;

INLINE operand to_operand(vector v) { return v; }

/* Broadcasting four bytes is a plain load; broadcasting one would also take a shuffle. */
INLINE factor to_factor(uint8_t c) { return _mm256_set1_epi32((int)gf_tables.repeated[c]); }

INLINE vector multiply_add(vector sum, factor f, operand x) {
    return add(sum, _mm256_gf2p8mul_epi8(f, x));
}

#include "loops.h"
#endif
