/* Finding out what a directory holds, and what each replica in it may have lost. */
#include <errno.h>
#include <inttypes.h>

#include "storage/store_internal.h"

G_DEFINE_AUTOPTR_CLEANUP_FUNC(Store, store_free)

static StoreLimits with_defaults(StoreLimits limits)
{
    return (StoreLimits){
        .segment = limits.segment ? (limits.segment + 511) / 512 * 512 : 4u << 20,
        .window = limits.window ? limits.window : 4u << 20,
        .checkpoint = limits.checkpoint ? limits.checkpoint : 8u << 20,
        .memory = limits.memory ? limits.memory : 32u << 20,
        .catch_up = limits.catch_up ? limits.catch_up : 24u << 20,
    };
}

static void adopt_manifest(Store *store, const FoundManifest *found)
{
    const Manifest *manifest = &found->manifest;

    store->manifest.generation = manifest->generation;
    store->manifest.boot_id = manifest->boot_id;
    store->manifest.stopped_cleanly = manifest->stopped_cleanly;
    store->manifest.has_identity = found->has_identity;
    store->manifest.good_copy = found->copy;

    for (size_t i = 0; i < manifest->shards.count; i++) {
        const ShardManifest *shard = &manifest->shards.items[i];
        Replica *replica = replica_new(store, shard->shard);
        replica->found.ballot = shard->ballot;
        replica->checkpoint = shard->checkpoint;
        replica->member_count = shard->members.count;
        for (size_t m = 0; m < shard->members.count; m++)
            replica->nodes[m] = shard->members.items[m];
    }
}

static void lower_standing(Store *store, Standing standing)
{
    for (size_t i = 0; i < store->replicas->len; i++) {
        Ballot *ballot = &store_replica_at(store, i)->found.ballot;
        ballot->standing = MAX(ballot->standing, standing);
    }
}

static bool open_journal(Store *store, const FoundManifest *found, GError **error)
{
    const Manifest *manifest = &found->manifest;
    JournalHealth health;
    JournalConfig config = {
        .loop = store->loop,
        .disk = store->disk,
        .anchor = manifest->journal,
        .power_was_cut = manifest->boot_id != disk_boot_id(store->disk),
        .replay = replica_replay,
        .context = store,
    };

    if (found->state != MANIFEST_INTACT)
        config.anchor = (JournalAnchor){ .salt = loop_random(store->loop),
                                         .segment_bytes = store->limits.segment };
    store->journal = journal_open(&config, &health, error);
    if (!store->journal)
        return false;
    store->trim.start = config.anchor.start;

    if (found->state == MANIFEST_LOST || health == JOURNAL_DAMAGED) {
        store->damage = found->state == MANIFEST_LOST ? "manifest" : "journal";
        lower_standing(store, STANDING_BLANK);
    } else if (!manifest->stopped_cleanly && (config.power_was_cut || health == JOURNAL_TORN)) {
        /* A torn frame was never acknowledged, but one damaged at the very end looks the same. */
        lower_standing(store, STANDING_UNSYNCED);
    }
    return true;
}

int store_resume(Store *store)
{
    /* What was lost, and the journal's new run, go on record before the evidence is overwritten. */
    int r = store_save_manifest_now(store);

    if (r == 0)
        r = journal_resume(store->journal);
    if (r < 0)
        return r;
    store->manifest.boot_id = disk_boot_id(store->disk);
    store->manifest.stopped_cleanly = false;
    return store_save_manifest_now(store);
}

static Store *store_new(const StoreConfig *config)
{
    Store *store = g_new0(Store, 1);

    store->endpoint = config->endpoint;
    store->loop = endpoint_loop(config->endpoint);
    store->disk = config->disk;
    store->cluster_id = g_strdup(config->cluster_id);
    store->node = config->node;
    store->limits = with_defaults(config->limits);
    store->replicas = g_ptr_array_new_with_free_func(replica_free);
    store->by_shard = g_hash_table_new(g_direct_hash, g_direct_equal);
    store->woken = g_ptr_array_new();
    store->acting = g_ptr_array_new();
    return store;
}

Store *store_open(const StoreConfig *config, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Identity identity = { slice_of_string(config->cluster_id), config->node };
    FoundManifest found;

    if (!manifest_find(config->disk, &identity, arena, &found, error))
        return NULL;
    g_autoptr(Store) store = store_new(config);
    adopt_manifest(store, &found);
    if (!open_journal(store, &found, error))
        return NULL;

    /* Even opening a table takes a little room. */
    store_release_ballast_if_full(store);

    /* A new directory gets its owner's name before any data. Others wait for store_start(). */
    int r = found.state == MANIFEST_NEW ? store_resume(store) : 0;
    if (r < 0) {
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-r), "could not set up \"%s\": %s",
                    disk_name(store->disk), g_strerror(-r));
        return NULL;
    }
    store->blob_store = blob_store_new(store->endpoint, store->disk, store->node);
    return g_steal_pointer(&store);
}

