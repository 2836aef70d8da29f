/* commit/server/ledger.h: a shard's replicated state: its sessions, and the transactions on several
 * shards that it has a part in. Only applying the log changes it, so all replicas agree.
 *
 * I1. A serial at or below its slot's is never applied: a retry commits once, a late vote never.
 * I2. A YES keeps its locks, on every replica, until its outcome. A new leader has them all.
 * I3. A promise bars a later YES, and any outcome at a lower ballot.
 * I4. An outcome never changes. */
#pragma once

#include "commit/server/entry.h"
#include "commit/server/locks.h"
#include "storage/replica.h"

/* The last transaction that this shard saw in one of a session's slots. */
typedef struct {
    uint64_t serial;
    Outcome outcome;
    Timestamp time;
    uint64_t index; /* Of the outcome. */
} Slot;

typedef struct {
    uint64_t id;
    Timestamp opened;
    bool leasing;          /* It may hold a lease, so a new leader must hear from it or wait. */
    uint64_t lapsed_index; /* Where `leasing` was last cleared. */
    uint64_t last_index;   /* Of its latest vote or outcome. */
    uint64_t overruled;    /* See SyncState. */
    LIST(Slot) slots;
    bool unsaved;
} Session;

typedef struct {
    TxnId txn;
    ShardList shards;
    Part part; /* Empty once there is an outcome. */
    Timestamp born;
    Timestamp time; /* Of the vote. The commit's is no earlier. */
    uint64_t index; /* Of the vote; 0 if a promise came first. */
    uint64_t epoch; /* Of the vote. */
    uint64_t promised;
    Decision decision;
    uint64_t decided_index;
} IntentRecord;

/* What the present leader has done and heard about an intent. Starts as zeros in each term. */
typedef struct {
    uint8_t heard[HEARD_KINDS]; /* A bit for each member that reported so. */
    Timestamp commit_time;      /* From a report of HEARD_COMMIT. */
    uint64_t promising;         /* The highest ballot appended. */
    uint64_t settling_index;    /* Of the last outcome appended. */

    Micros recover_at;
    uint64_t highest_ballot;
    uint64_t ballot; /* Of this shard's own attempt at recovery. */
    Decision proposal;
    bool hasty; /* An answer since that attempt began was for a ballot that had been overtaken. */
    unsigned doublings; /* Of the delay between attempts. */
    /* A flag for each of `shards`: before the outcome, that it has promised `ballot`, and after the
     * outcome, that it has finished. */
    bool *answered;
} Progress;

typedef struct {
    IntentRecord record;
    Arena *arena;
    Stake stake;
    Progress progress;
    GList link;
} Intent;

typedef struct {
    Replica *replica;
    Locks *locks;
    Timestamp clock;      /* The latest time in the log. */
    uint64_t epoch;       /* The term of the last cold start. */
    uint64_t quiet_epoch; /* See QuietEntry. */
    GHashTable *sessions;
    GHashTable *intents;
    GQueue undecided; /* Of Intent. */
    GQueue decided;
    Arena *scratch;
} Ledger;

Ledger *ledger_new(void);
void ledger_free(Ledger *ledger);

/* These serve the ReplicaMachine calls of the same names. */
int ledger_load(Ledger *ledger, Replica *replica);
int ledger_apply(Ledger *ledger, uint64_t index, GBytes *bytes);
void ledger_cold_start(Ledger *ledger, uint64_t term);
void ledger_save(Ledger *ledger);

/* Clears what a leader added to the intents. */
void ledger_reset_progress(Ledger *ledger);

/* Each returns NULL if there is none. */
Session *ledger_session(const Ledger *ledger, uint64_t id);
Intent *ledger_intent(const Ledger *ledger, TxnId txn);
Intent *ledger_undecided(const Ledger *ledger, TxnId txn);
/* The transaction's slot, if it or a later one has been there. */
const Slot *ledger_slot(const Ledger *ledger, TxnId txn);

/* The outcome with its time and index, from the intent or else the slot. Zeros if not known. */
Slot ledger_outcome(const Ledger *ledger, TxnId txn);

/* The shard's position in the intent's context, or -1. */
int intent_position(const Intent *intent, uint32_t shard);
