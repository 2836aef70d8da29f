/* Offloaded work. A job takes two steps, its `work` and its `done`, each at a time of its own. */
#include "tests/sim/world_internal.h"

#define BULK_THREADS 4

typedef struct {
    Event event;
    Host *host;
    JobQueue *queue;
    Callback work;
    Callback done;
    void *context;

    bool is_started;
    bool is_posted; /* Its next step is in the host's inbox. */
    bool has_worked;
    Micros work_to_done;
} Job;

static void post(Job *job, Micros delay)
{
    job->is_posted = true;
    host_post(job->host, &job->event, job->host->world->now + delay);
}

static void start_jobs(Host *host, JobQueue *queue)
{
    unsigned threads = queue == &host->work[WORK_BULK] ? BULK_THREADS : 1;
    if (!host->is_up)
        return;
    for (GList *node = queue->jobs.head; node && queue->started < threads; node = node->next) {
        Job *job = node->data;
        if (job->is_started)
            continue;
        job->is_started = true;
        queue->started++;

        Micros duration = world_between(host->world, host->work_min, host->work_max);
        job->work_to_done = world_between(host->world, 0, duration);
        post(job, duration - job->work_to_done);
    }
}

static void do_work(Job *job)
{
    job->has_worked = true;
    if (job->work)
        job->work(job->context);
}

static void remove_job(Job *job)
{
    g_queue_remove(&job->queue->jobs, job);
    job->queue->started -= job->is_started;
    if (job->is_posted)
        g_tree_remove(job->host->inbox, &job->event);
    g_free(job);
}

static void finish(Job *job)
{
    Job finished = *job;
    remove_job(job);
    start_jobs(finished.host, finished.queue);
    if (finished.done)
        finished.done(finished.context);
}

static void take_step(Event *event)
{
    Job *job = (Job *)event;
    job->is_posted = false;
    if (job->queue->is_stalled)
        return;
    if (job->has_worked) {
        finish(job);
    } else {
        post(job, job->work_to_done);
        do_work(job);
    }
}

/* The job stays in its queue, for host_finish_jobs(). */
static void cut_off(Event *event)
{
    ((Job *)event)->is_posted = false;
}

void jobs_offload(Loop *loop, WorkQueue queue, Callback work, Callback done, void *context)
{
    Host *host = (Host *)loop;
    Job *job = g_new(Job, 1);
    *job = (Job){
        .event = { .happen = take_step, .discard = cut_off },
        .host = host,
        .queue = &host->work[queue],
        .work = work,
        .done = done,
        .context = context,
    };
    g_queue_push_tail(&job->queue->jobs, job);
    start_jobs(host, job->queue);
}

static Job *any_oldest_job(Host *host)
{
    for (int queue = 0; queue < WORK_QUEUES; queue++)
        if (host->work[queue].jobs.head)
            return host->work[queue].jobs.head->data;
    return NULL;
}

void jobs_forget(Host *host)
{
    for (Job *job; (job = any_oldest_job(host));)
        remove_job(job);
}

void host_finish_jobs(Host *host)
{
    for (Job *job; (job = any_oldest_job(host));) {
        if (!job->has_worked)
            do_work(job);
        finish(job);
    }
}

void host_set_work_time(Host *host, Micros min, Micros max)
{
    g_assert(0 <= min && min <= max);
    host->work_min = min;
    host->work_max = max;
}

void host_stall_work(Host *host, WorkQueue queue, bool stalled)
{
    host->work[queue].is_stalled = stalled;
    if (stalled || !host->is_up)
        return;
    for (GList *node = host->work[queue].jobs.head; node; node = node->next) {
        Job *job = node->data;
        if (job->is_started && !job->is_posted)
            post(job, 0);
    }
}
