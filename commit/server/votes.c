#include "commit/server/votes.h"

#include "commit/server/leases.h"
#include "commit/server/rows.h"

#include <errno.h>

typedef struct {
    Job job;
    Message *original; /* Holds the request. The job's message is its latest copy, to reply to. */
    const VoteRequest *request;
    Stake stake;
    Recall *recall;
    bool watching; /* Its client has heard of every later write in the groups that it writes. */
    bool aborted;  /* By its client. */
    VoteReply reply;
} Vote;

static TxnId txn_of(const VoteRequest *request)
{
    return (TxnId){ request->caller.session, request->serial };
}

static bool is_alone(const VoteRequest *request)
{
    return request->shards.count == 1;
}

static bool is_reservation(const Part *part)
{
    return part->writes.count == 1 && part->writes.items[0].kind == WRITE_RESERVE;
}

/* Returns whether this is the first that the leader hears of the serial (I1). */
static bool first_sight(Shard *shard, TxnId txn)
{
    GArray *serials = leases_greet(shard->leases, txn.session)->serials;
    guint slot = txn.serial % SLOTS;
    if (slot >= serials->len)
        g_array_set_size(serials, slot + 1);
    if (g_array_index(serials, uint64_t, slot) >= txn.serial)
        return false;
    g_array_index(serials, uint64_t, slot) = txn.serial;
    return true;
}

static bool collide(const Part *a, const Part *b)
{
    return part_changes_reads(a, b) || part_changes_reads(b, a) || part_writes_clash(a, b);
}

static bool is_older(const Stake *a, const Stake *b)
{
    if (a->born != b->born)
        return a->born < b->born;
    return a->txn.session != b->txn.session ? a->txn.session < b->txn.session
                                            : a->txn.serial < b->txn.serial;
}

/* STATUS_OK to go on, STATUS_LATER to wait, or the reason for a NO. */
static Status compare_with(const Vote *vote, const Stake *other)
{
    const Part *part = vote->stake.part;
    bool alone = is_alone(vote->request);
    switch (other->state) {
    case STAKE_WAITING:
    case STAKE_REVOKING:
        if (!alone && other->starved && collide(part, other->part))
            return STATUS_BUSY;
        /* That one has had this client's answer already, so it would never hear an objection. */
        if (other->state == STAKE_REVOKING && is_reservation(part) &&
            part_writes_clash(part, other->part))
            return STATUS_BUSY;
        return STATUS_OK;
    case STAKE_APPENDED:
        return part_changes_reads(other->part, part) ? STATUS_CONFLICT : STATUS_OK;
    case STAKE_VOTED:
        if (!collide(part, other->part))
            return STATUS_OK;
        return alone || other->deciding || is_older(&vote->stake, other) ? STATUS_LATER
                                                                         : STATUS_BUSY;
    case STAKE_CHOSEN:
        return STATUS_OK;
    }
    g_assert_not_reached();
}

static Status check_locks(Vote *vote)
{
    Locks *locks = vote->job.shard->ledger->locks;
    const GPtrArray *others = locks_neighbours(locks, &vote->stake);
    Status status = STATUS_OK;
    for (guint i = 0; i < others->len && (status == STATUS_OK || status == STATUS_LATER); i++) {
        Status found = compare_with(vote, others->pdata[i]);
        if (found != STATUS_OK)
            status = found;
    }
    if (status == STATUS_LATER && is_alone(vote->request) &&
        job_age(&vote->job) > STARVATION_TIME) {
        vote->stake.starved = true;
        locks_add(locks, &vote->stake);
    }
    return status;
}

/* The client may have read, in its cache, a write that a power cut has undone. No row shows it. */
static bool may_have_read_lost_writes(const Shard *shard, const VoteRequest *request)
{
    const Session *session = ledger_session(shard->ledger, request->caller.session);
    return request->epoch != shard->ledger->epoch ||
           (request->part.checks.count > 0 && session && session->overruled > request->overruled);
}

/* STATUS_FAILED means that the table is damaged. */
static Status check_data(const Vote *vote)
{
    Shard *shard = vote->job.shard;
    const Part *part = vote->stake.part;
    bool valid;
    if (rows_validate(replica_table(shard->replica), shard->ledger->locks, part->checks.items,
                      part->checks.count, &valid) < 0)
        return STATUS_FAILED;
    if (!valid || may_have_read_lost_writes(shard, vote->request))
        return STATUS_CONFLICT;

    for (size_t i = 0; i < part->blobs.count; i++) {
        if (part->blobs.items[i].change <= 0)
            continue;
        if (!shard_has_applied(shard, shard->unlisting_index))
            return STATUS_LATER;
        BlobInfo info;
        int r = blobs_lookup(replica_blobs(shard->replica), part->blobs.items[i].id, &info);
        if (r < 0)
            return r == -ENOENT ? STATUS_NO_BLOB : STATUS_FAILED;
    }
    return STATUS_OK;
}

