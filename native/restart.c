// What a process needs to become another program, and to keep some descriptors and signals meanwhile.
#define _GNU_SOURCE
#include "addon.h"
#include "restart/held-signals.h"
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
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

static int mask_held_signals(int how) {
  sigset_t set;
  sigemptyset(&set);
  for (int i = 0; i < HELD_COUNT; i++) sigaddset(&set, HELD_SIGNALS[i]);
  return (errno = pthread_sigmask(how, &set, NULL)) ? -1 : 0;
}

static pthread_t executing_thread;

static void pass_to_executing_thread(int number) { pthread_kill(executing_thread, number); }

/** On the thread that will execute. Other threads cannot be made to block signals, so they pass them on to this one. */
static int64_t call_hold_signals(const struct argument *args) {
  (void)args;
  executing_thread = pthread_self();
  if (mask_held_signals(SIG_BLOCK) < 0) return -1;
  struct sigaction action = {.sa_handler = pass_to_executing_thread, .sa_flags = SA_RESTART};
  for (int i = 0; i < HELD_COUNT; i++) sigaction(HELD_SIGNALS[i], &action, NULL);
  return 0;
}

/** On the main thread. */
static int64_t call_release_signals(const struct argument *args) {
  (void)args;
  _Atomic int *is_held = dlsym(RTLD_DEFAULT, "dmstack_holds_signals");
  if (is_held) *is_held = 0;
  return mask_held_signals(SIG_UNBLOCK);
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
    {"holdSignals", "", call_hold_signals},
    {"releaseSignals", "", call_release_signals},
    {"execute", "pp", call_execute},
    {0},
};
