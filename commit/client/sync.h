/* commit/client/sync.h: which of a client's commits are on a majority's disks, and waiting for it.
 *
 * I1. A commit that may have been lost is counted as a loss before any sync of it ends. */
#pragma once

#include "commit/client/route.h"

/* A commit has finished. Its vote had `index`, in `epoch`. */
void sync_note_commit(Route *route, uint64_t index, uint64_t epoch, bool shared);
/* A commit on this shard alone, sent when the count was `commits`, has been synced. */
void sync_note_durable_commit(Route *route, uint64_t commits);
/* The leader's answer to a request that was sent when the count was `commits`. */
void sync_note_state(Route *route, uint64_t commits, SyncState state);
void sync_note_cold_start(Route *route);

/* The commits that have finished so far. */
typedef struct Sync Sync;

/* Asks the shards to sync. `except` may be a route that a durable commit is about to take. */
Sync *sync_new(Client *client, const Route *except);
void sync_free(Sync *sync);

/* Returns whether it is over. If not, calls `changed` when it is worth asking again. */
bool sync_poll(Sync *sync, Callback changed, void *context);
