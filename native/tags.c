// Checksums of many blocks in one call. Each covers a prefix, the number of the block's first sector, and the block.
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
#endif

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

const struct binding TAG_CALLS[] = {{"crcEach", "nnnbb", call_crc_each}, {"digestEach", "bbbnnbb", call_digest_each}, {0}};
