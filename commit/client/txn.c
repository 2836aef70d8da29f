#include "commit/client/coordinator.h"
#include "commit/client/fetch.h"

#include <errno.h>

#define BACKOFF_MIN ((Micros)100)
#define BACKOFF_DOUBLINGS 9

static void txn_free(Activity *activity)
{
    Txn *txn = (Txn *)activity;
    activity_end(txn->client, activity);
    waiter_withdraw(&txn->waiter);
    g_clear_pointer(&txn->commit, commit_free);
    g_clear_pointer(&txn->sync, sync_free);
    g_clear_pointer(&txn->pause, timer_free);
    g_clear_pointer(&txn->deadline, timer_free);
    fetch_drop_all(txn);
    g_ptr_array_unref(txn->fetches);
    run_clear(&txn->run);
    g_free(txn);
}

static void report(Txn *txn, int result)
{
    TxnDone done = txn->done;
    txn->done = NULL;
    txn->client->reporting++;
    if (done)
        done(txn, result, txn->context);
    txn->client->reporting--;
}

static void finish(Txn *txn, int result)
{
    report(txn, result);
    txn_free(&txn->activity);
}

void txn_fail(Txn *txn, int error)
{
    txn->trusted_until = 0;
    finish(txn, error);
}

static void time_out(void *context)
{
    Txn *txn = context;
    if (txn->commit && !commit_try_abort(txn->commit))
        report(txn, -EIO); /* It goes on until the outcome is known, to keep the cache right. */
    else
        txn_fail(txn, -EIO);
}

/* A transaction that the cache answers never needs a timer. */
static void start_deadline(Txn *txn)
{
    if (txn->deadline)
        return;
    txn->deadline = timer_new(txn->client->loop, time_out, txn);
    timer_start(txn->deadline, txn->client->config.timeout);
}

static void await_sync(void *context)
{
    Txn *txn = context;
    if (sync_poll(txn->sync, await_sync, txn)) {
        finish(txn, txn->result);
        return;
    }
    txn->trusted_until = 0;
    start_deadline(txn);
}

void txn_succeed(Txn *txn)
{
    if (!txn->durable || txn->result < 0 || !txn->done) {
        finish(txn, txn->result);
        return;
    }
    if (!txn->sync)
        txn->sync = sync_new(txn->client, NULL);
    await_sync(txn);
}

static void resume(void *context)
{
    Txn *txn = context;
    if (!txn->commit && !txn->sync)
        txn_run(txn);
    else if (txn->commit && commit_try_abort(txn->commit))
        txn_fail(txn, -EINTR);
}

static void resume_after(Txn *txn, Micros delay)
{
    if (!txn->pause)
        txn->pause = timer_new(txn->client->loop, resume, txn);
    timer_start(txn->pause, delay);
}

void txn_wait(Txn *txn, Route *route)
{
    txn->waiter = (Waiter){ .wake = resume, .context = txn };
    route_wait(route, &txn->waiter);
}

void txn_retry(Txn *txn)
{
    if (!txn->done) {
        txn_free(&txn->activity);
        return;
    }
    g_clear_pointer(&txn->sync, sync_free);
    fetch_drop_all(txn);
    Micros longest = BACKOFF_MIN << MIN(txn->conflicts, BACKOFF_DOUBLINGS);
    txn->conflicts++;
    resume_after(txn, (Micros)(loop_random(txn->client->loop) % (uint64_t)longest));
}

void txn_run(Txn *txn)
{
    if (txn->cancelled) {
        txn_fail(txn, -EINTR);
        return;
    }
    Run *run = &txn->run;
    run_reset(run);
    fetch_forget_uses(txn);
    txn->trusted_until = 0;
    txn->result = txn->body(txn, txn->context);

    bool writes = txn->result >= 0 && run_has_writes(run);
    if (run->too_large) {
        txn_fail(txn, -E2BIG);
    } else if (!run->missed && !writes && !run->uncached) {
        txn->trusted_until = run_trusted_until(run, txn->client, UINT64_MAX);
        txn_succeed(txn);
    } else {
        start_deadline(txn);
        if (run->missed)
            fetch_misses(txn);
        else if (writes)
            commit_start(txn);
        else
            fetch_validation(txn);
    }
}

Txn *txn_new(Client *client, TxnBody body, TxnDone done, void *context)
{
    Txn *txn = g_new(Txn, 1);
    *txn = (Txn){
        .client = client,
        .body = body,
        .done = done,
        .context = context,
        .born = (Timestamp)loop_wall_ns(client->loop),
        .fetches = g_ptr_array_new(),
    };
    run_init(&txn->run);
    activity_begin(client, &txn->activity, txn_free);
    return txn;
}

void txn_set_durable(Txn *txn)
{
    txn->durable = true;
}

void txn_start(Txn *txn)
{
    txn_run(txn);
}

void txn_cancel(Txn *txn)
{
    txn->cancelled = true;
    resume_after(txn, 0);
}

Client *txn_client(const Txn *txn)
{
    return txn->client;
}

Arena *txn_arena(Txn *txn)
{
    return txn->run.arena;
}

Micros txn_trusted_for(const Txn *txn)
{
    Micros left = txn->trusted_until - loop_now(txn->client->loop);
    return txn->trusted_until > 0 && left > 0 ? left : 0;
}

static int do_nothing(Txn *txn G_GNUC_UNUSED, void *context G_GNUC_UNUSED)
{
    return 0;
}

static void synced(Txn *txn, int result, void *context)
{
    txn->sync_done(result, context);
}

/* A sync is a durable transaction that does nothing. */
void client_sync(Client *client, ClientDone done, void *context)
{
    Txn *txn = txn_new(client, do_nothing, synced, context);
    txn->sync_done = done;
    txn_set_durable(txn);
    resume_after(txn, 0);
}
