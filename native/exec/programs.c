// What particular programs need.
#include "preload.h"
#include <limits.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

enum { PROBE_STATUS = 77 };

static int is_program(const char *name) {
  char path[PATH_MAX];
  int before = errno;
  ssize_t length = REAL(readlink)("/proc/self/exe", path, sizeof path - 1);
  path[length < 0 ? 0 : length] = 0;
  return errno = before, !strcmp(basename(path), name);
}

static void refuse(const char *why) {
  dprintf(STDERR_FILENO, "dmstack: %s\n", why);
  _exit(1);
}

static int needs_paths(int count, char **args) {
  for (int i = 1; i < count; i++)
    if (args[i][0] == '-' && strpbrk(args[i], "fFtTh")) return 0;
  return 1;
}

__attribute__((constructor)) static void admit(int count, char **args) {
  if (getenv("DMSTACK_PRELOAD_PROBE")) _exit(PROBE_STATUS);
  if (is_program("multipath") && needs_paths(count, args))
    refuse("the real multipath looks for paths in udev, which has none of ours; use \"dmstack multipath\", or multipathd");
  // systemd's tools take only what lies on sysfs for a device. To others, such as lsblk, that rightly says that udev knows nothing.
  if (starts_with(program_invocation_short_name, "systemd-") || is_program("udevadm")) setenv("SYSTEMD_DEVICE_VERIFY_SYSFS", "0", 0);
  if (is_program("lvm") && !has_nodes())
    refuse("LVM would scan the host's disks, since ours cannot be mounted here; \"dmstack doctor\" says why");
}

/** What `raid` may promise depends on it. Its words follow the notes of a table, which are empty here. Returns the whole length. */
int append_lvm_command(char *text) {
  size_t length = strlen(text), notes_end = length + 3;
  int fd = notes_end < MAX_TEXT && is_program("lvm") ? REAL(open)("/proc/self/cmdline", O_RDONLY | O_CLOEXEC) : -1;
  if (fd < 0) return length;
  memset(text + length, 0, notes_end - length);
  ssize_t bytes = read(fd, text + notes_end, MAX_TEXT - notes_end);
  close(fd);
  return bytes > 0 ? notes_end + bytes - 1 : length;
}

// No udev knows of our devices, so libdevmapper must not wait for one.
int udev_queue_get_udev_is_active(void *queue) { return (void)queue, 0; }

// LVM locks its memory and raises its priority in case swap lies on a device that it suspends. None of ours holds swap.
static int unless_lvm(int result) { return result < 0 && is_program("lvm") ? 0 : result; }
int mlock(const void *start, size_t length) { return unless_lvm(REAL(mlock)(start, length)); }
int munlock(const void *start, size_t length) { return unless_lvm(REAL(munlock)(start, length)); }
int mlockall(int flags) { return unless_lvm(REAL(mlockall)(flags)); }
int setpriority(__priority_which_t which, id_t who, int value) { return unless_lvm(REAL(setpriority)(which, who, value)); }

// The daemon cannot read the kernel's keyring. Without one, cryptsetup puts the key in the table.
__attribute__((no_sanitize("address"))) long syscall(long number, ...) {
  long args[6];
  va_list rest;
  va_start(rest, number);
  for (int i = 0; i < 6; i++) args[i] = va_arg(rest, long);
  va_end(rest);
  if (number == SYS_add_key || number == SYS_request_key || number == SYS_keyctl) return fail(ENOSYS);
  return REAL(syscall)(number, args[0], args[1], args[2], args[3], args[4], args[5]);
}
