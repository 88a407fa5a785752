#pragma once
#include "preload.h"
#include <linux/fs.h>
#include <mntent.h>

// Before glibc 2.36, <sys/mount.h> clashes with <linux/fs.h>.
int mount(const char *source, const char *target, const char *type, unsigned long flags, const void *data);
int umount2(const char *target, int flags);

enum { LAZILY = 2 };
enum { CHANGES_A_MOUNT = MS_BIND | MS_REMOUNT | MS_MOVE | MS_SHARED | MS_SLAVE | MS_PRIVATE | MS_UNBINDABLE };

#pragma GCC visibility push(hidden)
// mounts.c
int each_served(int (*visit)(const struct mntent *, void *), void *context);
dev_t node_at(const char *path);
// system-trees.c
int mount_other(const char *source, const char *target, const char *type, unsigned long flags, const void *data);
int unmount(const char *target, int flags);
#pragma GCC visibility pop