/* Whether `test` holds for each group that the part writes or creates. */
static bool in_all_written_groups(Vote *vote, bool (*test)(Vote *vote, uint64_t group))
{
    const Part *part = vote->stake.part;
    for (size_t i = 0; i < part->writes.count; i++) {
        uint64_t group = part->writes.items[i].group;
        if ((i == 0 || group != part->writes.items[i - 1].group) && !test(vote, group))
            return false;
    }
    for (size_t i = 0; i < part->checks.count; i++)
        if (part->checks.items[i].creates && !test(vote, part->checks.items[i].span.group))
            return false;
    return true;
}

static bool watch_group(Vote *vote, uint64_t group)
{
    return leases_watch(vote->job.shard->leases, &vote->request->caller, group,
                        is_reservation(vote->stake.part));
}

/* Another client's write may have sent its recalls before this one began to watch. */
static bool is_uncontested(Vote *vote, uint64_t group)
{
    const GPtrArray *stakes = locks_in_group(vote->job.shard->ledger->locks, group);
    for (guint i = 0; i < stakes->len; i++) {
        const Stake *other = stakes->pdata[i];
        if (other->txn.session != vote->stake.txn.session && other->state != STAKE_WAITING &&
            other->state != STAKE_CHOSEN &&
            part_writes_in(other->part, &(Span){ .group = group }).count > 0)
            return false;
    }
    return true;
}

static Status recall_leases(Vote *vote)
{
    Shard *shard = vote->job.shard;
    if (vote->stake.state == STAKE_WAITING) {
        if (vote->stake.part->writes.count > 0 && !leases_allow_writes(shard->leases))
            return STATUS_LATER;
        vote->stake.state = STAKE_REVOKING;
        locks_add(shard->ledger->locks, &vote->stake);
        vote->watching = in_all_written_groups(vote, watch_group);
        vote->recall = recall_start(shard->leases, vote->stake.txn.session, vote->stake.part);
    }
    RecallState state = { .finished = true };
    if (vote->recall)
        state = recall_poll(vote->recall);
    vote->reply.owner = !state.reserving;
    if (state.objection)
        return STATUS_RESERVED;
    return state.finished ? STATUS_OK : STATUS_LATER;
}

static bool reply_yes(Vote *vote)
{
    message_reply(vote->job.request, &vote->reply, NULL);
    return true;
}

static bool grant_reservation(Vote *vote)
{
    if (!replica_holds_lease(vote->job.shard->replica))
        return false;
    if (!vote->watching || !in_all_written_groups(vote, watch_group))
        return job_answer(&vote->job, STATUS_BUSY);
    vote->reply.leased = in_all_written_groups(vote, is_uncontested);
    return reply_yes(vote);
}

static bool must_be_durable(const Vote *vote)
{
    return vote->request->durable ||
           (!is_alone(vote->request) && vote->job.shard->cluster->durability == DURABILITY_SAFE);
}

static bool append(Vote *vote)
{
    Shard *shard = vote->job.shard;
    const VoteRequest *request = vote->request;
    VoteEntry body = {
        .txn = vote->stake.txn,
        .opened = request->caller.opened,
        .time = shard_next_time(shard, request->after),
        .part = request->part,
    };
    if (is_alone(request)) {
        body.part.checks.count = 0; /* Its place in the log is all the lock that it needs. */
    } else {
        body.shards = request->shards;
        body.born = request->born;
    }
    Entry entry = { is_alone(request) ? ENTRY_COMMIT : ENTRY_VOTE, .vote = body };
    int r = replica_check_space(shard->replica, part_growth(&request->part));
    if (r == 0)
        r = shard_append(shard, &entry, &vote->job.index);
    if (r < 0)
        return r == -ENOSPC && job_answer(&vote->job, STATUS_NO_SPACE);

    vote->stake.state = is_alone(request) ? STAKE_APPENDED : STAKE_VOTED;
    vote->stake.index = vote->job.index;
    vote->stake.starved = false;
    vote->reply.leased = vote->watching && in_all_written_groups(vote, is_uncontested);
    if (must_be_durable(vote))
        replica_force(shard->replica, vote->job.index);
    return false;
}

static bool try_to_vote(Vote *vote)
{
    Job *job = &vote->job;
    if (vote->aborted || job_age(job) > JOB_PATIENCE)
        return job_answer(job, STATUS_BUSY);
    /* While recalls are out, they alone are worth looking at. */
    if (vote->recall && recall_leases(vote) == STATUS_LATER)
        return false;

    Status status = check_locks(vote);
    if (status == STATUS_OK)
        status = check_data(vote);
    if (status == STATUS_OK)
        status = recall_leases(vote);

    if (status == STATUS_OK)
        return is_reservation(vote->stake.part) ? grant_reservation(vote) : append(vote);
    if (status == STATUS_FAILED)
        return job_fail_replica(job);
    return status != STATUS_LATER && job_answer(job, status);
}

