/* storage/replica.h: one node's copy of one shard, as the state machine on top of it sees it.
 *
 * I1. Every replica applies the same entries in the same order. An entry is applied once a
 *     majority has written it, which a killed process cannot undo.
 * I2. Only a cold start, after a majority has lost power, loses applied entries: a suffix, and none
 *     up to the durable index.
 * I3. A leader is announced only after it has applied all that earlier leaders committed. */
#pragma once

#include "storage/blobs.h"
#include "storage/table.h"

#define REPLICAS_MAX 5
#define ENTRY_SIZE_MAX (9u << 20)

typedef struct Replica Replica;

/* Called from the loop, never from inside a replica_*() call. A callback that returns an error
 * declares this copy damaged, as replica_fail() does. */
typedef struct {
    /* The table was opened, replaced by a snapshot or rewound: forget everything and read it. */
    int (*load)(void *context);
    /* Take a reference to keep `entry`. */
    int (*apply)(void *context, uint64_t index, GBytes *entry);
    /* Applied in log order, like an entry: the leader of `term` may have lost entries (I2). */
    void (*cold_start)(void *context, uint64_t term);
    /* A checkpoint begins: put any state that is only in memory into the table. */
    void (*save)(void *context);
    void (*lead)(void *context);
    /* Follows each lead(). Entries appended and not yet applied may or may not commit. */
    void (*step_down)(void *context);
    /* On a leader: the durable index rose, the lease is back, or the log has room again. */
    void (*progress)(void *context);
} ReplicaMachine;

typedef struct {
    uint64_t term;
    uint32_t leader;     /* A node id, or 0 if none is known. */
    bool leading;        /* Between lead() and step_down(). */
    bool recovering;     /* May have lost writes, and counts for nothing until it has caught up. */
    uint64_t appended;   /* Log indexes, in falling order. */
    uint64_t applied;    /* During apply(), the entry being applied. */
    uint64_t durable;    /* A majority has synced this much. */
    uint64_t checkpoint; /* A restart applies entries from here on. */
    /* Notes written before this index was applied may have been lost, to a power cut or to damage.
     * UINT64_MAX while recovering. */
    uint64_t remembers_after;
    const char *failure; /* Why this copy does not serve, or NULL. Valid for this turn. */
} ReplicaState;

ReplicaState replica_state(const Replica *replica);

/* Both stay the same object for the replica's life. */
Table *replica_table(Replica *replica);
Blobs *replica_blobs(Replica *replica);

/* Leader only. Entries of one turn travel together. Every entry is synced within a second.
 * Returns 0, -ENOSPC, or -EAGAIN until progress() or step_down(). */
int replica_append(Replica *replica, GBytes *entry, uint64_t *ret_index);

/* What an entry will do to the space that its shard takes. */
typedef enum {
    GROWTH_NONE,    /* It only deletes, or nearly so. */
    GROWTH_PASSING, /* It deletes, and adds a little that goes when the rest is collected. */
    GROWTH_SMALL,
    GROWTH_LARGE,
} Growth;

/* Leader only. Whether such an entry leaves room for those that free space. Returns 0; -ENOSPC if a
 * majority is too full; or -EAGAIN if only this member is, which then soon steps down, or if a
 * checkpoint must come first. */
int replica_check_space(Replica *replica, Growth growth);

/* Leader only. Has the members sync up to `index` at once, with the blobs that they took before
 * it. Called in the turn of the append, it costs no extra message. */
void replica_force(Replica *replica, uint64_t index);

/* Whether this leader's lease proves that no other exists, so that the table is current. If not,
 * it asks the members, and progress() or step_down() follows. */
bool replica_holds_lease(Replica *replica);

/* This copy is damaged. It stops, and is rebuilt from its peers. */
void replica_fail(Replica *replica, const char *cause);

/* Notes are small records of this replica alone, outside the log. A note is written, not synced,
 * before the call returns 0; else it returns -ENOSPC or -EIO. A dropped note may come back after a
 * restart. A visitor may drop the note that it is given, and no other. */
int replica_note_put(Replica *replica, Slice key, Slice value);
void replica_note_drop(Replica *replica, Slice key);
typedef void (*NoteVisitor)(Slice key, Slice value, void *context);
void replica_note_scan(Replica *replica, NoteVisitor visit, void *context);
