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
/** Linux 5.19: completions wait for our next system call, in place of interrupting us. */
enum { COOPERATIVE = 1 << 8 };
/** Linux 5.19: entries of 128 bytes, and commands to drivers, whose body begins at this byte. */
enum { WIDE = 1 << 10, DRIVER_COMMAND = 46, COMMAND_BODY = 48 };

struct ring {
  int fd;
  struct io_uring_params layout;
  char *queues;
  size_t queues_bytes;
  struct io_uring_sqe *entries;
  /** `width` is 2 if an entry takes the room of two. */
  unsigned width, unsubmitted, in_flight;
};

static unsigned *word(const struct ring *ring, unsigned offset) { return (unsigned *)(ring->queues + offset); }

static void *share(int fd, size_t bytes, off_t what) {
  return mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd, what);
}

static struct ring *open_with(unsigned flags) {
  struct ring *ring = calloc(1, sizeof *ring);
  if (!ring) return NULL;
  struct io_uring_params *layout = &ring->layout;
  layout->flags = flags;
  ring->width = flags & WIDE ? 2 : 1;
  if ((ring->fd = syscall(SYS_io_uring_setup, ENTRIES, layout)) < 0 && errno == EINVAL && flags == COOPERATIVE) {
    *layout = (struct io_uring_params){0};
    ring->fd = syscall(SYS_io_uring_setup, ENTRIES, layout);
  }
  if (ring->fd < 0) return free(ring), NULL;
  // The completions lie before the submission array, in one mapping.
  ring->queues_bytes = layout->sq_off.array + ENTRIES * sizeof(unsigned);
  ring->queues = share(ring->fd, ring->queues_bytes, IORING_OFF_SQ_RING);
  ring->entries = share(ring->fd, ENTRIES * ring->width * sizeof *ring->entries, IORING_OFF_SQES);
  // Before Linux 5.12 a ring's workers were not threads of ours, and reads that miss the cache needed them.
  int is_usable = layout->features & (1 << 9) && ring->queues != MAP_FAILED && ring->entries != MAP_FAILED;
  if (!is_usable || syscall(SYS_io_uring_enter, ring->fd, 0, 0, 0, NULL, 0) < 0) return ring_close(ring), errno = ENOTSUP, NULL;
  for (unsigned i = 0; i < ENTRIES; i++) word(ring, layout->sq_off.array)[i] = i;
  return ring;
}

struct ring *ring_open(void) { return open_with(COOPERATIVE); }
struct ring *ring_open_for_commands(void) { return open_with(WIDE); }

void ring_close(struct ring *ring) {
  if (ring->queues != MAP_FAILED) munmap(ring->queues, ring->queues_bytes);
  if (ring->entries != MAP_FAILED) munmap(ring->entries, ENTRIES * ring->width * sizeof *ring->entries);
  close(ring->fd);
  free(ring);
}

int ring_descriptor(const struct ring *ring) { return ring->fd; }
unsigned ring_in_flight(const struct ring *ring) { return ring->in_flight; }

static struct io_uring_sqe *next_entry(struct ring *ring) {
  return ring->entries + *word(ring, ring->layout.sq_off.tail) % ENTRIES * ring->width;
}

static void queue_entry(struct ring *ring) {
  unsigned *tail = word(ring, ring->layout.sq_off.tail);
  __atomic_store_n(tail, *tail + 1, __ATOMIC_RELEASE);
  ring->unsubmitted++;
  ring->in_flight++;
}

int ring_read(struct ring *ring, int fd, void *into, size_t length, int64_t offset, void *tag) {
  if (ring->in_flight == ENTRIES) return 0;
  *next_entry(ring) = (struct io_uring_sqe){
      .opcode = IORING_OP_READ, .fd = fd, .addr = (uintptr_t)into, .len = length, .off = offset, .user_data = (uintptr_t)tag};
  queue_entry(ring);
  return 1;
}

void ring_command(struct ring *ring, int fd, uint32_t command, const void *body, size_t length, void *tag) {
  struct io_uring_sqe *entry = next_entry(ring);
  memset(entry, 0, ring->width * sizeof *entry);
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
  ring->in_flight--;
  *result = done.res;
  return (void *)(uintptr_t)done.user_data;
}
