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

/** (fd, callback). Makes the descriptor non-blocking, and calls back whenever it can be read, until the process ends. */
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
  napi_create_int32(env, status, &result);
  return result;
}
