// udev's database, for the real udevadm. A script writes each record when it is asked for.
#include "preload.h"
#include <sys/mman.h>

int open_udev_record(const char *path) {
  unsigned major_number, minor_number;
  if (!has_nodes() || !is_program("udevadm")) return NOT_OURS;
  if (sscanf(path, "/run/udev/data/b%u:%u", &major_number, &minor_number) != 2) return NOT_OURS;
  int fd = memfd_create("udev", 0);
  if (fd < 0) return -1;
  char command[128];
  snprintf(command, sizeof command, "\"$DMSTACK_STAND_INS/../udev-record\" %u:%u > /proc/self/fd/%d", major_number, minor_number, fd);
  if (system(command) == 0) return fd;
  close(fd);
  return fail(ENOENT);
}
