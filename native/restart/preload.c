// Preloaded into the new code of a restart. Blocked signals outlast an execve, but Node unblocks them as it starts.
#define _GNU_SOURCE
#include "held-signals.h"
#include <dlfcn.h>
#include <stddef.h>

/** The addon clears it. */
_Atomic int dmstack_holds_signals = 1;

int pthread_sigmask(int how, const sigset_t *wanted, sigset_t *before) {
  static int (*real)(int, const sigset_t *, sigset_t *);
  // Node's first call comes before its second thread.
  if (!real) *(void **)&real = dlsym(RTLD_NEXT, "pthread_sigmask");
  if (!wanted || !dmstack_holds_signals) return real(how, wanted, before);
  sigset_t set = *wanted;
  for (int i = 0; i < HELD_COUNT; i++) (how == SIG_UNBLOCK ? sigdelset : sigaddset)(&set, HELD_SIGNALS[i]);
  return real(how, &set, before);
}
