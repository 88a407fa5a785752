// A file as a Buffer.
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include "job.h"
#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>

static void unmap(napi_env env, void *bytes, void *length) {
  (void)env;
  munmap(bytes, (size_t)length);
}

/** The space is taken first: a store into a hole of a full file system would raise SIGBUS. */
static void *map_allocated(int fd, size_t length) {
  int error;
  do error = posix_fallocate(fd, 0, length);
  while (error == EINTR);
  return error ? MAP_FAILED : mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd, 0);
}

napi_value map_file(napi_env env, napi_callback_info info) {
  size_t count = 2;
  napi_value args[2], buffer;
  int32_t fd;
  int64_t length;
  napi_get_cb_info(env, info, &count, args, NULL, NULL);
  if (napi_get_value_int32(env, args[0], &fd) != napi_ok || napi_get_value_int64(env, args[1], &length) != napi_ok) {
    napi_throw_type_error(env, NULL, "an argument of a native call has the wrong type or size");
    return NULL;
  }
  void *bytes = length > 0 && length <= INT32_MAX ? map_allocated(fd, length) : MAP_FAILED;
  if (bytes == MAP_FAILED) return NULL;
  return napi_create_external_buffer(env, length, bytes, unmap, (void *)(size_t)length, &buffer) == napi_ok ? buffer : NULL;
}
