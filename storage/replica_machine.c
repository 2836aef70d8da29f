/* Every call to the state machine but save(), in the order that replica.h promises. */
#include <errno.h>
#include <inttypes.h>

#include "storage/store_internal.h"

/* A long backlog is applied over several turns, so that heartbeats get through. */
#define APPLY_COST_PER_TURN (1u << 20)

static void check_result(Replica *replica, const char *what, int error)
{
    if (error >= 0)
        return;
    g_autofree char *cause = g_strdup_printf("could not %s at index %" PRIu64 ": %s", what,
                                             replica->applied, g_strerror(-error));
    replica_fail(replica, cause);
}

void replica_load_machine(Replica *replica)
{
    if (!replica->must_load || replica->failure)
        return;
    replica->must_load = false;
    blobs_load(replica->blobs);
    check_result(replica, "load the table", replica->machine.load(replica->context));
}

static void rewind_if_contradicted(Replica *replica)
{
    uint64_t index = raft_take_contradicted(replica->raft);

    replica->must_rewind |= index > 0 && index <= replica->applied;
    if (!replica->must_rewind || replica->failure || table_is_busy(replica->table))
        return;
    g_message("shard %u lost entries in a cold start, and returns to index %" PRIu64,
              replica->shard, replica->checkpoint);
    table_rewind(replica->table);
    replica->applied = replica->checkpoint;
    replica->must_rewind = false;
    replica->must_load = true;
}

static bool may_apply(const Replica *replica)
{
    return replica_is_active(replica) && !replica->failure && !replica->must_rewind &&
           !snapshot_is_installing(replica);
}

static void apply_committed(Replica *replica)
{
    size_t cost = 0;

    while (may_apply(replica) && replica->applied < replica->raft->commit &&
           cost < APPLY_COST_PER_TURN) {
        /* A copy, since the machine may append and so move the log. */
        RaftEntry entry = *raft_log_at(replica->log, ++replica->applied);
        cost += raft_entry_cost(entry.data.len);
        if (entry.kind == ENTRY_COLD_START)
            replica->machine.cold_start(replica->context, entry.term);
        else if (entry.kind == ENTRY_COMMAND)
            check_result(replica, "apply the entry",
                         replica->machine.apply(replica->context, replica->applied, entry.bytes));
    }
}

static bool must_step_down(const Replica *replica)
{
    return replica->led_term && !replica_leads(replica);
}

static void announce_leadership(Replica *replica)
{
    const Raft *raft = replica->raft;

    /* I3 */
    if (replica->led_term || !may_apply(replica) || raft->role != ROLE_LEADER ||
        replica->applied < raft->leading.first_index)
        return;
    replica->led_term = raft->ballot.term;
    replica->told_durable = replica_state(replica).durable;
    replica->wants_lease = replica->wants_room = false;
    g_debug("shard %u leads in term %" PRIu64, replica->shard, replica->led_term);
    replica->machine.lead(replica->context);
}

static void announce_progress(Replica *replica)
{
    uint64_t durable = replica_state(replica).durable;
    bool lease =
        replica->wants_lease && raft_demand_lease(replica->raft, loop_now(replica->store->loop));
    bool room = replica->wants_room && raft_accepts_entries(replica->raft) &&
                replica_check_memory(replica) != -EAGAIN;

    if (!lease && !room && durable == replica->told_durable)
        return;
    replica->told_durable = durable;
    replica->wants_lease &= !lease;
    replica->wants_room &= !room;
    replica->machine.progress(replica->context);
}

static void announce_step_down(Replica *replica)
{
    if (!must_step_down(replica))
        return;
    replica->led_term = 0;
    replica->machine.step_down(replica->context);
}

void replica_run_machine(Replica *replica)
{
    announce_step_down(replica);
    if (replica_is_active(replica)) {
        rewind_if_contradicted(replica);
        replica_load_machine(replica);
        apply_committed(replica);
        replica_count_memory(replica);
        announce_leadership(replica);
        if (replica_leads(replica))
            announce_progress(replica);
        if (may_apply(replica))
            replica_tend_checkpoint(replica);
        /* Any of these may have failed the replica. */
        announce_step_down(replica);
    }
    snapshot_tend(replica);
}

bool replica_has_machine_work(const Replica *replica)
{
    return must_step_down(replica) ||
           (may_apply(replica) && replica->applied < replica->raft->commit);
}
