#include "commit/cluster.h"

/* With fewer shards than nodes, preferred leaders stand apart, so that their followers, the next
 * nodes round the ring, cover it evenly. Stored data depends on this: it can never change. */
static size_t preferred_leader(const Cluster *cluster, size_t shard)
{
    size_t lap = shard - shard % cluster->node_count;
    size_t shards_in_lap = MIN(cluster->node_count, cluster->shard_count - lap);
    return (shard - lap) * cluster->node_count / shards_in_lap;
}

Cluster *cluster_new(const char *id, Durability durability, const char *const *addresses,
                     size_t node_count, size_t shard_count, size_t replicas)
{
    g_assert(replicas == 1 || replicas == 3 || replicas == REPLICAS_MAX);
    g_assert(node_count >= replicas && node_count <= NODES_MAX);
    g_assert(shard_count >= 1 && shard_count <= SHARDS_MAX);

    Cluster *cluster = g_new(Cluster, 1);
    *cluster = (Cluster){
        .id = g_strdup(id),
        .durability = durability,
        .nodes = g_new(Member, node_count),
        .node_count = node_count,
        .shards = g_new0(Placement, shard_count),
        .shard_count = shard_count,
    };
    for (size_t i = 0; i < node_count; i++)
        cluster->nodes[i] = (Member){ .node = i + 1, .address = g_strdup(addresses[i]) };

    for (size_t shard = 0; shard < shard_count; shard++) {
        Placement *placement = &cluster->shards[shard];
        size_t first = preferred_leader(cluster, shard);
        placement->count = replicas;
        for (size_t i = 0; i < replicas; i++)
            placement->members[i] = cluster->nodes[(first + i) % node_count];
    }
    return cluster;
}

void cluster_free(Cluster *cluster)
{
    if (!cluster)
        return;
    for (size_t i = 0; i < cluster->node_count; i++)
        g_free((char *)cluster->nodes[i].address);
    g_free(cluster->nodes);
    g_free(cluster->shards);
    g_free(cluster->id);
    g_free(cluster);
}

int placement_find(const Placement *placement, uint32_t node)
{
    for (size_t i = 0; i < placement->count; i++)
        if (placement->members[i].node == node)
            return (int)i;
    return -1;
}
