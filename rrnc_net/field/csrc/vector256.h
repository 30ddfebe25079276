/* The vector of loops.h, in AVX2. */
#include <immintrin.h>

#define INLINE TARGET static inline __attribute__((always_inline))
#define VECTOR 32

typedef __m256i vector;

INLINE vector load(const uint8_t *from) { return _mm256_loadu_si256((const void *)from); }
INLINE void store(uint8_t *to, vector v) { _mm256_storeu_si256((void *)to, v); }
INLINE vector splat(uint8_t byte) { return _mm256_set1_epi8((char)byte); }
INLINE vector add(vector a, vector b) { return _mm256_xor_si256(a, b); }
INLINE vector zip_low(vector a, vector b) { return _mm256_unpacklo_epi8(a, b); }
INLINE vector zip_high(vector a, vector b) { return _mm256_unpackhi_epi8(a, b); }
INLINE __m128i load_lane(const uint8_t *from) { return _mm_loadu_si128((const void *)from); }

/* The hash works on rows of 16 bytes, so those avoid the detour through memory. */
INLINE vector load_part(const uint8_t *from, isize bytes) {
    if (__builtin_expect(bytes == 16, 1)) return _mm256_broadcastsi128_si256(load_lane(from));
    uint8_t padded[VECTOR] = {0};
    return load(memcpy(padded, from, bytes));
}

INLINE void store_part(uint8_t *to, vector v, isize bytes) {
    if (bytes == 16)
        _mm_storeu_si128((void *)to, _mm256_castsi256_si128(v));
    else
        memcpy(to, &v, bytes);
}

INLINE vector load_lanes(const uint8_t *const *rows, isize offset) {
    vector low = _mm256_castsi128_si256(load_lane(rows[0] + offset));
    return _mm256_inserti128_si256(low, load_lane(rows[16] + offset), 1);
}
