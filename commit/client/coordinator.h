/* commit/client/coordinator.h: the client's side of HACommit.
 *
 *   client           leader a      followers a      leader b      followers b
 *     |-- vote ---------->|-- append -->|               |               |
 *     |-- vote ---------------------------------------->|-- append ---->|
 *     |<- YES, time ------|<------------|               |               |
 *     |<- YES, time ------------------------------------|<--------------|
 *     |-- decide -------->|------------>|-------------->|-------------->|   to every replica
 *     |<- accepted -------|<------------|                                   a majority of any one
 *
 * With one participant, its vote is the commit. Nothing is logged here.
 *
 * I1. COMMIT is proposed only after a YES from every participant, and ABORT never after COMMIT.
 * I2. A transaction runs again only when it is certain that the last attempt did not commit.
 * I3. Until the outcome is known, the cache does not answer for the keys that it writes. */
#pragma once

#include "commit/client/txn_state.h"

/* So that shards without a majority cannot take all the slots. */
#define SHARD_COMMITS_MAX 128

/* Takes a transaction whose run has writes on to its next step. */
void commit_start(Txn *txn);

/* Returns false if it is too late. Otherwise the caller ends the transaction. */
bool commit_try_abort(Commit *commit);

void commit_free(Commit *commit);
