// Ceph's librbd, loaded when the first image is opened. Its C interface is stable, so no header is needed.
#include "job.h"
#include <dlfcn.h>
#include <endian.h>
#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { EXCLUSIVE = 0, THICK = 1, MAX_OWNERS = 8, ID_BYTES = 64 };
enum request { READ, WRITE, FLUSH, DISCARD, HOLES, ZEROS, READ_APART };
enum { MAX_SETTINGS = 512, NAME_BYTES = 4096 };
static const uint64_t NO_SNAPSHOT = -2;
/** An attribute of the header's object. Unlike the image's metadata, it passes to no copy and no clone. */
static const char KEEPER[] = "dmstack.kept_for";

struct setting {
  char *name, *value;
  int source;
};
/** What `rbdOpen` was doing when it failed. */
enum step { CONFIGURING, CONNECTING, OPENING_POOL, OPENING_IMAGE };

#define FUNCTIONS(F)                                                                                                       \
  F(int, rados_create, void **, const char *)                                                                              \
  F(int, rados_conf_read_file, void *, const char *)                                                                       \
  F(int, rados_conf_set, void *, const char *, const char *)                                                               \
  F(int, rados_connect, void *)                                                                                            \
  F(int, rados_cluster_fsid, void *, char *, size_t)                                                                       \
  F(int, rados_getaddrs, void *, char **)                                                                                  \
  F(int, rados_mon_command, void *, const char **, size_t, const char *, size_t, char **, size_t *, char **, size_t *)     \
  F(void, rados_shutdown, void *)                                                                                          \
  F(int, rados_ioctx_create, void *, const char *, void **)                                                                \
  F(void, rados_ioctx_set_namespace, void *, const char *)                                                                 \
  F(int64_t, rados_ioctx_get_id, void *)                                                                                   \
  F(void, rados_ioctx_destroy, void *)                                                                                     \
  F(int, rbd_open, void *, const char *, void **, const char *)                                                            \
  F(int, rbd_open_read_only, void *, const char *, void **, const char *)                                                  \
  F(int, rbd_open_by_id_read_only, void *, const char *, void **, const char *)                                            \
  F(int, rados_exec, void *, const char *, const char *, const char *, const void *, size_t, void *, size_t)               \
  F(int, rados_getxattr, void *, const char *, const char *, char *, size_t)                                               \
  F(int, rados_setxattr, void *, const char *, const char *, const char *, size_t)                                         \
  F(int, rados_rmxattr, void *, const char *, const char *)                                                                \
  F(int, rbd_snap_get_id, void *, const char *, uint64_t *)                                                                \
  F(int, rbd_get_overlap, void *, uint64_t *)                                                                              \
  F(int, rbd_config_image_list, void *, struct setting *, int *)                                                           \
  F(void, rbd_config_image_list_cleanup, struct setting *, int)                                                            \
  F(int, rbd_close, void *)                                                                                                \
  F(int, rbd_get_id, void *, char *, size_t)                                                                               \
  F(int, rbd_get_size, void *, uint64_t *)                                                                                 \
  F(int, rbd_get_features, void *, uint64_t *)                                                                             \
  F(int, rbd_lock_acquire, void *, int)                                                                                    \
  F(int, rbd_lock_release, void *)                                                                                         \
  F(int, rbd_lock_break, void *, int, const char *)                                                                        \
  F(int, rbd_lock_get_owners, void *, int *, char **, size_t *)                                                            \
  F(void, rbd_lock_get_owners_cleanup, char **, size_t)                                                                    \
  F(int, rbd_diff_iterate2, void *, const char *, uint64_t, uint64_t, uint8_t, uint8_t, int (*)(uint64_t, size_t, int, void *), void *) \
  F(int, rbd_aio_create_completion, void *, void (*)(void *, void *), void **)                                             \
  F(ssize_t, rbd_aio_get_return_value, void *)                                                                             \
  F(void, rbd_aio_release, void *)                                                                                         \
  F(int, rbd_aio_read, void *, uint64_t, size_t, uint8_t *, void *)                                                        \
  F(int, rbd_aio_write, void *, uint64_t, size_t, const uint8_t *, void *)                                                 \
  F(int, rbd_aio_flush, void *, void *)                                                                                    \
  F(int, rbd_aio_discard, void *, uint64_t, uint64_t, void *)                                                              \
  F(int, rbd_aio_write_zeroes, void *, uint64_t, size_t, void *, int, int)

#define DECLARE(result, name, ...) static result (*name)(__VA_ARGS__);
FUNCTIONS(DECLARE)

