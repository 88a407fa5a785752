// The signals that wait from the moment at which a restart begins until the new code has its handlers.
#pragma once
#include <signal.h>

static const int HELD_SIGNALS[] = {SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
enum { HELD_COUNT = sizeof HELD_SIGNALS / sizeof *HELD_SIGNALS };
