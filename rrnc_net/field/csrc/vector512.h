/* The vector of loops.h, in AVX-512BW. */
#include <immintrin.h>

#define INLINE TARGET static inline __attribute__((always_inline))
#define VECTOR 64

typedef __m512i vector;

INLINE vector load(const uint8_t *from) { return _mm512_loadu_si512(from); }
INLINE void store(uint8_t *to, vector v) { _mm512_storeu_si512(to, v); }
INLINE vector splat(uint8_t byte) { return _mm512_set1_epi8((char)byte); }
INLINE vector add(vector a, vector b) { return _mm512_xor_si512(a, b); }
INLINE vector zip_low(vector a, vector b) { return _mm512_unpacklo_epi8(a, b); }
INLINE vector zip_high(vector a, vector b) { return _mm512_unpackhi_epi8(a, b); }
INLINE __m128i load_lane(const uint8_t *from) { return _mm_loadu_si128((const void *)from); }

INLINE vector load_part(const uint8_t *from, isize bytes) {
    return _mm512_maskz_loadu_epi8((UINT64_C(1) << bytes) - 1, from);
}

INLINE void store_part(uint8_t *to, vector v, isize bytes) {
    _mm512_mask_storeu_epi8(to, (UINT64_C(1) << bytes) - 1, v);
}

INLINE vector load_lanes(const uint8_t *const *rows, isize offset) {
    vector v = _mm512_castsi128_si512(load_lane(rows[0] + offset));
    v = _mm512_inserti32x4(v, load_lane(rows[16] + offset), 1);
    v = _mm512_inserti32x4(v, load_lane(rows[32] + offset), 2);
    return _mm512_inserti32x4(v, load_lane(rows[48] + offset), 3);
}
