// The kernel cannot mount our devices, so fuse2fs serves an ext2, ext3 or ext4 in its place.
//
// - An unmount returns only once fuse2fs has written everything and closed the device.
// - fuse2fs leaves the caller's mount namespace. So a mount ends with its last user, and is then written out too.
#include "mounts.h"
#include <limits.h>
#include <sched.h>
#include <spawn.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>

enum { NOT_FOUND_STATUS = 127, POLL_US = 5000, RELEASE_SECONDS = 120, LAZY_RELEASE_SECONDS = 10, MAX_INHERITED = 4096 };
enum { END_SECONDS = 3, KEPT_FLAGS = MS_RDONLY | MS_NOEXEC | MS_NOATIME };

static const char SERVED_TYPE[] = "fuse.ext4";
/** fuse2fs takes this for its mount point, since some versions want an empty one. */
static const char EMPTY[] = "/run/dmstack-empty";
static const char MOUNT_LOCKS[] = "/run/lock/dmstack-mounts";

/** What a child of systemd-repart has mounted. */
static char left_to_exit[PATH_MAX];
static pid_t repart_child;
static char search_path[MAX_TEXT];

__attribute__((format(printf, 2, 3))) static int refuse(int error, const char *format, ...) {
  char text[MAX_TEXT];
  va_list rest;
  va_start(rest, format);
  vsnprintf(text, sizeof text, format, rest);
  va_end(rest);
  explain_at_failure(text, strlen(text));
  return fail(error);
}

/** Calls `visit` for each mount that fuse2fs serves, and returns the sum. */
int each_served(int (*visit)(const struct mntent *, void *), void *context) {
  char line[3 * PATH_MAX];
  struct mntent entry;
  int sum = 0;
  FILE *mounts = setmntent("/proc/self/mounts", "re");
  while (mounts && getmntent_r(mounts, &entry, line, sizeof line))
    if (!strcmp(entry.mnt_type, SERVED_TYPE)) sum += visit(&entry, context);
  if (mounts) endmntent(mounts);
  return sum;
}

static int is_server(void) { return getenv("DMSTACK_MOUNT_AT") && is_program("fuse2fs"); }
static int has_source(const struct mntent *entry, void *source) { return !strcmp(entry->mnt_fsname, source); }
static int is_at(const struct mntent *entry, void *folder) { return !strcmp(entry->mnt_dir, folder); }
static int list_source(const struct mntent *entry, void *list) { return fprintf(list, "%s\n", entry->mnt_fsname); }
static int detach(const struct mntent *entry, void *unused) { return (void)unused, !REAL(umount2)(entry->mnt_dir, LAZILY); }

/** Its number, or 0 if it is no node of ours. */
dev_t node_at(const char *path) {
  struct stat64 status;
  dev_t number;
  return path && !REAL(stat64)(path, &status) && node_number(status.st_mode, status.st_ino, &number) ? number : 0;
}

/** Each "dmstack exec" keeps its own claims. So a fuse2fs that writes also locks its device's byte of a file that all share. */
int claim_among_mounts(int fd, dev_t number) {
  static int kept = -1;
  int takes = is_server() && (fcntl(fd, F_GETFL) & O_ACCMODE) != O_RDONLY;
  int locks = kept >= 0 ? kept : REAL(open)(MOUNT_LOCKS, O_RDWR | O_CLOEXEC | (takes ? O_CREAT : 0), 0600), is_held;
  if (locks < 0) return 0;
  // One that has just closed the device may not have ended yet.
  for (time_t deadline = time(NULL) + END_SECONDS;; usleep(POLL_US)) {
    struct flock64 lock = {.l_type = F_WRLCK, .l_start = number, .l_len = 1};
    if (takes) is_held = fcntl64(locks, F_OFD_SETLK, &lock) && errno == EAGAIN;
    else is_held = !fcntl64(locks, F_OFD_GETLK, &lock) && lock.l_type != F_UNLCK;
    if (!is_held || time(NULL) >= deadline) break;
  }
  if (takes) kept = locks;
  if (locks != kept) close(locks);
  return is_held ? refuse(EBUSY, "the device is mounted under another \"dmstack exec\"; unmount it there first") : 0;
}

// Inside fuse2fs.

/** It outlives its caller, so it must not keep that one's pipes and devices open. "dmstack exec" waits for the lock. */
__attribute__((constructor)) static void prepare_server(void) {
  if (!is_server()) return;
  for (int fd = STDERR_FILENO + 1; fd < MAX_INHERITED; fd++) close(fd);
  flock(REAL(open)(getenv("DMSTACK_MOUNT_LOCK") ?: "", O_RDWR | O_CREAT | O_CLOEXEC, 0600), LOCK_SH);
}

static int mount_as_server(const char *source, const char *target, unsigned long flags, const void *data) {
  flags |= strtoul(getenv("DMSTACK_MOUNT_FLAGS") ?: "", NULL, 10);
  if (REAL(mount)(source, target, SERVED_TYPE, flags, data)) return -1;
  if (unshare(CLONE_NEWNS) || REAL(mount)(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL)) return 0;
  // Its own comes first, since a path through that would wait for this very process.
  REAL(umount2)(target, LAZILY);
  while (each_served(detach, NULL) > 0) continue;
  return 0;
}

// Inside the program that mounts.

/** mount(8) empties its environment. */
__attribute__((constructor)) static void keep_search_path(void) {
  snprintf(search_path, sizeof search_path, "PATH=%s", getenv("PATH") ?: "/usr/bin:/usr/sbin:/bin:/sbin");
}

