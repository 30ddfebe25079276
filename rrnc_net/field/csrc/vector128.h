/* The vector of loops.h, in the compiler's own vector type, which every CPU can run. */

#define TARGET
#define INLINE static inline __attribute__((always_inline))
#define VECTOR 16

typedef uint8_t vector __attribute__((vector_size(VECTOR)));

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (vector){__VA_ARGS__})
#endif

INLINE vector load_part(const uint8_t *from, isize bytes) {
    vector v = {0};
    memcpy(&v, from, bytes);
    return v;
}

INLINE void store_part(uint8_t *to, vector v, isize bytes) { memcpy(to, &v, bytes); }
INLINE vector load(const uint8_t *from) { return load_part(from, VECTOR); }
INLINE void store(uint8_t *to, vector v) { store_part(to, v, VECTOR); }
INLINE vector load_lanes(const uint8_t *const *rows, isize offset) { return load(*rows + offset); }
INLINE vector splat(uint8_t byte) { return (vector){0} + byte; }
INLINE vector add(vector a, vector b) { return a ^ b; }

INLINE vector zip_low(vector a, vector b) {
    return SHUFFLE(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
}

INLINE vector zip_high(vector a, vector b) {
    return SHUFFLE(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
}
