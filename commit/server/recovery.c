#include "commit/server/recovery.h"

#include "commit/server/votes.h"

/* Three renewals, any of which would have postponed it. */
#define RECOVERY_DELAY (3 * RENEW_INTERVAL)
#define RECOVERY_STAGGER (200 * MILLISECONDS)
#define STAGGER_STEPS_MAX 4
#define DOUBLINGS_MAX 3
#define FENCE_RETRY (50 * MILLISECONDS)

static void schedule(Shard *shard, Intent *intent)
{
    int rank = CLAMP(intent_position(intent, shard->id), 0, STAGGER_STEPS_MAX);
    Micros delay = RECOVERY_DELAY + rank * RECOVERY_STAGGER +
                   (Micros)(loop_random(shard->loop) % RECOVERY_STAGGER);
    intent->progress.recover_at = loop_now(shard->loop) + (delay << intent->progress.doublings);
}

void recovery_postpone(Shard *shard, TxnId txn)
{
    Intent *intent = ledger_undecided(shard->ledger, txn);
    if (intent && intent->record.promised == 0)
        schedule(shard, intent);
}

/*
 * The proposer.
 */

static void propose(Shard *shard, Intent *intent)
{
    Progress *progress = &intent->progress;
    const IntentRecord *record = &intent->record;
    uint64_t highest = MAX(MAX(progress->highest_ballot, progress->ballot), record->promised);
    progress->ballot = (highest / SHARDS_MAX + 1) * SHARDS_MAX + shard->id;
    progress->proposal = (Decision){ .outcome = OUTCOME_ABORT };
    /* On slow disks each attempt would undo the last. Silence is no reason to slow down. */
    progress->doublings = MIN(progress->doublings + progress->hasty, DOUBLINGS_MAX);
    progress->hasty = false;
    memset(progress->answered, 0, record->shards.count * sizeof(bool));

    Prepare prepare = { 0, record->txn, shard->id, progress->ballot, record->shards };
    for (size_t i = 0; i < record->shards.count; i++) {
        prepare.shard = record->shards.items[i];
        shard_send_to_shard(shard, prepare.shard, &message_prepare, &prepare);
    }
}

void recovery_tick(Shard *shard)
{
    for (GList *link = shard->ledger->undecided.head; link; link = link->next) {
        Intent *intent = link->data;
        if (intent->progress.recover_at > loop_now(shard->loop))
            continue;
        if (intent->progress.recover_at > 0)
            propose(shard, intent);
        schedule(shard, intent);
    }
}

static void send_settle(Shard *shard, const Intent *intent, uint64_t ballot, Decision decision)
{
    Settle settle = { 0, intent->record.txn, ballot, decision };
    for (size_t i = 0; i < intent->record.shards.count; i++) {
        settle.shard = intent->record.shards.items[i];
        shard_send_to_shard(shard, settle.shard, &message_settle, &settle);
    }
}

void recovery_on_promise(Shard *shard, Message *message)
{
    const Promise *promise = message->body;
    Intent *intent = ledger_undecided(shard->ledger, promise->txn);
    int position = intent ? intent_position(intent, promise->from) : -1;
    if (position < 0)
        return;
    if (promise->known.chosen) {
        send_settle(shard, intent, promise->ballot, promise->known);
        return;
    }

    Progress *progress = &intent->progress;
    progress->highest_ballot = MAX(progress->highest_ballot, promise->outbid_by);
    progress->hasty |= promise->ballot < MAX(progress->ballot, promise->outbid_by);
    if (promise->outbid_by > 0 || promise->ballot != progress->ballot ||
        progress->answered[position])
        return;
    progress->answered[position] = true;
    progress->proposal.doubtful |= promise->known.doubtful;
    if (promise->known.outcome == OUTCOME_COMMIT) {
        progress->proposal.outcome = OUTCOME_COMMIT;
        progress->proposal.time = promise->known.time;
    }
    if (!memchr(progress->answered, false, intent->record.shards.count))
        send_settle(shard, intent, progress->ballot, progress->proposal);
}

/*
 * The shard as an acceptor.
 */

typedef struct {
    Job job;
    Micros fence_at;
} Promising;

static bool send_promise(Job *job, uint64_t outbid_by, Decision known)
{
    const Prepare *prepare = job->request->body;
    Promise promise = { prepare->proposer, prepare->txn, job->shard->id,
                        prepare->ballot,   outbid_by,    known };
    shard_send_to_shard(job->shard, prepare->proposer, &message_promise, &promise);
    return true;
}

