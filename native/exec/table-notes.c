// What the daemon must know about a table from this program, since the two see different devices.
#include "preload.h"
#include <limits.h>

enum { MAX_HOST_DEVICES = 256 };
/** The one option that has a device in the same word. */
#define DEVICE_OPTION "meta_device:"

// The daemon must not take these numbers for its own. A last word of "*" says that there were too many.
static dev_t host_devices[MAX_HOST_DEVICES];
static unsigned host_device_count;

void note_host_device(dev_t number) {
  for (unsigned i = 0; i < host_device_count && i < MAX_HOST_DEVICES; i++)
    if (host_devices[i] == number) return;
  unsigned slot = __atomic_fetch_add(&host_device_count, 1, __ATOMIC_RELAXED);
  if (slot < MAX_HOST_DEVICES) host_devices[slot] = number;
}

static size_t append_host_devices(char *text, size_t length) {
  for (unsigned i = 0; i < host_device_count; i++) {
    if (i == MAX_HOST_DEVICES || length + 32 > MAX_TEXT) return length + sprintf(text + length, "*");
    length += sprintf(text + length, "%u:%u ", major(host_devices[i]), minor(host_devices[i]));
  }
  return length;
}

/** A line of `NUMBER NAME` if the word names one of our nodes, and has none yet. False if there is no room. */
static int append_alias(char *text, size_t *length, const char *word, size_t word_bytes) {
  char name[PATH_MAX], line[PATH_MAX + 32];
  struct stat64 status;
  dev_t number;
  if (word_bytes >= sizeof name || !memchr(word, '/', word_bytes)) return 1;
  *(char *)mempcpy(name, word, word_bytes) = 0;
  if (starts_with(name, DEVICE_OPTION))
    return append_alias(text, length, word + strlen(DEVICE_OPTION), word_bytes - strlen(DEVICE_OPTION));
  // The daemon knows these by the same name.
  if (starts_with(name, "/dev/mapper/") || starts_with(name, "/dev/dm-")) return 1;
  if (REAL(stat64)(name, &status) || !node_number(status.st_mode, status.st_ino, &number)) return 1;
  size_t bytes = snprintf(line, sizeof line, "%u:%u %s\n", major(number), minor(number), name);
  if (memmem(text, *length, line, bytes)) return 1;
  if (*length + bytes > MAX_TEXT) return 0;
  memcpy(text + *length, line, bytes);
  *length += bytes;
  return 1;
}

/** `text` has room for MAX_TEXT bytes and a NUL. Each note follows a NUL. Returns the whole length. */
int append_table_notes(char *text, const struct dm_ioctl *data, size_t used) {
  size_t length = append_host_devices(text, strlen(text) + 1);
  if (!has_nodes()) return length;
  if (length >= MAX_TEXT) return fail(E2BIG);
  text[length++] = 0;
  const char *bytes = (const char *)data;
  for (size_t start = data->data_start, end; start < used; start = end + 1) {
    for (end = start; end < used && (unsigned char)bytes[end] > ' ';) end++;
    if (!append_alias(text, &length, bytes + start, end - start)) return fail(E2BIG);
  }
  return length;
}
