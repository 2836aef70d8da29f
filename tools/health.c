#include "tools/health.h"

Health *health_new(const Cluster *cluster)
{
    Health *health = g_new0(Health, 1);
    health->cluster = cluster;
    health->nodes = g_new0(NodeHealth, cluster->node_count);
    health->shards = g_new0(ShardHealth, cluster->shard_count);
    return health;
}

void health_free(Health *health)
{
    for (size_t i = 0; i < health->cluster->node_count; i++)
        g_free(health->nodes[i].failure);
    for (size_t id = 0; id < health->cluster->shard_count; id++)
        for (size_t i = 0; i < REPLICAS_MAX; i++)
            g_free(health->shards[id].copies[i].failure);
    g_free(health->nodes);
    g_free(health->shards);
    g_free(health);
}

static void update_node(NodeHealth *node, const NodeReport *report)
{
    g_free(node->failure);
    *node = (NodeHealth){ .error = report->error, .failure = g_strdup(report->failure) };
    if (report->status) {
        node->up = true;
        node->total_bytes = report->status->total_bytes;
        node->free_bytes = report->status->free_bytes;
    }
}

static const ReplicaStatus *find_replica(const NodeStatus *node, uint32_t shard)
{
    for (size_t i = 0; node && i < node->replicas.count; i++)
        if (node->replicas.items[i].shard == shard)
            return &node->replicas.items[i];
    return NULL;
}

static CopyState judge_copy(const ShardHealth *shard, CopyState before, const ReplicaStatus *status)
{
    if (status->recovering)
        return COPY_RECOVERING;
    if (status->applied < shard->target)
        return COPY_BEHIND;
    /* Blobs that a current copy comes to lack belong to later writes. */
    return status->missing_blobs && before != COPY_CURRENT ? COPY_FETCHING : COPY_CURRENT;
}

static void update_copy(CopyHealth *copy, CopyState state, const ReplicaStatus *status)
{
    Slice failure = status->failure;
    g_free(copy->failure);
    *copy = (CopyHealth){ .state = state, .status = *status };
    if (failure.len > 0)
        copy->failure = g_utf8_make_valid((const char *)failure.data, (gssize)failure.len);
    copy->status.failure = slice_of(copy->failure, copy->failure ? strlen(copy->failure) : 0);
}

/* Returns whether the shard has settled. */
static bool update_shard(Health *health, uint32_t id, const NodeReport *reports)
{
    const Placement *placement = &health->cluster->shards[id];
    ShardHealth *shard = &health->shards[id];
    const ReplicaStatus *statuses[REPLICAS_MAX] = { 0 };
    const ReplicaStatus *leader = NULL;
    size_t present = 0;

    shard->leader = 0;
    shard->in_doubt = 0;
    for (size_t i = 0; i < placement->count; i++) {
        uint32_t node = placement->members[i].node;
        const ReplicaStatus *status = statuses[i] = find_replica(reports[node - 1].status, id);
        if (!status)
            continue;
        present++;
        shard->in_doubt = MAX(shard->in_doubt, status->in_doubt);
        if (status->leading && (!leader || status->term > leader->term)) {
            leader = status;
            shard->leader = node;
        }
    }

    bool has_majority = present >= placement_majority(placement);
    if (!has_majority) {
        shard->leader = 0;
    } else if (leader) {
        shard->in_doubt = leader->in_doubt;
        shard->target = shard->has_target ? MIN(shard->target, leader->applied) : leader->applied;
        shard->has_target = true;
    }

    bool all_current = true;
    for (size_t i = 0; i < placement->count; i++) {
        CopyHealth *copy = &shard->copies[i];
        bool up = health->nodes[placement->members[i].node - 1].up;
        if (statuses[i])
            update_copy(copy, judge_copy(shard, copy->state, statuses[i]), statuses[i]);
        else
            update_copy(copy, up ? COPY_ABSENT : COPY_DOWN, &(ReplicaStatus){ 0 });
        all_current &= !up || copy->state == COPY_CURRENT;
    }
    return !has_majority || (leader && all_current);
}

void health_update(Health *health, const NodeReport *reports)
{
    const Cluster *cluster = health->cluster;

    health->nodes_up = 0;
    for (size_t i = 0; i < cluster->node_count; i++) {
        update_node(&health->nodes[i], &reports[i]);
        health->nodes_up += health->nodes[i].up;
    }

    health->settled = true;
    health->shards_serving = 0;
    health->in_doubt = 0;
    for (uint32_t id = 0; id < cluster->shard_count; id++) {
        health->settled &= update_shard(health, id, reports);
        health->shards_serving += health->shards[id].leader != 0;
        health->in_doubt += health->shards[id].in_doubt;
    }
    health->healthy = health->settled && health->nodes_up == cluster->node_count &&
                      health->shards_serving == cluster->shard_count;
}
