/* A replica between its Raft, the network and its state machine's calls. */
#include <errno.h>

#include "storage/store_internal.h"

#define REBUILD_PAUSE_MIN (1 * SECONDS)
#define REBUILD_PAUSE_MAX (60 * SECONDS)

G_STATIC_ASSERT(REPLICAS_MAX == RAFT_MEMBERS_MAX);

static void ring(void *context)
{
    Replica *replica = context;
    replica->alarm_at = 0;
    replica_wake(replica);
}

Replica *replica_new(Store *store, uint32_t shard)
{
    Replica *replica = g_new0(Replica, 1);

    replica->store = store;
    replica->shard = shard;
    replica->owner = g_strdup_printf("shard %u of cluster %s", shard, store->cluster_id);
    replica->found.ballot.standing = STANDING_BLANK;
    raft_log_init(&replica->found.log);
    replica->log = &replica->found.log;
    notes_init(&replica->notes);
    replica->alarm = timer_new(store->loop, ring, replica);
    replica->outbox = g_array_new(false, false, sizeof(RaftMessage));

    g_ptr_array_add(store->replicas, replica);
    g_hash_table_insert(store->by_shard, GUINT_TO_POINTER(shard), replica);
    return replica;
}

void replica_free(void *element)
{
    Replica *replica = element;

    snapshot_free_all(replica);
    for (size_t i = 0; i < replica->member_count; i++)
        g_clear_pointer(&replica->routes[i].caller, peer_unref);
    g_clear_pointer(&replica->table, table_free);
    raft_free(replica->raft);
    raft_log_clear(&replica->found.log);
    notes_clear(&replica->notes);
    timer_free(replica->alarm);
    g_array_unref(replica->outbox);
    g_free(replica->failure);
    g_free(replica->owner);
    g_free(replica);
}

void replica_wake(Replica *replica)
{
    if (!replica->raft)
        return;
    if (!replica->woken)
        g_ptr_array_add(replica->store->woken, replica);
    replica->woken = true;
    store_wake(replica->store);
}

void replica_step(Replica *replica, RaftEvent event)
{
    event.now = loop_now(replica->store->loop);
    raft_step(replica->raft, &event);
    replica_wake(replica);
}

int replica_member(const Replica *replica, uint32_t node)
{
    for (size_t i = 0; i < replica->member_count; i++)
        if (replica->nodes[i] == node)
            return (int)i;
    return -1;
}

/* Events. */

/* Tells Raft whether there is memory and journal space for entries of this cost. */
static void check_room(Replica *replica, size_t cost)
{
    bool full = replica_is_overfull(replica) || store_make_room(replica->store, cost, false) < 0;

    if (full != replica->raft->full)
        replica_step(replica, (RaftEvent){ .kind = full ? RAFT_FULL : RAFT_ROOMY });
    if (!full)
        replica->store->unwritten += cost;
}

void replica_receive(Replica *replica, const RaftMessage *message, Peer *from)
{
    int member = replica_member(replica, message->from);
    if (member < 0)
        return;

    Route *route = &replica->routes[member];
    bool is_request = message->kind == RAFT_APPEND || message->kind == RAFT_VOTE_REQUEST;
    if (is_request && route->caller != from) {
        g_clear_pointer(&route->caller, peer_unref);
        route->caller = peer_ref(from);
    }
    if (message->kind == RAFT_APPEND && message->append.entries.count > 0) {
        size_t cost = 0;
        for (size_t i = 0; i < message->append.entries.count; i++)
            cost += raft_entry_cost(message->append.entries.items[i].data.len);
        check_room(replica, cost);
    }
    replica_step(replica, (RaftEvent){ .kind = RAFT_RECEIVED, .message = message });
}

void replica_disconnected(Replica *replica, Peer *peer)
{
    for (size_t i = 0; i < replica->member_count; i++) {
        if (replica->routes[i].caller != peer)
            continue;
        g_clear_pointer(&replica->routes[i].caller, peer_unref);
        if (replica_is_active(replica))
            replica_step(replica,
                         (RaftEvent){ .kind = RAFT_DISCONNECTED, .node = replica->nodes[i] });
    }
}

bool replica_is_current(const Replica *replica)
{
    const Raft *raft = replica->raft;
    return raft->leader && !raft->recovery && !replica->failure &&
           replica->applied >= (raft->role == ROLE_LEADER ? raft->leading.first_index
                                                          : raft->following.leader_commit);
}

void replica_tick(Replica *replica)
{
    if (!replica_is_active(replica))
        return;
    if (replica->raft->full)
        check_room(replica, 0);
    replica_update_fullness(replica);
    replica_step(replica, (RaftEvent){ .kind = RAFT_TICKED });
    blobs_set_current(replica->blobs, replica_is_current(replica));
    replica->leaderless_ticks = replica->raft->leader ? 0 : replica->leaderless_ticks + 1;
}

/* Actions. */

static void set_alarm(Replica *replica, Micros at, Micros now)
{
    if (at == replica->alarm_at)
        return;
    replica->alarm_at = at;
    if (at)
        timer_start(replica->alarm, MAX(at - now, 0));
    else
        timer_stop(replica->alarm);
}

