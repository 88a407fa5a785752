// BLAKE3 of 4 KiB blocks, two at once. A library hashes one input, whose four chunks fill half of an AVX2 register.
#include "addon.h"
#include <errno.h>

#ifdef __x86_64__
#include <immintrin.h>

enum { LANES = 8, CHUNK = 1024, CHUNKS = BLOCK / CHUNK, BLOCKS_AT_ONCE = LANES / CHUNKS, MESSAGE = 64 };
enum { CHUNK_START = 1, CHUNK_END = 2, PARENT = 4, ROOT = 8 };

typedef uint32_t lanes __attribute__((vector_size(4 * LANES)));

static const uint32_t IV[8] = {0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a,
                               0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19};
static const uint8_t PERMUTATION[16] = {2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8};

#define CAN_HASH __builtin_cpu_supports("avx2")
#define AVX2 __attribute__((target("avx2")))
#define INLINE AVX2 static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define EVERY_LANE(value) ((lanes){0} + (uint32_t)(value))

/** By whole bytes, one shuffle does it. */
INLINE lanes rotate(lanes x, int bits) {
  if (bits % 8) return x >> bits | x << (32 - bits);
  const lanes order = {0x03020100, 0x07060504, 0x0b0a0908, 0x0f0e0d0c, 0x03020100, 0x07060504, 0x0b0a0908, 0x0f0e0d0c};
  return (lanes)_mm256_shuffle_epi8((__m256i)x, (__m256i)(order >> bits | order << (32 - bits)));
}

/** Half of the mixing of four columns, or of four diagonals. They go side by side, so that none waits for its own result. */
INLINE void mix(lanes *v, const lanes *m, const uint8_t *words, int slant, int first, int second) {
#define EACH UNROLLED for (int i = 0; i < 4; i++)
#define ROW(row) v[4 * row + (i + row * slant) % 4]
  EACH ROW(0) += ROW(1) + m[words[2 * i]];
  EACH ROW(3) = rotate(ROW(3) ^ ROW(0), first);
  EACH ROW(2) += ROW(3);
  EACH ROW(1) = rotate(ROW(1) ^ ROW(2), second);
}

INLINE void begin(lanes *chain) {
  for (int i = 0; i < 8; i++) chain[i] = EVERY_LANE(IV[i]);
}

/** Advances `chain` by the message `m`. */
AVX2 static void compress(lanes *chain, const lanes *m, lanes counter, uint32_t flags) {
  lanes v[16];
  uint8_t words[16], next[16];
  UNROLLED for (int i = 0; i < 16; i++) words[i] = i;
  UNROLLED for (int i = 0; i < 12; i++) v[i] = i < 8 ? chain[i] : EVERY_LANE(IV[i - 8]);
  v[12] = counter, v[13] = EVERY_LANE(0), v[14] = EVERY_LANE(MESSAGE), v[15] = EVERY_LANE(flags);
  UNROLLED for (int round = 0; round < 7; round++) {
    UNROLLED for (int slant = 0; slant < 2; slant++) {
      mix(v, m, words + 8 * slant, slant, 16, 12);
      mix(v, m, words + 8 * slant + 1, slant, 8, 7);
    }
    UNROLLED for (int i = 0; i < 16; i++) next[i] = words[PERMUTATION[i]];
    UNROLLED for (int i = 0; i < 16; i++) words[i] = next[i];
  }
  UNROLLED for (int i = 0; i < 8; i++) chain[i] = v[i] ^ v[i + 8];
}

/** Four words of each chunk. The chunks of one block go in the low half of the lanes, and the other's in the high. */
INLINE void load_words(lanes *m, const uint8_t *one, const uint8_t *other) {
  __m256i rows[CHUNKS];
  UNROLLED for (int chunk = 0; chunk < CHUNKS; chunk++) {
    __m128i low = _mm_loadu_si128((const __m128i *)(one + chunk * CHUNK));
    __m128i high = _mm_loadu_si128((const __m128i *)(other + chunk * CHUNK));
    rows[chunk] = _mm256_inserti128_si256(_mm256_castsi128_si256(low), high, 1);
  }
  __m256i early[2] = {_mm256_unpacklo_epi32(rows[0], rows[1]), _mm256_unpacklo_epi32(rows[2], rows[3])};
  __m256i late[2] = {_mm256_unpackhi_epi32(rows[0], rows[1]), _mm256_unpackhi_epi32(rows[2], rows[3])};
  m[0] = (lanes)_mm256_unpacklo_epi64(early[0], early[1]), m[1] = (lanes)_mm256_unpackhi_epi64(early[0], early[1]);
  m[2] = (lanes)_mm256_unpacklo_epi64(late[0], late[1]), m[3] = (lanes)_mm256_unpackhi_epi64(late[0], late[1]);
}

/** In each half, lane `i` gets the parent of lanes `2i` and `2i + 1`. */
INLINE void join_pairs(lanes *chain, uint32_t flags) {
  lanes m[16];
  UNROLLED for (int word = 0; word < 8; word++) {
    m[word] = (lanes)_mm256_shuffle_epi32((__m256i)chain[word], _MM_SHUFFLE(0, 0, 2, 0));
    m[word + 8] = (lanes)_mm256_shuffle_epi32((__m256i)chain[word], _MM_SHUFFLE(0, 0, 3, 1));
  }
  begin(chain);
  compress(chain, m, EVERY_LANE(0), flags);
}

AVX2 static void hash_blocks(uint8_t *const *blocks, size_t count, double *fingerprints) {
  const lanes counter = {0, 1, 2, 3, 0, 1, 2, 3};
  for (size_t first = 0; first < count; first += BLOCKS_AT_ONCE) {
    const uint8_t *one = blocks[first], *other = blocks[first + 1 < count ? first + 1 : first];
    lanes chain[8], m[16];
    begin(chain);
    for (int at = 0; at < CHUNK; at += MESSAGE) {
      UNROLLED for (int word = 0; word < 16; word += 4) load_words(m + word, one + at + 4 * word, other + at + 4 * word);
      compress(chain, m, counter, (at == 0 ? CHUNK_START : 0) | (at == CHUNK - MESSAGE ? CHUNK_END : 0));
    }
    join_pairs(chain, PARENT);
    join_pairs(chain, PARENT | ROOT);
    for (size_t i = 0; i < BLOCKS_AT_ONCE && first + i < count; i++)
      fingerprints[first + i] = chain[0][i * CHUNKS] + (uint64_t)(chain[1][i * CHUNKS] & 0xff) * 0x100000000;
  }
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
