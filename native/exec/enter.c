// Carries out the steps that its arguments list, in a mount namespace of its own, and then runs a program.
//
//   enter UID_MAP GID_MAP STEP... [run PROGRAM ARGV0 ARGUMENT...]
//
// Empty maps mean no user namespace. A step is "fuse FOLDER -", which sends /dev/fuse down descriptor 3; "bind FROM TO";
// "show FROM TO", a read-only bind; "terminals FOLDER -"; "drop FOLDER -", which unmounts; or "set NAME VALUE".
// After a "?" it may fail.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/statvfs.h>
#include <sys/wait.h>
#include <unistd.h>

enum { SERVER = 3, FAILED = 125, SYS_MOUNT_SETATTR = 442, RECURSIVELY = 0x8000 };

static void require(int holds, const char *what, const char *where) {
  if (holds) return;
  fprintf(stderr, "dmstack: cannot %s %s: %s\n", what, where, strerror(errno));
  _exit(FAILED);
}

static int put(pid_t pid, const char *name, const char *text) {
  char path[64];
  snprintf(path, sizeof path, "/proc/%d/%s", pid, name);
  int fd = open(path, O_WRONLY | O_CLOEXEC);
  return fd >= 0 && write(fd, text, strlen(text)) >= 0;
}

/** Only a process that stayed outside may map more than its own ids. */
static void enter_user_namespace(const char *users, const char *groups) {
  int entered[2], status;
  pid_t pid = getpid(), mapper = pipe2(entered, O_CLOEXEC) ? -1 : fork();
  require(mapper >= 0, "start", "a process");
  if (mapper == 0) {
    close(entered[1]);
    if (read(entered[0], &(char){0}, 1) != 1) _exit(FAILED);
    int is_mapped = put(pid, "gid_map", groups) || (put(pid, "setgroups", "deny") && put(pid, "gid_map", groups));
    require(is_mapped && put(pid, "uid_map", users), "map the ids of", "a user namespace");
    _exit(0);
  }
  require(!unshare(CLONE_NEWUSER) && write(entered[1], "", 1) == 1, "make", "a user namespace");
  if (waitpid(mapper, &status, 0) < 0 || status != 0) _exit(FAILED);
}

static int mount_fuse(const char *folder) {
  char options[128];
  int fd = open("/dev/fuse", O_RDWR | O_CLOEXEC);
  require(fd >= 0, "open", "/dev/fuse");
  snprintf(options, sizeof options, "fd=%d,rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions", fd);
  if (mount("dmstack", folder, "fuse.dmstack", MS_NOSUID | MS_NODEV, options)) return -1;
  _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof fd)] = {0};
  struct msghdr message = {
      .msg_iov = &(struct iovec){"", 1}, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
  struct cmsghdr *header = CMSG_FIRSTHDR(&message);
  *header = (struct cmsghdr){.cmsg_len = CMSG_LEN(sizeof fd), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
  memcpy(CMSG_DATA(header), &fd, sizeof fd);
  // With no copy left here, the death of the server fails the mount and hangs nobody.
  return sendmsg(SERVER, &message, MSG_NOSIGNAL) < 0 || close(fd) || close(SERVER) ? -1 : 0;
}

static int make_read_only(const char *folder) {
  uint64_t read_only[4] = {1};
  struct statvfs status;
  if (!syscall(SYS_MOUNT_SETATTR, AT_FDCWD, folder, RECURSIVELY, read_only, sizeof read_only)) return 0;
  // Before Linux 5.12. The flags that the host has set must be repeated.
  if (statvfs(folder, &status)) return -1;
  unsigned long kept = status.f_flag & (MS_NOSUID | MS_NODEV | MS_NOEXEC);
  return mount(NULL, folder, NULL, MS_REMOUNT | MS_BIND | MS_RDONLY | kept, NULL);
}

static int take_step(const char *verb, const char *from, const char *to) {
  if (!strcmp(verb, "fuse")) return mount_fuse(from);
  if (!strcmp(verb, "terminals")) return mount("devpts", from, "devpts", MS_NOSUID | MS_NOEXEC, "newinstance,ptmxmode=0666");
  if (!strcmp(verb, "drop")) return umount2(from, MNT_DETACH);
  if (!strcmp(verb, "set")) return setenv(from, to, 1);
  return mount(from, to, NULL, MS_BIND | MS_REC, NULL) || (!strcmp(verb, "show") && make_read_only(to));
}

int main(int count, char **args) {
  char folder[PATH_MAX];
  if (count < 3) return FAILED;
  if (args[1][0]) enter_user_namespace(args[1], args[2]);
  require(!unshare(CLONE_NEWNS) && !mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL), "make", "a mount namespace");
  for (args += 3; args[0] && args[1] && args[2]; args += 3) {
    if (!strcmp(args[0], "run")) {
      // The folder that we are in may be one that is now covered.
      if (getcwd(folder, sizeof folder) && (!strncmp(folder, "/dev", 4) || !strncmp(folder, "/etc", 4)))
        require(!chdir(folder), "enter", folder);
      execv(args[1], args + 2);
      require(0, "run", args[1]);
    }
    int may_fail = args[0][0] == '?';
    require(!take_step(args[0] + may_fail, args[1], args[2]) || may_fail, "mount", args[1]);
  }
  return 0;
}
