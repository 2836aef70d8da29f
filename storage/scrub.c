/* A pass takes one small step at a time: the manifests, the journal, and then the table and the
 * blobs of each replica. Speed is only a matter of the pause between steps. */
#include "storage/scrub.h"

#include <errno.h>

#include "storage/store_internal.h"

#define FIRST_PASS_AFTER (600 * SECONDS)
#define PASS_INTERVAL (SECONDS * 3600 * 24 * 7)
/* A slow pass reads no faster than this, and rests so many times as long as it works. */
#define SLOW_BYTES_PER_SECOND (8u << 20)
#define SLOW_REST_FACTOR 50
#define SLOW_REST_MAX (10 * SECONDS) /* A step may seem long because the process was frozen. */
#define JOURNAL_STEP_BYTES (256u << 10)
#define BUSY_PAUSE (10 * MILLISECONDS)
#define LEADERLESS_TICKS_MAX 80

static const char only_table_damaged[] = "its table is damaged, and there is no other copy";

static const Schema replica_schema =
    SCHEMA(ReplicaScrub, FIELD(ReplicaScrub, shard), FIELD(ReplicaScrub, state),
           FIELD(ReplicaScrub, table_damaged), FIELD(ReplicaScrub, blobs_damaged),
           FIELD(ReplicaScrub, blobs_lost), FIELD(ReplicaScrub, trouble));
static const Schema report_schema = SCHEMA(
    ScrubReport, FIELD(ScrubReport, node), FIELD(ScrubReport, finished), FIELD(ScrubReport, bytes),
    FIELD(ScrubReport, files_damaged), FIELD_LIST(ScrubReport, replicas, replica_schema));
static const Schema request_schema = SCHEMA(ScrubRequest, FIELD(ScrubRequest, start));

const MessageType message_scrub = { 22, "scrub", &request_schema, &report_schema };

/* A pass's progress on one replica. */
typedef struct {
    Replica *replica;
    TableCursor table;
    BlobCursor blobs;
    bool checked;
    bool sound; /* Stays so, whatever later writes have yet to bring. */
    bool table_damaged;
    uint64_t blobs_damaged;
} Share;

typedef enum {
    STAGE_RESTING,
    STAGE_BEGINNING,
    STAGE_JOURNAL,
    STAGE_REPLICAS,
} Stage;

struct Scrubber {
    Store *store;
    Timer *timer;
    Stage stage;
    bool requested; /* The pass that runs, or ran last, is at full speed. */
    bool ever_requested;
    bool working; /* A job has our cursors. */
    Micros step_began;

    uint64_t journal_position;
    GArray *shares;
    Share *share; /* The one that the job is for. */
    uint64_t bytes;
    uint32_t files_damaged;
    unsigned manifests_damaged; /* The job's result. */
};

static Share *share_at(const Scrubber *scrubber, size_t i)
{
    return &g_array_index(scrubber->shares, Share, i);
}

/* Why a replica that is not current will not become so by waiting; or NULL. */
static const char *obstacle(const Replica *replica)
{
    if (replica->failure && replica->member_count == 1)
        return only_table_damaged;
    if (replica->leaderless_ticks >= LEADERLESS_TICKS_MAX)
        return "the shard has no leader to repair it from";
    if (replica->rebuild_error == -ENOSPC ||
        (replica->raft->full && replica->raft->fullness == FULLNESS_FULL))
        return "its disk is too full for it to catch up";
    return replica->rebuild_error == -EIO ? "its disk fails to store a new table" : NULL;
}

/* Steps. */

static void end_step(Scrubber *scrubber, size_t bytes)
{
    Micros worked = loop_now(scrubber->store->loop) - scrubber->step_began;
    Micros pause = MAX((Micros)bytes * SECONDS / SLOW_BYTES_PER_SECOND, SLOW_REST_FACTOR * worked);

    scrubber->working = false;
    scrubber->bytes += bytes;
    timer_start(scrubber->timer, scrubber->requested ? 0 : CLAMP(pause, BUSY_PAUSE, SLOW_REST_MAX));
}

static void manifests_work(void *context)
{
    Scrubber *scrubber = context;
    scrubber->manifests_damaged = manifest_count_damaged(scrubber->store->disk);
}

