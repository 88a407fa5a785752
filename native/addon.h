// What the addon offers: plain functions that TypeScript may call at once or on a thread.
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <sys/uio.h>

enum { BLOCK = 4096, MAX_ARGUMENTS = 7 };

/** A number, a typed array (`bytes`), or an array of buffers (`parts`, or `blocks` if each has 4 KiB). `count` counts those. */
struct argument {
  int64_t number;
  uint8_t *bytes;
  uint8_t **blocks;
  struct iovec *parts;
  size_t count;
};

/** `shape` has a letter for each argument: `n`umber, `b`ytes, `l`ist of blocks, `p`arts. `call` returns -1 with errno on failure. */
struct binding {
  const char *name;
  const char *shape;
  int64_t (*call)(const struct argument *args);
};

/** Each ends with an empty entry. */
extern const struct binding SYSTEM_CALLS[], DISK_CALLS[], HASH_CALLS[], PACK_CALLS[], CIPHER_CALLS[], PARITY_CALLS[], TAG_CALLS[], ZONE_CALLS[],
    RBD_CALLS[], UBLK_CALLS[], DATAGRAM_CALLS[], SECRET_CALLS[], RESTART_CALLS[];
extern const struct binding RBD_REQUEST;
