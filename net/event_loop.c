/* libevent waits for descriptors. Our timers share one timerfd, which is set again only when it
 * would ring too late: a call's deadline then costs no system call, at the price of a rare early
 * wake-up. Unlike libevent's own clock, that one also counts time spent suspended. */
#include "net/event_loop.h"
#include "net/loop_backend.h"
#include "net/thread.h"

#include <errno.h>
#include <event2/event.h>
#include <sys/eventfd.h>
#include <sys/random.h>
#include <sys/timerfd.h>
#include <unistd.h>

#define BULK_THREADS 4

typedef struct EventLoop EventLoop;

typedef struct {
    Callback work;
    Callback done;
    void *context;
    bool is_last; /* Not a job: tells one thread to end. */
} Job;

/* Its threads start with its first job, so that a program may fork before that. */
typedef struct {
    EventLoop *loop;
    GAsyncQueue *jobs;
    GPtrArray *threads;
} Workers;

struct EventLoop {
    Loop loop;
    struct event_base *base;
    bool is_running;
    bool should_quit;

    struct event *alarm;
    Micros alarm_at;

    Workers workers[WORK_QUEUES];
    GAsyncQueue *finished;
    struct event *doorbell;
};

static const struct {
    const char *name;
    unsigned threads;
} work_queues[WORK_QUEUES] = {
    [WORK_JOURNAL] = { "journal", 1 },
    [WORK_TABLE] = { "table", 1 },
    [WORK_BULK] = { "bulk", BULK_THREADS },
};

static int64_t read_clock_ns(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return (int64_t)time.tv_sec * 1000000000 + time.tv_nsec;
}

static Micros real_now(G_GNUC_UNUSED Loop *loop)
{
    return read_clock_ns(CLOCK_BOOTTIME) / 1000;
}

static int64_t real_wall_ns(G_GNUC_UNUSED Loop *loop)
{
    return read_clock_ns(CLOCK_REALTIME);
}

/* Keeps no state, which a fork would copy into two processes. */
static uint64_t real_random(G_GNUC_UNUSED Loop *loop)
{
    uint64_t value = 0;
    if (TEMP_FAILURE_RETRY(getrandom(&value, sizeof value, 0)) != sizeof value)
        g_error("could not get random bytes: %s", g_strerror(errno));
    return value;
}

static void *run_worker(void *context)
{
    Workers *workers = context;
    EventLoop *self = workers->loop;
    int doorbell = event_get_fd(self->doorbell);

    Job *job;
    while (!(job = g_async_queue_pop(workers->jobs))->is_last) {
        if (job->work)
            job->work(job->context);
        g_async_queue_push(self->finished, job);
        eventfd_write(doorbell, 1);
    }
    g_free(job);
    return NULL;
}

static void real_offload(Loop *loop, WorkQueue queue, Callback work, Callback done, void *context)
{
    Workers *workers = &((EventLoop *)loop)->workers[queue];
    while (workers->threads->len < work_queues[queue].threads) {
        g_autoptr(GError) error = NULL;
        GThread *thread = thread_start(work_queues[queue].name, run_worker, workers, &error);
        if (!thread)
            g_error("could not start a worker thread: %s", error->message);
        g_ptr_array_add(workers->threads, thread);
    }

    Job *job = g_new(Job, 1);
    *job = (Job){ work, done, context, false };
    g_async_queue_push(workers->jobs, job);
}

static const LoopOps real_ops = { real_now, real_wall_ns, real_random, real_offload };

static void on_doorbell(G_GNUC_UNUSED int fd, G_GNUC_UNUSED short what, void *context)
{
    EventLoop *self = context;
    /* A job that finishes meanwhile rings again, and waits for the next turn. */
    for (int count = g_async_queue_length(self->finished); count > 0; count--) {
        g_autofree Job *job = g_async_queue_pop(self->finished);
        if (job->done)
            job->done(job->context);
    }
}

static void on_alarm(G_GNUC_UNUSED int fd, G_GNUC_UNUSED short what, void *context)
{
    ((EventLoop *)context)->alarm_at = NEVER;
}

static void set_alarm(EventLoop *self, Micros due)
{
    if (due >= self->alarm_at)
        return;
    struct itimerspec when = { .it_value = { due / SECONDS, due % SECONDS * 1000 } };
    int r = timerfd_settime(event_get_fd(self->alarm), TFD_TIMER_ABSTIME, &when, NULL);
    g_assert(r == 0);
    self->alarm_at = due;
}