static bool check_members(const Replica *replica, const Member *members, size_t count,
                          GError **error)
{
    const Store *store = replica->store;
    bool same = count == replica->member_count;

    for (size_t i = 0; same && i < count; i++)
        same = replica_member(replica, members[i].node) >= 0;
    if (!same && replica->member_count > 0) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL,
                    "shard %u in \"%s\" was made with other members than it is given now",
                    replica->shard, disk_name(store->disk));
        return false;
    }
    if (count == 1 && store->damage) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_IO,
                    "the %s in \"%s\" is damaged, and shard %u has no other copy", store->damage,
                    disk_name(store->disk), replica->shard);
        return false;
    }
    return true;
}

static bool check_owner(const Replica *replica, GError **error)
{
    Slice owner = table_checkpoint(replica->table).record;

    if (owner.len == 0 || slice_equal(owner, slice_of_string(replica->owner)))
        return true;
    g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL,
                "the table in \"%s/shard%u\" belongs to %.*s, not to %s",
                disk_name(replica->store->disk), replica->shard, (int)owner.len, owner.data,
                replica->owner);
    return false;
}

static bool open_files(Replica *replica, const Member *members, size_t count, GError **error)
{
    Store *store = replica->store;
    g_autofree char *directory = g_strdup_printf("shard%u", replica->shard);
    int r = disk_make_directory(store->disk, directory);

    if (r == 0)
        r = disk_sync_directory(store->disk, ".");
    if (r < 0) {
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-r),
                    "could not create \"%s/%s\": %s", disk_name(store->disk), directory,
                    g_strerror(-r));
        return false;
    }
    replica->table = table_open(store->loop, store->disk, directory, error);
    if (replica->table && check_owner(replica, error))
        replica->blobs = blobs_open(store->blob_store, replica->shard, directory, replica->table,
                                    members, count, error);
    return replica->blobs != NULL;
}

/* Joins the log to the table. Returns what is wrong if they do not meet. */
static const char *join_log(Replica *replica)
{
    Checkpoint checkpoint = table_checkpoint(replica->table);
    RaftLog *log = &replica->found.log;

    if (table_is_damaged(replica->table))
        return "its table cannot be opened";
    if (checkpoint.index < MAX(replica->checkpoint, log->base))
        return "its table is missing, or older than its journal";

    /* The log may be from before a snapshot, or may not have been synced as far as the table. */
    if (!raft_log_has(log, checkpoint.index, checkpoint.term)) {
        raft_log_rebase(log, checkpoint.index, checkpoint.term);
        replica->found.commit = replica->found.durable = checkpoint.index;
    }
    replica->found.durable = MAX(replica->found.durable, checkpoint.index);
    replica->checkpoint = replica->applied = checkpoint.index;
    replica->must_load = true;
    return NULL;
}

static void create_raft(Replica *replica)
{
    Store *store = replica->store;

    replica->raft = raft_new(&(RaftConfig){
        .self = store->node,
        .nodes = replica->nodes,
        .node_count = replica->member_count,
        .window = store->limits.window,
        .seed = loop_random(store->loop),
        .now = loop_now(store->loop),
        .ballot = replica->found.ballot,
        .log = replica->found.log,
        .commit = replica->found.commit,
        .durable = replica->found.durable,
    });
    replica->found.log = (RaftLog){ 0 };
    replica->log = &replica->raft->log;
}

Replica *store_add_replica(Store *store, uint32_t shard, const Member *members, size_t count,
                           const ReplicaMachine *machine, void *context, GError **error)
{
    Replica *replica = store_find_replica(store, shard);

    if (!replica)
        replica = replica_new(store, shard);
    g_assert(store->phase == STORE_OPEN && !replica->table && count > 0 && count <= REPLICAS_MAX);
    if (!check_members(replica, members, count, error) ||
        !open_files(replica, members, count, error))
        return NULL;

    replica->machine = *machine;
    replica->context = context;
    replica->member_count = count;
    for (size_t i = 0; i < count; i++) {
        replica->nodes[i] = members[i].node;
        if (members[i].node == store->node)
            continue;
        replica->routes[i].control =
            endpoint_peer(store->endpoint, members[i].address, LANE_CONTROL);
        replica->routes[i].bulk = endpoint_peer(store->endpoint, members[i].address, LANE_BULK);
    }

    const char *damage = join_log(replica);
    create_raft(replica);
    if (damage)
        replica_fail(replica, damage);
    return replica;
}
