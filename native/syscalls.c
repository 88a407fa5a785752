// The system calls that Node lacks, of those that never wait for a disk.
#define _GNU_SOURCE
#include "addon.h"
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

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

/** The process that connected a Unix socket. 0 if it lies outside our pid namespace, or the socket is of another kind. */
static int64_t call_peer_pid(const struct argument *args) {
  struct ucred peer;
  socklen_t length = sizeof peer;
  return getsockopt(args[0].number, SOL_SOCKET, SO_PEERCRED, &peer, &length) ? -1 : peer.pid;
}

static int64_t call_page_offset(const struct argument *args) { return (uintptr_t)args[0].bytes % BLOCK; }

static int64_t call_socket_pair(const struct argument *args) {
  if (args[0].count != 2 * sizeof(int)) return errno = EINVAL, -1;
  return socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, (int *)args[0].bytes);
}

/** (ends, bytes). Neither end ever waits. */
static int64_t call_open_pipe(const struct argument *args) {
  int *ends = (int *)args[0].bytes;
  if (args[0].count != 2 * sizeof *ends) return errno = EINVAL, -1;
  if (pipe2(ends, O_CLOEXEC | O_NONBLOCK)) return -1;
  if (fcntl(ends[0], F_SETPIPE_SZ, (int)args[1].number) >= 0) return 0;
  int cause = errno;
  close(ends[0]);
  close(ends[1]);
  return errno = cause, -1;
}

/** (from, to, bytes), between a pipe and a socket that never waits. */
static int64_t call_splice(const struct argument *args) {
  return splice(args[0].number, NULL, args[1].number, NULL, args[2].number, SPLICE_F_NONBLOCK);
}

/** A TCP socket for IPv4 or IPv6 that is bound to a network interface. */
static int64_t call_socket_on(const struct argument *args) {
  int fd = socket(args[0].number == 6 ? AF_INET6 : AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (fd < 0 || !setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, args[1].bytes, args[1].count)) return fd;
  int cause = errno;
  close(fd);
  return errno = cause, -1;
}

/** Waits for a byte that carries a descriptor, as fusermount sends it. */
static int64_t call_receive_descriptor(const struct argument *args) {
  char byte;
  _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
  struct msghdr message = {
      .msg_iov = &(struct iovec){&byte, 1}, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
  if (recvmsg(args[0].number, &message, MSG_CMSG_CLOEXEC) < 0) return -1;
  struct cmsghdr *header = CMSG_FIRSTHDR(&message);
  if (!header || header->cmsg_type != SCM_RIGHTS) return errno = EPIPE, -1;
  int fd;
  memcpy(&fd, CMSG_DATA(header), sizeof fd);
  return fd;
}

/** Gives the free pages between malloc's blocks back. Other C libraries do so by themselves. */
static int64_t call_trim_heap(const struct argument *args) {
  (void)args;
#ifdef __GLIBC__
  malloc_trim(0);
#endif
  return 0;
}

const struct binding SYSTEM_CALLS[] = {
    {"setSendBuffer", "nn", call_set_send_buffer},
    {"hasHungUp", "n", call_has_hung_up},
    {"peerPid", "n", call_peer_pid},
    {"pageOffset", "b", call_page_offset},
    {"socketPair", "b", call_socket_pair},
    {"openPipe", "bn", call_open_pipe},
    {"splice", "nnn", call_splice},
    {"socketOn", "nb", call_socket_on},
    {"receiveDescriptor", "n", call_receive_descriptor},
    {"trimHeap", "", call_trim_heap},
    {0},
};