/**
 * A read-only handle. It never takes the lock, which librbd does even for a read if the image is journaled or copies on read.
 * Nor does it hear of a new size, so it is then replaced. Requests may still use the older ones.
 */
struct reader {
  void *handle;
  uint64_t size;
  struct reader *older;
};

struct image {
  void *cluster, *pool, *handle;
  /** None for a snapshot. */
  struct reader *_Atomic reader;
  pthread_mutex_t renewing;
  int is_read_only;
  char id[ID_BYTES], header[sizeof "rbd_header." + ID_BYTES], *snapshot;
  uint64_t snapshot_id;
};

static int load_error;

static void load(void) {
  void *library = dlopen("librbd.so.1", RTLD_NOW | RTLD_LOCAL);
  if (!library) return (void)(load_error = ENOENT);
#define FIND(result, name, ...) \
  if (!(*(void **)&name = dlsym(library, #name))) load_error = ENOTSUP;
  FUNCTIONS(FIND)
}

static int64_t outcome(int64_t result) {
  return result < 0 ? (errno = -result, -1) : result;
}

static const char *text(const struct argument *argument) {
  return (const char *)argument->bytes;
}

static void *handle_of(const struct argument *args) {
  return ((struct image *)args[0].number)->handle;
}

static void *reader_of(const struct argument *args) {
  struct reader *reader = ((struct image *)args[0].number)->reader;
  return reader ? reader->handle : handle_of(args);
}

/** Fails with ENOENT without the library, and with ENOTSUP if it is too old. */
static int64_t call_load(const struct argument *args) {
  (void)args;
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, load);
  return outcome(-load_error);
}

static void close_image(struct image *image) {
  for (struct reader *reader = image->reader, *older; reader; reader = older) {
    older = reader->older;
    rbd_close(reader->handle);
    free(reader);
  }
  if (image->handle) rbd_close(image->handle);
  if (image->pool) rados_ioctx_destroy(image->pool);
  if (image->cluster) rados_shutdown(image->cluster);
  free(image->snapshot);
  free(image);
}

static int add_reader(struct image *image) {
  struct reader *reader = calloc(1, sizeof *reader);
  if (!reader) return -ENOMEM;
  int status = rbd_open_by_id_read_only(image->pool, image->id, &reader->handle, NULL);
  if (status < 0) return free(reader), status;
  status = rbd_get_size(reader->handle, &reader->size);
  reader->older = image->reader;
  image->reader = reader;
  return status;
}

/** Returns the string at `*cursor`, and moves past it. */
static const char *next_string(const char **cursor) {
  const char *string = *cursor;
  *cursor += strlen(string) + 1;
  return string;
}

static int apply_settings(struct image *image, const char **cursor) {
  for (const char *key; *(key = next_string(cursor));) {
    int status = rados_conf_set(image->cluster, key, next_string(cursor));
    if (status < 0 && status != -ENOENT) return status; // This release may have no such setting.
  }
  return 0;
}

static int configure(struct image *image, const char *user, const char *file, const char *settings) {
  int status = rados_create(&image->cluster, user) ?: apply_settings(image, &settings);
  return status ?: rados_conf_read_file(image->cluster, *file ? file : NULL) ?: apply_settings(image, &settings);
}

static int describe(struct image *image, const struct argument *into) {
  char fsid[ID_BYTES], *address;
  uint64_t features, overlap;
  int status = rados_cluster_fsid(image->cluster, fsid, sizeof fsid);
  if (status >= 0) status = rbd_get_features(image->handle, &features) ?: rbd_get_overlap(image->handle, &overlap);
  if (status >= 0) status = rados_getaddrs(image->cluster, &address);
  if (status < 0) return status;
  snprintf((char *)into->bytes, into->count, "%s %lld %s %llu %d %llu %d %s", fsid, (long long)rados_ioctx_get_id(image->pool),
           image->id, (unsigned long long)features, image->is_read_only, (unsigned long long)image->snapshot_id, overlap > 0, address);
  free(address);
  return 0;
}

/**
 * (names, settings, into). `names` has the user, the file, the pool, the namespace, the image and the snapshot, and
 * `settings` two lists of keys and values up to an empty key, for before and after the file. Each string ends in a NUL.
 * `into` gets "FSID POOL IMAGE FEATURES READ_ONLY SNAPSHOT HAS_PARENT ADDRESS", or on failure a byte for the step.
 */
static int64_t call_open(const struct argument *args) {
  const char *names = text(&args[0]);
  const char *user = next_string(&names), *file = next_string(&names), *pool = next_string(&names);
  const char *space = next_string(&names), *name = next_string(&names), *snapshot = *names ? names : NULL;
  struct image *image = calloc(1, sizeof *image);
  uint8_t *step = args[2].bytes;
  int is_read_only = snapshot != NULL;
  if (!image) return -1;
  pthread_mutex_init(&image->renewing, NULL);
  image->snapshot_id = NO_SNAPSHOT;
  if (snapshot && !(image->snapshot = strdup(snapshot))) return free(image), -1;
  *step = CONFIGURING;
  int status = configure(image, user, file, text(&args[1]));
  if (status == 0) *step = CONNECTING, status = rados_connect(image->cluster);
  if (status == 0) *step = OPENING_POOL, status = rados_ioctx_create(image->cluster, pool, &image->pool);
  if (status == 0) {
    *step = OPENING_IMAGE;
    rados_ioctx_set_namespace(image->pool, space);
    if (!is_read_only) status = rbd_open(image->pool, name, &image->handle, NULL);
    if (status == -EPERM || status == -EROFS) is_read_only = 1;
    if (is_read_only) status = rbd_open_read_only(image->pool, name, &image->handle, snapshot);
  }
  image->is_read_only = is_read_only;
  if (status == 0) status = rbd_get_id(image->handle, image->id, sizeof image->id);
  snprintf(image->header, sizeof image->header, "rbd_header.%s", image->id);
  if (status == 0) status = snapshot ? rbd_snap_get_id(image->handle, snapshot, &image->snapshot_id) : add_reader(image);
  if (status == 0) status = describe(image, &args[2]);
  if (status == 0) return (int64_t)image;
  close_image(image);
  return outcome(status);
}

/** (image). No other call on it may be under way. */
static int64_t call_close(const struct argument *args) {
  close_image((struct image *)args[0].number);
  return 0;
}

/** Calls a method of Ceph's class on the image's header. Returns the length of its answer. */
static int ask_header(struct image *image, const char *method, uint8_t *into, size_t room) {
  uint64_t snapshot = htole64(image->snapshot_id);
  return rados_exec(image->pool, image->header, "rbd", method, &snapshot, sizeof snapshot, into, room);
}

/** A read-only handle watches nothing. A snapshot loses its name before it loses its data. */
static int size_in_header(struct image *image, uint64_t *size) {
  enum { NAME_AT = 4, SIZE_AT = 1 };
  uint8_t answer[NAME_BYTES] = {0};
  int status = ask_header(image, image->snapshot ? "get_snapshot_name" : "get_size", answer, sizeof answer - 1);
  if (status < 0) return status;
  if (image->snapshot) return strcmp((char *)answer + NAME_AT, image->snapshot) ? -ENOENT : rbd_get_size(image->handle, size);
  memcpy(size, answer + SIZE_AT, sizeof *size);
  *size = le64toh(*size);
  return 0;
}

/** (image). It fails with ENOENT once the image or the snapshot has gone. */
static int64_t call_size(const struct argument *args) {
  struct image *image = (struct image *)args[0].number;
  uint64_t size;
  pthread_mutex_lock(&image->renewing);
  int status = image->is_read_only ? size_in_header(image, &size) : rbd_get_size(image->handle, &size);
  if (status == 0 && image->reader && image->reader->size != size) status = add_reader(image);
  pthread_mutex_unlock(&image->renewing);
  return outcome(status ?: (int64_t)size);
}

/** (image, into). `into` gets a line NAME=VALUE for each setting in effect. Returns their length. */
static int64_t call_settings(const struct argument *args) {
  struct setting settings[MAX_SETTINGS];
  int count = MAX_SETTINGS, status = rbd_config_image_list(handle_of(args), settings, &count);
  if (status < 0) return outcome(status);
  size_t length = 0, room = args[1].count;
  for (int i = 0; i < count && length < room; i++)
    length += snprintf((char *)args[1].bytes + length, room - length, "%s=%.64s\n", settings[i].name, settings[i].value);
  rbd_config_image_list_cleanup(settings, count);
  return outcome(length < room ? (int64_t)length : -E2BIG);
}

/** (image, into). `into` gets the address of the holder. It fails with ENOENT if there is none. */
static int64_t call_owner(const struct argument *args) {
  char *owners[MAX_OWNERS];
  size_t count = MAX_OWNERS;
  int mode, status = rbd_lock_get_owners(handle_of(args), &mode, owners, &count);
  if (status < 0) return outcome(status);
  if (count > 0) snprintf((char *)args[1].bytes, args[1].count, "%s", owners[0]);
  rbd_lock_get_owners_cleanup(owners, count);
  return outcome(count > 0 ? 0 : -ENOENT);
}

/** (image). Taken this way, the lock is never handed to a client that asks for it. */
static int64_t call_lock(const struct argument *args) {
  return outcome(rbd_lock_acquire(handle_of(args), EXCLUSIVE));
}

/** (image) */
static int64_t call_unlock(const struct argument *args) {
  return outcome(rbd_lock_release(handle_of(args)));
}

/** (image, holder) */
static int64_t call_break_lock(const struct argument *args) {
  return outcome(rbd_lock_break(handle_of(args), EXCLUSIVE, text(&args[1])));
}

/** (image, into). `into` gets the name that the lock is kept for. Returns its length, which is 0 if there is none. */
static int64_t call_kept_for(const struct argument *args) {
  struct image *image = (struct image *)args[0].number;
  int length = rados_getxattr(image->pool, image->header, KEEPER, (char *)args[1].bytes, args[1].count);
  return outcome(length == -ENODATA ? 0 : length);
}

/** (image, name). An empty name stands for nobody. */
static int64_t call_keep_for(const struct argument *args) {
  struct image *image = (struct image *)args[0].number;
  const char *name = text(&args[1]);
  if (*name) return outcome(rados_setxattr(image->pool, image->header, KEEPER, name, strlen(name)));
  int status = rados_rmxattr(image->pool, image->header, KEEPER);
  return outcome(status == -ENODATA ? 0 : status);
}

/** (image, JSON). A command to the monitors, whose answer is dropped. */
static int64_t call_command(const struct argument *args) {
  const char *command = text(&args[1]);
  return outcome(rados_mon_command(((struct image *)args[0].number)->cluster, &command, 1, "", 0, NULL, NULL, NULL, NULL));
}

struct ranges {
  double *numbers;
  size_t count, room;
};

static int note_range(uint64_t offset, size_t length, int exists, void *data) {
  struct ranges *ranges = data;
  if (!exists) return 0;
  if (ranges->count + 2 > ranges->room) return -E2BIG;
  ranges->numbers[ranges->count++] = offset;
  ranges->numbers[ranges->count++] = length;
  return 0;
}

/** (image, offset, length, into). `into`, a Buffer of doubles, gets offsets and lengths of data. Returns how many pairs. */
static int64_t call_allocated(const struct argument *args) {
  struct ranges ranges = {(double *)args[3].bytes, 0, args[3].count / sizeof(double)};
  int status = rbd_diff_iterate2(reader_of(args), NULL, args[1].number, args[2].number, 1, 0, note_range, &ranges);
  return outcome(status < 0 ? status : (int64_t)ranges.count / 2);
}

static void on_complete(void *completion, void *job) {
  ssize_t result = rbd_aio_get_return_value(completion);
  rbd_aio_release(completion);
  finish_from_library(job, result);
}

/** (image, request, offset, length, bytes) */
static int64_t begin_request(const struct argument *args) {
  void *handle = handle_of(args), *completion;
  uint64_t offset = args[2].number, length = args[3].number;
  enum request request = args[1].number;
  if (request == READ_APART) handle = reader_of(args), request = READ;
  if (request <= WRITE && length > args[4].count) return outcome(-EINVAL);
  int status = rbd_aio_create_completion(job_of(args), on_complete, &completion);
  if (status < 0) return outcome(status);
  if (request == READ) status = rbd_aio_read(handle, offset, length, args[4].bytes, completion);
  else if (request == WRITE) status = rbd_aio_write(handle, offset, length, args[4].bytes, completion);
  else if (request == FLUSH) status = rbd_aio_flush(handle, completion);
  else if (request == DISCARD) status = rbd_aio_discard(handle, offset, length, completion);
  else status = rbd_aio_write_zeroes(handle, offset, length, completion, request == ZEROS ? THICK : 0, 0);
  if (status < 0) rbd_aio_release(completion);
  return outcome(status);
}

const struct binding RBD_REQUEST = {"rbdRequest", "nnnnb", begin_request};

const struct binding RBD_CALLS[] = {
    {"rbdLoad", "", call_load},
    {"rbdOpen", "bbb", call_open},
    {"rbdClose", "n", call_close},
    {"rbdSize", "n", call_size},
    {"rbdSettings", "nb", call_settings},
    {"rbdOwner", "nb", call_owner},
    {"rbdLock", "n", call_lock},
    {"rbdUnlock", "n", call_unlock},
    {"rbdBreakLock", "nb", call_break_lock},
    {"rbdKeptFor", "nb", call_kept_for},
    {"rbdKeepFor", "nb", call_keep_for},
    {"rbdCommand", "nb", call_command},
    {"rbdAllocated", "nnnb", call_allocated},
    {0},
};
