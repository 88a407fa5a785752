// What the addon offers: plain functions that TypeScript may call at once or on a thread.
#pragma once
#include <stddef.h>
#include <stdint.h>

enum { BLOCK = 4096, MAX_ARGUMENTS = 7 };

/** A number, a typed array (`bytes`), or an array of 4 KiB buffers (`blocks`). `count` is bytes or blocks. */
struct argument {
  int64_t number;
  uint8_t *bytes;
  uint8_t **blocks;
  size_t count;
};

/** `shape` has a letter for each argument: `n`umber, `b`ytes, `l`ist of blocks. `call` returns -1 with errno on failure. */
struct binding {
  const char *name;
  const char *shape;
  int64_t (*call)(const struct argument *args);
};

/** Each ends with an empty entry. */
extern const struct binding SYSTEM_CALLS[], HASH_CALLS[], PACK_CALLS[], CIPHER_CALLS[];
