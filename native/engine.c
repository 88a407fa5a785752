// Runs calls that may hang, and brings their results back to the event loop. A thread is made whenever none is free, so no
// call waits for another; callers bound how many calls each device has.
#define _GNU_SOURCE
#include "job.h"
#include "libuv.h"
#include <errno.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { STACK_BYTES = 1024 * 1024, IDLE_SECONDS = 5, LINGER_US = 250, CLOSE_FLUSHES_US = 1000 };
enum { ANY_CPU = -1, FEW_CPUS = 2, BRIEF_WRITE_BYTES = 256 * 1024 };

struct line {
  struct job *first, *last;
};

/** A thread that waits for work. It lies on that thread's stack. */
struct sleeper {
  int is_woken;
  struct sleeper *next;
};

/** One for each JavaScript environment. */
struct engine {
  napi_env env;
  napi_async_context context;
  napi_async_cleanup_hook_handle cleanup;
  int wake;
  uv_handle *wake_poll;
  unsigned jobs;
  int has_few_cpus;
  /** Guards all that follows. */
  pthread_mutex_t lock;
  pthread_cond_t thread_left;
  /** The last to fall asleep is woken first: threads that took turns would all be cold, and none would ever end. */
  struct sleeper *sleepers;
  struct line waiting, done;
  unsigned waiting_count, threads, idle;
  int is_closing, is_lingering;
  int64_t flushed_at;
};

static void append(struct line *line, struct job *job) {
  job->next = NULL;
  *(line->first ? &line->last->next : &line->first) = job;
  line->last = job;
}

static int64_t microseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

/** Call with the lock. While flushes follow each other closely, one thread stays awake: waking it takes as long as a write. */
static void linger(struct engine *engine) {
  if (engine->waiting.first || engine->is_lingering || microseconds() - engine->flushed_at > CLOSE_FLUSHES_US) return;
  engine->is_lingering = 1;
  pthread_mutex_unlock(&engine->lock);
  for (int64_t end = microseconds() + LINGER_US; microseconds() < end; sched_yield())
    if (__atomic_load_n(&engine->waiting_count, __ATOMIC_RELAXED) > 0) break;
  pthread_mutex_lock(&engine->lock);
  engine->is_lingering = 0;
}

/** Call with the lock. Returns whether it was woken. */
static int sleep_until_woken(struct engine *engine) {
  struct sleeper self = {.next = engine->sleepers};
  struct timespec limit = {.tv_sec = IDLE_SECONDS};
  engine->sleepers = &self;
  for (int is_late = 0; !self.is_woken && !is_late;) {
    pthread_mutex_unlock(&engine->lock);
    is_late = syscall(SYS_futex, &self.is_woken, FUTEX_WAIT_PRIVATE, 0, &limit) < 0 && errno == ETIMEDOUT;
    pthread_mutex_lock(&engine->lock);
  }
  if (self.is_woken) return 1;
  struct sleeper **link = &engine->sleepers;
  while (*link != &self) link = &(*link)->next;
  *link = self.next;
  return 0;
}

/** Call with the lock. Give the result to `wake_up`, which is best done without the lock. */
static int *take_sleeper(struct engine *engine) {
  struct sleeper *sleeper = engine->sleepers;
  if (!sleeper) return NULL;
  engine->sleepers = sleeper->next;
  __atomic_store_n(&sleeper->is_woken, 1, __ATOMIC_RELAXED);
  return &sleeper->is_woken;
}

/** The thread may have gone on by now, which is harmless: the kernel takes only the address. */
static void wake_up(int *word) {
  if (word) syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, 1);
}

/** Call with the lock. NULL when the thread should end. */
static struct job *next_job(struct engine *engine) {
  linger(engine);
  for (int is_wanted = 1; !engine->waiting.first; is_wanted = sleep_until_woken(engine))
    if (!is_wanted || engine->is_closing) return NULL;
  struct job *job = engine->waiting.first;
  engine->waiting.first = job->next;
  engine->waiting_count--;
  return job;
}

