// libuv's stable interface, as Node exports it. Its headers do not come with Node-API's.
#pragma once
#include <node_api.h>

enum { UV_POLL = 8, UV_READABLE = 1 };
typedef struct {
  void *data;
} uv_handle;
size_t uv_handle_size(int type);
int uv_poll_init(struct uv_loop_s *loop, uv_handle *handle, int fd);
int uv_poll_start(uv_handle *handle, int events, void (*on_ready)(uv_handle *, int, int));
void uv_ref(uv_handle *handle);
void uv_unref(uv_handle *handle);
void uv_close(uv_handle *handle, void (*on_closed)(uv_handle *));
