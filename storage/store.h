/* storage/store.h: all that one node keeps: its replicas, and the journal that they share. */
#pragma once

#include "net/rpc.h"
#include "storage/replica.h"

typedef struct Disk Disk;
typedef struct Store Store;

typedef struct {
    uint32_t node; /* From 1. */
    const char *address;
} Member;

/* In bytes. Zero means the default, which follows each field. */
typedef struct {
    size_t segment;    /* One file of a new journal: 4 MiB. */
    size_t window;     /* Entries in flight to one follower: 4 MiB. */
    size_t checkpoint; /* A shard's log and table changes that start a checkpoint early: 8 MiB. */
    size_t memory;     /* The same over all shards, beyond which appends wait: 32 MiB. */
    size_t catch_up;   /* Checkpointed entries kept for lagging members, over all shards: 24 MiB. */
} StoreLimits;

typedef struct {
    Endpoint *endpoint;
    Disk *disk;
    const char *cluster_id; /* A directory of another cluster or node is refused. */
    uint32_t node;
    StoreLimits limits;
} StoreConfig;

/* Borrows the endpoint and the disk. On failure nothing on disk has changed. */
Store *store_open(const StoreConfig *config, GError **error);

/* Opens or creates this node's replica of `shard`, which the store owns. Copies `members`, the
 * first of which is the preferred leader. Calls nothing in `machine` before store_start(). */
Replica *store_add_replica(Store *store, uint32_t shard, const Member *members, size_t count,
                           const ReplicaMachine *machine, void *context, GError **error);

/* Loads each replica's machine, and begins to take part in replication. */
void store_start(Store *store);

/* Why the store has stopped for good, or NULL: after a failed write or sync it takes no further
 * part until it is opened again. store_start() can fail so, too. */
const char *store_failure(const Store *store);

/* Hands over leadership, syncs everything and records a clean stop. Then calls `stopped`. */
void store_stop(Store *store, Callback stopped, void *context);

/* Writes nothing. Without store_stop() before it, this is a crash. Offloaded work must be over,
 * or never run, even after a stop: see event_loop_end_work(). */
void store_free(Store *store);

typedef struct {
    uint64_t total_bytes;
    uint64_t free_bytes;
} StoreSpace;

StoreSpace store_space(Store *store);
