/* storage/blob_repairer.c: fetches the listed blobs that a replica lacks, a few at a time.
 *
 *     look for the file --absent--> wait for a late copy --> ask each peer in turn --> write
 *
 * A want ends when its file arrives, by whatever way, or its blob is unlisted. A damaged file stays
 * until a sound one replaces it, because its other blocks may be the last good ones. */
#include <errno.h>

#include "storage/blob_internal.h"

#define ATTEMPTS_MAX 4  /* At once, on a node. */
#define WANTS_MAX 16384 /* For each replica. */
#define LATE_COPY_WAIT (1 * SECONDS)
#define FETCH_TIMEOUT (5 * SECONDS)
#define RETRY_MIN (250 * MILLISECONDS)
#define RETRY_MAX (8 * SECONDS)
#define BAD_DISK_PAUSE (2 * SECONDS)
/* After so many failed attempts a repair is reported as failing. It goes on all the same. */
#define FAILURES_WHEN_DENIED 3
#define FAILURES_WHEN_UNANSWERED 6

typedef struct Attempt Attempt;

typedef struct {
    Blobs *blobs;
    BlobId id;
    uint32_t size;
    bool known_bad; /* Absent or damaged: no need to look. */
    Micros retry_delay;
    unsigned failures;
    bool denied;      /* In the last attempt, every peer said that it has no good copy. */
    Attempt *attempt; /* NULL while it waits in the schedule. */
    Micros due;
    uint64_t turn; /* Breaks ties in the schedule. */
} Want;

struct Attempt {
    Want *want; /* NULL if it has ended meanwhile. */
    Blobs *blobs;
    BlobId id;
    size_t peer;
    size_t asked;
    size_t denials;
    Call *call;
    int error;
};

struct BlobRepairer {
    Loop *loop;
    Timer *timer;
    GTree *schedule;
    uint64_t turns;
    GPtrArray *attempts;
    Micros paused_until;
    bool write_failed; /* The last one did. */
    int disk_error;    /* Set once writes fail again after a pause. */
};

static int compare_wants(const void *left, const void *right)
{
    const Want *a = left;
    const Want *b = right;
    if (a->due != b->due)
        return a->due < b->due ? -1 : 1;
    return (a->turn > b->turn) - (a->turn < b->turn);
}

static Want *first_want(const BlobRepairer *repairer)
{
    GTreeNode *first = g_tree_node_first(repairer->schedule);
    return first ? g_tree_node_key(first) : NULL;
}

static void set_timer(BlobRepairer *repairer)
{
    const Want *want = first_want(repairer);
    if (!want || repairer->attempts->len == ATTEMPTS_MAX) {
        timer_stop(repairer->timer);
        return;
    }
    Micros delay = MAX(want->due, repairer->paused_until) - loop_now(repairer->loop);
    timer_start(repairer->timer, MAX(delay, 0));
}

static void schedule(Want *want, Micros delay)
{
    BlobRepairer *repairer = want->blobs->store->repairer;
    want->attempt = NULL;
    want->due = loop_now(repairer->loop) + delay;
    want->turn = ++repairer->turns;
    g_tree_insert(repairer->schedule, want, want);
    set_timer(repairer);
}

static void want_free(Want *want)
{
    if (want->attempt)
        want->attempt->want = NULL;
    else
        g_tree_remove(want->blobs->store->repairer->schedule, want);
    g_free(want);
}

/* A want that is still there comes up again after `delay`. */
static void end_attempt(Attempt *attempt, Micros delay)
{
    BlobRepairer *repairer = attempt->blobs->store->repairer;
    Want *want = attempt->want;
    g_ptr_array_remove(repairer->attempts, attempt);
    g_free(attempt);
    if (want)
        schedule(want, delay);
    else
        set_timer(repairer);
}

