// Compresses and expands with the system's zstd or LZ4 library. Their interfaces are stable, so no header is needed.
#include "addon.h"
#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum { LZ4 = 1, ZSTD = 2, MAX_GROUP_BLOCKS = 16, ZSTD_LEVEL_PARAMETER = 100, ZSTD_RESET_SESSION = 1 };

static int (*lz4_compress)(const void *source, void *into, int length, int room);
static int (*lz4_expand)(const void *source, void *into, int length, int room);
static void *(*zstd_create)(void);
static void *(*zstd_create_reader)(void);
static size_t (*zstd_expand)(void *context, void *into, size_t room, const void *source, size_t length);
static size_t (*zstd_compress)(void *context, void *into, size_t room, const void *source, size_t length, int level);
static size_t (*zstd_reset)(void *context, int what);
static size_t (*zstd_set)(void *context, int parameter, int value);
static size_t (*zstd_set_prefix)(void *context, const void *prefix, size_t length);
static size_t (*zstd_set_reader_prefix)(void *context, const void *prefix, size_t length);
static size_t (*zstd_compress_as_set)(void *context, void *into, size_t room, const void *source, size_t length);

static void *find(const char *library, const char *name) {
  void *handle = dlopen(library, RTLD_NOW | RTLD_LOCAL);
  return handle ? dlsym(handle, name) : NULL;
}

__attribute__((constructor)) static void load_libraries(void) {
  lz4_compress = find("liblz4.so.1", "LZ4_compress_default");
  lz4_expand = find("liblz4.so.1", "LZ4_decompress_safe");
  zstd_create_reader = find("libzstd.so.1", "ZSTD_createDCtx");
  zstd_expand = find("libzstd.so.1", "ZSTD_decompressDCtx");
  zstd_create = find("libzstd.so.1", "ZSTD_createCCtx");
  zstd_compress = find("libzstd.so.1", "ZSTD_compressCCtx");
  zstd_reset = find("libzstd.so.1", "ZSTD_CCtx_reset");
  zstd_set = find("libzstd.so.1", "ZSTD_CCtx_setParameter");
  zstd_set_prefix = find("libzstd.so.1", "ZSTD_CCtx_refPrefix");
  zstd_set_reader_prefix = find("libzstd.so.1", "ZSTD_DCtx_refPrefix");
  zstd_compress_as_set = find("libzstd.so.1", "ZSTD_compress2");
}

static int has(int64_t codec) {
  if (codec == LZ4) return lz4_compress && lz4_expand;
  // This one came last, with zstd 1.4.
  return codec == ZSTD && zstd_compress_as_set;
}

static int64_t call_can_pack(const struct argument *args) { return has(args[0].number); }

static const uint8_t *joined(uint8_t *const *blocks, size_t count, uint8_t *spare) {
  size_t adjacent = 1;
  while (adjacent < count && blocks[adjacent] == blocks[0] + adjacent * BLOCK) adjacent++;
  if (adjacent == count) return blocks[0];
  for (size_t i = 0; i < count; i++) memcpy(spare + i * BLOCK, blocks[i], BLOCK);
  return spare;
}

/** 0 if the result would be no shorter. */
static size_t pack_group(int codec, int level, const uint8_t *source, size_t length, uint8_t *into) {
  static __thread void *context;
  if (codec == LZ4) return lz4_compress(source, into, length, length);
  if (!context && !(context = zstd_create())) return 0;
  size_t packed = zstd_compress(context, into, length, source, length, level);
  return packed < length ? packed : 0; // Its error codes are huge numbers.
}

/**
 * (blocks, groups, into, codec, level). `groups` has each group's number of blocks, and gets its packed length.
 * A group's frame starts in `into` where its first block would.
 */
static int64_t call_pack(const struct argument *args) {
  uint32_t *groups = (uint32_t *)args[1].bytes;
  uint8_t spare[MAX_GROUP_BLOCKS * BLOCK];
  if (!has(args[3].number) || args[2].count < args[0].count * BLOCK) return errno = EINVAL, -1;
  for (size_t group = 0, first = 0; group < args[1].count / sizeof *groups; group++) {
    size_t count = groups[group];
    if (count == 0 || count > MAX_GROUP_BLOCKS || first + count > args[0].count) return errno = EINVAL, -1;
    const uint8_t *source = joined(args[0].blocks + first, count, spare);
    groups[group] = pack_group(args[3].number, args[4].number, source, count * BLOCK, args[2].bytes + first * BLOCK);
    first += count;
  }
  return 0;
}

/** (codec, source, into, level). Returns the length of the frame, or 0 if it would be no shorter. */
static int64_t call_compress(const struct argument *args) {
  if (!has(args[0].number) || args[2].count < args[1].count) return errno = EINVAL, -1;
  return pack_group(args[0].number, args[3].number, args[1].bytes, args[1].count, args[2].bytes);
}

/** (joined, prefix length, into, level). The same in zstd, for what follows a prefix from which the frame may copy. */
static int64_t call_compress_after(const struct argument *args) {
  static __thread void *context;
  size_t prefix = args[1].number, length = args[0].count - prefix;
  if (!has(ZSTD) || prefix > args[0].count || args[2].count < length) return errno = EINVAL, -1;
  if (!context && !(context = zstd_create())) return 0;
  zstd_reset(context, ZSTD_RESET_SESSION);
  zstd_set(context, ZSTD_LEVEL_PARAMETER, args[3].number);
  zstd_set_prefix(context, args[0].bytes, prefix);
  size_t packed = zstd_compress_as_set(context, args[2].bytes, length, args[0].bytes + prefix, length);
  return packed < length ? packed : 0;
}

/** Expands a zstd frame into what follows the first `prefix` bytes of `into`. */
static size_t expand_zstd(const struct argument *frame, const struct argument *into, size_t prefix) {
  static __thread void *context;
  // Both fail only for want of memory, which would pass for damage.
  if (!context && !(context = zstd_create_reader())) abort();
  if (prefix > 0 && zstd_set_reader_prefix(context, into->bytes, prefix) != 0) abort();
  return zstd_expand(context, into->bytes + prefix, into->count - prefix, frame->bytes, frame->count);
}

/** (codec, frame, into). Fails with EBADMSG if the frame is damaged or does not fit. */
static int64_t call_expand(const struct argument *args) {
  const struct argument *frame = &args[1], *into = &args[2];
  if (!has(args[0].number)) return errno = EINVAL, -1;
  size_t length = args[0].number == LZ4 ? (size_t)lz4_expand(frame->bytes, into->bytes, frame->count, into->count)
                                        : expand_zstd(frame, into, 0);
  return length <= into->count ? (int64_t)length : (errno = EBADMSG, -1);
}

/** (frame, joined, prefix length). The same for a frame of `compressAfter`. Its bytes go after the prefix. */
static int64_t call_expand_after(const struct argument *args) {
  size_t prefix = args[2].number;
  if (!has(ZSTD) || prefix > args[1].count) return errno = EINVAL, -1;
  size_t length = expand_zstd(&args[0], &args[1], prefix);
  return length <= args[1].count ? (int64_t)length : (errno = EBADMSG, -1);
}

const struct binding PACK_CALLS[] = {
    {"canPack", "n", call_can_pack},
    {"pack", "lbbnn", call_pack},
    {"compress", "nbbn", call_compress},
    {"expand", "nbb", call_expand},
    {"compressAfter", "bnbn", call_compress_after},
    {"expandAfter", "bbn", call_expand_after},
    {0},
};