/** Fails as Linux does, so that mount(8) tries again read-only. */
static int require_mountable(const char *source, unsigned long flags) {
  int is_read_only = 0, fd = open(source, O_RDONLY | O_EXCL | O_CLOEXEC);
  if (fd < 0) return -1;
  ioctl(fd, BLKROGET, &is_read_only);
  close(fd);
  return is_read_only && !(flags & MS_RDONLY) ? fail(EROFS) : 0;
}

/** Returns its status, once it has gone to the background or failed. `said` gets its first line. `starting.c` adds our settings. */
static int run_fuse2fs(char **args, char *said) {
  int status = 0, output = memfd_create("fuse2fs", MFD_CLOEXEC);
  pid_t pid;
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, output, STDERR_FILENO);
  int error = posix_spawn(&pid, args[0], &actions, NULL, args, (char *[]){search_path, NULL});
  posix_spawn_file_actions_destroy(&actions);
  while (!error && waitpid(pid, &status, 0) < 0 && errno == EINTR) continue;
  ssize_t bytes = pread(output, said, MAX_TEXT - 1, 0);
  said[bytes < 0 ? 0 : bytes] = 0;
  said[strcspn(said, "\n")] = 0;
  close(output);
  return error ? NOT_FOUND_STATUS : WEXITSTATUS(status);
}

static int mount_node(const char *source, const char *target, const char *type, unsigned long flags, const char *options) {
  char folder[PATH_MAX], device[PATH_MAX], place[PATH_MAX + 32], kept[64], said[MAX_TEXT];
  if (strcmp(type, "ext2") && strcmp(type, "ext3") && strcmp(type, "ext4"))
    return refuse(ENODEV, "only ext2, ext3 and ext4 can be mounted here; fill others with mkfs or mcopy, or use \"dmstack attach\"");
  if (is_program("mount") && getppid() == atoi(getenv("DMSTACK_EXEC_PID") ?: "0"))
    return refuse(EPERM, "a mount ends with its \"dmstack exec\", so mount, use and unmount it in one script");
  // Both may be a descriptor of the caller's.
  if (!realpath(target, folder) || (starts_with(source, "/proc/") && !(source = realpath(source, device)))) return -1;
  if (require_mountable(source, flags)) return -1;
  if (REAL(mkdir)(EMPTY, 0700) && errno != EEXIST) return -1;
  snprintf(place, sizeof place, "DMSTACK_MOUNT_AT=%s", folder);
  snprintf(kept, sizeof kept, "DMSTACK_MOUNT_FLAGS=%lu", flags & KEPT_FLAGS);
  int skips_journal = options && (strstr(options, "noload") || strstr(options, "norecovery"));
  char *mode = !(flags & MS_RDONLY) ? "-orw" : skips_journal ? "-onorecovery" : "-oro";
  int before = each_served(is_at, folder);
  int status = run_fuse2fs((char *[]){"/usr/bin/env", place, kept, "fuse2fs", (char *)source, (char *)EMPTY, mode, NULL}, said);
  if (status == NOT_FOUND_STATUS) return refuse(ENODEV, "mounting %s needs fuse2fs; install it, or use \"mkfs.ext4 -d\"", source);
  // Its status does not tell.
  if (each_served(is_at, folder) == before) return refuse(EINVAL, "fuse2fs cannot mount %s: %s", source, said);
  if (is_program("systemd-repart")) {
    strcpy(left_to_exit, folder);
    repart_child = getpid();
  }
  return 0;
}

int mount(const char *source, const char *target, const char *type, unsigned long flags, const void *data) {
  if ((flags & MS_MGC_MSK) == MS_MGC_VAL) flags &= ~MS_MGC_MSK;
  const char *place = getenv("DMSTACK_MOUNT_AT");
  if (place && target && !strcmp(target, EMPTY)) return mount_as_server(source, place, flags, data);
  // It would not write everything out, which is why a script remounts read-only.
  if ((flags & CHANGES_A_MOUNT) == MS_REMOUNT && target && each_served(is_at, (char *)target))
    return refuse(EINVAL, "fuse2fs cannot remount; unmount it, and mount it again");
  if (flags & CHANGES_A_MOUNT || !type || starts_with(type, "fuse") || !node_at(source))
    return mount_other(source, target, type, flags, data);
  return mount_node(source, target, type, flags, data);
}

/** fuse2fs has the device for itself until it ends. That takes longer if the mount is still used elsewhere. */
static void await_release(const char *source, int seconds) {
  for (time_t deadline = time(NULL) + seconds; time(NULL) < deadline && node_at(source);) {
    int fd = open(source, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (fd >= 0) close(fd);
    if (fd >= 0 || errno != EBUSY) break;
    usleep(POLL_US);
  }
  await_closed_nodes();
}

int umount2(const char *target, int flags) {
  char *sources = NULL, *rest;
  size_t bytes;
  FILE *list = open_memstream(&sources, &bytes);
  if (!list) return -1;
  each_served(list_source, list);
  fclose(list);
  int result = unmount(target, flags), error = errno;
  for (char *source = strtok_r(sources, "\n", &rest); source && result == 0; source = strtok_r(NULL, "\n", &rest))
    if (!each_served(has_source, source)) await_release(source, flags & LAZILY ? LAZY_RELEASE_SECONDS : RELEASE_SECONDS);
  free(sources);
  return errno = error, result;
}

int umount(const char *target) { return umount2(target, 0); }

/** systemd-repart fills a file system in a child that just ends. Its parent then takes the device away at once. */
void _exit(int status) {
  if (repart_child && repart_child == getpid() && umount(left_to_exit) && status == 0) {
    refuse(errno, "cannot unmount %s: %m", left_to_exit);
    status = EXIT_FAILURE;
  }
  print_reasons(status);
  _Exit(status);
}
