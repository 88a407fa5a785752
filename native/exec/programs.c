// What particular programs need.
#include "preload.h"
#include <limits.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

enum { PROBE_STATUS = 77 };

int is_program(const char *name) {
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

/** Each word ends with a NUL. Returns the length, which is 0 for another program. */
static size_t read_lvm_command(char *words, size_t capacity) {
  int fd = is_program("lvm") ? REAL(open)("/proc/self/cmdline", O_RDONLY | O_CLOEXEC) : -1;
  if (fd < 0) return 0;
  ssize_t bytes = read(fd, words, capacity);
  close(fd);
  return bytes > 0 ? bytes : 0;
}

/** What `raid` may promise depends on it. Its words follow the notes of a table, which are empty here. Returns the whole length. */
int append_lvm_command(char *text) {
  size_t length = strlen(text), notes_end = length + 3;
  size_t bytes = notes_end < MAX_TEXT ? read_lvm_command(text + notes_end, MAX_TEXT - notes_end) : 0;
  if (bytes == 0) return length;
  memset(text + length, 0, notes_end - length);
  return notes_end + bytes - 1;
}

// No udev knows of our devices, so libdevmapper must not wait for one.
int udev_queue_get_udev_is_active(void *queue) { return (void)queue, 0; }

// LVM locks its memory and raises its priority in case swap lies on a device that it suspends. None of ours holds swap.
static int unless_lvm(int result) { return result < 0 && is_program("lvm") ? 0 : result; }
int mlock(const void *start, size_t length) { return unless_lvm(REAL(mlock)(start, length)); }
int munlock(const void *start, size_t length) { return unless_lvm(REAL(munlock)(start, length)); }
int mlockall(int flags) { return unless_lvm(REAL(mlockall)(flags)); }
int setpriority(__priority_which_t which, id_t who, int value) { return unless_lvm(REAL(setpriority)(which, who, value)); }

// Each LVM command walks all of /dev. These folders have only further names of the same devices, and to list /dev/disk is to
// read every device. So LVM finds them empty, unless its command line names them.
int scandir64(const char *path, struct dirent64 ***entries, int (*is_wanted)(const struct dirent64 *),
              int (*compare)(const struct dirent64 **, const struct dirent64 **)) {
  char command[4 * MAX_TEXT];
  int has_aliases = !strcmp(path, "/dev/block") || !strcmp(path, "/dev/disk");
  size_t bytes = has_aliases ? read_lvm_command(command, sizeof command) : 0;
  if (bytes > 0 && !memmem(command, bytes, path, strlen(path))) return *entries = NULL, 0;
  return REAL(scandir64)(path, entries, is_wanted, compare);
}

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
