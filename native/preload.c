// Lets unmodified libdevmapper and libmpathcmd programs talk to a dmstack daemon. It only forwards:
// /dev/mapper, /dev/dm-* and /sys/dev/block are answered from the daemon, and never reach the host.
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE
#undef _FILE_OFFSET_BITS
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/dm-ioctl.h>
#include <linux/ioctl.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/un.h>
#include <unistd.h>

enum { FRAME_MAGIC = 0x4f494d44, POLL_EVENT = 0, MAX_TEXT = 4096, MAX_PAYLOAD = 64 << 20, PROBE_STATUS = 77 };
enum { MISC_MAJOR = 10, CONTROL_MINOR = 236, MAPPED_MAJOR = 253, NOT_OURS = -2, MAX_HOST_DEVICES = 256 };
#define KERNEL_NAME _IOWR(DM_IOCTL, 0x80, struct dm_ioctl)
#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static const char MAPPER[] = "/dev/mapper", SYSFS[] = "/sys/dev/block/";
static const char MULTIPATHD_NAME[] = "/org/kernel/linux/storage/multipathd";
static struct sockaddr_un control = {.sun_family = AF_UNIX}, multipathd = {.sun_family = AF_UNIX};

struct frame {
  uint32_t magic, request, error, payload_bytes, text_bytes;
};

static int fail(int error) {
  errno = error;
  return -1;
}

// Another library's constructor may call us before ours has run.
__attribute__((constructor)) static void configure(void) {
  if (getenv("DMSTACK_PRELOAD_PROBE")) _exit(PROBE_STATUS);
  if (control.sun_path[0]) return;
  snprintf(control.sun_path, sizeof control.sun_path, "%s", getenv("DMSTACK_CONTROL_SOCKET") ?: "");
  snprintf(multipathd.sun_path, sizeof multipathd.sun_path, "%s", getenv("DMSTACK_MULTIPATHD_SOCKET") ?: "");
}

// The daemon must not take these numbers for its own. A last word of "*" says that there were too many.
static dev_t host_devices[MAX_HOST_DEVICES];
static unsigned host_device_count;

static int noted(int result, const mode_t *mode, const dev_t *number) {
  if (result != 0 || !S_ISBLK(*mode)) return result;
  for (unsigned i = 0; i < host_device_count && i < MAX_HOST_DEVICES; i++)
    if (host_devices[i] == *number) return 0;
  unsigned slot = __atomic_fetch_add(&host_device_count, 1, __ATOMIC_RELAXED);
  if (slot < MAX_HOST_DEVICES) host_devices[slot] = *number;
  return 0;
}

// Appends a NUL and the numbers, and returns the whole length.
static size_t append_host_devices(char *text) {
  size_t length = strlen(text) + 1;
  for (unsigned i = 0; i < host_device_count; i++) {
    if (i == MAX_HOST_DEVICES || length + 32 > MAX_TEXT) return length + sprintf(text + length, "*");
    length += sprintf(text + length, "%u:%u ", major(host_devices[i]), minor(host_devices[i]));
  }
  return length;
}

// ---- The control socket

static int dial(int flags) {
  configure();
  if (!control.sun_path[0]) return fail(ENOENT);
  int fd = socket(AF_UNIX, SOCK_STREAM | flags, 0);
  if (fd < 0 || REAL(connect)(fd, (struct sockaddr *)&control, sizeof control) == 0) return fd;
  int error = errno;
  close(fd);
  return fail(error);
}

static int is_control(int fd) {
  struct sockaddr_un peer = {0};
  socklen_t length = sizeof peer;
  const char *name = getpeername(fd, (struct sockaddr *)&peer, &length) == 0 ? strrchr(peer.sun_path, '/') : NULL;
  return peer.sun_family == AF_UNIX && name && strcmp(name, "/control.sock") == 0;
}

static int transfer(int fd, void *bytes, size_t length, int sending, int interruptible) {
  for (char *at = bytes; length > 0;) {
    ssize_t done = sending ? send(fd, at, length, MSG_NOSIGNAL) : recv(fd, at, length, 0);
    if (done < 0 && errno == EINTR && !interruptible) continue;
    if (done <= 0) return fail(done == 0 ? ECONNRESET : errno);
    at += done, length -= done;
  }
  return 0;
}

