#include "commit/server/participant.h"

#include "commit/server/acceptor.h"
#include "commit/server/forgetting.h"
#include "commit/server/leases.h"
#include "commit/server/recovery.h"
#include "commit/server/sessions.h"
#include "commit/server/uploads.h"

static int load(void *context)
{
    Shard *shard = context;
    g_assert(!shard->leading);
    shard->next_horizon = 0;
    acceptor_load(shard->acceptor);
    return ledger_load(shard->ledger, shard->replica);
}

static int apply(void *context, uint64_t index, GBytes *entry)
{
    Shard *shard = context;
    shard_wake(shard);
    return ledger_apply(shard->ledger, index, entry);
}

static void cold_start(void *context, uint64_t term)
{
    ledger_cold_start(((Shard *)context)->ledger, term);
}

static void save(void *context)
{
    ledger_save(((Shard *)context)->ledger);
}

static void lead(void *context)
{
    Shard *shard = context;
    shard->leading = true;
    shard->led_since = loop_now(shard->loop);
    shard->leases = leases_new(shard);
    shard->quieting_index = shard->forgetting_index = shard->unlisting_index = 0;
}

static void stop_leading(Shard *shard, bool answer_clients)
{
    shard->leading = false;
    shard_drop_jobs(shard, answer_clients);
    g_clear_pointer(&shard->leases, leases_free);
    ledger_reset_progress(shard->ledger);
}

static void step_down(void *context)
{
    stop_leading(context, true);
}

static void progress(void *context)
{
    shard_wake(context);
}

Shard *participant_new(Store *store, Endpoint *endpoint, const Cluster *cluster, uint32_t node,
                       uint32_t id, GError **error)
{
    static const ReplicaMachine machine = {
        .load = load,
        .apply = apply,
        .cold_start = cold_start,
        .save = save,
        .lead = lead,
        .step_down = step_down,
        .progress = progress,
    };
    const Placement *placement = &cluster->shards[id];
    g_autofree Shard *shard = g_new(Shard, 1);
    Replica *replica =
        store_add_replica(store, id, placement->members, placement->count, &machine, shard, error);
    if (!replica)
        return NULL;

    *shard = (Shard){
        .id = id,
        .node = node,
        .cluster = cluster,
        .placement = placement,
        .endpoint = endpoint,
        .loop = endpoint_loop(endpoint),
        .replica = replica,
        .ledger = ledger_new(),
        .acceptor = acceptor_new(shard),
        .uploads = uploads_new(shard),
        .scratch = arena_new(),
        .wake = timer_new(endpoint_loop(endpoint), shard_step_jobs, shard),
        .votes = g_hash_table_new(txn_id_hash, txn_id_equal),
    };
    return g_steal_pointer(&shard);
}

void participant_free(Shard *shard)
{
    stop_leading(shard, false);
    g_hash_table_unref(shard->votes);
    timer_free(shard->wake);
    arena_free(shard->scratch);
    uploads_free(shard->uploads);
    acceptor_free(shard->acceptor);
    ledger_free(shard->ledger);
    g_free(shard);
}

/* The horizon is the shard's time of a while ago, by this node's own steady clock. It stays behind
 * the undecided votes, whose writes are yet to be placed among the versions. */
static void advance_horizon(Shard *shard)
{
    Micros now = loop_now(shard->loop);
    if (now < shard->horizon_due || replica_state(shard->replica).recovering)
        return;
    table_set_horizon(replica_table(shard->replica), shard->next_horizon);
    shard->horizon_due = now + TOMBSTONE_TIME;
    shard->next_horizon = shard->ledger->clock;
    for (const GList *link = shard->ledger->undecided.head; link; link = link->next) {
        const IntentRecord *record = &((const Intent *)link->data)->record;
        if (record->index > 0)
            shard->next_horizon = MIN(shard->next_horizon, record->time - 1);
    }
}

void participant_tick(Shard *shard)
{
    advance_horizon(shard);
    acceptor_tick(shard->acceptor);
    if (!shard->leading)
        return;
    sessions_tick(shard);
    recovery_tick(shard);
    forgetting_tick(shard);
    uploads_tick(shard);
    shard_wake(shard);
}