static bool append_promise(Job *job)
{
    Shard *shard = job->shard;
    const Prepare *prepare = job->request->body;
    if (votes_is_appended(shard, prepare->txn))
        return false; /* Its intent must be there, to take note of the promise. */
    Intent *intent = ledger_undecided(shard->ledger, prepare->txn);
    uint64_t promised = intent ? MAX(intent->record.promised, intent->progress.promising) : 0;
    if (promised >= prepare->ballot)
        return send_promise(job, promised, (Decision){ 0 });

    Entry entry = { ENTRY_PROMISE, .promise = { prepare->txn, prepare->ballot, prepare->shards } };
    if (shard_append(shard, &entry, &job->index) < 0)
        return false;
    replica_force(shard->replica, job->index);
    if (intent) {
        intent->progress.promising = prepare->ballot;
        schedule(shard, intent); /* Let that proposer finish. */
    }
    return false;
}

static size_t members_in(unsigned set)
{
    return (size_t)__builtin_popcount(set);
}

/* I2. */
static bool has_enough_reports(const Shard *shard, const Intent *intent)
{
    const uint8_t *heard = intent->progress.heard;
    size_t majority = placement_majority(shard->placement);
    size_t reported = members_in(heard[HEARD_NOTHING] | heard[HEARD_UNKNOWN]);
    return heard[HEARD_COMMIT] != 0 || members_in(heard[HEARD_NOTHING]) >= majority ||
           reported == shard->placement->count ||
           (intent->record.epoch != shard->ledger->epoch && reported >= majority);
}

static bool report_ballot_zero(Promising *promising, const Intent *intent)
{
    Shard *shard = promising->job.shard;
    const Progress *progress = &intent->progress;
    if (has_enough_reports(shard, intent)) {
        Decision known = { .doubtful = members_in(progress->heard[HEARD_NOTHING]) <
                                       placement_majority(shard->placement) };
        if (progress->heard[HEARD_COMMIT] != 0)
            known = (Decision){ .outcome = OUTCOME_COMMIT, .time = progress->commit_time };
        return send_promise(&promising->job, 0, known);
    }
    if (loop_now(shard->loop) >= promising->fence_at) {
        Fence fence = { shard->id, intent->record.txn, intent->record.index };
        shard_send_to_shard(shard, shard->id, &message_fence, &fence);
        promising->fence_at = loop_now(shard->loop) + FENCE_RETRY;
    }
    return false;
}

static bool step_promise(Job *job)
{
    Shard *shard = job->shard;
    const Prepare *prepare = job->request->body;
    if (job_age(job) > JOB_PATIENCE)
        return true;
    if (job->index == 0)
        return append_promise(job);

    Slot over = ledger_outcome(shard->ledger, prepare->txn);
    if (!shard_make_durable(shard, MAX(job->index, over.index)))
        return false;
    const Intent *intent = ledger_intent(shard->ledger, prepare->txn);
    if (over.outcome != OUTCOME_NONE)
        return send_promise(job, 0,
                            (Decision){ over.outcome, over.time, .chosen = true,
                                        .doubtful = intent && intent->record.decision.doubtful });
    if (intent && intent->record.promised != prepare->ballot)
        return send_promise(job, intent->record.promised, (Decision){ 0 });
    /* Without a YES from here, the client cannot have proposed COMMIT. */
    if (!intent || intent->record.index == 0)
        return send_promise(job, 0, (Decision){ 0 });
    return report_ballot_zero((Promising *)job, intent);
}

void recovery_on_prepare(Shard *shard, Message *message)
{
    static const JobKind kind = { sizeof(Promising), step_promise, NULL };
    const Prepare *prepare = message->body;
    if (prepare->ballot > 0 && prepare->ballot <= INT64_MAX &&
        shard_is_among(shard, prepare->shards))
        shard_start_job(shard, &kind, message, 0);
}

void recovery_on_settle(Shard *shard, Message *message)
{
    const Settle *settle = message->body;
    Intent *intent = ledger_undecided(shard->ledger, settle->txn);
    Outcome outcome = settle->decision.outcome;
    if (!intent || !shard_has_applied(shard, intent->progress.settling_index) ||
        (outcome != OUTCOME_COMMIT && outcome != OUTCOME_ABORT))
        return;
    if (!settle->decision.chosen &&
        settle->ballot < MAX(intent->record.promised, intent->progress.promising))
        return;

    if (shard_settle(shard, intent, settle) == 0)
        replica_force(shard->replica, intent->progress.settling_index);
}
