/* commit/server/locks.h: the transactions that have a stake in each group of a shard.
 *
 * There is no lock for each key. A transaction's part says what it reads and writes, and this table
 * finds the few parts that are worth comparing with it. */
#pragma once

#include "commit/wire.h"

typedef enum {
    STAKE_WAITING,  /* Has done nothing yet. */
    STAKE_REVOKING, /* Others' leases on its writes are gone or going, and get no successors. */
    STAKE_APPENDED, /* Commits on this shard alone, and is in the log but not applied. */
    STAKE_VOTED,    /* Is locked until its outcome. */
    STAKE_CHOSEN,   /* Commits, and its writes show ahead of the log. */
} StakeState;

typedef struct {
    const Part *part;
    TxnId txn;
    Timestamp born;
    StakeState state;
    uint64_t index; /* Of its log entry, from STAKE_APPENDED on. */
    bool deciding;  /* Its outcome needs no more votes, so waiting for it cannot deadlock. */
    bool starved;   /* Has waited so long that no new lock may get in its way. */

    bool listed;
    uint64_t visit;
} Stake;

typedef struct Locks Locks;

Locks *locks_new(void);
void locks_free(Locks *locks);

/* Both do nothing the second time. The table borrows the stake. */
void locks_add(Locks *locks, Stake *stake);
void locks_remove(Locks *locks, Stake *stake);

/* Arrays of Stake, valid until the next call on `locks`. */
const GPtrArray *locks_in_group(const Locks *locks, uint64_t group);
/* The others that share a group with `stake`, which need not be in the table. */
const GPtrArray *locks_neighbours(Locks *locks, const Stake *stake);
