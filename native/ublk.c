// The io_uring commands of Linux's ublk driver. A process serves one queue of one device, from its main thread.
#define _GNU_SOURCE
#include "addon.h"
#include "ring.h"
#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>

enum { REQUEST_BYTES = 24, IO_FLUSHER = 57 };

struct control_command {
  uint32_t device;
  uint16_t queue, length;
  uint64_t address, value, reserved;
};

struct io_command {
  uint16_t queue, tag;
  int32_t result;
  uint64_t address;
};

static struct ring *queue;
static int queue_fd;
static size_t depth;
static const uint8_t *requests;

/** (fd of /dev/ublk-control, command, device, value, buffer). It waits for the result. */
static int64_t call_control(const struct argument *args) {
  struct ring *ring = ring_open();
  if (!ring) return -1;
  struct control_command command = {
      args[2].number, UINT16_MAX, args[4].count, args[4].count ? (uintptr_t)args[4].bytes : 0, args[3].number, 0};
  int64_t result = 0;
  ring_command(ring, args[0].number, args[1].number, &command, sizeof command, ring);
  while (result == 0 && !ring_reap(ring, &result))
    if (ring_submit(ring, 1) > 0 && errno != EINTR) result = -errno;
  ring_close(ring);
  return result < 0 ? errno = -result, -1 : result;
}

/** (fd of /dev/ublkcN, depth). Returns a descriptor that is readable while there are requests. */
static int64_t call_open_queue(const struct argument *args) {
  if (queue || args[1].number < 1 || args[1].number > 1024) return errno = EINVAL, -1;
  queue_fd = args[0].number, depth = args[1].number;
  requests = mmap(NULL, depth * REQUEST_BYTES, PROT_READ, MAP_SHARED | MAP_POPULATE, queue_fd, 0);
  if (requests == MAP_FAILED || !(queue = ring_open())) return -1;
  prctl(IO_FLUSHER, 1, 0, 0, 0); // Reclaiming memory must not wait for our own device.
  return ring_descriptor(queue);
}

/** (command, tag, result, buffer). The kernel may use the buffer from then on. */
static int64_t call_send(const struct argument *args) {
  if (!queue || (size_t)args[1].number >= depth) return errno = EINVAL, -1;
  struct io_command command = {0, args[1].number, args[2].number, (uintptr_t)args[3].bytes};
  ring_command(queue, queue_fd, args[0].number, &command, sizeof command, (void *)(uintptr_t)(args[1].number + 1));
  while (ring_submit(queue, 0) > 0)
    if (errno != EINTR && errno != EAGAIN) return -1;
  return 0;
}

/** (into). Copies the next request there and returns its tag. EAGAIN if there is none, and ENODEV after a stop. */
static int64_t call_receive(const struct argument *args) {
  if (!queue || args[0].count < REQUEST_BYTES) return errno = EINVAL, -1;
  int64_t result, tag = (intptr_t)ring_reap(queue, &result) - 1;
  if (tag < 0 || result < 0) return errno = tag < 0 ? EAGAIN : -result, -1;
  memcpy(args[0].bytes, requests + tag * REQUEST_BYTES, REQUEST_BYTES);
  return tag;
}

const struct binding UBLK_CALLS[] = {
    {"ublkControl", "nnnnb", call_control},
    {"ublkOpenQueue", "nn", call_open_queue},
    {"ublkSend", "nnnb", call_send},
    {"ublkReceive", "b", call_receive},
    {0},
};