static void manifests_done(void *context)
{
    Scrubber *scrubber = context;
    if (scrubber->manifests_damaged > 0) {
        g_message("the identity or a manifest in \"%s\" is damaged; it is written again",
                  disk_name(scrubber->store->disk));
        store_rewrite_manifest(scrubber->store);
    }
    scrubber->files_damaged += scrubber->manifests_damaged;
    end_step(scrubber, 0);
}

static void begin_pass(Scrubber *scrubber)
{
    scrubber->stage = STAGE_JOURNAL;
    scrubber->journal_position = scrubber->bytes = 0;
    for (size_t i = 0; i < scrubber->shares->len; i++) {
        Share *share = share_at(scrubber, i);
        share->table = (TableCursor){ 0 };
        share->blobs = (BlobCursor){ 0 };
        share->checked = share->sound = false;
        share->replica->rebuild_error = 0;
        blobs_retry_repairs(share->replica->blobs);
    }
    /* The queue of the saves, so that it sees none half done. */
    scrubber->working = true;
    loop_offload(scrubber->store->loop, WORK_JOURNAL, manifests_work, manifests_done, scrubber);
}

static void check_journal(Scrubber *scrubber)
{
    Store *store = scrubber->store;
    if (store_is_mending(store)) {
        timer_start(scrubber->timer, RAFT_TICK);
        return;
    }
    ssize_t bytes = journal_check(store->journal, &scrubber->journal_position, JOURNAL_STEP_BYTES);
    if (bytes < 0) {
        scrubber->files_damaged++;
        store_rewrite_journal(store);
    }
    if (bytes < 0 || scrubber->journal_position == journal_end(store->journal))
        scrubber->stage = STAGE_REPLICAS;
    end_step(scrubber, MAX(bytes, 0));
}

static void note_damaged_table(Share *share, const char *cause)
{
    Replica *replica = share->replica;
    share->table_damaged = true;
    if (replica->member_count > 1) {
        replica_fail(replica, cause);
        return;
    }
    /* Nothing could replace it, and its other rows are still worth serving. */
    g_message("shard %u in \"%s\" is damaged: %s; it has no other copy", replica->shard,
              disk_name(replica->store->disk), cause);
    share->checked = share->table.at_end;
    share->table.at_end = true;
}

static void table_checked(ssize_t result, void *context)
{
    Scrubber *scrubber = context;
    if (result == -EUCLEAN)
        note_damaged_table(scrubber->share, "a scrub found its table damaged");
    end_step(scrubber, MAX(result, 0));
}

static void blob_checked(bool faulty, size_t bytes, void *context)
{
    Scrubber *scrubber = context;
    scrubber->share->blobs_damaged += faulty;
    end_step(scrubber, bytes);
}

static void check_replica(Scrubber *scrubber, Share *share)
{
    Replica *replica = share->replica;
    int r = 0;

    scrubber->share = share;
    if (share->table.at_end)
        r = blobs_check_next(replica->blobs, &share->blobs, blob_checked, scrubber);
    else if (table_is_busy(replica->table))
        r = -EBUSY;
    else
        table_check(replica->table, &share->table, table_checked, scrubber);

    scrubber->working = r == 0;
    share->checked = r == -ENOENT;
    if (r == -EUCLEAN)
        note_damaged_table(share, "a scrub found its blob catalogue damaged");
    if (r < 0)
        timer_start(scrubber->timer, r == -EBUSY ? BUSY_PAUSE : 0);
}

/* One that is being rebuilt waits until the others are done. */
static void check_replicas(Scrubber *scrubber)
{
    bool waiting = false;
    for (size_t i = 0; i < scrubber->shares->len; i++) {
        Share *share = share_at(scrubber, i);
        if (share->replica->failure) {
            share->table_damaged = true;
            waiting |= !share->checked;
        } else if (!share->checked) {
            check_replica(scrubber, share);
            return;
        }
    }
    scrubber->stage = waiting ? STAGE_REPLICAS : STAGE_RESTING;
    timer_start(scrubber->timer, waiting ? RAFT_TICK : PASS_INTERVAL);
}

static void step(void *context)
{
    Scrubber *scrubber = context;
    if (!store_is_active(scrubber->store))
        return;
    scrubber->step_began = loop_now(scrubber->store->loop);
    if (scrubber->stage == STAGE_RESTING)
        scrubber->requested = false;

    if (scrubber->stage == STAGE_JOURNAL)
        check_journal(scrubber);
    else if (scrubber->stage == STAGE_REPLICAS)
        check_replicas(scrubber);
    else
        begin_pass(scrubber);
}

