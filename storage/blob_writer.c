/* storage/blob_writer.c: runs the changes to a node's blob files, and its sync barrier. */
#include <errno.h>

#include "storage/blob_internal.h"

#define WRITE_BYTES_MAX (96u << 20)
#define WRITE_BYTES_MIN BLOB_BLOCK_BYTES /* What the smallest write counts as. */
#define SETTLE_DELAY (250 * MILLISECONDS)
/* With so many unsynced blobs, writes sync at once: the background must keep within its second. */
#define UNSETTLED_MAX 128

typedef enum {
    JOB_WRITE,
    JOB_SETTLE,
    JOB_ADOPT,
    JOB_REMOVE,
} JobKind;

typedef struct Job {
    GList link;
    struct Job *next; /* Of the same blob. */
    Blobs *blobs;
    BlobId id;
    JobKind kind;
    GBytes *data;
    bool durable;
    uint64_t ticket; /* Orders the jobs that barriers wait for; 0 for the others. */
    BlobsDone done;
    void *context;
    int error;
} Job;

typedef struct {
    uint64_t last_ticket;
    unsigned remaining;
    int error;
    BlobsDone done;
    void *context;
} Barrier;

struct BlobWriter {
    GQueue jobs;    /* All of them. */
    GQueue delayed; /* Those that wait for the timer. */
    Timer *timer;
    size_t write_bytes;
    unsigned unsettled;
    uint64_t last_ticket;
    GQueue barriers;
};

static void job_work(void *context)
{
    Job *job = context;
    BlobDirectory *directory = &job->blobs->directory;
    switch (job->kind) {
    case JOB_WRITE:
        job->error = blob_file_write(directory, job->id, slice_of_bytes(job->data), job->durable);
        break;
    case JOB_SETTLE:
        job->error = blob_file_settle(directory, job->id);
        break;
    case JOB_ADOPT:
        job->error = blob_file_adopt(directory, job->id);
        break;
    case JOB_REMOVE:
        job->error = blob_file_remove(directory, job->id);
        break;
    }
}

static void job_done(void *context);

static void run_job(Job *job)
{
    g_hash_table_replace(job->blobs->jobs, &job->id, job);
    loop_offload(job->blobs->store->loop, WORK_BULK, job_work, job_done, job);
}

static void submit_job(Job *job)
{
    Job *last = g_hash_table_lookup(job->blobs->jobs, &job->id);
    while (last && last->next)
        last = last->next;
    if (last)
        last->next = job;
    else
        run_job(job);
}

static void submit_delayed(void *context)
{
    BlobWriter *writer = context;
    timer_stop(writer->timer);
    while (writer->delayed.length > 0)
        submit_job(g_queue_pop_head(&writer->delayed));
}

static Job *job_new(Blobs *blobs, BlobId id, JobKind kind, BlobsDone done, void *context)
{
    Job *job = g_new(Job, 1);
    *job = (Job){
        .link = { .data = job },
        .blobs = blobs,
        .id = id,
        .kind = kind,
        .done = done,
        .context = context,
    };
    g_queue_push_tail_link(&blobs->store->writer->jobs, &job->link);
    return job;
}

static void job_free(BlobWriter *writer, Job *job)
{
    g_queue_unlink(&writer->jobs, &job->link);
    g_bytes_unref(job->data);
    g_free(job);
}

static void settle_later(Blobs *blobs, BlobId id, JobKind kind)
{
    BlobWriter *writer = blobs->store->writer;
    Job *job = job_new(blobs, id, kind, NULL, NULL);
    job->ticket = ++writer->last_ticket;
    writer->unsettled++;
    g_queue_push_tail(&writer->delayed, job);
    if (!timer_is_started(writer->timer))
        timer_start(writer->timer, SETTLE_DELAY);
}

static void pass_barriers(BlobWriter *writer, uint64_t ticket, bool failed)
{
    writer->unsettled--;
    for (GList *link = writer->barriers.head; link; link = link->next) {
        Barrier *barrier = link->data;
        if (ticket <= barrier->last_ticket) {
            barrier->remaining--;
            barrier->error = failed ? -EIO : barrier->error;
        }
    }
    for (Barrier *first; (first = g_queue_peek_head(&writer->barriers)) && !first->remaining;) {
        g_queue_pop_head(&writer->barriers);
        first->done(first->error, first->context);
        g_free(first);
    }
}