static void fail_attempt(Attempt *attempt)
{
    Want *want = attempt->want;
    if (want) {
        want->retry_delay = CLAMP(2 * want->retry_delay, RETRY_MIN, RETRY_MAX);
        want->failures = MIN(want->failures + 1, FAILURES_WHEN_UNANSWERED);
        want->denied = attempt->denials == attempt->blobs->peer_count;
    }
    end_attempt(attempt, want ? want->retry_delay : 0);
}

/* Success has ended the want already. After a failure, other blobs would fare no better. */
static void fetched_blob_written(int error, void *context)
{
    Attempt *attempt = context;
    BlobRepairer *repairer = attempt->blobs->store->repairer;
    Micros now = loop_now(repairer->loop);
    if (error == 0 || (repairer->write_failed && now >= repairer->paused_until))
        repairer->disk_error = error;
    repairer->write_failed = error < 0;
    if (error < 0 && now >= repairer->paused_until)
        repairer->paused_until = now + BAD_DISK_PAUSE;
    end_attempt(attempt, RETRY_MIN);
}

static void ask_next_peer(Attempt *attempt);

static void fetch_answered(int error, Message *reply, void *context)
{
    Attempt *attempt = context;
    Blobs *blobs = attempt->blobs;
    attempt->call = NULL;
    attempt->error = error < 0 ? error : ((const BlobReadReply *)reply->body)->error;
    if (!attempt->want) {
        end_attempt(attempt, 0);
    } else if (attempt->error != 0 || slice_of_bytes(reply->payload).len != attempt->want->size) {
        attempt->denials += error == 0 && attempt->error != -EAGAIN;
        attempt->peer = (attempt->peer + 1) % blobs->peer_count;
        ask_next_peer(attempt);
    } else {
        blobs->source = attempt->peer;
        if (blob_write(blobs, attempt->id, reply->payload, true, fetched_blob_written, attempt) < 0)
            fail_attempt(attempt);
    }
}

static void ask_next_peer(Attempt *attempt)
{
    Blobs *blobs = attempt->blobs;
    if (attempt->asked++ == blobs->peer_count) {
        if (attempt->want->retry_delay == RETRY_MAX)
            blobs_complain(blobs, attempt->id, "fetch", attempt->error ? attempt->error : -ENOENT);
        fail_attempt(attempt);
        return;
    }
    BlobRead request = { blobs->shard, attempt->id, 0, attempt->want->size };
    attempt->call = peer_call(blobs->peers[attempt->peer], &message_blob_read, &request, NULL,
                              FETCH_TIMEOUT, fetch_answered, attempt);
}

static void look_work(void *context)
{
    Attempt *attempt = context;
    g_autoptr(GBytes) nothing = NULL;
    attempt->error = blob_file_read(&attempt->blobs->directory, attempt->id, 0, 0, &nothing);
}

static void look_done(void *context)
{
    Attempt *attempt = context;
    Want *want = attempt->want;
    /* A file of a later format is not ours to replace. */
    bool found = attempt->error == 0 || attempt->error == -EPROTONOSUPPORT;
    if (want && found && !want->known_bad)
        repair_forget(attempt->blobs, attempt->id);
    else if (want)
        want->known_bad = true;
    end_attempt(attempt, LATE_COPY_WAIT);
}

static void start_attempt(BlobRepairer *repairer, Want *want)
{
    Blobs *blobs = want->blobs;
    Attempt *attempt = g_new(Attempt, 1);
    *attempt = (Attempt){ .want = want, .blobs = blobs, .id = want->id, .peer = blobs->source };
    want->attempt = attempt;
    g_ptr_array_add(repairer->attempts, attempt);
    if (blob_is_changing(blobs, want->id))
        end_attempt(attempt, LATE_COPY_WAIT);
    else if (want->known_bad)
        ask_next_peer(attempt);
    else
        loop_offload(repairer->loop, WORK_BULK, look_work, look_done, attempt);
}

static void start_due_attempts(void *context)
{
    BlobRepairer *repairer = context;
    Micros now = loop_now(repairer->loop);
    for (Want *want; repairer->attempts->len < ATTEMPTS_MAX && (want = first_want(repairer));) {
        if (want->due > now)
            break;
        g_tree_remove(repairer->schedule, want);
        start_attempt(repairer, want);
    }
    set_timer(repairer);
}

