#include "commit/server/sessions.h"

#include "commit/server/leases.h"
#include "commit/server/recovery.h"

#include <errno.h>

static int log_session(Shard *shard, Guest *guest, EntryKind kind, bool leasing)
{
    Entry entry = { kind, .session = { guest->session, shard_next_time(shard, 0), leasing } };
    return shard_append(shard, &entry, &guest->logged_index);
}

/* The log hears of it first, so that the client learns of the gap whichever leader it meets next.
 * Returns whether that is still under way. */
static bool end_if_run_out(Shard *shard, Guest *guest)
{
    if (!leases_has_run_out(shard->leases, guest))
        return false;
    const Session *session = ledger_session(shard->ledger, guest->session);
    if (session && session->leasing) {
        (void)log_session(shard, guest, ENTRY_SESSION, false);
        return true;
    }
    leases_end(shard->leases, guest);
    return false;
}

static bool has_undecided_vote(const Shard *shard, uint64_t session, uint64_t up_to_index)
{
    for (const GList *link = shard->ledger->undecided.head; link; link = link->next) {
        const IntentRecord *record = &((const Intent *)link->data)->record;
        if (record->txn.session == session && record->index <= up_to_index)
            return true;
    }
    return false;
}

static bool grant(Job *job, Guest *guest, const Session *session)
{
    Shard *shard = job->shard;
    const RenewRequest *request = job->request->body;
    const Caller *caller = &request->caller;
    if (caller->lease > 0 && !leases_renew(shard->leases, guest, caller, job->request->from))
        return job_answer(job, STATUS_LAPSED);

    leases_release(shard->leases, guest, request->released.items, request->released.count);
    for (size_t i = 0; i < request->reserved.count; i++)
        leases_watch(shard->leases, caller, request->reserved.items[i], true);
    for (size_t i = 0; i < request->voting.count; i++)
        recovery_postpone(shard, (TxnId){ session->id, request->voting.items[i] });

    RenewReply reply = {
        .opened = session->opened,
        .epoch = shard->ledger->epoch,
        .lapsed_index = session->lapsed_index,
        .sync.complete = replica_state(shard->replica).durable >= session->last_index &&
                         !has_undecided_vote(shard, session->id, UINT64_MAX),
        .sync.overruled = session->overruled,
    };
    message_reply(job->request, &reply, NULL);
    return true;
}

static bool step_renew(Job *job)
{
    Shard *shard = job->shard;
    const Caller *caller = job->request->body;
    Guest *guest = leases_greet(shard->leases, caller->session);
    if (job_age(job) > LEASE_TIME)
        return job_answer(job, STATUS_LATER);
    if (!shard_has_applied(shard, guest->logged_index) || end_if_run_out(shard, guest))
        return false;

    const Session *session = ledger_session(shard->ledger, caller->session);
    if (caller->opened != 0 && (!session || session->opened != caller->opened))
        return job_answer(job, STATUS_NO_SESSION);
    if (!session && g_hash_table_size(shard->ledger->sessions) >= SESSIONS_MAX)
        return job_answer(job, STATUS_LATER);
    if (!session || (caller->lease > 0 && !session->leasing)) {
        int r = log_session(shard, guest, ENTRY_SESSION, caller->lease > 0);
        return r == -ENOSPC && job_answer(job, STATUS_NO_SPACE);
    }
    return replica_holds_lease(shard->replica) && grant(job, guest, session);
}

void sessions_on_renew(Shard *shard, Message *request)
{
    static const JobKind kind = { sizeof(Job), step_renew, NULL };
    shard_start_job(shard, &kind, request, 0);
}

static bool step_sync(Job *job)
{
    Shard *shard = job->shard;
    const SyncRequest *request = job->request->body;
    if (job_age(job) > JOB_PATIENCE)
        return job_answer(job, STATUS_LATER);
    if (job->index == 0) {
        if (has_undecided_vote(shard, request->caller.session, request->index))
            return false;
        job->index = replica_state(shard->replica).applied;
    }
    if (!shard_make_durable(shard, job->index))
        return false;

    const Session *session = ledger_session(shard->ledger, request->caller.session);
    SyncReply reply = { .sync = { true, session ? session->overruled : 0 } };
    message_reply(job->request, &reply, NULL);
    return true;
}

void sessions_on_sync(Shard *shard, Message *request)
{
    static const JobKind kind = { sizeof(Job), step_sync, NULL };
    shard_start_job(shard, &kind, request, 0);
}

static bool step_close(Job *job)
{
    Shard *shard = job->shard;
    const Caller *caller = job->request->body;
    if (job->index > 0)
        return job_answer(job, STATUS_OK);

    Guest *guest = leases_greet(shard->leases, caller->session);
    leases_end(shard->leases, guest);
    if (log_session(shard, guest, ENTRY_CLOSE, false) < 0)
        return job_answer(job, STATUS_OK); /* It will expire instead. */
    job->index = guest->logged_index;
    return false;
}

void sessions_on_close(Shard *shard, Message *request)
{
    static const JobKind kind = { sizeof(Job), step_close, NULL };
    shard_start_job(shard, &kind, request, 0);
}

/* Returns whether the guest can go. An append that fails is tried again at the next tick. */
static bool tidy_guest(Guest *guest, void *context)
{
    Shard *shard = context;
    if (!shard_has_applied(shard, guest->logged_index) || end_if_run_out(shard, guest) ||
        guest->live || guest->awaited)
        return false;

    Micros silence = loop_now(shard->loop) - guest->heard_at;
    const Session *session = ledger_session(shard->ledger, guest->session);
    if (!session)
        return silence > JOB_PATIENCE;
    if (silence > SESSION_TIME)
        (void)log_session(shard, guest, ENTRY_CLOSE, false);
    else if (session->leasing && silence > RENEW_INTERVAL)
        (void)log_session(shard, guest, ENTRY_SESSION, false);
    return false;
}

void sessions_tick(Shard *shard)
{
    leases_sweep(shard->leases, tidy_guest, shard);

    const Ledger *ledger = shard->ledger;
    if (ledger->quiet_epoch != ledger->epoch && leases_allow_writes(shard->leases) &&
        shard_has_applied(shard, shard->quieting_index))
        (void)shard_append(shard, &(Entry){ ENTRY_QUIET, .quiet = { ledger->epoch } },
                           &shard->quieting_index);
}
