// What a process needs to become another program, and to keep some descriptors meanwhile.
#define _GNU_SOURCE
#include "addon.h"
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { AFTER_STDIO = 3 };

/** The copy shares the locks of the original. */
static int64_t call_duplicate(const struct argument *args) { return fcntl(args[0].number, F_DUPFD_CLOEXEC, AFTER_STDIO); }

static int64_t call_set_inherited(const struct argument *args) {
  return fcntl(args[0].number, F_SETFD, args[1].number ? 0 : FD_CLOEXEC);
}

/** A file that has no name, and lies on no disk. */
static int64_t call_memory_file(const struct argument *args) {
  (void)args;
  return memfd_create("dmstack-restart", MFD_CLOEXEC);
}

static char **strings_of(const struct argument *list) {
  char **strings = calloc(list->count + 1, sizeof *strings);
  for (size_t i = 0; strings && i < list->count; i++) strings[i] = list->parts[i].iov_base;
  return strings;
}

/** (words, environment), each string with its NUL. The first word is the program. It returns only if it fails. */
static int64_t call_execute(const struct argument *args) {
  char **words = strings_of(&args[0]), **environment = strings_of(&args[1]);
  if (words && environment && words[0]) execve(words[0], words, environment);
  int cause = errno;
  free(words);
  free(environment);
  return errno = cause, -1;
}

const struct binding RESTART_CALLS[] = {
    {"duplicate", "n", call_duplicate},
    {"setInherited", "nn", call_set_inherited},
    {"memoryFile", "", call_memory_file},
    {"execute", "pp", call_execute},
    {0},
};
