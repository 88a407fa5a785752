// The system calls that Node lacks.
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include "addon.h"
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

static int64_t call_flock(const struct argument *args) { return flock(args[0].number, args[1].number); }
static int64_t call_lseek(const struct argument *args) { return lseek(args[0].number, args[1].number, args[2].number); }

static int64_t call_fallocate(const struct argument *args) {
  return fallocate(args[0].number, args[1].number, args[2].number, args[3].number);
}

static int64_t call_set_send_buffer(const struct argument *args) {
  int bytes = args[1].number;
  return setsockopt(args[0].number, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
}

static int64_t call_drop_cache(const struct argument *args) {
  return (errno = posix_fadvise(args[0].number, 0, 0, POSIX_FADV_DONTNEED)) ? -1 : 0;
}

/** 1 if the peer of a socket has left, even if what it sent is still unread. */
/** 1 if the peer sends no more, and 2 if it is known to read no more either. */
static int64_t call_has_hung_up(const struct argument *args) {
  struct pollfd peer = {args[0].number, POLLRDHUP, 0};
  int ready = poll(&peer, 1, 0);
  return ready > 0 && peer.revents & (POLLHUP | POLLERR) ? 2 : ready;
}

/** Writes each part whole, at its own offset. The offsets are doubles. */
static int64_t call_write_each(const struct argument *args) {
  const double *offsets = (const double *)args[2].bytes;
  if (args[2].count != args[1].count * sizeof *offsets) return errno = EINVAL, -1;
  for (size_t i = 0; i < args[1].count; i++) {
    const struct iovec *part = &args[1].parts[i];
    for (size_t done = 0; done < part->iov_len;) {
      ssize_t count = pwrite(args[0].number, (char *)part->iov_base + done, part->iov_len - done, (off_t)offsets[i] + done);
      if (count < 0 && errno != EINTR) return -1;
      if (count > 0) done += count;
    }
  }
  return 0;
}

const struct binding SYSTEM_CALLS[] = {
    {"flock", "nn", call_flock},
    {"fallocate", "nnnn", call_fallocate},
    {"lseek", "nnn", call_lseek},
    {"writeEach", "npb", call_write_each},
    {"setSendBuffer", "nn", call_set_send_buffer},
    {"dropCache", "n", call_drop_cache},
    {"hasHungUp", "n", call_has_hung_up},
    {0},
};
