// Unix datagram sockets, which Node lacks. An address is the bytes of a path, or a NUL and those of an abstract name.
#define _GNU_SOURCE
#include "addon.h"
#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

enum { PATH_AT = offsetof(struct sockaddr_un, sun_path) };

/** Returns its length, or -1. */
static int address_of(const struct argument *name, struct sockaddr_un *into) {
  *into = (struct sockaddr_un){.sun_family = AF_UNIX};
  if (name->count > sizeof into->sun_path) return errno = ENAMETOOLONG, -1;
  if (name->count > 0) memcpy(into->sun_path, name->bytes, name->count);
  return PATH_AT + name->count;
}

static int64_t call_open(const struct argument *args) {
  (void)args;
  return socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
}

/** (fd, address) */
static int64_t call_bind(const struct argument *args) {
  struct sockaddr_un address;
  int length = address_of(&args[1], &address);
  return length < 0 ? -1 : bind(args[0].number, (struct sockaddr *)&address, length);
}

/** (fd, bytes, address) */
static int64_t call_send(const struct argument *args) {
  struct sockaddr_un address;
  int length = address_of(&args[2], &address);
  if (length < 0) return -1;
  return sendto(args[0].number, args[1].bytes, args[1].count, MSG_NOSIGNAL, (struct sockaddr *)&address, length);
}

/** (fd, into, sender). `sender` gets a byte with the length of the address, and then that. */
static int64_t call_receive(const struct argument *args) {
  struct sockaddr_un address = {0};
  socklen_t length = sizeof address;
  uint8_t *sender = args[2].bytes;
  if (args[2].count <= sizeof address.sun_path) return errno = EINVAL, -1;
  ssize_t count = recvfrom(args[0].number, args[1].bytes, args[1].count, 0, (struct sockaddr *)&address, &length);
  if (count < 0) return -1;
  if (address.sun_path[0]) sender[0] = strnlen(address.sun_path, sizeof address.sun_path);
  else sender[0] = length > PATH_AT ? length - PATH_AT : 0;
  memcpy(sender + 1, address.sun_path, sender[0]);
  return count;
}

const struct binding DATAGRAM_CALLS[] = {
    {"datagramOpen", "", call_open},
    {"datagramBind", "nb", call_bind},
    {"datagramSend", "nbb", call_send},
    {"datagramReceive", "nbb", call_receive},
    {0},
};
