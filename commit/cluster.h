/* commit/cluster.h: which nodes exist, and which of them hold each shard. */
#pragma once

#include "storage/store.h"

#define SHARDS_MAX 4096
#define NODES_MAX 1024

typedef enum {
    DURABILITY_SAFE,
    DURABILITY_MEMORY,
} Durability;

typedef struct {
    Member members[REPLICAS_MAX]; /* The first is the preferred leader. */
    size_t count;
} Placement;

typedef struct {
    char *id;
    Durability durability;
    Member *nodes; /* Node N is nodes[N - 1]. */
    size_t node_count;
    Placement *shards;
    size_t shard_count;
} Cluster;

/* Spreads replicas and preferred leaders evenly. `replicas` is 1, 3 or 5, and at most
 * `node_count`. Copies the strings. */
Cluster *cluster_new(const char *id, Durability durability, const char *const *addresses,
                     size_t node_count, size_t shard_count, size_t replicas);
void cluster_free(Cluster *cluster);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Cluster, cluster_free)

static inline size_t placement_majority(const Placement *placement)
{
    return placement->count / 2 + 1;
}

/* The node's position among the members, or -1. */
int placement_find(const Placement *placement, uint32_t node);