bool replica_act(Replica *replica)
{
    Store *store = replica->store;
    RaftActions actions = { .messages = replica->outbox };
    Micros now = loop_now(store->loop);

    replica->woken = false;
    if (!replica_is_active(replica))
        return false;
    raft_act(replica->raft, now, &actions);
    if (actions.write)
        replica_journal_entries(replica, replica->raft->written, raft_log_last(replica->log));
    store->sync.wanted |= actions.sync;
    store->manifest.wanted |= actions.save_ballot;
    set_alarm(replica, actions.wake_at, now);
    return actions.write;
}

static void send_message(Replica *replica, RaftMessage *message)
{
    const Route *route = &replica->routes[replica_member(replica, message->to)];
    bool is_answer = message->kind == RAFT_ACK || message->kind == RAFT_VOTE_REPLY;

    message->shard = replica->shard;
    /* Raft makes up for a message that is not sent as for one that is lost. */
    (void)peer_send(is_answer && route->caller ? route->caller : route->control,
                    &raft_message_types[message->kind], message, NULL);
}

void replica_send(Replica *replica)
{
    Raft *raft = replica->raft;

    if (replica_is_active(replica)) {
        if (raft->written < raft_log_last(&raft->log))
            raft_step(raft, &(RaftEvent){ .kind = RAFT_WRITTEN, .now = raft->now });
        for (size_t i = 0; i < replica->outbox->len; i++)
            send_message(replica, &g_array_index(replica->outbox, RaftMessage, i));
    }
    g_array_set_size(replica->outbox, 0);
    if (replica_has_machine_work(replica)) {
        Micros now = loop_now(replica->store->loop);
        set_alarm(replica, now, now);
    }
}

/* The state machine's calls. */

ReplicaState replica_state(const Replica *replica)
{
    const Raft *raft = replica->raft;
    const char *failure = replica->store->failure ? replica->store->failure : replica->failure;
    bool recovering = raft->ballot.standing != STANDING_WHOLE || failure;

    return (ReplicaState){
        .term = raft->ballot.term,
        .leader = replica_is_active(replica) ? raft->leader : 0,
        .leading = replica->led_term != 0,
        .recovering = recovering,
        .appended = raft_log_last(&raft->log),
        .applied = replica->applied,
        .durable = MIN(raft->durable, replica->applied),
        .checkpoint = replica->checkpoint,
        .remembers_after = recovering ? UINT64_MAX : raft->ballot.recovered_at,
        .failure = failure,
    };
}

Table *replica_table(Replica *replica)
{
    return replica->table;
}

Blobs *replica_blobs(Replica *replica)
{
    return replica->blobs;
}

int replica_append(Replica *replica, GBytes *entry, uint64_t *ret_index)
{
    size_t cost = raft_entry_cost(g_bytes_get_size(entry));

    g_assert(g_bytes_get_size(entry) <= ENTRY_SIZE_MAX);
    if (!replica_leads(replica))
        return -EAGAIN;

    int r = raft_accepts_entries(replica->raft) ? replica_check_memory(replica) : -EAGAIN;
    if (r == 0)
        r = store_make_room(replica->store, cost, false);
    if (r == -EIO) {
        store_fail(replica->store, "extend the journal", r);
        return -EAGAIN;
    }
    if (r < 0) {
        replica->wants_room |= r == -EAGAIN;
        return r;
    }

    *ret_index = raft_append(replica->raft, entry);
    replica->store->unwritten += cost;
    replica_count_memory(replica);
    replica_wake(replica);
    return 0;
}

void replica_force(Replica *replica, uint64_t index)
{
    if (!replica_leads(replica))
        return;
    raft_force(replica->raft, index);
    replica_wake(replica);
}

bool replica_holds_lease(Replica *replica)
{
    if (!replica_leads(replica))
        return false;
    if (raft_demand_lease(replica->raft, loop_now(replica->store->loop)))
        return true;
    if (!replica->wants_lease)
        replica_wake(replica);
    replica->wants_lease = true;
    return false;
}

/* A copy that fails again and again waits longer each time, or it would wear out its peers. */
static void plan_rebuild(Replica *replica)
{
    Micros now = loop_now(replica->store->loop);
    bool again = replica->rebuild_at && now - replica->rebuild_at < REBUILD_PAUSE_MAX;

    replica->rebuild_pause =
        again ? CLAMP(2 * replica->rebuild_pause, REBUILD_PAUSE_MIN, REBUILD_PAUSE_MAX) : 0;
    replica->rebuild_at = now + replica->rebuild_pause;
}

void replica_fail(Replica *replica, const char *cause)
{
    if (replica->failure)
        return;
    replica->failure = g_strdup(cause);
    g_message("shard %u in \"%s\" is damaged: %s; %s", replica->shard,
              disk_name(replica->store->disk), cause,
              replica->member_count > 1 ? "it will be rebuilt from its peers"
                                        : "it has no other copy, and stops serving");

    /* The table stays until a snapshot replaces it, in case every copy fails alike. */
    plan_rebuild(replica);
    blobs_set_current(replica->blobs, false);
    if (replica->member_count > 1)
        replica_step(replica, (RaftEvent){ .kind = RAFT_DAMAGED });
    replica_wake(replica);
}
