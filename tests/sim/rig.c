#include "tests/sim/rig.h"

#include "commit/survey.h"

void rig_start_node(RigNode *node)
{
    g_autoptr(GError) error = NULL;
    host_restart(node->host);
    node->endpoint = endpoint_new(host_loop(node->host), host_network(node->host));
    g_assert_true(endpoint_listen(node->endpoint, host_address(node->host), NULL));
    node->server = server_new(node->endpoint, sim_disk_as_disk(node->disk), node->rig->cluster,
                              node->id, &node->rig->shape.limits, &error);
    g_assert_no_error(error);
}

void rig_crash_node(RigNode *node, Crash how)
{
    host_crash(node->host, how);
    g_clear_pointer(&node->server, server_free);
    g_clear_pointer(&node->endpoint, endpoint_free);
}

void rig_cut_power(RigNode *node, PowerCut cut)
{
    if (node->server)
        rig_crash_node(node, CRASH_SILENT);
    sim_disk_cut_power(node->disk, cut);
}

void rig_start_client(RigClient *client)
{
    host_restart(client->host);
    client->losses_taken = 0;
    client->endpoint = endpoint_new(host_loop(client->host), host_network(client->host));
    client->client = client_new(client->endpoint, client->rig->cluster, &client->config);
}

void rig_crash_client(RigClient *client, Crash how)
{
    host_crash(client->host, how);
    g_clear_pointer(&client->client, client_free);
    g_clear_pointer(&client->endpoint, endpoint_free);
}

bool rig_take_losses(RigClient *client)
{
    uint64_t before = client->losses_taken;
    client->losses_taken = client_losses(client->client);
    return client->losses_taken != before;
}

RigNode *rig_leader(Rig *rig, uint32_t shard)
{
    for (size_t i = 0; i < rig->shape.nodes; i++)
        if (rig->nodes[i].server && server_leads(rig->nodes[i].server, shard))
            return &rig->nodes[i];
    return NULL;
}

static bool has_preferred_leaders(void *context)
{
    Rig *rig = context;
    for (uint32_t shard = 0; shard < rig->shape.shards; shard++) {
        const RigNode *leader = rig_leader(rig, shard);
        if (!leader || leader->id != rig->cluster->shards[shard].members[0].node)
            return false;
    }
    return true;
}

static Host *add_host(Rig *rig, char kind, size_t number)
{
    g_autofree char *name = g_strdup_printf("%c%zu", kind, number);
    Host *host = world_add_host(rig->world, name);
    host_crash(host, CRASH_PROCESS);
    return host;
}

Rig *rig_new(uint64_t seed, RigShape shape)
{
    shape.nodes = shape.nodes ? shape.nodes : 3;
    shape.replicas = shape.replicas ? shape.replicas : 3;
    shape.shards = shape.shards ? shape.shards : 2;
    shape.clients = shape.clients ? shape.clients : 2;
    shape.limits.segment = 64 << 10;
    Rig *rig = g_new(Rig, 1);
    *rig = (Rig){ world_new(seed), .shape = shape };

    const char *addresses[RIG_NODES_MAX];
    for (uint32_t i = 0; i < shape.nodes; i++) {
        rig->nodes[i] = (RigNode){ rig, i + 1, add_host(rig, 'n', i + 1),
                                   .disk = sim_disk_new(world_random(rig->world)) };
        addresses[i] = host_address(rig->nodes[i].host);
    }
    rig->cluster =
        cluster_new("rig", shape.durability, addresses, shape.nodes, shape.shards, shape.replicas);
    for (size_t i = 0; i < shape.nodes; i++)
        rig_start_node(&rig->nodes[i]);
    for (size_t i = 0; i < shape.clients; i++) {
        rig->clients[i] = (RigClient){ rig, add_host(rig, 'c', i + 1),
                                       .config = { 60 * SECONDS, .cache_bytes = 1 << 20 } };
        rig_start_client(&rig->clients[i]);
    }
    world_add_host(rig->world, "surveyor");
    g_assert_true(world_run_until(rig->world, has_preferred_leaders, rig, 60 * SECONDS));
    return rig;
}

void rig_free(Rig *rig)
{
    for (size_t i = 0; i < rig->shape.clients; i++)
        if (rig->clients[i].client)
            rig_crash_client(&rig->clients[i], CRASH_PROCESS);
    for (size_t i = 0; i < rig->shape.nodes; i++) {
        if (rig->nodes[i].server)
            rig_crash_node(&rig->nodes[i], CRASH_PROCESS);
        sim_disk_free(rig->nodes[i].disk);
    }
    cluster_free(rig->cluster);
    world_free(rig->world);
    g_free(rig);
}

typedef struct {
    size_t nodes;
    bool done;
    unsigned in_doubt;
} Count;

static void count_in_doubt(const NodeReport *reports, void *context)
{
    Count *count = context;
    for (size_t i = 0; i < count->nodes; i++)
        for (size_t j = 0; reports[i].status && j < reports[i].status->replicas.count; j++)
            count->in_doubt += reports[i].status->replicas.items[j].in_doubt;
    count->done = true;
}

static bool is_counted(void *count)
{
    return ((Count *)count)->done;
}

unsigned rig_in_doubt(Rig *rig)
{
    Host *host = world_host(rig->world, "surveyor");
    g_autoptr(Endpoint) endpoint = endpoint_new(host_loop(host), host_network(host));
    Count count = { .nodes = rig->shape.nodes };
    survey_start(endpoint, rig->cluster, 100 * MILLISECONDS, count_in_doubt, &count);
    g_assert_true(world_run_until(rig->world, is_counted, &count, SECONDS));
    return count.in_doubt;
}

static void ignore(const char *domain G_GNUC_UNUSED, GLogLevelFlags level G_GNUC_UNUSED,
                   const char *message G_GNUC_UNUSED, void *context G_GNUC_UNUSED)
{
}

void rig_expect_warnings(bool verbose)
{
    g_log_set_always_fatal(G_LOG_LEVEL_CRITICAL);
    if (!verbose)
        g_log_set_handler(NULL, G_LOG_LEVEL_WARNING | G_LOG_LEVEL_MESSAGE | G_LOG_LEVEL_DEBUG,
                          ignore, NULL);
}
