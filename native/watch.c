// Lets the event loop wait for a descriptor that is neither a socket nor a pipe. Node offers only a thread for that.
#include "job.h"
#include "libuv.h"
#include <errno.h>
#include <stdlib.h>

struct watch {
  napi_env env;
  napi_ref callback;
};

static void on_readable(uv_handle *handle, int status, int events) {
  (void)status, (void)events; // The read will tell of an error.
  struct watch *watch = handle->data;
  napi_env env = watch->env;
  napi_handle_scope scope;
  napi_value callback, global;
  napi_open_handle_scope(env, &scope);
  napi_get_reference_value(env, watch->callback, &callback);
  napi_get_global(env, &global);
  napi_make_callback(env, NULL, global, callback, 0, NULL, NULL);
  napi_close_handle_scope(env, scope);
}

/** (fd, callback). Makes the descriptor non-blocking, and calls back whenever it can be read. Returns the watch. */
napi_value watch_readable(napi_env env, napi_callback_info info) {
  size_t count = 2;
  napi_value args[2], result;
  struct uv_loop_s *loop;
  int32_t fd, status = -EINVAL;
  uv_handle *handle = calloc(1, uv_handle_size(UV_POLL));
  struct watch *watch = calloc(1, sizeof *watch);
  if (!handle || !watch) abort();
  napi_get_cb_info(env, info, &count, args, NULL, NULL);
  napi_get_uv_event_loop(env, &loop);
  watch->env = env, handle->data = watch;
  if (napi_get_value_int32(env, args[0], &fd) == napi_ok && napi_create_reference(env, args[1], 1, &watch->callback) == napi_ok)
    status = uv_poll_init(loop, handle, fd) ?: uv_poll_start(handle, UV_READABLE, on_readable);
  napi_create_int64(env, status ?: (int64_t)(uintptr_t)handle, &result);
  return result;
}

static void on_closed(uv_handle *handle) {
  free(handle->data);
  free(handle);
}

/** (watch). Once only, and before the descriptor is closed. */
napi_value stop_watching(napi_env env, napi_callback_info info) {
  size_t count = 1;
  napi_value arg;
  int64_t number;
  napi_get_cb_info(env, info, &count, &arg, NULL, NULL);
  if (napi_get_value_int64(env, arg, &number) != napi_ok) return NULL;
  uv_handle *handle = (uv_handle *)(uintptr_t)number;
  napi_delete_reference(env, ((struct watch *)handle->data)->callback);
  uv_close(handle, on_closed);
  return NULL;
}