/* Edge-triggered, so that the descriptor never has to be read. */
static struct event *watch_counter(EventLoop *self, int fd, event_callback_fn callback)
{
    if (fd < 0)
        g_error("could not make an event loop: %s", g_strerror(errno));
    struct event *event = event_new(self->base, fd, EV_READ | EV_PERSIST | EV_ET, callback, self);
    if (!event || event_add(event, NULL) < 0)
        g_error("could not make an event loop: %s", g_strerror(errno));
    return event;
}

static void close_counter(struct event *event)
{
    int fd = event_get_fd(event);
    event_free(event);
    close(fd);
}

static struct event_base *new_base(void)
{
    struct event_config *config = event_config_new();
    event_config_require_features(config, EV_FEATURE_ET);
    event_config_set_flag(config, EVENT_BASE_FLAG_NOLOCK | EVENT_BASE_FLAG_IGNORE_ENV);
    struct event_base *base = event_base_new_with_config(config);
    if (!base)
        g_error("could not make an event loop: %s", g_strerror(errno));
    event_config_free(config);
    return base;
}

Loop *event_loop_new(void)
{
    EventLoop *self = g_new0(EventLoop, 1);
    loop_init(&self->loop, &real_ops);
    self->base = new_base();
    self->alarm = watch_counter(self, timerfd_create(CLOCK_BOOTTIME, TFD_CLOEXEC), on_alarm);
    self->alarm_at = NEVER;
    self->doorbell = watch_counter(self, eventfd(0, EFD_CLOEXEC), on_doorbell);
    self->finished = g_async_queue_new_full(g_free);
    for (int queue = 0; queue < WORK_QUEUES; queue++)
        self->workers[queue] = (Workers){ self, g_async_queue_new_full(g_free), g_ptr_array_new() };
    return &self->loop;
}

static void dismiss_workers(Workers *workers)
{
    for (guint i = 0; i < workers->threads->len; i++) {
        Job *last = g_new(Job, 1);
        *last = (Job){ .is_last = true };
        g_async_queue_push_front(workers->jobs, last);
    }
}

static void join_workers(Workers *workers)
{
    for (guint i = 0; i < workers->threads->len; i++)
        g_thread_join(workers->threads->pdata[i]);
    g_ptr_array_set_size(workers->threads, 0);
}

void event_loop_end_work(Loop *loop)
{
    EventLoop *self = (EventLoop *)loop;
    g_assert(!self->is_running);
    for (int queue = 0; queue < WORK_QUEUES; queue++)
        dismiss_workers(&self->workers[queue]);
    for (int queue = 0; queue < WORK_QUEUES; queue++)
        join_workers(&self->workers[queue]);
}

void event_loop_free(Loop *loop)
{
    EventLoop *self = (EventLoop *)loop;
    if (!self)
        return;
    event_loop_end_work(loop);
    for (int queue = 0; queue < WORK_QUEUES; queue++) {
        g_ptr_array_unref(self->workers[queue].threads);
        g_async_queue_unref(self->workers[queue].jobs);
    }

    g_async_queue_unref(self->finished);
    close_counter(self->doorbell);
    close_counter(self->alarm);
    event_base_free(self->base);
    loop_destroy(loop);
    g_free(self);
}

struct event_base *event_loop_base(Loop *loop)
{
    g_assert(loop->ops == &real_ops);
    return ((EventLoop *)loop)->base;
}

static void handle_input(EventLoop *self)
{
    Micros due = loop_next_due(&self->loop);
    bool may_sleep = due > loop_now(&self->loop);
    if (may_sleep)
        set_alarm(self, due);
    if (event_base_loop(self->base, EVLOOP_ONCE | (may_sleep ? 0 : EVLOOP_NONBLOCK)) < 0)
        g_error("could not wait for events: %s", g_strerror(errno));
}

void event_loop_run(Loop *loop)
{
    EventLoop *self = (EventLoop *)loop;
    g_assert(!self->is_running);
    self->is_running = true;

    loop_end_turn(loop);
    while (!self->should_quit) {
        handle_input(self);
        loop_fire_due(loop);
        loop_end_turn(loop);
    }
    self->should_quit = self->is_running = false;
}

void event_loop_quit(Loop *loop)
{
    ((EventLoop *)loop)->should_quit = true;
}