static size_t write_cost(GBytes *data)
{
    return MAX(g_bytes_get_size(data), WRITE_BYTES_MIN);
}

static void report_outcome(const Job *job, bool failed)
{
    static const char *const actions[] = {
        [JOB_WRITE] = "write",
        [JOB_SETTLE] = "sync",
        [JOB_ADOPT] = "recover",
        [JOB_REMOVE] = "remove",
    };
    if (failed)
        blobs_complain(job->blobs, job->id, actions[job->kind], job->error);
    if (job->error < 0)
        blobs_file_lost(job->blobs, job->id, false);
    else if (job->kind == JOB_WRITE || job->kind == JOB_ADOPT)
        blobs_file_arrived(job->blobs, job->id);
}

static void job_done(void *context)
{
    Job *job = context;
    BlobWriter *writer = job->blobs->store->writer;
    if (job->next)
        run_job(job->next);
    else
        g_hash_table_remove(job->blobs->jobs, &job->id);

    if (job->kind == JOB_WRITE)
        writer->write_bytes -= write_cost(job->data);
    if (job->kind == JOB_WRITE && job->error == 0 && !job->durable)
        settle_later(job->blobs, job->id, JOB_SETTLE);

    /* A crash may leave a torn file, a later version its own; a repeat may have settled this. */
    bool expected = job->kind == JOB_ADOPT && (job->error == -EUCLEAN || job->error == -ENOENT ||
                                               job->error == -EPROTONOSUPPORT);
    bool failed = job->error < 0 && !expected;
    report_outcome(job, failed);
    if (job->ticket)
        pass_barriers(writer, job->ticket, failed);
    if (job->done)
        job->done(job->error == 0 || job->error == -ENOSPC ? job->error : -EIO, job->context);
    job_free(writer, job);
}

int blob_write(Blobs *blobs, BlobId id, GBytes *data, bool durable, BlobsDone done, void *context)
{
    BlobWriter *writer = blobs->store->writer;
    g_autoptr(GBytes) bytes = data ? g_bytes_ref(data) : g_bytes_new(NULL, 0);
    if (g_bytes_get_size(bytes) > BLOB_SIZE_MAX)
        return -EMSGSIZE;
    if (writer->write_bytes + write_cost(bytes) > WRITE_BYTES_MAX)
        return -EAGAIN;
    writer->write_bytes += write_cost(bytes);

    Job *job = job_new(blobs, id, JOB_WRITE, done, context);
    job->data = g_steal_pointer(&bytes);
    job->durable = durable || writer->unsettled >= UNSETTLED_MAX;
    submit_job(job);
    return 0;
}

void blob_adopt(Blobs *blobs, BlobId id)
{
    settle_later(blobs, id, JOB_ADOPT);
    timer_start(blobs->store->writer->timer, 0);
}

void blob_remove(Blobs *blobs, BlobId id, BlobsDone done, void *context)
{
    submit_job(job_new(blobs, id, JOB_REMOVE, done, context));
}

bool blob_is_changing(Blobs *blobs, BlobId id)
{
    return g_hash_table_contains(blobs->jobs, &id);
}

GBytes *blob_being_written(Blobs *blobs, BlobId id)
{
    const Job *job = g_hash_table_lookup(blobs->jobs, &id);
    while (job && job->kind != JOB_WRITE)
        job = job->next;
    return job ? job->data : NULL;
}

bool blob_store_sync(BlobStore *store, BlobsDone done, void *context)
{
    BlobWriter *writer = store->writer;
    if (writer->unsettled == 0)
        return true;
    Barrier *barrier = g_new(Barrier, 1);
    *barrier = (Barrier){ writer->last_ticket, writer->unsettled, 0, done, context };
    g_queue_push_tail(&writer->barriers, barrier);
    submit_delayed(writer);
    return false;
}

BlobWriter *blob_writer_new(Loop *loop)
{
    BlobWriter *writer = g_new0(BlobWriter, 1);
    writer->timer = timer_new(loop, submit_delayed, writer);
    return writer;
}

void blob_writer_free(BlobWriter *writer)
{
    while (writer->jobs.head)
        job_free(writer, writer->jobs.head->data);
    g_queue_clear(&writer->delayed);
    g_queue_clear_full(&writer->barriers, g_free);
    timer_free(writer->timer);
    g_free(writer);
}