static int is_flush(const struct job *job) {
  const char *name = job->binding->name;
  return !strcmp(name, "syncData") || (!strcmp(name, "locate") && job->args[1].number);
}

static int is_brief_write(const struct job *job) {
  if (strcmp(job->binding->name, "writeEach")) return 0;
  size_t bytes = 0;
  for (size_t i = 0; i < job->args[1].count; i++) bytes += job->args[1].parts[i].iov_len;
  return bytes <= BRIEF_WRITE_BYTES;
}

/**
 * Call with the lock. With few CPUs the client needs the other one, and waking a thread there takes longer than a brief write.
 * So that runs on the caller's CPU, which it gives back at once if it has to wait.
 */
static int cpu_for(const struct engine *engine, const struct job *job) {
  return engine->has_few_cpus && !engine->is_lingering && is_brief_write(job) ? sched_getcpu() : ANY_CPU;
}

/** Moves the calling thread. A failure only costs speed. */
static void move_to(int cpu) {
  cpu_set_t cpus;
  CPU_ZERO(&cpus);
  if (cpu != ANY_CPU) CPU_SET(cpu, &cpus);
  else sched_getaffinity(getpid(), sizeof cpus, &cpus);
  sched_setaffinity(0, sizeof cpus, &cpus);
}

static void *work(void *data) {
  struct engine *engine = data;
  int cpu = ANY_CPU;
  pthread_setname_np(pthread_self(), "dmstack-io");
  pthread_mutex_lock(&engine->lock);
  for (struct job *job; (job = next_job(engine));) {
    engine->idle--;
    pthread_mutex_unlock(&engine->lock);
    if (job->cpu != cpu) move_to(cpu = job->cpu);
    run_job(job);
    pthread_mutex_lock(&engine->lock);
    engine->idle++;
    if (is_flush(job)) engine->flushed_at = microseconds();
    int must_wake = !engine->done.first;
    append(&engine->done, job);
    if (!must_wake) continue;
    pthread_mutex_unlock(&engine->lock);
    eventfd_write(engine->wake, 1);
    pthread_mutex_lock(&engine->lock);
  }
  engine->idle--;
  engine->threads--;
  pthread_cond_signal(&engine->thread_left);
  pthread_mutex_unlock(&engine->lock);
  return NULL;
}

/** Call with the lock. Signals stay with Node's threads. */
static void add_thread(struct engine *engine) {
  pthread_t thread;
  pthread_attr_t attributes;
  sigset_t all, before;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, STACK_BYTES);
  pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  if (!pthread_create(&thread, &attributes, work, engine)) engine->threads++, engine->idle++;
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  pthread_attr_destroy(&attributes);
}

/** A job keeps the process alive, since a natural exit would free its buffers. */
static void count_jobs(struct engine *engine, int change) {
  engine->jobs += change;
  (engine->jobs > 0 ? uv_ref : uv_unref)(engine->wake_poll);
}

static void on_ready(uv_handle *poll, int status, int events) {
  (void)status, (void)events;
  struct engine *engine = poll->data;
  eventfd_t ignored;
  eventfd_read(engine->wake, &ignored);
  pthread_mutex_lock(&engine->lock);
  struct line done = engine->done;
  engine->done.first = NULL;
  pthread_mutex_unlock(&engine->lock);
  napi_handle_scope handles;
  napi_callback_scope callbacks;
  napi_open_handle_scope(engine->env, &handles);
  napi_open_callback_scope(engine->env, NULL, engine->context, &callbacks);
  for (struct job *job = done.first, *next; job; job = next) {
    next = job->next;
    count_jobs(engine, -1);
    end_job(engine->env, job);
  }
  napi_close_callback_scope(engine->env, callbacks);
  napi_close_handle_scope(engine->env, handles);
}

