#include "commit/client/coordinator.h"

#include <errno.h>

#define DECIDE_TIMEOUT (1 * SECONDS)
#define DECIDE_RETRY (200 * MILLISECONDS)
/* Locks on healthy shards are not held for longer on behalf of one that has no leader. */
#define VOTE_PATIENCE (1 * SECONDS)

typedef struct Participant Participant;

typedef struct {
    Participant *participant;
    Call *call;
    Verdict verdict;
} Acceptor;

struct Participant {
    Commit *commit;
    Route *route;
    const Share *share;
    const Part *part;
    GPtrArray *groups; /* Pinned: those that the part writes or creates. */
    uint64_t commits;  /* The route's count of finished commits at the start. */
    VoteRequest request;
    Errand errand;
    bool voted;
    VoteReply vote;
    Acceptor acceptors[REPLICAS_MAX];
};

struct Commit {
    Txn *txn;
    TxnId id;
    Micros started;
    uint64_t sent; /* A tick. */
    Timestamp time;
    bool deciding;
    Timer *timer;
    size_t count;
    Participant participants[];
};

static const Write *reservation_of(const Part *part)
{
    const Write *first = part->writes.items;
    return part->writes.count > 0 && first->kind == WRITE_RESERVE ? first : NULL;
}

static void stop_voting(Participant *participant)
{
    GArray *voting = participant->route->voting;
    for (guint i = 0; i < voting->len; i++)
        if (g_array_index(voting, uint64_t, i) == participant->commit->id.serial)
            g_array_remove_index_fast(voting, i);
}

static void participant_clear(Participant *participant)
{
    Cache *cache = participant->route->client->cache;
    errand_withdraw(&participant->errand);
    stop_voting(participant);
    for (size_t i = 0; i < REPLICAS_MAX; i++)
        g_clear_pointer(&participant->acceptors[i].call, call_cancel);

    const Write *reserve = reservation_of(participant->part);
    for (guint i = 0; i < participant->groups->len; i++) {
        Group *group = participant->groups->pdata[i];
        if (reserve && reserve->group == group->id &&
            group_reservation(group, reserve->name) != RESERVATION_HELD)
            cache_set_reservation(cache, group, reserve->name, RESERVATION_NONE);
        g_ptr_array_remove_fast(group->writers, (void *)participant->part);
        cache_unpin(cache, group);
    }
    g_ptr_array_unref(participant->groups);
    participant->route->commits_under_way--;
    route_wake(participant->route);
}

void commit_free(Commit *commit)
{
    for (size_t i = 0; i < commit->count; i++)
        participant_clear(&commit->participants[i]);
    uint64_t next_serial = commit->id.serial + SLOTS;
    g_array_append_val(commit->txn->client->free_serials, next_serial);
    g_clear_pointer(&commit->timer, timer_free);
    g_free(commit);
}

/*
 * The ends of an attempt.
 */

static Txn *end(Commit *commit)
{
    Txn *txn = commit->txn;
    g_clear_pointer(&txn->commit, commit_free);
    return txn;
}

/* Returns until when the leases protect the writes, or 0. */
static Micros update_cache(Commit *commit)
{
    Cache *cache = commit->txn->client->cache;
    Micros until = INT64_MAX;
    for (size_t i = 0; i < commit->count; i++) {
        Participant *participant = &commit->participants[i];
        for (guint j = 0; j < participant->groups->len; j++) {
            Group *group = participant->groups->pdata[j];
            bool leased = cache_commit(cache, group, participant->part,
                                       share_creates(participant->share, group->id),
                                       &participant->vote, commit->sent);
            if (leased)
                cache_use(cache, group);
            until = leased ? MIN(until, participant->route->lease_until) : 0;
        }
    }
    return until;
}

static void committed(Commit *commit)
{
    Txn *txn = commit->txn;
    Client *client = txn->client;
    client->clock = MAX(client->clock, commit->time);
    for (size_t i = 0; i < commit->count; i++) {
        const Participant *participant = &commit->participants[i];
        if (participant->request.durable)
            sync_note_durable_commit(participant->route, participant->commits);
        else if (!txn->run.reserves)
            sync_note_commit(participant->route, participant->vote.index,
                             participant->request.epoch, commit->count > 1);
    }
    /* In this order: the trust must not begin after the use that it is counted from. */
    Micros reads_until = run_trusted_until(&txn->run, client, commit->sent);
    Micros writes_until = update_cache(commit);
    txn->trusted_until = MIN(reads_until, writes_until);
    txn_succeed(end(commit));
}

/* The shards no longer know what became of it. */
static void give_up(Commit *commit)
{
    for (size_t i = 0; i < commit->count; i++)
        commit->participants[i].vote.leased = false;
    update_cache(commit);
    txn_fail(end(commit), -EIO);
}

bool commit_try_abort(Commit *commit)
{
    if (commit->count == 1)
        return commit->txn->run.reserves;
    if (commit->deciding)
        return false;
    for (size_t i = 0; i < commit->count; i++) {
        Route *route = commit->participants[i].route;
        /* If this is lost, recovery comes to the same. */
        (void)peer_send(route_peer(route, route->leader, LANE_CONTROL), &message_abort,
                        &(AbortNotice){ route->shard, commit->id }, NULL);
    }
    return true;
}

