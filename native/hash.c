// BLAKE3 of many 4 KiB blocks at once. A library hashes one input, whose four chunks fill a quarter of a wide register.
#include "addon.h"
#include <endian.h>
#include <errno.h>
#include <string.h>

enum { LANES = 16, CHUNK = 1024, CHUNKS = BLOCK / CHUNK, BLOCKS_AT_ONCE = LANES / CHUNKS, MESSAGE = 64 };
enum { CHUNK_START = 1, CHUNK_END = 2, PARENT = 4, ROOT = 8 };

typedef uint32_t lanes __attribute__((vector_size(4 * LANES)));

static const uint32_t IV[8] = {0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a,
                               0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19};
static const uint8_t PERMUTATION[16] = {2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8};

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define EVERY_LANE(value) ((lanes){0} + (uint32_t)(value))
#define ROTATE(x, bits) ((x) >> (bits) | (x) << (32 - (bits)))
#define HALF_MIX(a, b, c, d, word, first, second) \
  v[a] += v[b] + (word), v[d] = ROTATE(v[d] ^ v[a], first), v[c] += v[d], v[b] = ROTATE(v[b] ^ v[c], second)
#define MIX(a, b, c, d, i) HALF_MIX(a, b, c, d, m[i], 16, 12), HALF_MIX(a, b, c, d, m[i + 1], 8, 7)

INLINE void begin(lanes *chain) {
  for (int i = 0; i < 8; i++) chain[i] = EVERY_LANE(IV[i]);
}

/** Advances `chain` by the message `m`, which it scrambles. */
INLINE void compress(lanes *chain, lanes *m, const lanes *counter, uint32_t flags) {
  lanes v[16] = {0}, next[16];
  UNROLLED for (int i = 0; i < 12; i++) v[i] = i < 8 ? chain[i] : EVERY_LANE(IV[i - 8]);
  v[12] = *counter, v[13] = EVERY_LANE(0), v[14] = EVERY_LANE(MESSAGE), v[15] = EVERY_LANE(flags);
  UNROLLED for (int round = 0; round < 7; round++) {
    MIX(0, 4, 8, 12, 0), MIX(1, 5, 9, 13, 2), MIX(2, 6, 10, 14, 4), MIX(3, 7, 11, 15, 6);
    MIX(0, 5, 10, 15, 8), MIX(1, 6, 11, 12, 10), MIX(2, 7, 8, 13, 12), MIX(3, 4, 9, 14, 14);
    UNROLLED for (int i = 0; i < 16; i++) next[i] = m[PERMUTATION[i]];
    UNROLLED for (int i = 0; i < 16; i++) m[i] = next[i];
  }
  UNROLLED for (int i = 0; i < 8; i++) chain[i] = v[i] ^ v[i + 8];
}

/** Lane `i` gets the parent of lanes `2i` and `2i + 1`. */
INLINE void join_pairs(lanes *chain, uint32_t flags) {
  lanes m[16] = {0}, no_counter = {0};
  for (int word = 0; word < 16; word++)
    for (int lane = 0; lane < LANES / 2; lane++) m[word][lane] = chain[word % 8][2 * lane + word / 8];
  begin(chain);
  compress(chain, m, &no_counter, flags);
}

INLINE void hash_blocks(uint8_t *const *blocks, size_t count, double *fingerprints) {
  const lanes counter = {0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 2, 3};
  for (size_t first = 0; first < count; first += BLOCKS_AT_ONCE) {
    const uint8_t *chunks[LANES];
    for (size_t lane = 0; lane < LANES; lane++)
      chunks[lane] = blocks[first + lane / CHUNKS < count ? first + lane / CHUNKS : first] + lane % CHUNKS * CHUNK;
    lanes chain[8], m[16] = {0};
    begin(chain);
    for (int at = 0; at < CHUNK; at += MESSAGE) {
      UNROLLED for (int word = 0; word < 16; word++) UNROLLED for (int lane = 0; lane < LANES; lane++) {
        uint32_t value;
        memcpy(&value, chunks[lane] + at + 4 * word, 4);
        m[word][lane] = le32toh(value);
      }
      compress(chain, m, &counter, (at == 0 ? CHUNK_START : 0) | (at == CHUNK - MESSAGE ? CHUNK_END : 0));
    }
    join_pairs(chain, PARENT);
    join_pairs(chain, PARENT | ROOT);
    for (size_t i = 0; i < BLOCKS_AT_ONCE && first + i < count; i++)
      fingerprints[first + i] = chain[0][i] + (uint64_t)(chain[1][i] & 0xff) * 0x100000000;
  }
}

#ifdef __x86_64__
__attribute__((target("avx512f"))) static void hash_wide(uint8_t *const *blocks, size_t count, double *fingerprints) {
  hash_blocks(blocks, count, fingerprints);
}
#define IS_WIDE __builtin_cpu_supports("avx512f")
#else
#define hash_wide hash_blocks
#define IS_WIDE 0
#endif

/** With narrower registers the libraries are as fast. */
static int64_t call_can_hash(const struct argument *args) {
  (void)args;
  return !!IS_WIDE;
}

/** (blocks, fingerprints): the first 40 bits of each hash, as doubles. */
static int64_t call_fingerprint(const struct argument *args) {
  if (!IS_WIDE || args[1].count < args[0].count * sizeof(double)) return errno = EINVAL, -1;
  hash_wide(args[0].blocks, args[0].count, (double *)args[1].bytes);
  return 0;
}

const struct binding HASH_CALLS[] = {{"canHash", "", call_can_hash}, {"fingerprint", "lb", call_fingerprint}, {0}};
