// fuse2fs keeps changes in memory until a file that is open for writing is flushed. Linux also writes a file system out
// at a sync, at the flush of any file or folder, and before it suspends the device, as for a snapshot.
// The kernel passes none of these on, so we look up a name that tells our library inside fuse2fs.
#include "mounts.h"
#include <limits.h>

static const char SIGNAL_NAME[] = "/.dmstack-write-out";

// Inside fuse2fs.

long ext2fs_flush(void *file_system);

/** A program may have loaded that library for one of its modules only. */
#define OF_EXT2FS(name)                                                                       \
  ({                                                                                          \
    static __typeof__(&name) next;                                                            \
    if (!next) next = dlsym(dlopen("libext2fs.so.2", RTLD_LAZY | RTLD_NOLOAD) ?: RTLD_NEXT, #name); \
    next;                                                                                     \
  })

/** fuse2fs calls it for each lookup, and holds its lock meanwhile. */
long ext2fs_namei(void *file_system, uint32_t root, uint32_t folder, const char *path, uint32_t *inode) {
  const char *flags = strcmp(strrchr(path, '/') ?: "", SIGNAL_NAME) ? NULL : getenv("DMSTACK_MOUNT_FLAGS");
  if (flags && !(strtoul(flags, NULL, 10) & MS_RDONLY) && OF_EXT2FS(ext2fs_flush)(file_system)) return EIO;
  return OF_EXT2FS(ext2fs_namei)(file_system, root, folder, path, inode);
}

// Inside the program that asks.

static int is_suspended(dev_t number) {
  struct dm_ioctl status;
  return major(number) == MAPPED_MAJOR && !ask_daemon(DM_DEV_STATUS, "", number, &status) && status.flags & DM_SUSPEND_FLAG;
}

/** Returns 1 if it fails. A suspended device would keep us until its resume. */
static int write_out(const struct mntent *entry, void *unused) {
  (void)unused;
  char path[PATH_MAX];
  if (is_suspended(node_at(entry->mnt_fsname))) return 0;
  snprintf(path, sizeof path, "%s%s", entry->mnt_dir, SIGNAL_NAME);
  return access(path, F_OK) && errno == EIO;
}

static int write_out_if_around(const struct mntent *entry, void *path) {
  if (!starts_with(path, entry->mnt_dir)) return 0;
  char next = ((char *)path)[strlen(entry->mnt_dir)];
  return (next == '/' || next == 0) && write_out(entry, NULL);
}

static int write_out_if_on(const struct mntent *entry, void *request) {
  struct dm_ioctl status = *(struct dm_ioctl *)request;
  return !ask_status(&status) && status.dev == node_at(entry->mnt_fsname) && write_out(entry, NULL);
}

static int write_out_around(int fd) {
  char link[64], path[PATH_MAX] = {0};
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  if (REAL(readlink)(link, path, sizeof path - 1) < 0) return 0;
  return each_served(write_out_if_around, path) ? fail(EIO) : 0;
}

int write_out_for_suspend(struct dm_ioctl *request) {
  if ((request->flags & (DM_SUSPEND_FLAG | DM_SKIP_LOCKFS_FLAG | DM_NOFLUSH_FLAG)) != DM_SUSPEND_FLAG) return 0;
  return each_served(write_out_if_on, request) ? fail(EIO) : 0;
}

void sync(void) {
  REAL(sync)();
  each_served(write_out, NULL);
}

static int after_flush(int fd) { return (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY ? write_out_around(fd) : 0; }

int syncfs(int fd) { return REAL(syncfs)(fd) ?: write_out_around(fd); }
int fsync(int fd) { return REAL(fsync)(fd) ?: after_flush(fd); }
int fdatasync(int fd) { return REAL(fdatasync)(fd) ?: after_flush(fd); }
