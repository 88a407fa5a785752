// The system calls that Node lacks.
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include "addon.h"
#include <fcntl.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

static int64_t call_flock(const struct argument *args) { return flock(args[0].number, args[1].number); }
static int64_t call_dup(const struct argument *args) { return fcntl(args[0].number, F_DUPFD_CLOEXEC, 0); }
static int64_t call_lseek(const struct argument *args) { return lseek(args[0].number, args[1].number, args[2].number); }

static int64_t call_fallocate(const struct argument *args) {
  return fallocate(args[0].number, args[1].number, args[2].number, args[3].number);
}

static int64_t call_set_send_buffer(const struct argument *args) {
  int bytes = args[1].number;
  return setsockopt(args[0].number, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
}

const struct binding SYSTEM_CALLS[] = {
    {"flock", "nn", call_flock},
    {"fallocate", "nnnn", call_fallocate},
    {"lseek", "nnn", call_lseek},
    {"dup", "n", call_dup},
    {"setSendBuffer", "nn", call_set_send_buffer},
    {0},
};
