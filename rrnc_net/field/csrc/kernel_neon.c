/* 64-bit Arm: a table instruction looks up the product of each nibble. */
#include "field.h"
#ifdef __aarch64__

#include <arm_neon.h>

#define KERNEL gf_neon
#define NAME "neon"
#define BLOCK_VECTORS 4
#define BLOCK_DEPTH 1

#include "vector128.h"

typedef struct {
    uint8x16_t low, high;
} operand, factor;

INLINE operand to_operand(vector v) {
    return (operand){(uint8x16_t)(v & 15), (uint8x16_t)(v >> 4)};
}

INLINE factor to_factor(uint8_t c) {
    return (factor){vld1q_u8(gf_tables.nibble_products[c][0]),
                    vld1q_u8(gf_tables.nibble_products[c][1])};
}

INLINE vector multiply_add(vector sum, factor f, operand x) {
    return sum ^ (vector)vqtbl1q_u8(f.low, x.low) ^ (vector)vqtbl1q_u8(f.high, x.high);
}

#include "loops.h"
#endif