static int exchange(int fd, uint32_t request, struct dm_ioctl *data, int explain) {
  char text[MAX_TEXT + 1];
  if (!getcwd(text, MAX_TEXT - 2)) text[0] = 0;
  const uint32_t capacity = data->data_size, header_bytes = offsetof(struct dm_ioctl, data);
  if (capacity < header_bytes) return fail(EINVAL);
  uint32_t used = capacity;
  while (used > header_bytes && ((char *)data)[used - 1] == 0) used--;
  used = capacity - used > 64 ? used + 64 : capacity; // The last fields may end in zeros that count.
  if (used > MAX_PAYLOAD) return fail(EINVAL);
  struct frame frame = {FRAME_MAGIC, request, 0, used, _IOC_NR(request) == DM_TABLE_LOAD_CMD ? append_host_devices(text) : strlen(text)};
  if (transfer(fd, &frame, sizeof frame, 1, 0) || transfer(fd, data, used, 1, 0) || transfer(fd, text, frame.text_bytes, 1, 0)) return -1;
  do {
    if (transfer(fd, &frame, sizeof frame, 0, _IOC_NR(request) == DM_DEV_WAIT_CMD)) return -1;
  } while (frame.request == POLL_EVENT);
  if (frame.magic != FRAME_MAGIC || frame.payload_bytes > capacity || frame.text_bytes > MAX_TEXT) return fail(EPROTO);
  if (transfer(fd, data, frame.payload_bytes, 0, 0) || transfer(fd, text, frame.text_bytes, 0, 0)) return -1;
  for (uint32_t i = 0; i < frame.text_bytes; i++)
    if (text[i] < ' ' || text[i] > '~') text[i] = '?';
  // Programs ask after missing devices as a matter of course.
  if (frame.error && explain && (frame.error != ENXIO || _IOC_NR(request) == DM_TABLE_LOAD_CMD))
    fprintf(stderr, "dmstack: %.*s\n", (int)frame.text_bytes, text);
  return frame.error ? fail(frame.error) : 0;
}

// Each request has a connection of its own, so threads and forks cannot mix their answers.
static int call_daemon(uint32_t request, struct dm_ioctl *data, int explain) {
  int fd = dial(SOCK_CLOEXEC);
  if (fd < 0) return -1;
  int result = exchange(fd, request, data, explain), error = errno;
  close(fd);
  errno = error;
  return result;
}

static int ask(uint32_t request, const char *name, unsigned major_number, unsigned minor_number, struct dm_ioctl *answer) {
  *answer = (struct dm_ioctl){.version = {4}, .data_size = sizeof *answer, .dev = makedev(major_number, minor_number)};
  if (strlen(name) >= sizeof answer->name) return fail(ENOENT);
  strcpy(answer->name, name);
  return call_daemon(request, answer, 0) ? fail(ENOENT) : 0;
}

int ioctl(int fd, unsigned long request, ...) {
  va_list rest;
  va_start(rest, request);
  void *data = va_arg(rest, void *);
  va_end(rest);
  if (_IOC_TYPE(request) != DM_IOCTL) return REAL(ioctl)(fd, request, data);
  if (!is_control(fd)) return fail(EPERM); // It could be the kernel's own control node.
  if (!data) return fail(EFAULT);
  // After this one the daemon makes the descriptor readable at the next event.
  if (_IOC_NR(request) == DM_DEV_ARM_POLL_CMD) return exchange(fd, request, data, 1);
  return call_daemon(request, data, 1);
}

int connect(int fd, const struct sockaddr *address, socklen_t length) {
  const struct sockaddr_un *local = (const struct sockaddr_un *)address;
  const size_t name_bytes = sizeof MULTIPATHD_NAME - 1;
  int wanted = address->sa_family == AF_UNIX && length > offsetof(struct sockaddr_un, sun_path) + 2 &&
               (local->sun_path[0] ? !strncmp(local->sun_path, "/run/multipathd.socket", sizeof local->sun_path)
                                   : length > name_bytes + 2 && !memcmp(local->sun_path + 1, MULTIPATHD_NAME, name_bytes));
  if (!wanted) return REAL(connect)(fd, address, length);
  configure();
  return multipathd.sun_path[0] ? REAL(connect)(fd, (struct sockaddr *)&multipathd, sizeof multipathd) : fail(ENOENT);
}

// No udev knows of our devices, so libdevmapper must not wait for one.
int udev_queue_get_udev_is_active(void *queue) { return (void)queue, 0; }

// ---- Files

static int starts_with(const char *path, const char *prefix) { return strncmp(path, prefix, strlen(prefix)) == 0; }

// The name after /dev/mapper, which is empty for the folder; NULL for any other path.
static const char *mapper_name(const char *path) {
  if (!starts_with(path, MAPPER) || (path[strlen(MAPPER)] != '/' && path[strlen(MAPPER)] != 0)) return NULL;
  return path + strlen(MAPPER) + strspn(path + strlen(MAPPER), "/");
}

static int is_ours(const char *path) {
  return path && (mapper_name(path) || starts_with(path, "/dev/dm-") || starts_with(path, SYSFS));
}

static int file_holding(const char *text) {
  int fd = memfd_create("dmstack", MFD_CLOEXEC);
  return fd >= 0 && dprintf(fd, "%s\n", text) >= 0 && lseek(fd, 0, SEEK_SET) == 0 ? fd : -1;
}

