// Exposes every binding three times: as `now.NAME`, and with a promise as `onThread.NAME` (libuv's pool, for calls that
// compute) and `onOwnThread.NAME` (for calls that may hang). Failure is a negative errno.
#include "job.h"
#include <errno.h>
#include <stdlib.h>

/** Raise it, here and in core/runtime/native-parts.ts, when a binding comes or changes. An older build is then made again. */
enum { INTERFACE = 7 };

static int read_blocks(napi_env env, napi_value list, struct argument *into) {
  uint32_t count;
  if (napi_get_array_length(env, list, &count) != napi_ok) return 0;
  if (!(into->blocks = malloc((count + 1) * sizeof *into->blocks))) return 0;
  into->count = count;
  for (uint32_t i = 0; i < count; i++) {
    napi_value block;
    size_t length;
    if (napi_get_element(env, list, i, &block) != napi_ok) return 0;
    if (napi_get_buffer_info(env, block, (void **)&into->blocks[i], &length) != napi_ok || length != BLOCK) return 0;
  }
  return 1;
}

static int read_parts(napi_env env, napi_value list, struct argument *into) {
  uint32_t count;
  if (napi_get_array_length(env, list, &count) != napi_ok) return 0;
  if (!(into->parts = malloc((count + 1) * sizeof *into->parts))) return 0;
  into->count = count;
  for (uint32_t i = 0; i < count; i++) {
    napi_value part;
    if (napi_get_element(env, list, i, &part) != napi_ok) return 0;
    if (napi_get_buffer_info(env, part, &into->parts[i].iov_base, &into->parts[i].iov_len) != napi_ok) return 0;
  }
  return 1;
}

static int read_argument(napi_env env, char kind, napi_value value, struct argument *into) {
  if (kind == 'n') return napi_get_value_int64(env, value, &into->number) == napi_ok;
  if (kind == 'p') return read_parts(env, value, into);
  if (kind == 'l') return read_blocks(env, value, into);
  return napi_get_buffer_info(env, value, (void **)&into->bytes, &into->count) == napi_ok;
}

static void release(napi_env env, struct job *job) {
  for (int i = 0; i < MAX_ARGUMENTS; i++) {
    free(job->args[i].blocks);
    free(job->args[i].parts);
    if (job->kept[i]) napi_delete_reference(env, job->kept[i]);
  }
}

static int read_job(napi_env env, napi_callback_info info, struct job *job, int keep) {
  size_t count = MAX_ARGUMENTS;
  napi_value values[MAX_ARGUMENTS];
  napi_get_cb_info(env, info, &count, values, NULL, (void **)&job->binding);
  for (int i = 0; job->binding->shape[i]; i++) {
    char kind = job->binding->shape[i];
    if (!read_argument(env, kind, values[i], &job->args[i])) {
      release(env, job);
      napi_throw_type_error(env, NULL, "an argument of a native call has the wrong type or size");
      return 0;
    }
    if (keep && kind != 'n') napi_create_reference(env, values[i], 1, &job->kept[i]);
  }
  return 1;
}

void run_job(struct job *job) {
  do job->result = job->binding->call(job->args);
  while (job->result < 0 && errno == EINTR);
  if (job->result < 0) job->result = -errno;
}

static napi_value conclude(napi_env env, struct job *job) {
  napi_value result;
  release(env, job);
  napi_create_int64(env, job->result, &result);
  return result;
}

static napi_value call_now(napi_env env, napi_callback_info info) {
  struct job job = {0};
  if (!read_job(env, info, &job, 0)) return NULL;
  run_job(&job);
  return conclude(env, &job);
}

struct job *begin_job(napi_env env, napi_callback_info info, napi_value *promise) {
  struct job *job = calloc(1, sizeof *job);
  if (!job) abort();
  if (!read_job(env, info, job, 1)) return free(job), NULL;
  napi_create_promise(env, &job->promise, promise);
  return job;
}

void end_job(napi_env env, struct job *job) {
  napi_resolve_deferred(env, job->promise, conclude(env, job));
  free(job);
}

static void run_work(napi_env env, void *job) {
  (void)env;
  run_job(job);
}

static void end_work(napi_env env, napi_status status, void *job) {
  (void)status;
  napi_delete_async_work(env, ((struct job *)job)->work);
  end_job(env, job);
}

static napi_value call_on_thread(napi_env env, napi_callback_info info) {
  napi_value promise, name;
  struct job *job = begin_job(env, info, &promise);
  if (!job) return NULL;
  napi_create_string_utf8(env, job->binding->name, NAPI_AUTO_LENGTH, &name);
  napi_create_async_work(env, NULL, name, run_work, end_work, job, &job->work);
  napi_queue_async_work(env, job->work);
  return promise;
}

static void export_all(napi_env env, napi_value exports, const char *group_name, napi_callback entry) {
  const struct binding *lists[] = {SYSTEM_CALLS, DISK_CALLS, HASH_CALLS, PACK_CALLS, CIPHER_CALLS, PARITY_CALLS, TAG_CALLS, ZONE_CALLS, RBD_CALLS,
                                   UBLK_CALLS, DATAGRAM_CALLS, SECRET_CALLS, RESTART_CALLS};
  napi_value group, function;
  napi_create_object(env, &group);
  for (size_t i = 0; i < sizeof lists / sizeof *lists; i++) {
    for (const struct binding *binding = lists[i]; binding->name; binding++) {
      napi_create_function(env, binding->name, NAPI_AUTO_LENGTH, entry, (void *)binding, &function);
      napi_set_named_property(env, group, binding->name, function);
    }
  }
  napi_set_named_property(env, exports, group_name, group);
}

NAPI_MODULE_INIT() {
  export_all(env, exports, "now", call_now);
  export_all(env, exports, "onThread", call_on_thread);
  export_all(env, exports, "onOwnThread", call_on_own_thread);
  napi_value interface;
  napi_create_int32(env, INTERFACE, &interface);
  const napi_property_descriptor others[] = {
      {.utf8name = "interface", .value = interface},
      {.utf8name = "rbdRequest", .method = call_in_library, .data = (void *)&RBD_REQUEST},
      {.utf8name = "watchReadable", .method = watch_readable},
      {.utf8name = "stopWatching", .method = stop_watching},
      {.utf8name = "mapFile", .method = map_file},
  };
  napi_define_properties(env, exports, sizeof others / sizeof *others, others);
  return exports;
}
