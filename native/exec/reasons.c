// Why a call failed, for the user of a program that prints only the errno.
#include "preload.h"

static char reasons[MAX_TEXT];

/** A child of a fork leaves its parent's to the parent. */
static pid_t explained_in;

void print_reasons(int status) {
  if (status != 0 && reasons[0] && explained_in == getpid()) (void)!write(STDERR_FILENO, reasons, strlen(reasons));
}

static void print_at_exit(int status, void *unused) {
  (void)unused;
  print_reasons(status);
}

/** It is printed last, since callers read the errno from the program's own first line. */
void explain_at_failure(const char *text, size_t length) {
  char line[MAX_TEXT];
  int bytes = snprintf(line, sizeof line - 1, "dmstack: %.*s", (int)length, text);
  if (bytes > (int)sizeof line - 2) bytes = sizeof line - 2;
  for (int i = 0; i < bytes; i++)
    if (line[i] < ' ' || line[i] > '~') line[i] = '?';
  strcpy(line + bytes, "\n");
  static int is_busy, is_registered;
  if (__atomic_exchange_n(&is_busy, 1, __ATOMIC_ACQUIRE)) return;
  if (!is_registered++) on_exit(print_at_exit, NULL);
  if (explained_in != getpid()) reasons[0] = 0;
  explained_in = getpid();
  if (strlen(reasons) + strlen(line) >= sizeof reasons) reasons[0] = 0;
  if (!strstr(reasons, line)) strcat(reasons, line);
  __atomic_store_n(&is_busy, 0, __ATOMIC_RELEASE);
}
