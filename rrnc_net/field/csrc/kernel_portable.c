/* Any CPU: shift and add, with masks in place of branches. */
#include "field.h"

#define KERNEL gf_portable
#define NAME "portable"
#define BLOCK_VECTORS 1
#define BLOCK_DEPTH 1
#define LARGE_PRODUCT "subset_product.h"
#define LARGE_MIN_ROWS 2

#include "vector128.h"

typedef struct {
    vector doubled[8];
} operand;

typedef struct {
    const vector *low, *high;
} factor;

#define BIT(n, bit) (((n) >> (bit) & 1) * 0xFF)
#define FOUR_TIMES(x) x, x, x, x
#define MASK(n, bit) {FOUR_TIMES(BIT(n, bit)), FOUR_TIMES(BIT(n, bit)), \
                      FOUR_TIMES(BIT(n, bit)), FOUR_TIMES(BIT(n, bit))}
#define MASKS(n) {MASK(n, 0), MASK(n, 1), MASK(n, 2), MASK(n, 3)}
#define FOUR_NIBBLES(n) MASKS(n), MASKS(n + 1), MASKS(n + 2), MASKS(n + 3)

/* [n][bit] is all ones if the nibble n has that bit. */
static const vector bit_masks[16][4] = {FOUR_NIBBLES(0), FOUR_NIBBLES(4), FOUR_NIBBLES(8),
                                        FOUR_NIBBLES(12)};

INLINE vector twice(vector v) { return (v + v) ^ ((vector)(v > 127) & 0x1B); }
INLINE vector twice_plus_1b(vector v) { return (v + v) ^ ((vector)(v < 128) & 0x1B); }
INLINE vector add3(vector a, vector b, vector c) { return a ^ b ^ c; }
INLINE factor to_factor(uint8_t c) { return (factor){bit_masks[c & 15], bit_masks[c >> 4]}; }

INLINE operand to_operand(vector v) {
    operand x = {{v}};
    for (int bit = 1; bit < 8; bit++) x.doubled[bit] = twice(x.doubled[bit - 1]);
    return x;
}

INLINE vector multiply_add(vector sum, factor f, operand x) {
    for (int bit = 0; bit < 4; bit++)
        sum ^= (f.low[bit] & x.doubled[bit]) ^ (f.high[bit] & x.doubled[bit + 4]);
    return sum;
}

#include "loops.h"
