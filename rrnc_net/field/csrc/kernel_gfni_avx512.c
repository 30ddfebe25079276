/* GFNI multiplies in this very field, 64 bytes at a time. */
#include "field.h"
#ifdef __x86_64__

#define KERNEL gf_gfni_avx512
#define NAME "gfni-avx512"
#define TARGET __attribute__((target("gfni,avx512f,avx512bw")))
#define BLOCK_VECTORS 4
#define BLOCK_DEPTH 2 /* the compiler joins the two additions into one ternary instruction */

#include "vector512.h"

typedef vector operand;
typedef vector factor;

INLINE operand to_operand(vector v) { return v; }

/* Broadcasting four bytes is a plain load; broadcasting one would also take a shuffle. */
INLINE factor to_factor(uint8_t c) { return _mm512_set1_epi32((int)gf_tables.repeated[c]); }

INLINE vector multiply_add(vector sum, factor f, operand x) {
    return add(sum, _mm512_gf2p8mul_epi8(f, x));
}

#include "loops.h"
#endif
