// Keeps keys out of the places where they would outlast their use.
#include "addon.h"
#include <string.h>
#include <sys/resource.h>

enum { STACK_BYTES = 128 * 1024 };

/** Linux ignores a limit of 0 when a program collects core files, but takes 1 to mean that there shall be none. */
static int64_t call_forbid_core_files(const struct argument *args) {
  (void)args;
  struct rlimit limit;
  if (getrlimit(RLIMIT_CORE, &limit)) return -1;
  limit.rlim_cur = limit.rlim_max > 0;
  return setrlimit(RLIMIT_CORE, &limit);
}

/** Clears what earlier calls on this thread have left below the caller. */
static int64_t call_wipe_stack(const struct argument *args) {
  (void)args;
  char below[STACK_BYTES];
  memset(below, 0, sizeof below);
  __asm__ volatile("" : : "r"(below) : "memory"); // Or else the compiler drops the stores.
  return 0;
}

const struct binding SECRET_CALLS[] = {
    {"forbidCoreFiles", "", call_forbid_core_files},
    {"wipeStack", "", call_wipe_stack},
    {0},
};
