/* commit/server/acceptor.h: every replica's part in ballot 0, the client's own decision.
 *
 * What a replica accepts is a note in its journal: written before the reply, and never waited for.
 *
 * I1. Accepted is not chosen. Only a leader acts on a decision, once a majority of its own shard
 *     has accepted it, and only if it has promised no higher ballot.
 * I2. A fenced replica never accepts ballot 0 again.
 * I3. A replica that may have lost a note reports HEARD_UNKNOWN, never HEARD_NOTHING.
 * I4. A note is kept until a checkpoint holds the outcome, which then answers in its place. */
#pragma once

#include "commit/server/shard.h"

Acceptor *acceptor_new(Shard *shard);
void acceptor_free(Acceptor *acceptor);

/* Reads the notes back, as the ledger is loaded. */
void acceptor_load(Acceptor *acceptor);

void acceptor_on_decide(Shard *shard, Message *request);
void acceptor_on_fence(Shard *shard, Message *fence);
/* Leader only. */
void acceptor_on_report(Shard *shard, Message *report);

/* Repeats reports that the leader seems to lack, and drops old notes. */
void acceptor_tick(Acceptor *acceptor);