static void refused(Commit *commit, Status status)
{
    Micros age = loop_now(commit->txn->client->loop) - commit->started;
    /* A session that was lost this soon did not expire: a power cut took it, and the commit too. */
    if (status == STATUS_NO_SESSION && commit->count == 1 && age > SESSION_TIME / 2) {
        give_up(commit);
        return;
    }
    commit_try_abort(commit);
    Txn *txn = end(commit);
    if (status == STATUS_CONFLICT || status == STATUS_BUSY || status == STATUS_NO_SESSION)
        txn_retry(txn);
    else if (status == STATUS_RESERVED)
        txn_fail(txn, -EEXIST);
    else if (status == STATUS_NO_BLOB)
        txn_fail(txn, -ESTALE);
    else
        txn_fail(txn, status == STATUS_NO_SPACE ? -ENOSPC : -EIO);
}

/*
 * Deciding.
 */

static bool majority_says(const Participant *participant, Verdict verdict)
{
    size_t count = 0;
    for (size_t i = 0; i < participant->route->placement->count; i++)
        count += participant->acceptors[i].verdict == verdict;
    return count >= placement_majority(participant->route->placement);
}

static bool is_forgotten(const Commit *commit)
{
    for (size_t i = 0; i < commit->count; i++)
        if (!majority_says(&commit->participants[i], VERDICT_FORGOTTEN))
            return false;
    return true;
}

static void decision_answered(int error, Message *reply, void *context)
{
    Acceptor *acceptor = context;
    Commit *commit = acceptor->participant->commit;
    acceptor->call = NULL;
    if (error < 0)
        return;

    acceptor->verdict = ((const DecideReply *)reply->body)->verdict;
    if (acceptor->verdict == VERDICT_COMMITTED ||
        majority_says(acceptor->participant, VERDICT_ACCEPTED))
        committed(commit);
    else if (acceptor->verdict == VERDICT_ABORTED)
        txn_retry(end(commit));
    else if (is_forgotten(commit))
        give_up(commit);
}

static void send_decision(Commit *commit)
{
    for (size_t i = 0; i < commit->count; i++) {
        Participant *participant = &commit->participants[i];
        Route *route = participant->route;
        DecideRequest request = { route->shard, commit->id, participant->vote.index, commit->time };
        for (size_t member = 0; member < route->placement->count; member++) {
            Acceptor *acceptor = &participant->acceptors[member];
            acceptor->participant = participant;
            if (!acceptor->call)
                acceptor->call =
                    peer_call(route_peer(route, member, LANE_CONTROL), &message_decide, &request,
                              NULL, DECIDE_TIMEOUT, decision_answered, acceptor);
        }
    }
    timer_start(commit->timer, DECIDE_RETRY);
}

/*
 * Voting.
 */

static void reserved(Commit *commit, const Participant *participant)
{
    Cache *cache = commit->txn->client->cache;
    const Write *reserve = reservation_of(participant->part);
    Group *group = cache_find(cache, participant->route->shard, reserve->group);
    if (group_reservation(group, reserve->name) != RESERVATION_ASKED) {
        txn_retry(end(commit));
        return;
    }
    cache_set_reservation(cache, group, reserve->name, RESERVATION_HELD);
    committed(commit);
}

static void vote_answered(Message *message, void *context)
{
    Participant *participant = context;
    Commit *commit = participant->commit;
    participant->vote = *(const VoteReply *)message->body;
    if (participant->vote.answer.status != STATUS_OK) {
        refused(commit, participant->vote.answer.status);
        return;
    }
    participant->voted = true;
    commit->time = MAX(commit->time, participant->vote.time);
    for (size_t i = 0; i < commit->count; i++)
        if (!commit->participants[i].voted)
            return;

    if (commit->txn->run.reserves) {
        reserved(commit, participant);
    } else if (commit->count == 1) {
        committed(commit);
    } else {
        commit->deciding = true;
        for (size_t i = 0; i < commit->count; i++)
            stop_voting(&commit->participants[i]);
        send_decision(commit);
    }
}

static void timer_fired(void *context)
{
    Commit *commit = context;
    if (commit->deciding) {
        send_decision(commit);
        return;
    }
    for (size_t i = 0; i < commit->count; i++) {
        const Participant *participant = &commit->participants[i];
        if (!participant->voted && !route_is_usable(participant->route)) {
            refused(commit, STATUS_BUSY);
            return;
        }
    }
    timer_start(commit->timer, VOTE_PATIENCE);
}

static void pin_group(Participant *participant, uint64_t id)
{
    Cache *cache = participant->route->client->cache;
    Group *group = cache_find(cache, participant->route->shard, id);
    if (group && g_ptr_array_find(group->writers, participant->part, NULL))
        return;
    group = cache_pin(cache, participant->route->shard, id);
    g_ptr_array_add(group->writers, (void *)participant->part);
    g_ptr_array_add(participant->groups, group);
}

