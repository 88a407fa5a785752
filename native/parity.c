// Weighted sums of buffers in GF(256) with the polynomial 0x11d. Parities are such sums, and so is what they give back.
#include "addon.h"
#include <errno.h>
#include <string.h>

enum { NIBBLES = 16, MAX_SOURCES = 256, STRIDE = 128 };

/** The products of a weight with each low nibble, and with each high one. */
struct products {
  uint8_t low[NIBBLES], high[NIBBLES];
};

static void tabulate(uint8_t weight, struct products *into) {
  into->low[0] = into->high[0] = 0;
  for (int bit = 0; bit < 8; bit++, weight = weight << 1 ^ (weight & 0x80 ? 0x1d : 0)) {
    uint8_t *table = bit < 4 ? into->low : into->high;
    for (int i = 0, step = 1 << bit % 4; i < step; i++) table[step + i] = table[i] ^ weight;
  }
}

static void sum_plainly(const struct argument *sources, const struct products *tables, uint8_t *into, size_t length) {
  memset(into, 0, length);
  for (size_t i = 0; i < sources->count; i++) {
    const uint8_t *from = sources->parts[i].iov_base;
    if (tables[i].low[1] == 1)
      for (size_t at = 0; at < length; at++) into[at] ^= from[at];
    else
      for (size_t at = 0; at < length; at++) into[at] ^= tables[i].low[from[at] & 15] ^ tables[i].high[from[at] >> 4];
  }
}

#ifdef __x86_64__
#include <immintrin.h>
#define EACH _Pragma("GCC unroll 4") for (int lane = 0; lane < STRIDE / 32; lane++)

__attribute__((target("avx2"))) static void sum_in_vectors(const struct argument *sources, const struct products *tables,
                                                          uint8_t *into, size_t length) {
  const __m256i nibble = _mm256_set1_epi8(15);
  for (size_t at = 0; at < length; at += STRIDE) {
    __m256i sum[STRIDE / 32] = {0};
    for (size_t i = 0; i < sources->count; i++) {
      const __m256i *from = (const __m256i *)((const uint8_t *)sources->parts[i].iov_base + at);
      if (tables[i].low[1] == 1) {
        EACH sum[lane] ^= _mm256_loadu_si256(from + lane);
        continue;
      }
      __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)tables[i].low));
      __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)tables[i].high));
      EACH {
        __m256i x = _mm256_loadu_si256(from + lane);
        sum[lane] ^= _mm256_shuffle_epi8(low, x & nibble) ^ _mm256_shuffle_epi8(high, _mm256_srli_epi64(x, 4) & nibble);
      }
    }
    EACH _mm256_storeu_si256((__m256i *)(into + at) + lane, sum[lane]);
  }
}
#define SUM (__builtin_cpu_supports("avx2") ? sum_in_vectors : sum_plainly)
#else
#define SUM sum_plainly
#endif

/** (sources, a weight for each, into). All have one length, and `into` is none of the sources. */
static int64_t call_weighted_sum(const struct argument *args) {
  struct products tables[MAX_SOURCES];
  if (args[0].count > MAX_SOURCES || args[1].count != args[0].count || args[2].count % STRIDE) return errno = EINVAL, -1;
  for (size_t i = 0; i < args[0].count; i++) {
    if (args[0].parts[i].iov_len != args[2].count) return errno = EINVAL, -1;
    tabulate(args[1].bytes[i], &tables[i]);
  }
  SUM(&args[0], tables, args[2].bytes, args[2].count);
  return 0;
}

const struct binding PARITY_CALLS[] = {{"weightedSum", "pbb", call_weighted_sum}, {0}};
