/* Events in, actions out, and the changes of role. */
#include "storage/raft_internal.h"

static void begin_recovery(Raft *raft)
{
    raft->recovery = (uint64_t)g_rand_int(raft->random) << 32 | g_rand_int(raft->random) | 1;
    raft->following.goal = 0;
}

Raft *raft_new(const RaftConfig *config)
{
    g_assert(config->node_count > 0 && config->node_count <= RAFT_MEMBERS_MAX);
    Raft *raft = g_new0(Raft, 1);
    const guint32 seed[] = { (guint32)config->seed, (guint32)(config->seed >> 32) };

    for (size_t i = 0; i < config->node_count; i++)
        raft->members[i].node = config->nodes[i];
    raft->member_count = config->node_count;
    raft->self = config->self;
    g_assert(raft_member(raft, raft->self));
    raft->window = config->window;
    raft->random = g_rand_new_with_seed_array(seed, G_N_ELEMENTS(seed));
    raft->now = config->now;

    raft->ballot = raft->saved = config->ballot;
    raft->log = config->log;
    raft->written = raft_log_last(&raft->log);
    raft->synced = raft->durable = MAX(config->durable, raft->log.base);
    raft->commit = MAX(config->commit, raft->durable);
    g_assert(raft->commit <= raft->written);
    if (!raft_is_whole(raft))
        begin_recovery(raft);

    /* We may have made a promise just before the restart. */
    if (raft->member_count > 1)
        raft->election.promised_until = raft->now + RAFT_PROMISE;
    /* Entries are written while their term is still being saved. */
    raft_become_follower(raft, raft_log_term(&raft->log, raft->written));
    return raft;
}

void raft_free(Raft *raft)
{
    if (!raft)
        return;
    raft_log_clear(&raft->log);
    g_rand_free(raft->random);
    g_free(raft);
}

RaftMember *raft_member(Raft *raft, uint32_t node)
{
    FOR_EACH_MEMBER (raft, member)
        if (member->node == node)
            return member;
    return NULL;
}

void raft_become_follower(Raft *raft, uint64_t term)
{
    if (term > raft->ballot.term) {
        raft->ballot.term = term;
        raft->ballot.vote = 0;
        /* What matched the last leader's log, or was owed to it, means nothing to the next. */
        memset(&raft->following, 0, sizeof raft->following);
        raft->election.successor = 0;
        raft->force = 0;
    }
    raft->role = ROLE_FOLLOWER;
    election_seek(raft);
}

void raft_become_whole(Raft *raft, uint64_t index)
{
    raft->ballot.standing = STANDING_WHOLE;
    raft->ballot.recovered_at = index;
    raft->recovery = 0;
}

RaftMessage *raft_send(Raft *raft, RaftActions *actions, RaftMessageKind kind, uint32_t to)
{
    g_array_set_size(actions->messages, actions->messages->len + 1);
    RaftMessage *message =
        &g_array_index(actions->messages, RaftMessage, actions->messages->len - 1);

    memset(message, 0, sizeof *message);
    message->kind = kind;
    message->from = raft->self;
    message->to = to;
    message->term = raft->ballot.term;
    return message;
}

static void receive(Raft *raft, const RaftMessage *message)
{
    RaftMember *from = raft_member(raft, message->from);
    if (!from || message->from == raft->self || message->to != raft->self ||
        message->term > INT64_MAX)
        return;

    /* A request for a vote does not always raise the term. */
    if (message->kind == RAFT_VOTE_REQUEST) {
        election_receive_request(raft, from, message);
        return;
    }
    if (message->term > raft->ballot.term)
        raft_become_follower(raft, message->term);
    bool current = message->term == raft->ballot.term;

    if (message->kind == RAFT_VOTE_REPLY)
        election_receive_reply(raft, from, message);
    else if (message->kind == RAFT_APPEND && !current)
        from->term_due = true;
    else if (message->kind == RAFT_APPEND && raft->role != ROLE_LEADER)
        follower_receive_append(raft, from->node, &message->append);
    else if (message->kind == RAFT_ACK && current && raft->role == ROLE_LEADER)
        leader_receive_ack(raft, from, &message->ack);
    else if (message->kind == RAFT_HAND_OVER && current && raft->role != ROLE_LEADER)
        election_receive_hand_over(raft);
}

static void end_sync(Raft *raft)
{
    if (raft->syncing <= raft->synced)
        return;
    raft->synced = raft->syncing;
    raft->following.ack_due = true;
}

