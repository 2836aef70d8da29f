/* commit/client/run.h: what one run of a transaction's body has read, written and missed. */
#pragma once

#include "commit/client/state.h"

/* The run's business with one shard. */
typedef struct {
    Route *route;
    uint64_t epoch; /* The earliest in which it read. UINT64_MAX if it has not. */
    GArray *checks;
    GTree *writes;
    GArray *blobs;
    GHashTable *created; /* Group ids. NULL if there are none. */
    GArray *cached;      /* The ids of the groups that it read in the cache. */
    GArray *queries;     /* What it missed, and its hints. */
    guint fetched;       /* So many of them need no more asking. */
    Part part;           /* Set by run_seal(). */
} Share;

typedef struct {
    Arena *arena;
    GPtrArray *shares; /* In the order of their shards. */
    bool missed;
    Route *blocked_on; /* It needs something that no fetch would bring. */
    bool reserves;
    bool too_large;    /* A name or a value is. */
    bool uncached;     /* It read something that no lease protects. */
    uint64_t freshest; /* The latest `filled` of the groups that it read, other than by peeking. */
} Run;

void run_init(Run *run);
/* Leaves it as run_init() does. */
void run_reset(Run *run);
void run_clear(Run *run);

/* Finds or adds it. */
Share *run_share(Run *run, Route *route);

/* The write that the run has for the key, or NULL. */
Write *share_write(const Share *share, uint64_t group, Slice name);
/* Copies of those in the span, in the run's arena. They end once more than `rows` leave a row. */
Writes share_writes_in(const Share *share, const Span *span, size_t rows, Arena *arena);
bool share_creates(const Share *share, uint64_t group);

bool run_has_writes(const Run *run);
/* Fills in each share's part. */
void run_seal(Run *run);

/* Until when the leases protect what the run read in the cache: 0 if one of the groups has been
 * disturbed since `tick`. Counts as a use of them. */
Micros run_trusted_until(const Run *run, Client *client, uint64_t tick);