/* The ledger has the last word, on a repeated request as on one just applied. */
static bool answer_from_ledger(Vote *vote)
{
    Shard *shard = vote->job.shard;
    if (is_alone(vote->request)) {
        Slot slot = ledger_outcome(shard->ledger, vote->stake.txn);
        if (slot.outcome != OUTCOME_COMMIT)
            return job_answer(&vote->job, STATUS_CONFLICT);
        vote->reply.time = slot.time;
        vote->reply.index = slot.index;
    } else {
        const Intent *intent = ledger_undecided(shard->ledger, vote->stake.txn);
        if (!intent || intent->record.promised > 0)
            return job_answer(&vote->job, STATUS_CONFLICT);
        vote->reply.time = intent->record.time;
        vote->reply.index = intent->record.index;
    }
    if (must_be_durable(vote) && !shard_make_durable(shard, vote->reply.index))
        return false;
    return reply_yes(vote);
}

static void drop_stake(Vote *vote)
{
    if (!vote->stake.listed)
        return;
    locks_remove(vote->job.shard->ledger->locks, &vote->stake);
    shard_wake(vote->job.shard);
}

static bool step(Job *job)
{
    Shard *shard = job->shard;
    Vote *vote = (Vote *)job;
    if (!vote->request) {
        vote->original = message_ref(job->request);
        vote->request = job->request->body;
        vote->stake = (Stake){ &vote->request->part, txn_of(vote->request), vote->request->born,
                               .state = STAKE_WAITING };
        g_hash_table_insert(shard->votes, &vote->stake.txn, vote);
        if (!first_sight(shard, vote->stake.txn) || ledger_slot(shard->ledger, vote->stake.txn) ||
            ledger_intent(shard->ledger, vote->stake.txn))
            job->index = replica_state(shard->replica).applied;
    }
    if (job->index == 0)
        return try_to_vote(vote);

    drop_stake(vote);
    const Session *session = ledger_session(shard->ledger, vote->stake.txn.session);
    if (!session || session->opened != vote->request->caller.opened)
        return job_answer(job, STATUS_NO_SESSION);
    return answer_from_ledger(vote);
}

static void clear(Job *job)
{
    Vote *vote = (Vote *)job;
    g_hash_table_remove(job->shard->votes, &vote->stake.txn);
    drop_stake(vote);
    g_clear_pointer(&vote->recall, recall_free);
    message_unref(vote->original);
}

static bool request_is_valid(const Shard *shard, const VoteRequest *request)
{
    return shard_is_among(shard, request->shards) && request->serial >= SLOTS &&
           part_is_valid(&request->part) && (is_alone(request) || !is_reservation(&request->part));
}

void votes_on_vote(Shard *shard, Message *message)
{
    static const JobKind kind = { sizeof(Vote), step, clear };
    const VoteRequest *request = message->body;
    TxnId txn = txn_of(request);
    Vote *vote = g_hash_table_lookup(shard->votes, &txn);
    if (vote) {
        /* Either copy may be the one that the client still waits on. The later tick is. */
        const Caller *held = vote->job.request->body;
        if (held->tick < request->caller.tick) {
            message_unref(vote->job.request);
            vote->job.request = message_ref(message);
        }
        return;
    }

    size_t bytes = part_size(&request->part);
    if (bytes > TXN_SHARD_BYTES_MAX || !request_is_valid(shard, request))
        wire_answer(message, (Answer){ .status = STATUS_FAILED });
    else
        shard_start_job(shard, &kind, message, bytes);
}

void votes_on_abort(Shard *shard, Message *message)
{
    TxnId txn = ((const AbortNotice *)message->body)->txn;
    Vote *vote = g_hash_table_lookup(shard->votes, &txn);
    Intent *intent = ledger_undecided(shard->ledger, txn);
    first_sight(shard, txn);
    if (vote) {
        vote->aborted = true;
        shard_wake(shard);
    }

    /* If the append fails, recovery comes to the same. */
    Settle settle = { .txn = txn, .decision = { .outcome = OUTCOME_ABORT, .chosen = true } };
    if (intent)
        (void)shard_settle(shard, intent, &settle);
    else if (votes_is_appended(shard, txn))
        (void)shard_append(shard, &(Entry){ ENTRY_OUTCOME, .outcome = settle }, NULL);
}

bool votes_is_appended(const Shard *shard, TxnId txn)
{
    const Vote *vote = g_hash_table_lookup(shard->votes, &txn);
    return vote && !shard_has_applied(shard, vote->job.index);
}

void votes_visit_appended(Shard *shard, void (*visit)(const Part *part, void *context),
                          void *context)
{
    GHashTableIter votes;
    g_hash_table_iter_init(&votes, shard->votes);
    for (Vote *vote; g_hash_table_iter_next(&votes, NULL, (void **)&vote);)
        if (!shard_has_applied(shard, vote->job.index))
            visit(vote->stake.part, context);
}