void repair_want(Blobs *blobs, BlobId id, uint32_t size, bool damaged)
{
    Want *want = g_hash_table_lookup(blobs->wants, &id);
    if (want) {
        want->known_bad |= damaged;
    } else if (g_hash_table_size(blobs->wants) >= WANTS_MAX && !damaged) {
        sweeper_owe(blobs->sweeper);
    } else if (g_hash_table_size(blobs->wants) < 2 * WANTS_MAX) { /* No sweep would find damage. */
        want = g_new(Want, 1);
        *want = (Want){ .blobs = blobs, .id = id, .size = size, .known_bad = damaged };
        g_hash_table_insert(blobs->wants, &want->id, want);
        schedule(want, 0);
    }
}

bool repair_has_room(const Blobs *blobs)
{
    return g_hash_table_size(blobs->wants) <= WANTS_MAX / 2;
}

void repair_forget(Blobs *blobs, BlobId id)
{
    Want *want = g_hash_table_lookup(blobs->wants, &id);
    if (want) {
        g_hash_table_remove(blobs->wants, &id);
        want_free(want);
    }
}

void repair_forget_unlisted(Blobs *blobs)
{
    g_autoptr(GList) wants = g_hash_table_get_values(blobs->wants);
    for (GList *link = wants; link; link = link->next) {
        const Want *want = link->data;
        BlobInfo info;
        if (blobs_lookup(blobs, want->id, &info) < 0)
            repair_forget(blobs, want->id);
    }
}

BlobRepairs blobs_repairs(const Blobs *blobs)
{
    BlobRepairs repairs = { .disk_error = blobs->store->repairer->disk_error };
    GHashTableIter wants;
    g_hash_table_iter_init(&wants, blobs->wants);
    for (Want *want; g_hash_table_iter_next(&wants, NULL, (void **)&want);) {
        if (want->denied && want->failures >= FAILURES_WHEN_DENIED)
            repairs.lost++;
        else if (repairs.disk_error || want->failures >= FAILURES_WHEN_UNANSWERED)
            repairs.blocked++;
        else
            repairs.under_way++;
    }
    /* A sweep waits for room, which repairs that fail do not make. */
    if (repairs.lost + repairs.blocked == 0)
        repairs.under_way += sweeper_is_owed(blobs->sweeper);
    return repairs;
}

void blobs_retry_repairs(Blobs *blobs)
{
    GHashTableIter wants;
    blobs->store->repairer->disk_error = 0;
    g_hash_table_iter_init(&wants, blobs->wants);
    for (Want *want; g_hash_table_iter_next(&wants, NULL, (void **)&want);) {
        want->failures = 0;
        want->retry_delay = 0;
        if (!want->attempt) {
            g_tree_remove(blobs->store->repairer->schedule, want);
            schedule(want, 0);
        }
    }
}

BlobRepairer *blob_repairer_new(Loop *loop)
{
    BlobRepairer *repairer = g_new0(BlobRepairer, 1);
    repairer->loop = loop;
    repairer->paused_until = loop_now(loop);
    repairer->timer = timer_new(loop, start_due_attempts, repairer);
    repairer->schedule = g_tree_new(compare_wants);
    repairer->attempts = g_ptr_array_new();
    return repairer;
}

void blob_repairer_free(BlobRepairer *repairer)
{
    for (guint i = 0; i < repairer->attempts->len; i++) {
        Attempt *attempt = repairer->attempts->pdata[i];
        g_clear_pointer(&attempt->call, call_cancel);
        g_free(attempt->want);
        g_free(attempt);
    }
    for (Want *want; (want = first_want(repairer));)
        want_free(want);
    g_ptr_array_unref(repairer->attempts);
    g_tree_unref(repairer->schedule);
    timer_free(repairer->timer);
    g_free(repairer);
}
