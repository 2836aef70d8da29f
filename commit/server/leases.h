/* commit/server/leases.h: what a leader has let its clients cache, and how it takes that back.
 *
 * A client has one lease on the shard, which covers the groups that it watches.
 *
 * I1. No write gets a YES until each other client that watches its group has acknowledged a recall,
 *     or the log says that its lease has run out.
 * I2. From the recall until the write is applied or dropped, no read of its keys is leased. So one
 *     round of recalls is enough.
 * I3. The log names the sessions that may hold a lease. A new leader allows no write until each has
 *     emptied its cache, or the longest lease of an earlier leader has run out. */
#pragma once

#include "commit/server/shard.h"

#define WATCHES_MAX (1u << 19) /* On one shard, for all its clients. */

/* A session, as this leader knows it. */
typedef struct {
    uint64_t session;
    Micros heard_at;
    uint64_t logged_index; /* Of the last entry that this leader appended about the session. */
    GArray *serials;       /* For each slot, the highest that has asked for a vote in this term. */

    uint64_t lease; /* As in Caller. */
    bool live;      /* It holds that lease. */
    bool awaited;   /* It may hold a lease from an earlier leader. */
    Micros expires; /* Whichever of the two it is. After this, the lease is not renewed. */
    uint64_t lapses;
    Peer *peer;
    GQueue watches;
} Guest;

Leases *leases_new(Shard *shard);
void leases_free(Leases *leases);

/* Finds or adds the session's guest, and notes that it is alive. */
Guest *leases_greet(Leases *leases, uint64_t session);
/* Visits every guest, and removes those for which `visit` returns true. */
void leases_sweep(Leases *leases, bool (*visit)(Guest *guest, void *context), void *context);

/* Whether it has a lease whose time is up, and which is yet to be ended. */
bool leases_has_run_out(const Leases *leases, const Guest *guest);
/* Starts or extends the caller's lease. Returns false if that one has ended. */
bool leases_renew(Leases *leases, Guest *guest, const Caller *caller, Peer *peer);
void leases_end(Leases *leases, Guest *guest);

/* Returns whether the caller now watches the group. A `reserved` one may exceed WATCHES_MAX. */
bool leases_watch(Leases *leases, const Caller *caller, uint64_t group, bool reserved);
void leases_release(Leases *leases, Guest *guest, const Release *released, size_t count);

/* Whether earlier leaders' leases are all over (I3). */
bool leases_allow_writes(const Leases *leases);

/* The recalls for one write. The shard is woken as they are answered. */
typedef struct Recall Recall;

typedef struct {
    bool finished;
    bool objection; /* As in RevokeReply, from any client. */
    bool reserving;
} RecallState;

/* Borrows `part`. Returns NULL if no session but `writer` watches a group that it writes. */
Recall *recall_start(Leases *leases, uint64_t writer, const Part *part);
/* Also sends again what may have been lost. */
RecallState recall_poll(Recall *recall);
void recall_free(Recall *recall);
