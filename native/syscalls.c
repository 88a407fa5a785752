// The system calls that Node lacks, of those that never wait for a disk.
#define _GNU_SOURCE
#include "addon.h"
#include <poll.h>
#include <sys/socket.h>

static int64_t call_set_send_buffer(const struct argument *args) {
  int bytes = args[1].number;
  return setsockopt(args[0].number, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
}

/** 1 if the peer sends no more, and 2 if it is known to read no more either. What it sent may still be unread. */
static int64_t call_has_hung_up(const struct argument *args) {
  struct pollfd peer = {args[0].number, POLLRDHUP, 0};
  int ready = poll(&peer, 1, 0);
  return ready > 0 && peer.revents & (POLLHUP | POLLERR) ? 2 : ready;
}

static int64_t call_page_offset(const struct argument *args) { return (uintptr_t)args[0].bytes % BLOCK; }

const struct binding SYSTEM_CALLS[] = {
    {"setSendBuffer", "nn", call_set_send_buffer},
    {"hasHungUp", "n", call_has_hung_up},
    {"pageOffset", "b", call_page_offset},
    {0},
};
