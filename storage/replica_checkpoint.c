/* When checkpoints are taken, and how they bound the node's memory. */
#include <errno.h>

#include "storage/store_internal.h"

#define CHECKPOINT_INTERVAL (2 * SECONDS)
#define RETRY_INTERVAL (1 * SECONDS)
/* A leader runs at most this many windows ahead of its commit index. */
#define UNCOMMITTED_WINDOWS 2

void replica_count_memory(Replica *replica)
{
    size_t memory =
        raft_log_cost(replica->log, replica->checkpoint, UINT64_MAX) + table_memory(replica->table);

    replica->store->memory += memory - replica->memory;
    replica->memory = memory;
}

/* A shard that uses next to nothing is not held up by one that is stuck. */
static bool is_heavy(const Replica *replica)
{
    const Store *store = replica->store;
    return replica->memory > store->limits.memory / 4 / store->replicas->len;
}

int replica_check_memory(const Replica *replica)
{
    const Store *store = replica->store;

    if (raft_log_cost(replica->log, replica->raft->commit, UINT64_MAX) >=
        UNCOMMITTED_WINDOWS * store->limits.window)
        return -EAGAIN;
    if (store->memory < store->limits.memory || !is_heavy(replica))
        return 0;
    return replica->checkpoint_error == -ENOSPC ? -ENOSPC : -EAGAIN;
}

bool replica_is_overfull(const Replica *replica)
{
    const Store *store = replica->store;

    /* Only while the cure needs nothing from the leader. Otherwise the entries that we refuse may
     * be the very ones that would let a checkpoint go ahead. */
    return store->memory > store->limits.memory / 2 * 3 && is_heavy(replica) &&
           (table_is_busy(replica->table) || replica->checkpoint_error);
}

static void checkpoint_written(int error, void *context)
{
    Replica *replica = context;
    Store *store = replica->store;

    if (error == -EUCLEAN)
        replica_fail(replica, "a checkpoint met a damaged row");
    else if (error < 0 && error != replica->checkpoint_error)
        g_message("could not checkpoint shard %u in \"%s\": %s; trying again", replica->shard,
                  disk_name(store->disk), g_strerror(-error));
    replica->checkpoint_error = error;
    replica->checkpoint_at = error < 0 ? loop_now(store->loop) + RETRY_INTERVAL : 0;
    if (error == 0) {
        replica->checkpoint = replica->frozen_index;
        blobs_checkpointed(replica->blobs);
        store_trim_logs(store);
    }
    replica_count_memory(replica);
    store_measure_space(store);
    /* For those whom replica_check_space() has made wait. */
    replica->wants_room |= store_space_is_short(store);
    /* Any of them may be waiting for this memory. */
    store_wake_all(store);
}

static bool is_pressed(const Replica *replica)
{
    const Store *store = replica->store;

    return replica->memory >= store->limits.checkpoint ||
           replica->memory * store->replicas->len >= store_memory_that_fits(store) ||
           replica_is_short_of_pages(replica) ||
           (store->memory >= store->limits.memory / 2 && is_heavy(replica));
}

static void freeze(Replica *replica)
{
    replica->machine.save(replica->context);
    if (replica->failure)
        return;
    table_freeze(replica->table,
                 &(Checkpoint){ .index = replica->applied,
                                .term = raft_log_term(replica->log, replica->applied),
                                .record = slice_of_string(replica->owner) });
    if (replica_should_compact(replica))
        replica_plan_compaction(replica);
    replica->frozen_index = replica->applied;
    replica->checkpoint_at = 0;
}

static void write_frozen(Replica *replica)
{
    table_limit_pruning(replica->table, replica_prune_limit(replica));
    table_write(replica->table, checkpoint_written, replica);
}

static bool is_due(Replica *replica, Micros now)
{
    if (replica->applied == replica->checkpoint && !table_is_dirty(replica->table) &&
        !replica_should_compact(replica)) {
        replica->checkpoint_at = 0;
        return false;
    }
    if (!replica->checkpoint_at)
        replica->checkpoint_at = now + CHECKPOINT_INTERVAL;
    if (now >= replica->checkpoint_at || replica_is_short_of_pages(replica))
        return true;

    /* Early only if that frees a fair part: the rest may be waiting to be committed. */
    size_t freed = replica->memory - raft_log_cost(replica->log, replica->applied, UINT64_MAX);
    return replica->applied > replica->checkpoint &&
           (replica->store->starved || (is_pressed(replica) && freed >= replica->memory / 4));
}

void replica_tend_checkpoint(Replica *replica)
{
    Micros now = loop_now(replica->store->loop);

    if (table_is_busy(replica->table))
        return;
    if (!table_is_frozen(replica->table) && is_due(replica, now))
        freeze(replica);
    if (!table_is_frozen(replica->table))
        return;

    if (replica->raft->durable >= replica->frozen_index) {
        if (now >= replica->checkpoint_at)
            write_frozen(replica);
    } else if (replica->raft->role == ROLE_LEADER && is_pressed(replica)) {
        raft_force(replica->raft, replica->frozen_index);
    }
}

static size_t kept_cost(const Replica *replica)
{
    if (!replica->raft || replica->failure)
        return 0;
    return raft_log_cost(replica->log, replica->log->base,
                         MIN(replica->checkpoint, replica->raft->written));
}

/* Drops the older half of what is kept only for others. */
static void halve_kept(Replica *replica)
{
    uint64_t base = replica->log->base;
    raft_compact(replica->raft, base + (replica->checkpoint - base + 1) / 2);
}

void store_trim_logs(Store *store)
{
    for (size_t i = 0; i < store->replicas->len; i++) {
        Replica *replica = store_replica_at(store, i);
        if (kept_cost(replica) > 0)
            raft_compact(replica->raft, MIN(replica->checkpoint, replica->raft->everywhere));
    }
    for (;;) {
        Replica *largest = NULL;
        size_t total = 0;
        for (size_t i = 0; i < store->replicas->len; i++) {
            Replica *replica = store_replica_at(store, i);
            total += kept_cost(replica);
            if (!largest || kept_cost(replica) > kept_cost(largest))
                largest = replica;
        }
        if (total <= store->limits.catch_up)
            return;
        halve_kept(largest);
    }
}
