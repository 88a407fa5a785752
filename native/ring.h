// An io_uring that sends commands to a driver. One thread uses it.
#pragma once
#include <stddef.h>
#include <stdint.h>

struct ring;

/** NULL, with errno, where the kernel or a sandbox forbids it. */
struct ring *ring_open(void);
void ring_close(struct ring *ring);
/** It is readable while there are completions. */
int ring_descriptor(const struct ring *ring);
/** Queues a command of up to 80 bytes. The ring must not be full. */
void ring_command(struct ring *ring, int fd, uint32_t command, const void *body, size_t length, void *tag);
/** Begins the queued commands, and waits for `least` completions. Returns how many commands the kernel would not take. */
unsigned ring_submit(struct ring *ring, unsigned least);
/** The tag of the next completion, or NULL. */
void *ring_reap(struct ring *ring, int64_t *result);
