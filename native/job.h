// A call of a binding that outlives the JavaScript call which began it.
#pragma once
#include "addon.h"
#include <node_api.h>

struct job {
  const struct binding *binding;
  struct argument args[MAX_ARGUMENTS];
  /** Keep the buffers alive while a thread or the kernel uses them. */
  napi_ref kept[MAX_ARGUMENTS];
  int64_t result;
  napi_deferred promise;
  napi_async_work work;
  /** Set while a library has it. */
  struct engine *engine;
  /** Where a thread of the engine is to run it. */
  int cpu;
  struct job *next;
};

static inline struct job *job_of(const struct argument *args) {
  return (struct job *)((char *)args - offsetof(struct job, args));
}

/** NULL, with an exception pending, if an argument is wrong. */
struct job *begin_job(napi_env env, napi_callback_info info, napi_value *promise);
void run_job(struct job *job);
/** Resolves its promise, and frees it. */
void end_job(napi_env env, struct job *job);

/** The entries of engine.c. */
napi_value call_on_own_thread(napi_env env, napi_callback_info info);
/** For a binding that only begins its work. Unless it fails, the library calls `finish_from_library`, on any thread. */
napi_value call_in_library(napi_env env, napi_callback_info info);
void finish_from_library(struct job *job, int64_t result);
/** The entries of watch.c. */
napi_value watch_readable(napi_env env, napi_callback_info info);
napi_value stop_watching(napi_env env, napi_callback_info info);
/** The entry of map.c. */
napi_value map_file(napi_env env, napi_callback_info info);
