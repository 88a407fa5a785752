// The library that "dmstack exec" preloads. It only forwards and translates: the daemon and the FUSE server decide.
#pragma once
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE
#undef _FILE_OFFSET_BITS
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/dm-ioctl.h>
#include <linux/ioctl.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum { MISC_MAJOR = 10, CONTROL_MINOR = 236, MAPPED_MAJOR = 253, NOT_OURS = -2, MAX_TEXT = 4096 };

/** The function that ours stands in front of. */
#define REAL(name) \
  ({ static __typeof__(&name) next; next ? next : (next = (__typeof__(&name))dlsym(RTLD_NEXT, #name)); })

static inline int fail(int error) { return errno = error, -1; }
static inline int starts_with(const char *text, const char *prefix) { return !strncmp(text, prefix, strlen(prefix)); }

#pragma GCC visibility push(hidden)
// control.c
int dial_daemon(int flags);
int mapper_ioctl(int fd, unsigned long request, struct dm_ioctl *data);
int ask_daemon(uint32_t request, const char *name, dev_t number, struct dm_ioctl *answer);
int ask_status(struct dm_ioctl *header);
// table-notes.c
void note_host_device(dev_t number);
int append_table_notes(char *text, const struct dm_ioctl *data, size_t used);
// nodes.c
int has_nodes(void);
int node_number(mode_t mode, uint64_t inode, dev_t *number);
int is_node_ioctl(int fd, unsigned long request);
int node_ioctl(int fd, unsigned long request, void *argument);
int claim_if_node(int fd);
void await_closed_nodes(void);
// mounts.c
int claim_among_mounts(int fd, dev_t number);
// write-out.c
int write_out_for_suspend(struct dm_ioctl *request);
// stand-ins.c
int is_stood_in(const char *path);
int open_stand_in(const char *path);
int describe_stand_in(const char *path, mode_t *mode, dev_t *number);
ssize_t read_stand_in_link(const char *path, char *target, size_t capacity);
// owners.c
int change_owner(const char *path, uid_t user, gid_t group);
// programs.c
int is_program(const char *name);
int append_lvm_command(char *text);
// reasons.c
void explain_at_failure(const char *text, size_t length);
void print_reasons(int status);
// udev.c
int open_udev_record(const char *path);
#pragma GCC visibility pop
