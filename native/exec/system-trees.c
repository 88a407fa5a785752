// What scripts mount for a chroot. A user namespace may not make these anew, and ours are whole only with what is mounted inside.
#include "mounts.h"

static const struct {
  const char *type, *folder;
} SYSTEM_TREES[] = {{"devtmpfs", "/dev"}, {"proc", "/proc"}, {"sysfs", "/sys"}};
enum { SYSTEM_TREE_COUNT = sizeof SYSTEM_TREES / sizeof *SYSTEM_TREES };

static int is_system_tree(const char *path) {
  struct stat64 given, tree;
  if (!path || !has_nodes() || REAL(stat64)(path, &given)) return 0;
  for (int i = 0; i < SYSTEM_TREE_COUNT; i++)
    if (!REAL(stat64)(SYSTEM_TREES[i].folder, &tree) && tree.st_dev == given.st_dev && tree.st_ino == given.st_ino) return 1;
  return 0;
}

int mount_other(const char *source, const char *target, const char *type, unsigned long flags, const void *data) {
  if ((flags & CHANGES_A_MOUNT) == MS_BIND && is_system_tree(source)) flags |= MS_REC;
  int result = REAL(mount)(source, target, type, flags, data);
  if (result == 0 || errno != EPERM || !type || flags & (CHANGES_A_MOUNT | MS_RDONLY) || !has_nodes()) return result;
  for (int i = 0; i < SYSTEM_TREE_COUNT; i++)
    if (!strcmp(type, SYSTEM_TREES[i].type)) return REAL(mount)(SYSTEM_TREES[i].folder, target, NULL, MS_BIND | MS_REC, NULL);
  return result;
}

int unmount(const char *target, int flags) {
  int result = REAL(umount2)(target, flags);
  if (result == 0 || errno != EBUSY) return result;
  return is_system_tree(target) ? REAL(umount2)(target, flags | LAZILY) : fail(EBUSY);
}
