/* Bare multiplication instructions on registers, for the CPU's limit in kernels.py.
 *
 * Each function runs `rounds` times eight independent instructions, and returns how many products
 * of two bytes those stand for: a GFNI multiply gives a vector of them, a shuffle half a vector.
 */
#include <stdint.h>

#define EIGHT(step) step(0) step(1) step(2) step(3) step(4) step(5) step(6) step(7)

#define PROBE(name, step, products, finish, ...)                         \
    int64_t name(int64_t rounds) {                                       \
        for (int64_t i = 0; i < rounds; i++)                             \
            __asm__ volatile(EIGHT(step) : : : __VA_ARGS__);             \
        __asm__ volatile(finish : : : __VA_ARGS__);                      \
        return rounds * 8 * (products);                                  \
    }

#if defined(__x86_64__)
#define XMM(n) "xmm" #n,
#define X86_PROBE(name, step, products) PROBE(name, step, products, "vzeroupper", EIGHT(XMM) "cc")
#define GFNI_512(n) "vgf2p8mulb %%zmm8, %%zmm9, %%zmm" #n "\n"
#define GFNI_256(n) "vgf2p8mulb %%ymm8, %%ymm9, %%ymm" #n "\n"
#define SHUFFLE_512(n) "vpshufb %%zmm8, %%zmm9, %%zmm" #n "\n"
#define SHUFFLE_256(n) "vpshufb %%ymm8, %%ymm9, %%ymm" #n "\n"
X86_PROBE(gfni_avx512, GFNI_512, 64)
X86_PROBE(gfni_avx2, GFNI_256, 32)
X86_PROBE(avx512, SHUFFLE_512, 32)
X86_PROBE(avx2, SHUFFLE_256, 16)
#elif defined(__aarch64__)
#define V(n) "v" #n,
#define TABLE(n) "tbl v" #n ".16b, {v16.16b}, v17.16b\n"
PROBE(neon, TABLE, 8, "", EIGHT(V) "cc")
#endif
