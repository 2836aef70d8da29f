#include "fs/fuse/notifier.h"

#include "net/event_loop.h"
#include "net/thread.h"

#include <errno.h>
#include <event2/event.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* More than one, so that a file on a shard that is down does not hold up the others. */
#define THREADS_PER_LANE 3

typedef struct {
    fuse_ino_t node; /* 0 ends a thread. */
    char *name;
    Callback done;
    void *context;
} Notice;

/* Entries and pages have a lane each: whoever holds a directory may be waiting for pages to go. */
typedef struct {
    Notifier *notifier;
    GAsyncQueue *notices;
    GThread *threads[THREADS_PER_LANE];
} NoticeLane;

struct Notifier {
    struct fuse_session *session;
    NoticeLane entries;
    NoticeLane pages;
    GAsyncQueue *sent;
    int wakeup;
    struct event *event;
    size_t under_way;
};

/* The only failures are that the kernel has forgotten the node, or that the mount is gone. */
static void *send_notices(void *context)
{
    NoticeLane *lane = context;
    Notifier *notifier = lane->notifier;
    for (;;) {
        Notice *notice = g_async_queue_pop(lane->notices);
        if (notice->node == 0) {
            g_free(notice);
            return NULL;
        }
        if (notice->name)
            fuse_lowlevel_notify_inval_entry(notifier->session, notice->node, notice->name,
                                             strlen(notice->name));
        else
            fuse_lowlevel_notify_inval_inode(notifier->session, notice->node, 0, 0);
        g_async_queue_push(notifier->sent, notice);
        eventfd_write(notifier->wakeup, 1);
    }
}

static void report_sent(Notifier *notifier)
{
    for (Notice *notice; (notice = g_async_queue_try_pop(notifier->sent));) {
        notifier->under_way--;
        notice->done(notice->context);
        g_free(notice->name);
        g_free(notice);
    }
}

static void woken(int fd, G_GNUC_UNUSED short what, void *context)
{
    eventfd_t count;
    eventfd_read(fd, &count);
    report_sent(context);
}

static bool lane_start(NoticeLane *lane, GError **error)
{
    for (size_t i = 0; i < THREADS_PER_LANE; i++)
        if (!(lane->threads[i] = thread_start("notify", send_notices, lane, error)))
            return false;
    return true;
}

static void lane_stop(NoticeLane *lane)
{
    for (size_t i = 0; i < THREADS_PER_LANE && lane->threads[i]; i++)
        g_async_queue_push(lane->notices, g_new0(Notice, 1));
    for (size_t i = 0; i < THREADS_PER_LANE && lane->threads[i]; i++)
        g_thread_join(lane->threads[i]);
    g_async_queue_unref(lane->notices);
}

Notifier *notifier_new(Loop *loop, struct fuse_session *session, GError **error)
{
    int wakeup = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (wakeup < 0) {
        int cause = errno;
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(cause),
                    "could not make an event descriptor: %s", g_strerror(cause));
        return NULL;
    }
    Notifier *notifier = g_new(Notifier, 1);
    *notifier = (Notifier){
        .session = session,
        .entries = { .notifier = notifier, .notices = g_async_queue_new() },
        .pages = { .notifier = notifier, .notices = g_async_queue_new() },
        .sent = g_async_queue_new(),
        .wakeup = wakeup,
        .event = event_new(event_loop_base(loop), wakeup, EV_READ | EV_PERSIST, woken, notifier),
    };
    event_add(notifier->event, NULL);
    if (!lane_start(&notifier->entries, error) || !lane_start(&notifier->pages, error))
        g_clear_pointer(&notifier, notifier_free);
    return notifier;
}

void notifier_free(Notifier *notifier)
{
    lane_stop(&notifier->entries);
    lane_stop(&notifier->pages);
    report_sent(notifier);
    g_async_queue_unref(notifier->sent);
    event_free(notifier->event);
    close(notifier->wakeup);
    g_free(notifier);
}

static void submit(NoticeLane *lane, Notice notice)
{
    lane->notifier->under_way++;
    g_async_queue_push(lane->notices, g_memdup2(&notice, sizeof notice));
}

void notifier_drop_entry(Notifier *notifier, fuse_ino_t directory, const char *name, Callback done,
                         void *context)
{
    submit(&notifier->entries, (Notice){ directory, g_strdup(name), done, context });
}

void notifier_drop_pages(Notifier *notifier, fuse_ino_t node, Callback done, void *context)
{
    submit(&notifier->pages, (Notice){ node, NULL, done, context });
}

bool notifier_is_idle(const Notifier *notifier)
{
    return notifier->under_way == 0;
}