static int open_ours(const char *path, int flags) {
  if (path && !strcmp(path, "/proc/misc")) return file_holding("236 device-mapper");
  if (path && !strcmp(path, "/proc/devices")) return file_holding("Character devices:\n 10 misc\n\nBlock devices:\n253 device-mapper");
  if (!is_ours(path)) return NOT_OURS;
  if (mapper_name(path)) return strcmp(mapper_name(path), "control") ? fail(ENXIO) : dial(flags & O_CLOEXEC ? SOCK_CLOEXEC : 0);
  unsigned major_number, minor_number;
  char attribute[32];
  struct dm_ioctl device;
  if (sscanf(path, "/sys/dev/block/%u:%u/%31s", &major_number, &minor_number, attribute) != 3) return fail(ENOENT);
  if (ask(DM_DEV_STATUS, "", major_number, minor_number, &device)) return -1;
  if (!strcmp(attribute, "dm/name")) return file_holding(device.name);
  if (!strcmp(attribute, "dm/uuid")) return file_holding(device.uuid);
  int has_table = device.flags & (DM_ACTIVE_PRESENT_FLAG | DM_INACTIVE_PRESENT_FLAG);
  return has_table && !strcmp(attribute, "bdi/read_ahead_kb") ? file_holding("0") : fail(ENOENT);
}

#define OPEN(name, parameters, ...)                                     \
  int name parameters {                                                 \
    va_list rest;                                                       \
    va_start(rest, flags);                                              \
    int has_mode = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE; \
    mode_t mode = has_mode ? va_arg(rest, mode_t) : 0;                  \
    va_end(rest);                                                       \
    int fd = open_ours(path, flags);                                    \
    return fd != NOT_OURS ? fd : REAL(name)(__VA_ARGS__, mode);         \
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

static int describe(const char *path, mode_t *mode, dev_t *number) {
  const char *name = mapper_name(path);
  struct dm_ioctl device;
  unsigned minor_number;
  if (name && !*name) return *mode = S_IFDIR | 0700, 0;
  if (name && !strcmp(name, "control")) return *mode = S_IFCHR | 0600, *number = makedev(MISC_MAJOR, CONTROL_MINOR), 0;
  if (!name && sscanf(path, "/dev/dm-%u", &minor_number) != 1) return fail(ENOENT);
  if (name ? ask(DM_DEV_STATUS, name, 0, 0, &device) : ask(DM_DEV_STATUS, "", MAPPED_MAJOR, minor_number, &device)) return -1;
  return *mode = S_IFBLK | 0600, *number = device.dev, 0;
}

#define STAT(name, type)                                    \
  int name(const char *path, struct type *status) {         \
    if (!is_ours(path)) return noted(REAL(name)(path, status), &status->st_mode, &status->st_rdev); \
    *status = (struct type){.st_uid = getuid()};            \
    return describe(path, &status->st_mode, &status->st_rdev); \
  }
STAT(stat, stat)
STAT(lstat, stat)
STAT(stat64, stat64)
STAT(lstat64, stat64)
int fstat(int fd, struct stat *status) { return noted(REAL(fstat)(fd, status), &status->st_mode, &status->st_rdev); }
int fstat64(int fd, struct stat64 *status) { return noted(REAL(fstat64)(fd, status), &status->st_mode, &status->st_rdev); }

ssize_t readlink(const char *path, char *target, size_t capacity) {
  if (!is_ours(path)) return REAL(readlink)(path, target, capacity);
  unsigned major_number, minor_number;
  struct dm_ioctl device;
  char link[sizeof device.name + 64];
  if (sscanf(path, "/sys/dev/block/%u:%u", &major_number, &minor_number) != 2) return fail(EINVAL);
  if (ask(KERNEL_NAME, "", major_number, minor_number, &device)) return -1;
  size_t length = snprintf(link, sizeof link, "../../devices/virtual/block/%s", device.name);
  memcpy(target, link, length = length < capacity ? length : capacity);
  return length;
}

DIR *opendir(const char *path) { return is_ours(path) ? (fail(ENOENT), NULL) : REAL(opendir)(path); }

// libdevmapper keeps device nodes in step by itself. Ours follow the daemon, so there is nothing to do.
int mknod(const char *path, mode_t mode, dev_t number) { return is_ours(path) ? 0 : REAL(mknod)(path, mode, number); }
int mkdir(const char *path, mode_t mode) { return is_ours(path) ? fail(EEXIST) : REAL(mkdir)(path, mode); }
int chown(const char *path, uid_t user, gid_t group) { return is_ours(path) ? 0 : REAL(chown)(path, user, group); }
int unlink(const char *path) { return is_ours(path) ? 0 : REAL(unlink)(path); }
int rename(const char *from, const char *to) { return is_ours(from) || is_ours(to) ? 0 : REAL(rename)(from, to); }