static void set_full(Raft *raft, bool full)
{
    if (raft->full != full)
        raft->following.ack_due = true;
    raft->full = full;
}

static void set_damaged(Raft *raft)
{
    raft->damaged = true;
    raft->ballot.standing = STANDING_BLANK;
    raft->following.ack_due = true;
    begin_recovery(raft);
    if (raft->role != ROLE_FOLLOWER)
        raft_become_follower(raft, raft->ballot.term);
}

static void restore(Raft *raft, uint64_t index, uint64_t term)
{
    g_assert(index >= raft->log.base);
    if (!raft_log_has(&raft->log, index, term)) {
        if (raft->role != ROLE_FOLLOWER)
            raft_become_follower(raft, raft->ballot.term);
        raft->written = raft->syncing = raft->synced = raft->commit = index;
    }
    raft_log_rebase(&raft->log, index, term);
    raft->written = MAX(raft->written, index);
    raft->synced = MAX(raft->synced, index);
    raft->commit = MAX(raft->commit, index);
    raft->durable = MAX(raft->durable, index);
    raft->damaged = false;
    raft->following.ack_due = true;
}

static void retire(Raft *raft)
{
    raft->retiring = true;
    raft->following.ack_due = true;
    if (raft->role == ROLE_LEADER)
        leader_retire(raft);
    else if (raft->role != ROLE_FOLLOWER)
        raft_become_follower(raft, raft->ballot.term);
}

void raft_step(Raft *raft, const RaftEvent *event)
{
    raft->now = event->now;
    switch (event->kind) {
    case RAFT_RECEIVED:
        receive(raft, event->message);
        break;
    case RAFT_TICKED:
        if (raft->role == ROLE_LEADER)
            leader_tick(raft);
        else
            election_tick(raft);
        break;
    case RAFT_DISCONNECTED:
        if (raft->role == ROLE_FOLLOWER && event->node == raft->election.awaited)
            election_seek(raft);
        break;
    case RAFT_BALLOT_SAVED:
        raft->saved = event->ballot;
        if (raft->role == ROLE_CANDIDATE)
            election_count(raft);
        break;
    case RAFT_WRITTEN:
        raft->written = raft_log_last(&raft->log);
        break;
    case RAFT_SYNC_BEGAN:
        raft->syncing = raft->written;
        break;
    case RAFT_SYNC_ENDED:
        end_sync(raft);
        break;
    case RAFT_FULL:
    case RAFT_ROOMY:
        set_full(raft, event->kind == RAFT_FULL);
        break;
    case RAFT_FILLED:
        raft->fullness = event->fullness;
        raft->following.ack_due = true;
        break;
    case RAFT_DAMAGED:
        set_damaged(raft);
        break;
    case RAFT_RESTORED:
        restore(raft, event->snapshot.index, event->snapshot.term);
        break;
    case RAFT_RETIRE:
        retire(raft);
        break;
    }

    if (raft->role == ROLE_LEADER)
        leader_count(raft);
    else
        follower_check_recovery(raft);
}

static bool ballot_is_saved(const Raft *raft)
{
    return raft_vote_is_saved(raft) && raft->saved.standing == raft->ballot.standing &&
           raft->saved.recovered_at == raft->ballot.recovered_at;
}

void raft_act(Raft *raft, Micros now, RaftActions *actions)
{
    raft->now = now;
    if (raft->role == ROLE_LEADER)
        leader_check_heir(raft);
    election_check_time(raft);

    if (raft_vote_is_saved(raft)) {
        election_send(raft, actions);
        if (raft->role == ROLE_LEADER)
            leader_send(raft, actions);
        follower_send(raft, actions);
    }

    uint64_t last = raft_log_last(&raft->log);
    actions->write = raft->written < last;
    actions->save_ballot = !ballot_is_saved(raft);
    actions->sync = MIN(raft->force, last) > MAX(raft->synced, raft->syncing);
    actions->wake_at = raft->election.campaign_at;
}

uint64_t raft_take_contradicted(Raft *raft)
{
    uint64_t index = raft->contradicted;
    raft->contradicted = 0;
    return index;
}

void raft_compact(Raft *raft, uint64_t index)
{
    g_assert(index <= raft->durable);
    index = MIN(index, raft->written);
    if (index > raft->log.base)
        raft_log_rebase(&raft->log, index, raft_log_term(&raft->log, index));
}
