/* When the journal is synced and shortened, and when the manifest is saved. */
#include <errno.h>

#include "storage/store_internal.h"

#define BACKGROUND_SYNC_TICKS 5

int store_make_room(Store *store, size_t cost, bool urgent)
{
    /* Elections, notes and copying forward go on when the disk is full. */
    size_t reserve = urgent ? 0 : journal_anchor(store->journal).segment_bytes / 4;
    int r = journal_make_room(store->journal, store->unwritten + cost + reserve);

    store->starved |= r < 0;
    return r;
}

int store_write(Store *store)
{
    int r = store->failure ? 0 : journal_write(store->journal);
    if (r < 0)
        store_fail(store, "write the journal", r);
    return store->failure ? -EIO : 0;
}

/* Syncing. */

static uint64_t unsynced_bytes(const Store *store)
{
    return journal_end(store->journal) - journal_anchor(store->journal).synced;
}

static void sync_part_done(int error, void *context)
{
    Store *store = context;

    if (error < 0)
        store_fail(store, "sync the journal and its blobs", error);
    if (--store->sync.parts > 0)
        return;
    for (size_t i = 0; i < store->replicas->len; i++) {
        Replica *replica = store_replica_at(store, i);
        if (replica_is_active(replica) && replica->raft->syncing > replica->raft->synced)
            replica_step(replica, (RaftEvent){ .kind = RAFT_SYNC_ENDED });
    }
    store_wake(store);
}

static void start_sync(Store *store)
{
    Micros now = loop_now(store->loop);

    store->sync.wanted = false;
    store->sync.unsynced_ticks = 0;
    for (size_t i = 0; i < store->replicas->len; i++) {
        Raft *raft = store_replica_at(store, i)->raft;
        if (raft && raft->written > raft->synced)
            raft_step(raft, &(RaftEvent){ .kind = RAFT_SYNC_BEGAN, .now = now });
    }
    journal_sync(store->journal, sync_part_done, store);
    store->sync.parts = blob_store_sync(store->blob_store, sync_part_done, store) ? 1 : 2;
}

/* The manifest. */

static uint64_t trimmed_start(const Store *store)
{
    JournalAnchor anchor = journal_anchor(store->journal);
    return anchor.synced >= store->trim.after ? store->trim.start : anchor.start;
}

static void prepare_manifest(Store *store)
{
    g_autofree ShardManifest *shards = g_new0(ShardManifest, store->replicas->len);
    Manifest manifest = {
        .identity = { slice_of_string(store->cluster_id), store->node },
        .generation = ++store->manifest.generation,
        .boot_id = store->manifest.boot_id,
        .stopped_cleanly = store->manifest.stopped_cleanly,
        .journal = journal_anchor(store->journal),
        .shards = { shards, store->replicas->len },
    };

    manifest.journal.start = store->manifest.saving_start = trimmed_start(store);
    for (size_t i = 0; i < store->replicas->len; i++) {
        Replica *replica = store_replica_at(store, i);
        replica->saving = replica->raft ? replica->raft->ballot : replica->found.ballot;
        shards[i] = (ShardManifest){
            .shard = replica->shard,
            .members = { replica->nodes, replica->member_count },
            .ballot = replica->saving,
            .checkpoint = replica->checkpoint,
        };
    }
    store->manifest.wanted = false;
    store->manifest.saving_identity = !store->manifest.has_identity;
    store->manifest.has_identity = true;
    store->manifest.saving = manifest_encode(&manifest);
}

static void save_work(void *context)
{
    Store *store = context;
    int r = manifest_save(store->disk, store->manifest.saving, store->manifest.good_copy);

    if (r == 0 && store->manifest.saving_identity)
        r = manifest_save_identity(store->disk,
                                   &(Identity){ slice_of_string(store->cluster_id), store->node });
    store->manifest.error = r;
}

static void end_save(Store *store)
{
    g_clear_pointer(&store->manifest.saving, g_bytes_unref);
    store->manifest.saving_identity = false;
}

int store_save_manifest_now(Store *store)
{
    prepare_manifest(store);
    save_work(store);
    end_save(store);
    return store->manifest.error;
}

static void save_done(void *context)
{
    Store *store = context;

    end_save(store);
    store_wake(store);
    if (store->manifest.error < 0) {
        store_fail(store, "save the manifest", store->manifest.error);
        return;
    }
    journal_release(store->journal, store->manifest.saving_start);

    /* Whoever needs another save asks again. */
    store->manifest.wanted &= store->failure != NULL;
    for (size_t i = 0; i < store->replicas->len; i++) {
        Replica *replica = store_replica_at(store, i);
        if (replica_is_active(replica))
            replica_step(replica,
                         (RaftEvent){ .kind = RAFT_BALLOT_SAVED, .ballot = replica->saving });
    }
}

void store_start_disk_work(Store *store)
{
    if (store_is_active(store) && store->mend.wanted && !store->sync.parts)
        store_mend_journal(store);
    if (store_is_active(store)) {
        /* Checkpoints wait for syncs, and memory waits for checkpoints. */
        store->sync.wanted |=
            !store->sync.parts && unsynced_bytes(store) >= store->limits.checkpoint / 2;
        store->manifest.wanted |= !store->manifest.saving &&
                                  (!store->manifest.has_identity ||
                                   trimmed_start(store) > journal_anchor(store->journal).start);
    }
    if (store->manifest.wanted && !store->manifest.saving) {
        prepare_manifest(store);
        loop_offload(store->loop, WORK_JOURNAL, save_work, save_done, store);
    }
    if (store->sync.wanted && !store->sync.parts && !store->failure)
        start_sync(store);
}

/* The journal's length. */

static uint64_t needed_start(const Store *store)
{
    /* One frame always stays, because it tells the replay which run is current. */
    uint64_t start = journal_last_frame(store->journal);

    for (size_t i = 0; i < store->replicas->len; i++) {
        uint64_t needed = replica_journal_start(store_replica_at(store, i));
        start = MIN(start, needed);
    }
    return start;
}

/* Copies what is still needed out of a long stretch that is mostly dead. It so frees more than it
 * copies, and a replica that is stuck or idle pins nothing. */
static void vacate(Store *store)
{
    uint64_t segment = journal_anchor(store->journal).segment_bytes;
    uint64_t end = journal_end(store->journal);
    uint64_t live = 0;

    for (size_t i = 0; i < store->replicas->len; i++)
        live += replica_journal_cost(store_replica_at(store, i));
    uint64_t allowed = 2 * live + (store->starved ? segment / 2 : segment);
    uint64_t before = MAX(end - MIN(end, allowed), store->mend.before);
    for (size_t i = 0; i < store->replicas->len; i++)
        replica_journal_vacate(store_replica_at(store, i), before);
}

void store_tend_disk(Store *store)
{
    JournalAnchor anchor = journal_anchor(store->journal);

    bool trimming = store->trim.start > anchor.start;

    if (!trimming)
        vacate(store);
    if (store_write(store) < 0)
        return;
    if (!trimming) {
        uint64_t start = needed_start(store);
        bool mends = anchor.start < store->mend.before && start >= store->mend.before;
        if (mends || start / anchor.segment_bytes > anchor.start / anchor.segment_bytes) {
            store->trim.start = start;
            store->trim.after = journal_end(store->journal);
            store->sync.wanted |= store->starved || mends;
        }
    }
    store->starved = false;

    if (unsynced_bytes(store) > 0 && ++store->sync.unsynced_ticks >= BACKGROUND_SYNC_TICKS)
        store->sync.wanted = true;
    journal_tend(store->journal, store_space_is_short(store));
}
