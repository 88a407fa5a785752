// Whoever ran "dmstack exec" is user 0 here, and its own ids mean nothing. Scripts still end with "chown $USER IMAGE".
#include "preload.h"

/** The id as this namespace knows it, if it is the only one that `map` has. */
static id_t translated(const char *map, id_t id) {
  unsigned inside, outside, count;
  FILE *file = fopen(map, "re");
  int is_callers = file && fscanf(file, "%u %u %u", &inside, &outside, &count) == 3 && count == 1 && outside == id;
  if (file) fclose(file);
  return is_callers ? inside : id;
}

static int explained(int result) {
  static const char WHY[] = "only user 0 and group 0 can own a file here, since an ordinary user ran \"dmstack exec\"";
  if (result == 0 || errno != EINVAL || !has_nodes()) return result;
  explain_at_failure(WHY, strlen(WHY));
  return fail(EINVAL);
}

#define CHANGE_OWNER(call)                                   \
  int result = call;                                         \
  if (result == 0 || errno != EINVAL) return result;         \
  user = translated("/proc/self/uid_map", user);             \
  group = translated("/proc/self/gid_map", group);           \
  return explained(call)

int change_owner(const char *path, uid_t user, gid_t group) { CHANGE_OWNER(REAL(chown)(path, user, group)); }
int lchown(const char *path, uid_t user, gid_t group) { CHANGE_OWNER(REAL(lchown)(path, user, group)); }
int fchown(int fd, uid_t user, gid_t group) { CHANGE_OWNER(REAL(fchown)(fd, user, group)); }
int fchownat(int folder, const char *path, uid_t user, gid_t group, int flags) {
  CHANGE_OWNER(REAL(fchownat)(folder, path, user, group, flags));
}
