/* Stands in for the compiler's header, so that the GFNI kernels run unchanged on any CPU. */
#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#include <simde/x86/gfni.h>

#define target(features) unused

/* Older SIMDe lacks these two. Like the instructions, they touch no byte outside the mask. */
static inline __m512i masked_load(uint64_t mask, const uint8_t *from) {
    __m512i v = _mm512_setzero_si512();
    for (int i = 0; i < 64; i++)
        if (mask >> i & 1) ((uint8_t *)&v)[i] = from[i];
    return v;
}

static inline void masked_store(uint8_t *to, uint64_t mask, __m512i v) {
    for (int i = 0; i < 64; i++)
        if (mask >> i & 1) to[i] = ((uint8_t *)&v)[i];
}

#undef _mm512_maskz_loadu_epi8
#undef _mm512_mask_storeu_epi8
#define _mm512_maskz_loadu_epi8 masked_load
#define _mm512_mask_storeu_epi8 masked_store
