// Checksums of many blocks in one call. A block's tag covers a prefix, the number of its first sector, and the block.
#define _GNU_SOURCE
#include "addon.h"
#include <dlfcn.h>
#include <endian.h>
#include <errno.h>
#include <string.h>

enum { SECTOR = 512, LANES = 8, MAX_DIGEST = 64 };

#ifdef __x86_64__
#include <immintrin.h>

/** The instruction takes several cycles, so blocks go side by side. */
__attribute__((target("sse4.2"), always_inline)) static inline void
crc_lanes(int lanes, uint32_t seed, uint64_t sector, const uint8_t *data, size_t block, uint8_t *into) {
  uint64_t sums[LANES], word;
  _Pragma("GCC unroll 8") for (int i = 0; i < lanes; i++) sums[i] = _mm_crc32_u64(seed, sector + i * (block / SECTOR));
  for (size_t at = 0; at < block; at += 8)
    _Pragma("GCC unroll 8") for (int i = 0; i < lanes; i++) {
      memcpy(&word, data + i * block + at, 8);
      sums[i] = _mm_crc32_u64(sums[i], word);
    }
  for (int i = 0; i < lanes; i++) memcpy(into + 4 * i, &(uint32_t){~sums[i]}, 4);
}

__attribute__((target("sse4.2"))) static void crc_all(uint32_t seed, uint64_t sector, const uint8_t *data, size_t block,
                                                      size_t count, uint8_t *into) {
  size_t i = 0;
  for (; i + LANES <= count; i += LANES) crc_lanes(LANES, seed, sector + i * (block / SECTOR), data + i * block, block, into + 4 * i);
  for (; i < count; i++) crc_lanes(1, seed, sector + i * (block / SECTOR), data + i * block, block, into + 4 * i);
}

/** Four parts go side by side as far as the shortest, and each is finished alone. */
__attribute__((target("sse4.2"))) static void crc_parts(const struct iovec *parts, size_t count, uint32_t *into) {
  enum { AT_ONCE = 4 };
  for (size_t first = 0; first < count; first += AT_ONCE) {
    size_t lanes = count - first < AT_ONCE ? count - first : AT_ONCE, common = lanes == AT_ONCE ? SIZE_MAX : 0;
    const uint8_t *data[AT_ONCE] = {0};
    uint64_t sums[AT_ONCE] = {UINT32_MAX, UINT32_MAX, UINT32_MAX, UINT32_MAX}, word;
    for (size_t i = 0; i < lanes; i++) {
      data[i] = parts[first + i].iov_base;
      if (parts[first + i].iov_len < common) common = parts[first + i].iov_len & ~(size_t)7;
    }
    for (size_t at = 0; at < common; at += 8)
      _Pragma("GCC unroll 4") for (int i = 0; i < AT_ONCE; i++) {
        memcpy(&word, data[i] + at, 8);
        sums[i] = _mm_crc32_u64(sums[i], word);
      }
    for (size_t i = 0; i < lanes; i++) {
      size_t at = common, length = parts[first + i].iov_len;
      uint64_t sum = sums[i];
      for (; at + 8 <= length; at += 8) {
        memcpy(&word, data[i] + at, 8);
        sum = _mm_crc32_u64(sum, word);
      }
      for (; at < length; at++) sum = _mm_crc32_u8(sum, data[i][at]);
      into[first + i] = ~sum;
    }
  }
}
#endif

/** (parts, into): the plain CRC-32C of each. */
static int64_t call_crc_of_parts(const struct argument *args) {
  if (args[1].count != args[0].count * sizeof(uint32_t)) return errno = EINVAL, -1;
#ifdef __x86_64__
  if (__builtin_cpu_supports("sse4.2")) return crc_parts(args[0].parts, args[0].count, (uint32_t *)args[1].bytes), 0;
#endif
  return errno = ENOTSUP, -1;
}

/** (CRC-32C of the prefix, first sector, bytes of a block, blocks, into). */
static int64_t call_crc_each(const struct argument *args) {
  size_t block = args[2].number, count = args[4].count / 4;
  if (block == 0 || block > BLOCK || block % SECTOR || args[3].count != count * block) return errno = EINVAL, -1;
#ifdef __x86_64__
  if (__builtin_cpu_supports("sse4.2")) return crc_all(~args[0].number, args[1].number, args[3].bytes, block, count, args[4].bytes), 0;
#endif
  return errno = ENOTSUP, -1;
}

// The OpenSSL that Node itself runs on.
static void *(*fetch)(void *library, const char *name, const char *properties);
static void (*drop)(void *algorithm);
static void *(*create)(void);
static void (*destroy)(void *context);
static int (*init)(void *context, const void *algorithm, void *engine);
static int (*clone_to)(void *context, const void *from);
static int (*update)(void *context, const void *data, size_t length);
static int (*finish)(void *context, uint8_t *digest, unsigned *length);

#define FIND(pointer, name) (pointer = dlsym(RTLD_DEFAULT, "EVP_" name))
static int load_digests(void) {
  return finish || (FIND(fetch, "MD_fetch") && FIND(drop, "MD_free") && FIND(create, "MD_CTX_new") && FIND(destroy, "MD_CTX_free") &&
                    FIND(init, "DigestInit_ex") && FIND(clone_to, "MD_CTX_copy_ex") && FIND(update, "DigestUpdate") &&
                    FIND(finish, "DigestFinal_ex"));
}

/** (name with a NUL, prefix, outer prefix, first sector, bytes of a block, blocks, into). An outer prefix makes it an HMAC. */
static int64_t call_digest_each(const struct argument *args) {
  size_t block = args[4].number;
  if (!load_digests()) return errno = ENOTSUP, -1;
  if (!args[0].count || args[0].bytes[args[0].count - 1] || block == 0 || args[5].count % block) return errno = EINVAL, -1;
  size_t count = args[5].count / block;
  void *algorithm = fetch(NULL, (const char *)args[0].bytes, NULL), *inner = create(), *outer = create(), *work = create();
  int ok = algorithm && inner && outer && work && init(inner, algorithm, NULL) && update(inner, args[1].bytes, args[1].count) &&
           init(outer, algorithm, NULL) && update(outer, args[2].bytes, args[2].count);
  for (size_t i = 0; ok && i < count; i++) {
    uint8_t digest[MAX_DIGEST];
    unsigned length = 0;
    uint64_t sector = htole64(args[3].number + i * (block / SECTOR));
    ok = clone_to(work, inner) && update(work, &sector, sizeof sector) && update(work, args[5].bytes + i * block, block) &&
         finish(work, digest, &length) && args[6].count == count * length &&
         (!args[2].count || (clone_to(work, outer) && update(work, digest, length) && finish(work, digest, &length)));
    if (ok) memcpy(args[6].bytes + i * length, digest, length);
  }
  destroy(work), destroy(outer), destroy(inner), drop(algorithm);
  return ok ? 0 : (errno = ENOTSUP, -1);
}

const struct binding TAG_CALLS[] = {
    {"crcOfParts", "pb", call_crc_of_parts},
    {"crcEach", "nnnbb", call_crc_each},
    {"digestEach", "bbbnnbb", call_digest_each},
    {0},
};
