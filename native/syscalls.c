// The system calls that Node lacks. Each takes numbers, and returns its result or a negative errno.
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include <errno.h>
#include <fcntl.h>
#include <node_api.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

enum { MAX_ARGUMENTS = 4 };
typedef int64_t (*system_call)(const int64_t *args);

static int64_t call_flock(const int64_t *args) { return flock(args[0], args[1]); }
static int64_t call_fallocate(const int64_t *args) { return fallocate(args[0], args[1], args[2], args[3]); }
static int64_t call_lseek(const int64_t *args) { return lseek(args[0], args[1], args[2]); }
static int64_t call_dup(const int64_t *args) { return fcntl(args[0], F_DUPFD_CLOEXEC, 0); }

static int64_t call_set_send_buffer(const int64_t *args) {
  int bytes = args[1];
  return setsockopt(args[0], SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
}

static const struct binding {
  const char *name;
  system_call call;
} BINDINGS[] = {
    {"flock", call_flock}, {"fallocate", call_fallocate},           {"lseek", call_lseek},
    {"dup", call_dup},     {"setSendBuffer", call_set_send_buffer},
};

struct job {
  system_call call;
  int64_t args[MAX_ARGUMENTS];
  int64_t result;
  napi_deferred promise;
  napi_async_work work;
};

static int read_job(napi_env env, napi_callback_info info, struct job *job) {
  size_t count = MAX_ARGUMENTS;
  napi_value values[MAX_ARGUMENTS];
  void *binding;
  napi_get_cb_info(env, info, &count, values, NULL, &binding);
  job->call = ((const struct binding *)binding)->call;
  for (size_t i = 0; i < count && i < MAX_ARGUMENTS; i++) {
    if (napi_get_value_int64(env, values[i], &job->args[i]) == napi_ok) continue;
    napi_throw_type_error(env, NULL, "system calls take numbers");
    return 0;
  }
  return 1;
}

static void run_job(napi_env env, void *data) {
  (void)env;
  struct job *job = data;
  do job->result = job->call(job->args);
  while (job->result < 0 && errno == EINTR);
  if (job->result < 0) job->result = -errno;
}

static napi_value result_of(napi_env env, const struct job *job) {
  napi_value result;
  napi_create_int64(env, job->result, &result);
  return result;
}

static napi_value call_now(napi_env env, napi_callback_info info) {
  struct job job = {0};
  if (!read_job(env, info, &job)) return NULL;
  run_job(env, &job);
  return result_of(env, &job);
}

static void finish_job(napi_env env, napi_status status, void *data) {
  (void)status;
  struct job *job = data;
  napi_resolve_deferred(env, job->promise, result_of(env, job));
  napi_delete_async_work(env, job->work);
  free(job);
}

static napi_value call_on_thread(napi_env env, napi_callback_info info) {
  struct job *job = calloc(1, sizeof *job);
  if (!job) abort();
  if (!read_job(env, info, job)) {
    free(job);
    return NULL;
  }
  napi_value promise, name;
  napi_create_promise(env, &job->promise, &promise);
  napi_create_string_utf8(env, "syscall", NAPI_AUTO_LENGTH, &name);
  napi_create_async_work(env, NULL, name, run_job, finish_job, job, &job->work);
  napi_queue_async_work(env, job->work);
  return promise;
}

static void export_all(napi_env env, napi_value exports, const char *group_name, napi_callback entry) {
  napi_value group, function;
  napi_create_object(env, &group);
  for (size_t i = 0; i < sizeof BINDINGS / sizeof *BINDINGS; i++) {
    napi_create_function(env, BINDINGS[i].name, NAPI_AUTO_LENGTH, entry, (void *)&BINDINGS[i], &function);
    napi_set_named_property(env, group, BINDINGS[i].name, function);
  }
  napi_set_named_property(env, exports, group_name, group);
}

NAPI_MODULE_INIT() {
  export_all(env, exports, "now", call_now);
  export_all(env, exports, "onThread", call_on_thread);
  return exports;
}
