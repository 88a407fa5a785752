// An io_uring that only reads. One thread uses it.
#pragma once
#include <stddef.h>
#include <stdint.h>

struct ring;

/** NULL, with errno, where the kernel or a sandbox forbids it. */
struct ring *ring_open(void);
void ring_close(struct ring *ring);
/** It is readable while there are completions. */
int ring_descriptor(const struct ring *ring);
/** Queues a read, or returns 0 if the ring is full. */
int ring_read(struct ring *ring, int fd, void *into, size_t length, int64_t offset, void *tag);
/** Begins the queued reads, and waits for `least` completions. Returns how many reads the kernel would not take. */
unsigned ring_submit(struct ring *ring, unsigned least);
/** The tag of the next completion, or NULL. */
void *ring_reap(struct ring *ring, int64_t *result);
unsigned ring_in_flight(const struct ring *ring);