/* Requests. */

static void start_at_full_speed(Scrubber *scrubber)
{
    /* Whoever waits for a pass that this one cuts short must still learn what that has found. */
    if (!scrubber->requested || scrubber->stage == STAGE_RESTING) {
        scrubber->files_damaged = 0;
        for (size_t i = 0; i < scrubber->shares->len; i++) {
            share_at(scrubber, i)->table_damaged = false;
            share_at(scrubber, i)->blobs_damaged = 0;
        }
    }
    scrubber->requested = scrubber->ever_requested = true;
    scrubber->stage = STAGE_BEGINNING;
    if (!scrubber->working)
        timer_start(scrubber->timer, 0);
}

static ScrubState judge(Share *share, ReplicaScrub *report)
{
    Replica *replica = share->replica;
    const char *trouble = NULL;

    if (share->sound)
        return SCRUB_SOUND;
    if (!share->checked && !replica->failure)
        return SCRUB_CHECKING;

    BlobRepairs repairs = blobs_repairs(replica->blobs);
    if (!replica_is_current(replica)) {
        trouble = obstacle(replica);
        if (!trouble)
            return SCRUB_REPAIRING;
    } else if (repairs.under_way > 0) {
        return SCRUB_REPAIRING;
    } else if (share->table_damaged && replica->member_count == 1) {
        trouble = only_table_damaged;
    } else if (repairs.lost > 0) {
        trouble = "no member has a good copy of some blobs";
    } else if (repairs.blocked > 0) {
        trouble = repairs.disk_error == -ENOSPC ? "its disk is too full for the blobs that it lacks"
                  : repairs.disk_error          ? "its disk fails to store the blobs that it lacks"
                                       : "no member that answers has the blobs that it lacks";
    }
    share->sound = !trouble;
    report->blobs_lost = repairs.lost;
    report->trouble = slice_of_string(trouble ? trouble : "");
    return trouble ? SCRUB_STUCK : SCRUB_SOUND;
}

static void answer(Message *message, void *context)
{
    Scrubber *scrubber = context;
    Store *store = scrubber->store;
    if (((const ScrubRequest *)message->body)->start || !scrubber->ever_requested)
        start_at_full_speed(scrubber);

    g_autofree ReplicaScrub *replicas = g_new0(ReplicaScrub, scrubber->shares->len);
    bool begun = scrubber->stage == STAGE_REPLICAS || scrubber->stage == STAGE_RESTING;
    bool finished = begun && !store_is_mending(store);
    for (size_t i = 0; i < scrubber->shares->len; i++) {
        Share *share = share_at(scrubber, i);
        ReplicaScrub *report = &replicas[i];
        report->shard = share->replica->shard;
        report->table_damaged = share->table_damaged |= share->replica->failure != NULL;
        report->blobs_damaged = share->blobs_damaged;
        report->state = begun ? judge(share, report) : SCRUB_CHECKING;
        finished &= report->state == SCRUB_SOUND || report->state == SCRUB_STUCK;
    }
    message_reply(message,
                  &(ScrubReport){ store->node, finished, scrubber->bytes, scrubber->files_damaged,
                                  .replicas = { replicas, scrubber->shares->len } },
                  NULL);
}

Scrubber *scrubber_new(Store *store)
{
    Scrubber *scrubber = g_new0(Scrubber, 1);
    scrubber->store = store;
    scrubber->timer = timer_new(store->loop, step, scrubber);
    scrubber->shares = g_array_new(false, false, sizeof(Share));

    /* From any replica on, or a node that restarts often would never reach the last. */
    size_t count = store->replicas->len;
    uint32_t first = (uint32_t)loop_random(store->loop);
    for (size_t i = 0; i < count; i++) {
        Share share = { .replica = store_replica_at(store, (first + i) % count) };
        if (share.replica->raft)
            g_array_append_val(scrubber->shares, share);
    }
    timer_start(scrubber->timer, FIRST_PASS_AFTER);
    endpoint_handle(store->endpoint, &message_scrub, answer, scrubber);
    return scrubber;
}

void scrubber_free(Scrubber *scrubber)
{
    endpoint_handle(scrubber->store->endpoint, &message_scrub, NULL, NULL);
    g_array_unref(scrubber->shares);
    timer_free(scrubber->timer);
    g_free(scrubber);
}
