// The calls on files that we stand in front of.
#include "preload.h"
#include <sys/ioctl.h>
#include <sys/socket.h>

int ioctl(int fd, unsigned long request, ...) {
  va_list rest;
  va_start(rest, request);
  void *argument = va_arg(rest, void *);
  va_end(rest);
  if (_IOC_TYPE(request) == DM_IOCTL) return mapper_ioctl(fd, request, argument);
  return is_node_ioctl(fd, request) ? node_ioctl(fd, (uint32_t)request, argument) : REAL(ioctl)(fd, request, argument);
}

static int open_ours(const char *path, int flags) {
  if (!path) return NOT_OURS;
  if (!strcmp(path, "/dev/mapper/control")) return dial_daemon(flags & O_CLOEXEC ? SOCK_CLOEXEC : 0);
  return starts_with(path, "/run/udev/") ? open_udev_record(path) : open_stand_in(path);
}

#define OPEN(name, parameters, ...)                                          \
  int name parameters {                                                      \
    va_list rest;                                                            \
    va_start(rest, flags);                                                   \
    int has_mode = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE;      \
    mode_t mode = has_mode ? va_arg(rest, mode_t) : 0;                       \
    va_end(rest);                                                            \
    int fd = open_ours(path, flags);                                         \
    if (fd != NOT_OURS) return fd;                                           \
    fd = REAL(name)(__VA_ARGS__, mode);                                      \
    return (flags & (O_EXCL | O_CREAT)) == O_EXCL ? claim_if_node(fd) : fd; \
  }
OPEN(open, (const char *path, int flags, ...), path, flags)
OPEN(open64, (const char *path, int flags, ...), path, flags)
OPEN(openat, (int at, const char *path, int flags, ...), at, path, flags)
OPEN(openat64, (int at, const char *path, int flags, ...), at, path, flags)
int __open_2(const char *path, int flags) { return open(path, flags); }
int __open64_2(const char *path, int flags) { return open64(path, flags); }

#define FOPEN(name)                                                                    \
  FILE *name(const char *path, const char *mode) {                                     \
    int fd = open_ours(path, O_CLOEXEC);                                               \
    return fd == NOT_OURS ? REAL(name)(path, mode) : fd < 0 ? NULL : fdopen(fd, mode); \
  }
FOPEN(fopen)
FOPEN(fopen64)

/** A block device that is not ours is noted, since its number could be taken for one of ours. */
static void show_node(mode_t *mode, uint64_t inode, dev_t *number, int *is_node) {
  if (S_ISBLK(*mode)) note_host_device(*number);
  if ((*is_node = node_number(*mode, inode, number))) *mode = (major(*number) == MISC_MAJOR ? S_IFCHR : S_IFBLK) | 0660;
}

#define STAT(name, type, path, parameters, ...)                               \
  int name parameters {                                                       \
    int is_node;                                                              \
    if (is_stood_in(path)) {                                                  \
      *status = (struct type){.st_uid = getuid()};                            \
      return describe_stand_in(path, &status->st_mode, &status->st_rdev);     \
    }                                                                         \
    if (REAL(name)(__VA_ARGS__)) return -1;                                   \
    show_node(&status->st_mode, status->st_ino, &status->st_rdev, &is_node); \
    if (is_node) status->st_size = status->st_blocks = 0;                     \
    return 0;                                                                 \
  }
#define STATS(suffix, type)                                                                        \
  STAT(stat##suffix, type, path, (const char *path, struct type *status), path, status)    \
  STAT(lstat##suffix, type, path, (const char *path, struct type *status), path, status)    \
  STAT(fstat##suffix, type, NULL, (int fd, struct type *status), fd, status)                       \
  STAT(fstatat##suffix, type, path, (int at, const char *path, struct type *status, int flags), at, path, status, flags)
STATS(, stat)
STATS(64, stat64)

int statx(int at, const char *path, int flags, unsigned mask, struct statx *status) {
  mode_t mode;
  dev_t number = 0;
  int is_node = is_stood_in(path);
  if (is_node) {
    *status = (struct statx){.stx_mask = STATX_BASIC_STATS, .stx_uid = getuid()};
    if (describe_stand_in(path, &mode, &number)) return -1;
  } else {
    if (REAL(statx)(at, path, flags, mask | STATX_MODE | STATX_INO, status)) return -1;
    mode = status->stx_mode, number = makedev(status->stx_rdev_major, status->stx_rdev_minor);
    show_node(&mode, status->stx_ino, &number, &is_node);
  }
  if (!is_node) return 0;
  status->stx_mode = mode, status->stx_size = status->stx_blocks = 0;
  status->stx_rdev_major = major(number), status->stx_rdev_minor = minor(number);
  return 0;
}

ssize_t readlink(const char *path, char *target, size_t capacity) {
  return is_stood_in(path) ? read_stand_in_link(path, target, capacity) : REAL(readlink)(path, target, capacity);
}

DIR *opendir(const char *path) { return is_stood_in(path) ? (fail(ENOENT), NULL) : REAL(opendir)(path); }

// libdevmapper and LVM keep nodes and links in step by themselves. Ours follow the daemon, so there is nothing to do.
static int is_kept(const char *path) { return starts_with(path, "/dev/mapper/") || is_stood_in(path); }
int mknod(const char *path, mode_t mode, dev_t number) { return is_kept(path) ? 0 : REAL(mknod)(path, mode, number); }
int mkdir(const char *path, mode_t mode) { return is_stood_in(path) ? fail(EEXIST) : REAL(mkdir)(path, mode); }
int chown(const char *path, uid_t user, gid_t group) { return is_kept(path) ? 0 : change_owner(path, user, group); }
int unlink(const char *path) { return is_kept(path) ? 0 : REAL(unlink)(path); }
int rename(const char *from, const char *to) { return is_kept(from) || is_kept(to) ? 0 : REAL(rename)(from, to); }

int symlink(const char *target, const char *path) {
  if (!REAL(symlink)(target, path)) return 0;
  return errno == EEXIST && starts_with(target, "/dev/mapper/") && starts_with(path, "/dev/") && has_nodes() ? 0 : -1;
}
