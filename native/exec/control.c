// Carries device-mapper ioctls, and connections to multipathd, to the daemon's sockets.
#include "preload.h"
#include <limits.h>
#include <sys/socket.h>
#include <sys/un.h>

enum { FRAME_MAGIC = 0x4f494d44, POLL_EVENT = 0, MAX_PAYLOAD = 64 << 20, MOVE_POLLS = 100, MOVE_POLL_US = 50000 };
/** Older headers lack DM_GET_TARGET_VERSION_CMD. */
enum { TARGET_VERSION = 17 };

static const char MULTIPATHD_NAME[] = "/org/kernel/linux/storage/multipathd";
static struct sockaddr_un control = {.sun_family = AF_UNIX}, multipathd = {.sun_family = AF_UNIX};
static char sockets_link[PATH_MAX];

struct frame {
  uint32_t magic, request, error, payload_bytes, text_bytes;
};

// Another library's constructor may call us before ours has run.
__attribute__((constructor)) static void configure(void) {
  if (control.sun_path[0]) return;
  snprintf(control.sun_path, sizeof control.sun_path, "%s", getenv("DMSTACK_CONTROL_SOCKET") ?: "");
  snprintf(multipathd.sun_path, sizeof multipathd.sun_path, "%s", getenv("DMSTACK_MULTIPATHD_SOCKET") ?: "");
  snprintf(sockets_link, sizeof sockets_link, "%s", getenv("DMSTACK_SOCKETS_LINK") ?: "");
}

/** Where that socket is now. It decides as `withPresentSockets` does. */
static struct sockaddr_un present_address(const struct sockaddr_un *first) {
  const char *name = strrchr(first->sun_path, '/'), *link_name = strrchr(sockets_link, '/');
  if (!name || !link_name) return *first;
  char folder[PATH_MAX] = {0};
  int has_link = REAL(readlink)(sockets_link, folder, sizeof folder - 1) > 0;
  if (!has_link) memcpy(folder, sockets_link, link_name - sockets_link);
  struct sockaddr_un found = {.sun_family = AF_UNIX};
  if (snprintf(found.sun_path, sizeof found.sun_path, "%s%s", folder, name) >= (int)sizeof found.sun_path) return *first;
  struct stat64 owner, status;
  if (has_link ? REAL(lstat64)(sockets_link, &owner) : REAL(stat64)(folder, &owner)) return *first;
  return !REAL(stat64)(found.sun_path, &status) && status.st_uid == owner.st_uid ? found : *first;
}

/** At a logout the sockets are gone for a moment. A daemon that has stopped is waited for only once. */
static int reach(int fd, const struct sockaddr_un *first) {
  static int is_gone;
  for (int polls = 0;; polls++) {
    struct sockaddr_un address = present_address(first);
    if (REAL(connect)(fd, (struct sockaddr *)&address, sizeof address) == 0) return is_gone = 0;
    if (errno != ENOENT || !sockets_link[0]) return -1;
    if (polls == MOVE_POLLS) is_gone = 1;
    if (is_gone) return -1;
    usleep(MOVE_POLL_US);
  }
}

int dial_daemon(int flags) {
  configure();
  if (!control.sun_path[0]) return fail(ENOENT);
  int fd = socket(AF_UNIX, SOCK_STREAM | flags, 0);
  if (fd < 0 || reach(fd, &control) == 0) return fd;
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
  const unsigned command = _IOC_NR(request);
  int text_bytes = command == DM_TABLE_LOAD_CMD                                  ? append_table_notes(text, data, used)
                   : command == DM_LIST_VERSIONS_CMD || command == TARGET_VERSION ? append_lvm_command(text)
                                                                                  : (int)strlen(text);
  if (text_bytes < 0) return -1;
  struct frame frame = {FRAME_MAGIC, request, 0, used, text_bytes};
  if (transfer(fd, &frame, sizeof frame, 1, 0) || transfer(fd, data, used, 1, 0) || transfer(fd, text, frame.text_bytes, 1, 0)) return -1;
  do {
    if (transfer(fd, &frame, sizeof frame, 0, command == DM_DEV_WAIT_CMD)) return -1;
  } while (frame.request == POLL_EVENT);
  if (frame.magic != FRAME_MAGIC || frame.payload_bytes > capacity || frame.text_bytes > MAX_TEXT) return fail(EPROTO);
  if (transfer(fd, data, frame.payload_bytes, 0, 0) || transfer(fd, text, frame.text_bytes, 0, 0)) return -1;
  // Programs ask after missing devices as a matter of course.
  if (frame.text_bytes && explain && (frame.error != ENXIO || command == DM_TABLE_LOAD_CMD)) explain_at_failure(text, frame.text_bytes);
  return frame.error ? fail(frame.error) : 0;
}

// Each request has a connection of its own, so threads and forks cannot mix their answers.
static int call_daemon(uint32_t request, struct dm_ioctl *data, int explain) {
  int fd = dial_daemon(SOCK_CLOEXEC);
  if (fd < 0) return -1;
  int result = exchange(fd, request, data, explain), error = errno;
  close(fd);
  errno = error;
  return result;
}

int ask_daemon(uint32_t request, const char *name, dev_t number, struct dm_ioctl *answer) {
  *answer = (struct dm_ioctl){.version = {4}, .data_size = sizeof *answer, .dev = number};
  if (strlen(name) >= sizeof answer->name) return fail(ENOENT);
  strcpy(answer->name, name);
  return call_daemon(request, answer, 0) ? fail(ENOENT) : 0;
}

/** For the device that the header of another request names. */
int ask_status(struct dm_ioctl *header) {
  header->data_size = sizeof *header;
  header->flags = 0;
  return call_daemon(DM_DEV_STATUS, header, 0);
}

int mapper_ioctl(int fd, unsigned long request, struct dm_ioctl *data) {
  if (!is_control(fd)) return fail(EPERM); // It could be the kernel's own control node.
  if (!data) return fail(EFAULT);
  await_closed_nodes();
  // After this one the daemon makes the descriptor readable at the next event.
  if (_IOC_NR(request) == DM_DEV_ARM_POLL_CMD) return exchange(fd, request, data, 1);
  if (_IOC_NR(request) == DM_DEV_SUSPEND_CMD && write_out_for_suspend(data)) return -1;
  int result = call_daemon(request, data, 1);
  // The server knows an open device again by its name.
  if (_IOC_NR(request) == DM_DEV_RENAME_CMD) await_closed_nodes();
  return result;
}

int connect(int fd, const struct sockaddr *address, socklen_t length) {
  const struct sockaddr_un *local = (const struct sockaddr_un *)address;
  const size_t name_bytes = sizeof MULTIPATHD_NAME - 1;
  int wanted = address->sa_family == AF_UNIX && length > offsetof(struct sockaddr_un, sun_path) + 2 &&
               (local->sun_path[0] ? !strncmp(local->sun_path, "/run/multipathd.socket", sizeof local->sun_path)
                                   : length > name_bytes + 2 && !memcmp(local->sun_path + 1, MULTIPATHD_NAME, name_bytes));
  if (!wanted) return REAL(connect)(fd, address, length);
  configure();
  return multipathd.sun_path[0] ? reach(fd, &multipathd) : fail(ENOENT);
}
