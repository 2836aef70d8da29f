/* storage/manifest.h: whose directory this is, and the little that must outlive its journal.
 *
 * "identity" is written once. "manifest.0" and "manifest.1" are overwritten in place, in turn.
 *
 * I1. A save returns only when both copies are synced. So neither a crash nor damage to one of them
 *     brings back an earlier term or vote.
 * I2. All three files name the cluster and the node, and any intact one can refuse a stranger.
 *     Without any, it falls to the tables, which name their cluster too. */
#pragma once

#include "storage/journal.h"
#include "storage/raft.h"

typedef struct {
    Slice cluster_id;
    uint32_t node;
} Identity;

typedef struct {
    uint32_t shard;
    LIST(uint32_t) members;
    Ballot ballot;
    uint64_t checkpoint; /* A table that holds less has been damaged or replaced. */
} ShardManifest;

typedef struct {
    Identity identity;
    uint64_t generation; /* Rises with each save. */
    uint64_t boot_id;    /* Of the last run; 0 if its unsynced writes cannot be trusted. */
    bool stopped_cleanly;
    JournalAnchor journal;
    LIST(ShardManifest) shards;
} Manifest;

typedef struct {
    enum {
        MANIFEST_INTACT,
        MANIFEST_NEW,  /* No node has used the directory. */
        MANIFEST_LOST, /* It has been used, but neither copy is intact. */
    } state;
    Manifest manifest; /* Zero unless intact. */
    unsigned copy;     /* Which one it came from. */
    bool has_identity;
} FoundManifest;

/* Only reads. Fails on a foreign directory and on an unknown format. The result lives in `arena`.
 */
bool manifest_find(Disk *disk, const Identity *identity, Arena *arena, FoundManifest *ret,
                   GError **error);

/* How many of the three files are missing or damaged. Blocks, on any thread. */
unsigned manifest_count_damaged(Disk *disk);

GBytes *manifest_encode(const Manifest *manifest);

/* Blocks, on any thread. Overwrites `good_copy` last. */
int manifest_save(Disk *disk, GBytes *encoded, unsigned good_copy);

/* Call after the first save, so that an identity without a manifest always means damage. */
int manifest_save_identity(Disk *disk, const Identity *identity);
