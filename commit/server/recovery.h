/* commit/server/recovery.h: leaders finish the transactions whose client has gone silent.
 *
 * This is Paxos with shards as the acceptors. Phase 1 needs every participant, so acceptance by any
 * one of them, which is an outcome in its log, chooses the value.
 *
 * I1. A promise is on disk before it is answered, and only a higher ballot gets another.
 * I2. A shard answers "nothing accepted" only when a majority that remembers says so, or every
 *     member has reported, or any majority has after a cold start.
 * I3. An outcome is passed on as chosen only once it is on disk. */
#pragma once

#include "commit/server/shard.h"

/* All of these are for leaders. */

void recovery_on_prepare(Shard *shard, Message *prepare);
void recovery_on_promise(Shard *shard, Message *promise);
void recovery_on_settle(Shard *shard, Message *settle);

/* The transaction's client is alive and still collecting votes. */
void recovery_postpone(Shard *shard, TxnId txn);

/* Proposes for the intents that are overdue. */
void recovery_tick(Shard *shard);
