#define _GNU_SOURCE
#include "ring.h"
#include <errno.h>
#include <linux/io_uring.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { ENTRIES = 1024 };
/** Linux 5.19: entries of 128 bytes, and commands to drivers, whose body begins at this byte. */
enum { WIDE = 1 << 10, DRIVER_COMMAND = 46, COMMAND_BODY = 48 };
/** Such an entry takes the room of two. */
enum { WIDTH = 2 };

struct ring {
  int fd;
  struct io_uring_params layout;
  char *queues;
  size_t queues_bytes;
  struct io_uring_sqe *entries;
  unsigned unsubmitted;
};

static unsigned *word(const struct ring *ring, unsigned offset) { return (unsigned *)(ring->queues + offset); }

static void *share(int fd, size_t bytes, off_t what) {
  return mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd, what);
}

struct ring *ring_open(void) {
  struct ring *ring = calloc(1, sizeof *ring);
  if (!ring) return NULL;
  struct io_uring_params *layout = &ring->layout;
  layout->flags = WIDE;
  ring->fd = syscall(SYS_io_uring_setup, ENTRIES, layout);
  if (ring->fd < 0) return free(ring), NULL;
  // The completions lie before the submission array, in one mapping.
  ring->queues_bytes = layout->sq_off.array + ENTRIES * sizeof(unsigned);
  ring->queues = share(ring->fd, ring->queues_bytes, IORING_OFF_SQ_RING);
  ring->entries = share(ring->fd, ENTRIES * WIDTH * sizeof *ring->entries, IORING_OFF_SQES);
  int is_usable = ring->queues != MAP_FAILED && ring->entries != MAP_FAILED;
  if (!is_usable || syscall(SYS_io_uring_enter, ring->fd, 0, 0, 0, NULL, 0) < 0) return ring_close(ring), errno = ENOTSUP, NULL;
  for (unsigned i = 0; i < ENTRIES; i++) word(ring, layout->sq_off.array)[i] = i;
  return ring;
}

void ring_close(struct ring *ring) {
  if (ring->queues != MAP_FAILED) munmap(ring->queues, ring->queues_bytes);
  if (ring->entries != MAP_FAILED) munmap(ring->entries, ENTRIES * WIDTH * sizeof *ring->entries);
  close(ring->fd);
  free(ring);
}

int ring_descriptor(const struct ring *ring) { return ring->fd; }

static struct io_uring_sqe *next_entry(struct ring *ring) {
  return ring->entries + *word(ring, ring->layout.sq_off.tail) % ENTRIES * WIDTH;
}

static void queue_entry(struct ring *ring) {
  unsigned *tail = word(ring, ring->layout.sq_off.tail);
  __atomic_store_n(tail, *tail + 1, __ATOMIC_RELEASE);
  ring->unsubmitted++;
}

void ring_command(struct ring *ring, int fd, uint32_t command, const void *body, size_t length, void *tag) {
  struct io_uring_sqe *entry = next_entry(ring);
  memset(entry, 0, WIDTH * sizeof *entry);
  entry->opcode = DRIVER_COMMAND, entry->fd = fd, entry->user_data = (uintptr_t)tag;
  memcpy(&entry->off, &command, sizeof command);
  memcpy((char *)entry + COMMAND_BODY, body, length);
  queue_entry(ring);
}

unsigned ring_submit(struct ring *ring, unsigned least) {
  long taken = syscall(SYS_io_uring_enter, ring->fd, ring->unsubmitted, least, least ? IORING_ENTER_GETEVENTS : 0, NULL, 0);
  if (taken > 0) ring->unsubmitted -= taken;
  return ring->unsubmitted;
}

void *ring_reap(struct ring *ring, int64_t *result) {
  const struct io_cqring_offsets *at = &ring->layout.cq_off;
  unsigned head = *word(ring, at->head);
  if (head == __atomic_load_n(word(ring, at->tail), __ATOMIC_ACQUIRE)) return NULL;
  struct io_uring_cqe done = ((struct io_uring_cqe *)(ring->queues + at->cqes))[head & *word(ring, at->ring_mask)];
  __atomic_store_n(word(ring, at->head), head + 1, __ATOMIC_RELEASE);
  *result = done.res;
  return (void *)(uintptr_t)done.user_data;
}
