#include "commit/server/uploads.h"

#include "commit/server/votes.h"

#include <errno.h>

#define SWEEP_INTERVAL (5 * SECONDS)
#define SWEEP_BATCH 4096
/* Lets a reader finish with a blob that it learned of just before the last reference went. */
#define RELEASE_GRACE (20 * SECONDS)
/* After an outage, writers get this long to refer to what they had uploaded. */
#define NEW_LEADER_GRACE (60 * SECONDS)
#define NANOSECONDS(time) ((Timestamp)(time)*1000)

struct Uploads {
    Shard *shard;
    GQueue spreading; /* Of Spread. These outlive a term, unlike jobs. */
    Micros sweep_at;
};

typedef struct {
    Shard *shard;
    Message *request;
} Spread;

static void spread_free(void *pointer)
{
    Spread *spread = pointer;
    message_unref(spread->request);
    g_free(spread);
}

Uploads *uploads_new(Shard *shard)
{
    Uploads *uploads = g_new0(Uploads, 1);
    uploads->shard = shard;
    return uploads;
}

void uploads_free(Uploads *uploads)
{
    g_queue_clear_full(&uploads->spreading, spread_free);
    g_free(uploads);
}

static bool step_list(Job *job)
{
    if (job->index > 0)
        return job_answer(job, STATUS_OK);
    if (job_age(job) > JOB_PATIENCE)
        return job_answer(job, STATUS_LATER);

    ListBlobEntry body = {
        .id = ((const UploadRequest *)job->request->body)->id,
        .size = (uint32_t)g_bytes_get_size(job->request->payload),
        .time = shard_next_time(job->shard, 0),
    };
    int r = shard_append(job->shard, &(Entry){ ENTRY_LIST_BLOB, .list_blob = body }, &job->index);
    return r == -ENOSPC && job_answer(job, STATUS_NO_SPACE);
}

static void spread_done(int error, void *context)
{
    static const JobKind kind = { sizeof(Job), step_list, NULL };
    Spread *spread = context;
    Shard *shard = spread->shard;
    g_queue_remove(&shard->uploads->spreading, spread);

    if (!shard->leading)
        wire_answer(spread->request, (Answer){ .status = STATUS_NOT_LEADER });
    else if (error == 0)
        shard_start_job(shard, &kind, spread->request, g_bytes_get_size(spread->request->payload));
    else if (error == -EAGAIN)
        wire_answer(spread->request, (Answer){ .status = STATUS_LATER });
    else
        wire_answer(spread->request,
                    (Answer){ .status = error == -ENOSPC ? STATUS_NO_SPACE : STATUS_FAILED });
    spread_free(spread);
}

void uploads_on_upload(Shard *shard, Message *message)
{
    const UploadRequest *request = message->body;
    if (!message->payload || g_bytes_get_size(message->payload) > BLOB_SIZE_MAX) {
        wire_answer(message, (Answer){ .status = STATUS_FAILED });
        return;
    }
    Spread *spread = g_new(Spread, 1);
    *spread = (Spread){ shard, message_ref(message) };
    g_queue_push_tail(&shard->uploads->spreading, spread);
    blobs_spread(replica_blobs(shard->replica), request->id, message->payload,
                 shard->cluster->durability == DURABILITY_SAFE, spread_done, spread);
}

typedef struct {
    Timestamp now;
    bool settled_in;
    GHashTable *wanted; /* BlobId: those that a vote under way refers to. */
    GArray *unwanted;
} Sweep;

static void want_blobs(const Part *part, void *context)
{
    Sweep *sweep = context;
    for (size_t i = 0; i < part->blobs.count; i++)
        g_hash_table_add(sweep->wanted, &part->blobs.items[i].id);
}

static bool consider(BlobId id, const BlobInfo *info, void *context)
{
    Sweep *sweep = context;
    bool expired =
        info->released_at > 0
            ? info->released_at + NANOSECONDS(RELEASE_GRACE) < sweep->now
            : sweep->settled_in && info->listed_at + NANOSECONDS(BLOB_UPLOAD_GRACE) < sweep->now;
    if (expired && !g_hash_table_contains(sweep->wanted, &id))
        g_array_append_val(sweep->unwanted, id);
    return sweep->unwanted->len < SWEEP_BATCH;
}

void uploads_tick(Shard *shard)
{
    Micros now = loop_now(shard->loop);
    if (now < shard->uploads->sweep_at || !shard_has_applied(shard, shard->unlisting_index))
        return;
    shard->uploads->sweep_at = now + SWEEP_INTERVAL;

    g_autoptr(GHashTable) wanted = g_hash_table_new(blob_id_hash, blob_id_equal);
    g_autoptr(GArray) unwanted = g_array_new(false, false, sizeof(BlobId));
    Sweep sweep = { shard_next_time(shard, 0), now - shard->led_since > NEW_LEADER_GRACE, wanted,
                    unwanted };
    votes_visit_appended(shard, want_blobs, &sweep);
    for (const GList *link = shard->ledger->undecided.head; link; link = link->next)
        want_blobs(&((const Intent *)link->data)->record.part, &sweep);

    if (blobs_scan_unreferenced(replica_blobs(shard->replica), consider, &sweep) < 0) {
        replica_fail(shard->replica, "its blob catalogue is damaged");
        return;
    }
    Entry entry = { ENTRY_UNLIST_BLOBS,
                    .unlist_blobs.ids = { (BlobId *)unwanted->data, unwanted->len } };
    if (unwanted->len > 0)
        (void)shard_append(shard, &entry, &shard->unlisting_index);
}
