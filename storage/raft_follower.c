/* Taking a leader's entries, and recovering under it. */
#include "storage/raft_internal.h"

static bool is_well_formed(const Raft *raft, const Append *append)
{
    uint64_t term = append->prev_term;

    for (size_t i = 0; i < append->entries.count; i++) {
        const RaftEntry *entry = &append->entries.items[i];
        if (entry->kind >= ENTRY_KINDS || entry->term < term)
            return false;
        term = entry->term;
    }
    return term <= raft->ballot.term && append->prev_index <= INT64_MAX;
}

static void overwrite_from(Raft *raft, uint64_t index)
{
    uint64_t kept = index - 1;

    if (index <= raft->commit) {
        /* Only after a cold start. */
        raft->commit = kept;
        raft->contradicted = index;
    }
    raft_log_drop_after(&raft->log, kept);
    raft->written = MIN(raft->written, kept);
    raft->syncing = MIN(raft->syncing, kept);
    raft->synced = MIN(raft->synced, kept);
}

/* Returns the index up to which the log now equals the leader's. */
static uint64_t take_entries(Raft *raft, const Append *append)
{
    uint64_t index = append->prev_index;

    for (size_t i = 0; i < append->entries.count; i++, index++) {
        const RaftEntry *entry = &append->entries.items[i];
        if (index < raft->log.base || raft_log_has(&raft->log, index + 1, entry->term))
            continue;
        /* A durable entry is never given up. No leader asks that, short of a disk that lied. */
        if (raft->full || raft->damaged || index < raft->durable)
            break;
        if (index < raft_log_last(&raft->log))
            overwrite_from(raft, index + 1);
        raft_log_append(&raft->log, entry);
    }
    return index;
}

/* Skips a whole term at a time, so that a long divergence takes few round trips. */
static uint64_t find_hint(const Raft *raft, uint64_t rejected)
{
    uint64_t last = raft_log_last(&raft->log);
    if (rejected > last)
        return last;

    uint64_t agreed = MAX(raft->durable, raft->following.ack.match);
    uint64_t hint = rejected;
    while (hint > agreed && raft_log_term(&raft->log, hint) == raft_log_term(&raft->log, rejected))
        hint--;
    return hint;
}

static void learn_indexes(Raft *raft, const Append *append)
{
    /* Beyond the match, our entries may not be the ones that the leader means. */
    uint64_t match = raft->following.ack.match;

    raft->durable = MAX(raft->durable, MIN(append->durable, match));
    raft->commit = MAX(raft->commit, MAX(raft->durable, MIN(append->commit, match)));
    raft->following.leader_commit = MAX(raft->following.leader_commit, append->commit);
    raft->everywhere = append->everywhere;
    raft->force = MAX(raft->force, append->force);
    if (raft->recovery && append->recovery == raft->recovery) {
        raft->following.goal = append->goal;
        raft->force = MAX(raft->force, append->goal);
    }
}

void follower_receive_append(Raft *raft, uint32_t from, const Append *append)
{
    Ack *ack = &raft->following.ack;

    if (!is_well_formed(raft, append))
        return;
    election_await(raft, from);
    raft->leader = from;
    raft->election.promised_until = raft->now + RAFT_PROMISE;

    bool fits = append->prev_index < raft->log.base ||
                raft_log_has(&raft->log, append->prev_index, append->prev_term);
    if (fits) {
        uint64_t match = take_entries(raft, append);
        ack->match = MAX(ack->match, match);
    }
    if (append->sequence >= ack->sequence) {
        ack->sequence = append->sequence;
        ack->sent_at = append->sent_at;
        ack->rejected = fits ? 0 : append->prev_index;
    }
    learn_indexes(raft, append);
    raft->following.ack_due = true;
}

void follower_check_recovery(Raft *raft)
{
    uint64_t goal = raft->following.goal;

    if (!raft->recovery || !goal || raft->damaged || !raft->leader ||
        MIN(raft->synced, raft->following.ack.match) < goal)
        return;
    /* If a vote in this term was forgotten, there must be no second one. */
    if (!raft->ballot.vote)
        raft->ballot.vote = raft->leader;
    raft_become_whole(raft, goal);
    raft->following.ack_due = true;
}

void follower_send(Raft *raft, RaftActions *actions)
{
    if (!raft->following.ack_due || raft->role != ROLE_FOLLOWER || !raft->leader)
        return;
    raft->following.ack_due = false;

    Ack ack = raft->following.ack;
    ack.synced = MIN(raft->synced, ack.match);
    /* A late append, or a snapshot, may have filled the gap since. */
    if (ack.rejected <= MAX(ack.match, raft->log.base))
        ack.rejected = 0;
    ack.hint = ack.rejected ? find_hint(raft, ack.rejected) : 0;
    ack.recovery = raft->recovery;
    ack.voted = raft->ballot.vote == raft->leader;
    ack.full = raft->full;
    ack.damaged = raft->damaged;
    ack.retiring = raft->retiring;
    ack.fullness = raft->fullness;
    raft_send(raft, actions, RAFT_ACK, raft->leader)->ack = ack;
}
