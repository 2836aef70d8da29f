/* tests/unit/storage/blob_shard.h: the blobs of one shard on three simulated nodes, and a client.
 *
 * There is no log: a test changes each node's catalogue itself. */
#pragma once

#include "storage/blob_store.h"
#include "storage/table_store.h"
#include "tests/unit/storage/rig.h"

#define NODES 3
#define SHARD 5

typedef struct {
    Host *host;
    SimDisk *sim;
    Endpoint *endpoint; /* NULL while the node is down. */
    Table *table;
    BlobStore *store;
    Blobs *blobs;
} Node;

typedef struct {
    Rig *rig; /* Its host is the client. */
    World *world;
    Endpoint *client;
    Member members[NODES];
    Node nodes[NODES]; /* The first one leads. */
} Shard;

Shard *shard_new(uint64_t seed);
void shard_free(Shard *shard);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Shard, shard_free)

void shard_crash(Shard *shard, size_t node);
void shard_restart(Shard *shard, size_t node);
void shard_checkpoint(Shard *shard, size_t node);

/* A blob's bytes follow from its serial number. */
BlobId blob_id(uint64_t serial);
GBytes *blob_bytes(uint64_t serial, size_t size);

int shard_spread(Shard *shard, uint64_t serial, size_t size, bool durable);
/* Lists the blob on each node that is up. */
void shard_list(Shard *shard, uint64_t serial, size_t size);
/* Returns the reply's error. Bytes that do arrive must be the right ones. */
int shard_read(Shard *shard, size_t node, uint64_t serial, uint32_t offset, uint32_t length);

/* Runs until no node that is up misses a blob. */
void shard_await_repairs(Shard *shard);
size_t shard_count_files(Shard *shard, size_t node);
/* The node must have just one. */
char *shard_only_file(Shard *shard, size_t node);