static uv_handle *watch(struct engine *engine, int fd) {
  struct uv_loop_s *loop;
  uv_handle *poll = calloc(1, uv_handle_size(UV_POLL));
  napi_get_uv_event_loop(engine->env, &loop);
  if (!poll || uv_poll_init(loop, poll, fd) || uv_poll_start(poll, UV_READABLE, on_ready)) abort();
  poll->data = engine;
  uv_unref(poll);
  return poll;
}

static void on_closed(uv_handle *poll) {
  struct engine *engine = poll->data;
  free(poll);
  close(engine->wake);
  napi_remove_async_cleanup_hook(engine->cleanup);
  free(engine);
}

/** A worker that is terminated frees its buffers next, so nothing may use them any more. */
static void shut_down(napi_async_cleanup_hook_handle hook, void *data) {
  (void)hook;
  struct engine *engine = data;
  pthread_mutex_lock(&engine->lock);
  engine->is_closing = 1;
  while (engine->sleepers) wake_up(take_sleeper(engine));
  while (engine->threads > 0) pthread_cond_wait(&engine->thread_left, &engine->lock);
  pthread_mutex_unlock(&engine->lock);
  uv_close(engine->wake_poll, on_closed);
}

/** NULL, with errno, if the process has no descriptor left. */
static struct engine *engine_of(napi_env env) {
  struct engine *engine;
  napi_get_instance_data(env, (void **)&engine);
  if (engine) return engine;
  int wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
  if (wake < 0) return NULL;
  if (!(engine = malloc(sizeof *engine))) abort();
  *engine = (struct engine){.env = env, .wake = wake};
  cpu_set_t cpus;
  engine->has_few_cpus = !sched_getaffinity(0, sizeof cpus, &cpus) && CPU_COUNT(&cpus) <= FEW_CPUS;
  pthread_mutex_init(&engine->lock, NULL);
  pthread_cond_init(&engine->thread_left, NULL);
  napi_value name;
  napi_create_string_utf8(env, "dmstack-io", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, NULL, name, &engine->context);
  engine->wake_poll = watch(engine, wake);
  napi_add_async_cleanup_hook(env, shut_down, engine, &engine->cleanup);
  napi_set_instance_data(env, engine, NULL, NULL);
  return engine;
}

static napi_value refuse(napi_env env, struct job *job, int error, napi_value promise) {
  job->result = -error;
  end_job(env, job);
  return promise;
}

napi_value call_on_own_thread(napi_env env, napi_callback_info info) {
  napi_value promise;
  struct job *job = begin_job(env, info, &promise);
  if (!job) return NULL;
  struct engine *engine = engine_of(env);
  if (!engine) return refuse(env, job, errno, promise);
  pthread_mutex_lock(&engine->lock);
  job->cpu = cpu_for(engine, job);
  if (engine->waiting_count >= engine->idle) add_thread(engine);
  // Where no more threads are allowed, the job waits for one of those that there are.
  int can_run = engine->threads > 0;
  if (can_run) append(&engine->waiting, job), engine->waiting_count++;
  int *sleeper = engine->waiting_count > (unsigned)engine->is_lingering ? take_sleeper(engine) : NULL;
  pthread_mutex_unlock(&engine->lock);
  if (!can_run) return refuse(env, job, EAGAIN, promise);
  wake_up(sleeper);
  count_jobs(engine, 1);
  return promise;
}

napi_value call_in_library(napi_env env, napi_callback_info info) {
  napi_value promise;
  struct job *job = begin_job(env, info, &promise);
  if (!job) return NULL;
  struct engine *engine = job->engine = engine_of(env);
  if (!engine || job->binding->call(job->args) < 0) return refuse(env, job, errno, promise);
  count_jobs(engine, 1);
  return promise;
}

void finish_from_library(struct job *job, int64_t result) {
  struct engine *engine = job->engine;
  job->result = result;
  pthread_mutex_lock(&engine->lock);
  int must_wake = !engine->done.first;
  append(&engine->done, job);
  pthread_mutex_unlock(&engine->lock);
  if (must_wake) eventfd_write(engine->wake, 1);
}
