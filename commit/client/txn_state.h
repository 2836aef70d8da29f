/* commit/client/txn_state.h: the Txn, as its own modules see it.
 *
 *             +-- missed: fetch.c, or wait --+
 *             v                              |
 *   start -> run the body (txn_access.c) ----+-- only read: validate if need be (fetch.c) -> done
 *             ^                              |
 *             +-- conflict: back off --------+-- wrote: vote and decide (coordinator.c) ---> done
 */
#pragma once

#include "commit/client/run.h"
#include "commit/client/sync.h"
#include "commit/txn.h"

typedef struct Commit Commit;

struct Txn {
    Activity activity;
    Client *client;
    TxnBody body;
    TxnDone done;         /* NULL once its caller has been told that time ran out. */
    ClientDone sync_done; /* For client_sync(). */
    void *context;
    bool durable;
    bool cancelled;
    Timestamp born;
    unsigned conflicts;

    Run run;
    int result;
    Micros trusted_until;

    GPtrArray *fetches; /* Of Fetch, oldest first, since the last conflict. */
    GTree *covers;      /* Which of them covers what. NULL until one is answered. */
    unsigned fetching;
    Waiter waiter;
    Commit *commit;
    Sync *sync;
    Timer *pause;
    Timer *deadline;
};

/* For the steps above, to say how they ended. */
void txn_run(Txn *txn);
void txn_wait(Txn *txn, Route *route);
/* Runs it again after a pause, on fresh reads. */
void txn_retry(Txn *txn);
/* The body's result stands. */
void txn_succeed(Txn *txn);
void txn_fail(Txn *txn, int error);