static void participant_init(Participant *participant, Commit *commit, const Share *share,
                             ShardList shards)
{
    Txn *txn = commit->txn;
    Route *route = share->route;
    *participant = (Participant){
        .commit = commit,
        .route = route,
        .share = share,
        .part = &share->part,
        .groups = g_ptr_array_new(),
        .commits = route->unsynced.commits,
        .request = { .serial = commit->id.serial,
                     .shards = shards,
                     .part = share->part,
                     .epoch = MIN(share->epoch, route->epoch),
                     .born = txn->born,
                     .after = txn->client->clock,
                     .durable = txn->durable && shards.count == 1 && !txn->run.reserves,
                     .overruled = route->overruled },
        .errand = { &message_vote, &participant->request.caller, .answered = vote_answered,
                    .context = participant },
    };
    for (size_t i = 0; i < share->part.writes.count; i++)
        pin_group(participant, share->part.writes.items[i].group);
    for (size_t i = 0; i < share->part.checks.count; i++)
        if (share->part.checks.items[i].creates)
            pin_group(participant, share->part.checks.items[i].span.group);

    const Write *reserve = reservation_of(&share->part);
    if (reserve)
        cache_set_reservation(txn->client->cache, participant->groups->pdata[0], reserve->name,
                              RESERVATION_ASKED);
    route->commits_under_way++;
    if (shards.count > 1)
        g_array_append_val(route->voting, commit->id.serial);
}

static void send_votes(Txn *txn, const GPtrArray *shares)
{
    Client *client = txn->client;
    GArray *serials = client->free_serials;
    Commit *commit = txn->commit = g_malloc(sizeof *commit + shares->len * sizeof(Participant));
    *commit = (Commit){
        .txn = txn,
        .id = { client->id, g_array_index(serials, uint64_t, serials->len - 1) },
        .started = loop_now(client->loop),
        .count = shares->len,
    };
    g_array_set_size(serials, serials->len - 1);

    ShardList shards = { arena_alloc(txn->run.arena, shares->len * sizeof(uint32_t)), shares->len };
    for (guint i = 0; i < shares->len; i++) {
        const Share *share = shares->pdata[i];
        shards.items[i] = share->route->shard;
        participant_init(&commit->participants[i], commit, share, shards);
    }
    commit->sent = cache_next_tick(client->cache);
    for (size_t i = 0; i < commit->count; i++)
        route_send(commit->participants[i].route, &commit->participants[i].errand);

    if (commit->count > 1) {
        commit->timer = timer_new(client->loop, timer_fired, commit);
        timer_start(commit->timer, VOTE_PATIENCE);
    } else if (commit->participants[0].request.durable) {
        txn->sync = sync_new(client, commit->participants[0].route);
    }
}

/* Two of this client's writes to one key go in turn, so that the cache sees them in order. */
static bool must_wait(const Client *client, const Share *share)
{
    if (!route_is_usable(share->route) || share->route->commits_under_way >= SHARD_COMMITS_MAX)
        return true;
    for (size_t i = 0; i < share->part.writes.count;) {
        uint64_t id = share->part.writes.items[i].group;
        Writes writes = part_writes_in(&share->part, &(Span){ .group = id });
        const Part in_group = { .writes = { &share->part.writes.items[i], writes.count } };
        const Group *group = cache_find(client->cache, share->route->shard, id);
        for (guint j = 0; group && j < group->writers->len; j++)
            if (part_writes_clash(&in_group, group->writers->pdata[j]))
                return true;
        i += writes.count;
    }
    return false;
}

/* Returns whether that was the end of the transaction. */
static bool reserve_locally(Txn *txn, const Share *share)
{
    Client *client = txn->client;
    const Write *reserve = reservation_of(&share->part);
    g_assert(reserve && share->part.writes.count == 1 && share->part.blobs.count == 0);
    Group *group = cache_find(client->cache, share->route->shard, reserve->group);
    if (group_reservation(group, reserve->name) == RESERVATION_HELD) {
        txn_fail(txn, -EEXIST);
        return true;
    }
    if (!group || !group->owned || txn->run.uncached)
        return false;
    cache_set_reservation(client->cache, group, reserve->name, RESERVATION_HELD);
    txn->trusted_until = run_trusted_until(&txn->run, client, UINT64_MAX);
    txn_succeed(txn);
    return true;
}

void commit_start(Txn *txn)
{
    Run *run = &txn->run;
    run_seal(run);
    g_autoptr(GPtrArray) shares = g_ptr_array_new();
    for (guint i = 0; i < run->shares->len; i++) {
        Share *share = run->shares->pdata[i];
        size_t size = part_size(&share->part);
        if (size == 0 || (run->reserves && share->part.writes.count == 0))
            continue;
        if (size > TXN_SHARD_BYTES_MAX) {
            txn_fail(txn, -E2BIG);
            return;
        }
        if (must_wait(txn->client, share)) {
            txn_wait(txn, share->route);
            return;
        }
        g_ptr_array_add(shares, share);
    }

    if (run->reserves && reserve_locally(txn, shares->pdata[0]))
        return;
    if (txn->client->free_serials->len == 0)
        txn_retry(txn);
    else
        send_votes(txn, shares);
}
