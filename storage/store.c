/* The store at work: messages, the turn, the tick and the stop. */
#include "storage/store_internal.h"

/* A stop waits this long for others to take over. */
#define RETIRE_TICKS 6

Replica *store_find_replica(const Store *store, uint32_t shard)
{
    return g_hash_table_lookup(store->by_shard, GUINT_TO_POINTER(shard));
}

void store_wake(Store *store)
{
    if (store->turn_end)
        timer_start_at_turn_end(store->turn_end);
}

void store_wake_all(Store *store)
{
    for (size_t i = 0; i < store->replicas->len; i++)
        replica_wake(store_replica_at(store, i));
    store_wake(store);
}

void store_fail(Store *store, const char *what, int error)
{
    if (store->failure)
        return;
    store->failure = g_strdup_printf("could not %s in \"%s\": %s", what, disk_name(store->disk),
                                     g_strerror(-error));
    g_message("%s; this node takes no further part until it is restarted", store->failure);

    /* The next run must treat this like a power cut. */
    store->manifest.boot_id = 0;
    store->manifest.stopped_cleanly = false;
    store->manifest.wanted = store->phase != STORE_OPEN;
    store_wake_all(store);
}

const char *store_failure(const Store *store)
{
    return store->failure;
}

/* Stopping. */

static bool has_handed_over(const Store *store)
{
    for (size_t i = 0; i < store->replicas->len; i++) {
        const Replica *replica = store_replica_at(store, i);
        if (replica->handing_over && (!replica->raft->leader || replica->raft->role == ROLE_LEADER))
            return false;
    }
    return true;
}

static bool has_disk_work(const Store *store)
{
    for (size_t i = 0; i < store->replicas->len; i++) {
        const Table *table = store_replica_at(store, i)->table;
        if (table && table_is_busy(table))
            return true;
    }
    return store->sync.parts > 0 || store->manifest.saving;
}

static void advance_stop(Store *store)
{
    if (store->phase == STORE_RETIRING &&
        (store->failure || has_handed_over(store) || store->stop.ticks >= RETIRE_TICKS)) {
        store->phase = STORE_CLOSING;
        (void)store_write(store);
        store->sync.wanted = true;
        store_wake_all(store);
        return;
    }
    if (store->phase != STORE_CLOSING || has_disk_work(store))
        return;

    if (!store->failure && !store->manifest.stopped_cleanly) {
        store->manifest.stopped_cleanly = true;
        store->manifest.wanted = true;
        store_start_disk_work(store);
        return;
    }
    store->phase = STORE_CLOSED;
    timer_stop(store->tick);
    store->stop.done(store->stop.context);
}

void store_stop(Store *store, Callback stopped, void *context)
{
    g_assert(store->phase == STORE_RUNNING);
    store->phase = STORE_RETIRING;
    store->stop.done = stopped;
    store->stop.context = context;

    for (size_t i = 0; i < store->replicas->len; i++) {
        Replica *replica = store_replica_at(store, i);
        if (!replica_is_active(replica))
            continue;
        replica_step(replica, (RaftEvent){ .kind = RAFT_RETIRE });
        replica->handing_over = replica->raft->role == ROLE_LEADER;
    }
    store_wake(store);
}

/* Running. */

static void end_turn(void *context)
{
    Store *store = context;

    /* A machine may wake any replica, and those still get their turn. */
    for (size_t i = 0; i < store->woken->len; i++)
        replica_run_machine(store->woken->pdata[i]);

    GPtrArray *acting = store->woken;
    store->woken = store->acting;
    store->acting = acting;
    bool added = false;
    for (size_t i = 0; i < acting->len; i++)
        added |= replica_act(acting->pdata[i]);
    store->unwritten = 0;
    if (added)
        (void)store_write(store);
    for (size_t i = 0; i < acting->len; i++)
        replica_send(acting->pdata[i]);
    g_ptr_array_set_size(acting, 0);

    store_start_disk_work(store);
    /* Last, because its callback may free the store. */
    advance_stop(store);
}

static void tick(void *context)
{
    Store *store = context;

    timer_start(store->tick, RAFT_TICK);
    store->stop.ticks += store->phase == STORE_RETIRING;
    if (store_is_active(store)) {
        store_tend_space(store);
        store_watch_files(store);
        store_trim_logs(store);
        store_tend_disk(store);
    }
    for (size_t i = 0; i < store->replicas->len; i++)
        replica_tick(store_replica_at(store, i));
    store_wake(store);
}

static void receive(Message *message, void *context)
{
    RaftMessage body = *(const RaftMessage *)message->body;
    Replica *replica = store_find_replica(context, body.shard);

    body.kind = (RaftMessageKind)(message->type - raft_message_types);
    if (replica && replica_is_active(replica))
        replica_receive(replica, &body, message->from);
}

static void disconnected(Peer *peer, void *context)
{
    Store *store = context;
    for (size_t i = 0; i < store->replicas->len; i++)
        replica_disconnected(store_replica_at(store, i), peer);
}

static void set_listening(Store *store, bool listening)
{
    for (size_t kind = 0; kind < RAFT_MESSAGE_KINDS; kind++)
        endpoint_handle(store->endpoint, &raft_message_types[kind], listening ? receive : NULL,
                        store);
    endpoint_handle(store->endpoint, &message_snapshot, listening ? snapshot_receive : NULL, store);
    if (listening)
        endpoint_watch(store->endpoint, disconnected, store);
    else
        endpoint_unwatch(store->endpoint, disconnected, store);
}

void store_start(Store *store)
{
    g_assert(store->phase == STORE_OPEN);
    if (store->damage)
        g_message("the %s in \"%s\" is damaged; every shard recovers from its peers", store->damage,
                  disk_name(store->disk));
    int r = store_resume(store);
    if (r < 0)
        store_fail(store, "resume the journal", r);

    store->phase = STORE_RUNNING;
    /* The last run may have left blobs unsynced. */
    store->sync.wanted = true;
    store->tick = timer_new(store->loop, tick, store);
    store->turn_end = timer_new(store->loop, end_turn, store);
    store->scrubber = scrubber_new(store);
    timer_start(store->tick, RAFT_TICK);
    set_listening(store, true);

    store_wake_all(store);
    for (size_t i = 0; i < store->replicas->len; i++)
        replica_load_machine(store_replica_at(store, i));
}

void store_free(Store *store)
{
    if (!store)
        return;
    if (store->phase != STORE_OPEN) {
        set_listening(store, false);
        scrubber_free(store->scrubber);
        timer_free(store->tick);
        timer_free(store->turn_end);
    }
    g_clear_pointer(&store->blob_store, blob_store_free);
    g_ptr_array_unref(store->replicas);
    g_hash_table_unref(store->by_shard);
    g_ptr_array_unref(store->woken);
    g_ptr_array_unref(store->acting);
    journal_free(store->journal);
    g_bytes_unref(store->manifest.saving);
    g_free(store->failure);
    g_free(store->cluster_id);
    g_free(store);
}
