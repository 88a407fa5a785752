// Compresses and expands with the system's zstd or LZ4 library. Their interfaces are stable, so no header is needed.
#include "addon.h"
#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum { LZ4 = 1, ZSTD = 2, MAX_GROUP_BLOCKS = 16 };

static int (*lz4_compress)(const void *source, void *into, int length, int room);
static int (*lz4_expand)(const void *source, void *into, int length, int room);
static void *(*zstd_create)(void);
static void *(*zstd_create_reader)(void);
static size_t (*zstd_expand)(void *context, void *into, size_t room, const void *source, size_t length);
static size_t (*zstd_compress)(void *context, void *into, size_t room, const void *source, size_t length, int level);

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
}

static int has(int64_t codec) {
  if (codec == LZ4) return lz4_compress && lz4_expand;
  return codec == ZSTD && zstd_create && zstd_compress && zstd_create_reader && zstd_expand;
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

/** (codec, frame, into). Fails with EBADMSG if the frame is damaged or does not fit. */
static int64_t call_expand(const struct argument *args) {
  static __thread void *context;
  const struct argument *frame = &args[1], *into = &args[2];
  size_t length;
  if (!has(args[0].number)) return errno = EINVAL, -1;
  if (args[0].number == LZ4) {
    length = lz4_expand(frame->bytes, into->bytes, frame->count, into->count);
  } else {
    if (!context && !(context = zstd_create_reader())) abort(); // A failure would pass for damage.
    length = zstd_expand(context, into->bytes, into->count, frame->bytes, frame->count);
  }
  return length <= into->count ? (int64_t)length : (errno = EBADMSG, -1);
}

const struct binding PACK_CALLS[] = {
    {"canPack", "n", call_can_pack},
    {"pack", "lbbnn", call_pack},
    {"compress", "nbbn", call_compress},
    {"expand", "nbb", call_expand},
    {0},
};
