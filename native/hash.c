// BLAKE3 of 4 KiB blocks, two or four at once. A library hashes one input, whose four chunks fill only part of a wide register.
#include "addon.h"
#include <errno.h>

#ifdef __x86_64__
#include <immintrin.h>

enum { CHUNK = 1024, CHUNKS = BLOCK / CHUNK, MESSAGE = 64 };
enum { CHUNK_START = 1, CHUNK_END = 2, PARENT = 4, ROOT = 8 };

typedef uint32_t lanes_8 __attribute__((vector_size(32)));
typedef uint32_t lanes_16 __attribute__((vector_size(64)));

static const uint32_t IV[8] = {0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a,
                               0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19};
static const uint8_t PERMUTATION[16] = {2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8};

#define CAN_HASH __builtin_cpu_supports("avx2")
#define INLINE TARGET static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define WORDS_OF(block) _mm_loadu_si128((const __m128i *)(blocks[block] + at))

#define lanes lanes_8
#define NAMED(name) name##_8
#define TARGET __attribute__((target("avx2")))
#define UNPACK(how, one, other) (lanes) _mm256_unpack##how((__m256i)one, (__m256i)other)
#define SHUFFLE(vector, order) (lanes) _mm256_shuffle_epi32((__m256i)vector, order)

/** By whole bytes, one shuffle does it. */
INLINE lanes rotate_8(lanes x, int bits) {
  if (bits % 8) return x >> bits | x << (32 - bits);
  const lanes order = {0x03020100, 0x07060504, 0x0b0a0908, 0x0f0e0d0c, 0x03020100, 0x07060504, 0x0b0a0908, 0x0f0e0d0c};
  return (lanes)_mm256_shuffle_epi8((__m256i)x, (__m256i)(order >> bits | order << (32 - bits)));
}

INLINE lanes gather_8(const uint8_t *const *blocks, int at) {
  return (lanes)_mm256_inserti128_si256(_mm256_castsi128_si256(WORDS_OF(0)), WORDS_OF(1), 1);
}

#include "hash-lanes.h"

#define lanes lanes_16
#define NAMED(name) name##_16
#define TARGET __attribute__((target("avx512f")))
#define UNPACK(how, one, other) (lanes) _mm512_unpack##how((__m512i)one, (__m512i)other)
#define SHUFFLE(vector, order) (lanes) _mm512_shuffle_epi32((__m512i)vector, (_MM_PERM_ENUM)order)

INLINE lanes rotate_16(lanes x, int bits) { return (lanes)_mm512_rorv_epi32((__m512i)x, _mm512_set1_epi32(bits)); }

INLINE lanes gather_16(const uint8_t *const *blocks, int at) {
  __m512i two = _mm512_inserti32x4(_mm512_castsi128_si512(WORDS_OF(0)), WORDS_OF(1), 1);
  return (lanes)_mm512_inserti32x4(_mm512_inserti32x4(two, WORDS_OF(2), 2), WORDS_OF(3), 3);
}

#include "hash-lanes.h"

/** The last one or two blocks take the narrow lanes in any case. */
static void hash_blocks(uint8_t *const *blocks, size_t count, double *fingerprints) {
  size_t wide = !__builtin_cpu_supports("avx512f") ? 0 : count % 4 == 3 ? count : count - count % 4;
  if (wide > 0) hash_blocks_16(blocks, wide, fingerprints);
  hash_blocks_8(blocks + wide, count - wide, fingerprints + wide);
}
#else
#define CAN_HASH 0
#define hash_blocks(...)
#endif

/** With narrower registers the libraries are as fast. */
static int64_t call_can_hash(const struct argument *args) {
  (void)args;
  return !!CAN_HASH;
}

/** (blocks, fingerprints): the first 40 bits of each hash, as doubles. */
static int64_t call_fingerprint(const struct argument *args) {
  if (!CAN_HASH || args[1].count < args[0].count * sizeof(double)) return errno = EINVAL, -1;
  hash_blocks(args[0].blocks, args[0].count, (double *)args[1].bytes);
  return 0;
}

const struct binding HASH_CALLS[] = {{"canHash", "", call_can_hash}, {"fingerprint", "lb", call_fingerprint}, {0}};
