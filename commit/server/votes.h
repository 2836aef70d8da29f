/* commit/server/votes.h: a leader votes on a transaction's last operation.
 *
 * It waits for locks, validates the reads, recalls other clients' leases, and logs the writes. With
 * one participant that entry is the commit. With several it is a YES, which keeps its locks.
 *
 * I1. A serial gets one answer. A YES is in the log; a NO holds for this term, and no other term's
 *     leader acts on a request that names this one.
 * I2. A transaction with locks elsewhere waits only for a younger one, or for one that needs no
 *     more votes, so waits have no cycle. */
#pragma once

#include "commit/server/shard.h"

void votes_on_vote(Shard *shard, Message *request);
void votes_on_abort(Shard *shard, Message *notice);

/* These concern the votes that are appended and not yet applied. */
bool votes_is_appended(const Shard *shard, TxnId txn);
void votes_visit_appended(Shard *shard, void (*visit)(const Part *part, void *context),
                          void *context);
