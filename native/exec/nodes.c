// Our device nodes are regular files of a FUSE server, with their number in their inode. This makes them devices.
#include "preload.h"
#include <linux/blkpg.h>
#include <linux/fs.h>
#include <linux/loop.h>
#include <sys/ioctl.h>

enum { NODE_MODE = S_IFREG | S_ISVTX | 0660, NODE_MARK = 0xd500, CLAIM = 0, BLOCK_TYPE = 0x12, LOOP_TYPE = 0x4c };

/** `control/access/nodes/ioctls.ts` is the other end. */
struct call {
  union {
    uint64_t request;
    struct {
      int32_t result;
      uint32_t answer_bytes;
    };
  };
  uint64_t value;
  uint8_t data[304];
  /** The file that the request names; or why it failed. */
  char text[MAX_TEXT];
};
#define WRAPPED _IOWR(0xd5, 1, struct call)

/** The server fails this lookup with ENOMEM, once the daemon knows of every node that has been closed. */
static int passes_barrier(void) {
  int before = errno, passes = access("/dev/.dmstack-barrier", F_OK) < 0 && errno == ENOMEM;
  return errno = before, passes;
}

/** The environment alone does not say so: a program may have been handed it from outside. */
int has_nodes(void) {
  static int known;
  if (!known) known = passes_barrier() ? 1 : -1;
  return known > 0;
}

void await_closed_nodes(void) {
  if (has_nodes()) passes_barrier();
}

int node_number(mode_t mode, uint64_t inode, dev_t *number) {
  if (mode != NODE_MODE || inode >> 32 != NODE_MARK) return 0;
  return *number = makedev((uint32_t)inode >> 20, inode & 0xfffff), 1;
}

/** Its number, or 0 if it is no node of ours. */
static dev_t node_of(int fd) {
  struct stat64 status;
  dev_t number;
  return !REAL(fstat64)(fd, &status) && node_number(status.st_mode, status.st_ino, &number) ? number : 0;
}

int is_node_ioctl(int fd, unsigned long request) {
  return (_IOC_TYPE(request) == BLOCK_TYPE || _IOC_TYPE(request) == LOOP_TYPE) && node_of(fd);
}

static size_t input_bytes(unsigned long request) {
  if (request == BLKROSET) return sizeof(int);
  if (request == BLKDISCARD || request == BLKZEROOUT) return 2 * sizeof(uint64_t);
  if (request == BLKPG) return sizeof(struct blkpg_partition);
  if (request == LOOP_SET_STATUS) return sizeof(struct loop_info);
  if (request == LOOP_SET_STATUS64) return sizeof(struct loop_info64);
  return request == LOOP_CONFIGURE ? sizeof(struct loop_config) : 0;
}

/** `r` or `w` for how the file is open, its device and inode, a way to it while we live, and its name. */
static int name_file(int fd, char *text) {
  char link[64];
  struct stat64 status;
  if (REAL(fstat64)(fd, &status)) return -1;
  char mode = (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY ? 'r' : 'w';
  int used = sprintf(text, "%c %ju:%ju /proc/%d/fd/%d ", mode, (uintmax_t)status.st_dev, (uintmax_t)status.st_ino, getpid(), fd);
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  return REAL(readlink)(link, text + used, MAX_TEXT - 1 - used) < 0 ? -1 : 0;
}

/** "losetup -j" goes by the inode, and that of a node depends on who looks. */
static void identify_backing_node(struct loop_info64 *info) {
  struct stat64 status;
  const char *name = (const char *)info->lo_file_name;
  if (info->lo_inode || !starts_with(name, "/dev/") || REAL(stat64)(name, &status)) return;
  info->lo_device = status.st_dev;
  info->lo_inode = status.st_ino;
}

int node_ioctl(int fd, unsigned long request, void *argument) {
  struct call call = {.request = request, .value = (uintptr_t)argument};
  if (request == BLKPG && argument) {
    const struct blkpg_ioctl_arg *change = argument;
    call.value = change->op, argument = change->data;
  }
  size_t given = input_bytes(request);
  if (given && !argument) return fail(EFAULT);
  if (given) memcpy(call.data, argument, given);
  if (request == LOOP_SET_FD && name_file((int)call.value, call.text)) return -1;
  if (request == LOOP_CONFIGURE && name_file(((struct loop_config *)argument)->fd, call.text)) return -1;
  await_closed_nodes();
  if (REAL(ioctl)(fd, WRAPPED, &call) < 0) return -1;
  if (call.text[0]) explain_at_failure(call.text, strnlen(call.text, sizeof call.text));
  if (call.result < 0) return fail(-call.result);
  if (call.answer_bytes > sizeof call.data || (call.answer_bytes && !argument)) return fail(EFAULT);
  if (call.answer_bytes) memcpy(argument, call.data, call.answer_bytes);
  if (request == LOOP_GET_STATUS64) identify_backing_node(argument);
  return call.result;
}

/** For O_EXCL, which the kernel keeps from FUSE. Returns the descriptor, or closes it. */
int claim_if_node(int fd) {
  dev_t number = fd < 0 ? 0 : node_of(fd);
  if (!number || (!node_ioctl(fd, CLAIM, NULL) && !claim_among_mounts(fd, number))) return fd;
  int error = errno;
  close(fd);
  return fail(error);
}
