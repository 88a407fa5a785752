// Where no nodes can be mounted: what libdevmapper needs of /dev, /sys and /proc is answered from the daemon.
#include "preload.h"
#include <sys/mman.h>

#define KERNEL_NAME _IOWR(DM_IOCTL, 0x80, struct dm_ioctl)

static const char MAPPER[] = "/dev/mapper";

// The name after /dev/mapper, which is empty for the folder; NULL for any other path.
static const char *mapper_name(const char *path) {
  if (!starts_with(path, MAPPER) || (path[strlen(MAPPER)] != '/' && path[strlen(MAPPER)] != 0)) return NULL;
  return path + strlen(MAPPER) + strspn(path + strlen(MAPPER), "/");
}

int is_stood_in(const char *path) {
  return path && (mapper_name(path) || starts_with(path, "/dev/dm-") || starts_with(path, "/sys/dev/block/")) && !has_nodes();
}

static int file_holding(const char *text) {
  int fd = memfd_create("dmstack", MFD_CLOEXEC);
  return fd >= 0 && dprintf(fd, "%s\n", text) >= 0 && lseek(fd, 0, SEEK_SET) == 0 ? fd : -1;
}

int open_stand_in(const char *path) {
  if (!strcmp(path, "/proc/misc") && !has_nodes()) return file_holding("236 device-mapper");
  if (!strcmp(path, "/proc/devices") && !has_nodes())
    return file_holding("Character devices:\n 10 misc\n\nBlock devices:\n253 device-mapper");
  if (!is_stood_in(path)) return NOT_OURS;
  if (mapper_name(path)) {
    static const char WHY[] = "devices cannot be opened on this machine; \"dmstack doctor\" says why";
    return explain_at_failure(WHY, strlen(WHY)), fail(ENXIO);
  }
  unsigned major_number, minor_number;
  char attribute[32];
  struct dm_ioctl device;
  if (sscanf(path, "/sys/dev/block/%u:%u/%31s", &major_number, &minor_number, attribute) != 3) return fail(ENOENT);
  if (ask_daemon(DM_DEV_STATUS, "", makedev(major_number, minor_number), &device)) return -1;
  if (!strcmp(attribute, "dm/name")) return file_holding(device.name);
  if (!strcmp(attribute, "dm/uuid")) return file_holding(device.uuid);
  int has_table = device.flags & (DM_ACTIVE_PRESENT_FLAG | DM_INACTIVE_PRESENT_FLAG);
  return has_table && !strcmp(attribute, "bdi/read_ahead_kb") ? file_holding("0") : fail(ENOENT);
}

int describe_stand_in(const char *path, mode_t *mode, dev_t *number) {
  const char *name = mapper_name(path);
  struct dm_ioctl device;
  unsigned minor_number = 0;
  if (name && !*name) return *mode = S_IFDIR | 0700, 0;
  if (name && !strcmp(name, "control")) return *mode = S_IFCHR | 0600, *number = makedev(MISC_MAJOR, CONTROL_MINOR), 0;
  if (!name && sscanf(path, "/dev/dm-%u", &minor_number) != 1) return fail(ENOENT);
  if (ask_daemon(DM_DEV_STATUS, name ?: "", name ? 0 : makedev(MAPPED_MAJOR, minor_number), &device)) return -1;
  return *mode = S_IFBLK | 0600, *number = device.dev, 0;
}

ssize_t read_stand_in_link(const char *path, char *target, size_t capacity) {
  unsigned major_number, minor_number;
  struct dm_ioctl device;
  char link[sizeof device.name + 64];
  if (sscanf(path, "/sys/dev/block/%u:%u", &major_number, &minor_number) != 2) return fail(EINVAL);
  if (ask_daemon(KERNEL_NAME, "", makedev(major_number, minor_number), &device)) return -1;
  size_t length = snprintf(link, sizeof link, "../../devices/virtual/block/%s", device.name);
  memcpy(target, link, length = length < capacity ? length : capacity);
  return length;
}
