// A program that we start stays with the daemon, also with a clean environment. Those in `bin/` take the place of the system's.
// An exec may follow a vfork, so nothing is allocated on the way to it.
#include "preload.h"
#include <limits.h>
#include <spawn.h>

enum { MAX_KEPT = 64 };

static char *kept[MAX_KEPT + 1];
static size_t kept_count;
static const char *stand_ins;
static __typeof__(&execve) next_execve, next_execvpe;

static const char *find(char *const *environment, const char *setting) {
  size_t name_bytes = strcspn(setting, "=") + 1;
  for (; environment && *environment; environment++)
    if (!strncmp(*environment, setting, name_bytes)) return *environment + name_bytes;
  return NULL;
}

// Another library's constructor may call us before ours has run.
__attribute__((constructor)) static void keep_environment(void) {
  if (next_execve) return;
  next_execve = REAL(execve), next_execvpe = REAL(execvpe);
  const char *library = find(environ, "LD_PRELOAD=");
  for (char **setting = environ; setting && *setting && kept_count < MAX_KEPT; setting++) {
    int finds_library = starts_with(*setting, "LD_LIBRARY_PATH=") && library && library[0] != '/';
    int is_ours = starts_with(*setting, "DMSTACK_") || starts_with(*setting, "LVM_SYSTEM_DIR=") || starts_with(*setting, "LD_PRELOAD=");
    if ((is_ours || finds_library) && (kept[kept_count] = strdup(*setting))) kept_count++;
  }
  stand_ins = find(kept, "DMSTACK_STAND_INS=");
}

static size_t count_of(char *const *list) {
  size_t count = 0;
  while (list && list[count]) count++;
  return count;
}

/** One that still names the daemon was not cleaned. If it lacks the library, that is on purpose. */
static char *const *with_ours(char *const *given, char **room) {
  if (find(given, "DMSTACK_CONTROL_SOCKET=")) return given;
  size_t count = count_of(given);
  for (size_t i = 0; i < count; i++) room[i] = given[i];
  for (size_t i = 0; i < kept_count; i++)
    if (!find(given, kept[i])) room[count++] = kept[i];
  room[count] = NULL;
  return room;
}

/** For a name in one of the system's folders, or in none. */
static const char *or_stand_in(const char *program, char *room) {
  const char *name = program + (starts_with(program, "/usr/") ? strlen("/usr") : 0);
  if (starts_with(name, "/bin/") || starts_with(name, "/sbin/")) name = strchr(name + 1, '/') + 1;
  if (!stand_ins || !name[0] || name[0] == '.' || strchr(name, '/') || snprintf(room, PATH_MAX, "%s/%s", stand_ins, name) >= PATH_MAX) return program;
  return access(room, X_OK) ? program : room;
}

#define START(call)                                       \
  keep_environment();                                     \
  char path[PATH_MAX], *room[count_of(given) + MAX_KEPT + 1]; \
  char *const *environment = with_ours(given, room);      \
  program = or_stand_in(program, path);                   \
  return call

int execve(const char *program, char *const args[], char *const given[]) { START(next_execve(program, args, environment)); }
int execvpe(const char *program, char *const args[], char *const given[]) { START(next_execvpe(program, args, environment)); }
int execv(const char *program, char *const args[]) { return execve(program, args, environ); }
int execvp(const char *program, char *const args[]) { return execvpe(program, args, environ); }

/** These start their shell inside the C library, with the program's own environment. */
static void restore_environment(void) {
  keep_environment();
  if (find(environ, "DMSTACK_CONTROL_SOCKET=")) return;
  for (size_t i = 0; i < kept_count; i++)
    if (!find(environ, kept[i])) putenv(kept[i]);
}

int system(const char *command) { return restore_environment(), REAL(system)(command); }
FILE *popen(const char *command, const char *mode) { return restore_environment(), REAL(popen)(command, mode); }

#define SPAWN(name)                                                                                               \
  int name(pid_t *pid, const char *program, const posix_spawn_file_actions_t *actions, const posix_spawnattr_t *how, \
           char *const args[], char *const given[]) {                                                             \
    START(REAL(name)(pid, program, actions, how, args, environment));                                             \
  }
SPAWN(posix_spawn)
SPAWN(posix_spawnp)

#define LISTED(name, call, environment)                                   \
  int name(const char *program, const char *first, ...) {                 \
    va_list rest;                                                         \
    size_t count = 1;                                                     \
    va_start(rest, first);                                                \
    while (va_arg(rest, char *)) count++;                                 \
    va_end(rest);                                                         \
    char *args[count + 1];                                                \
    args[0] = (char *)first;                                              \
    va_start(rest, first);                                                \
    for (size_t i = 1; i <= count; i++) args[i] = va_arg(rest, char *);   \
    char *const *given = environment;                                     \
    va_end(rest);                                                         \
    return call(program, args, given);                                    \
  }
LISTED(execl, execve, environ)
LISTED(execlp, execvpe, environ)
LISTED(execle, execve, va_arg(rest, char *const *))
