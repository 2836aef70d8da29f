/* hacfsctl status */

#include <inttypes.h>
#include <jansson.h>
#include <stdio.h>

#include "tools/commands.h"
#include "tools/local.h"
#include "tools/runtime.h"

#define SURVEY_TIMEOUT (1500 * MILLISECONDS)
#define SURVEY_INTERVAL (25 * MILLISECONDS)
#define SETTLE_LIMIT (1 * SECONDS)

static const char *const state_names[] = {
    [COPY_DOWN] = "down",     [COPY_ABSENT] = "absent",     [COPY_RECOVERING] = "recovering",
    [COPY_BEHIND] = "behind", [COPY_FETCHING] = "fetching", [COPY_CURRENT] = "current",
};

static bool examine(const Conf *conf, Health *health, GError **error)
{
    g_autoptr(Runtime) runtime = runtime_new(conf);
    if (!runtime_survey(runtime, SURVEY_TIMEOUT, health, error))
        return false;

    Micros deadline = loop_now(runtime->loop) + SETTLE_LIMIT;
    while (!health->settled && loop_now(runtime->loop) < deadline) {
        runtime_run_for(runtime, SURVEY_INTERVAL);
        if (!runtime_survey(runtime, SURVEY_TIMEOUT, health, error))
            return false;
    }
    return true;
}

static json_t *node_to_json(const Member *member, const NodeHealth *node)
{
    json_t *json = json_pack("{si ss sb}", "id", (int)member->node, "address", member->address,
                             "up", node->up);
    if (node->up) {
        json_object_set_new(json, "total_bytes", json_integer(node->total_bytes));
        json_object_set_new(json, "free_bytes", json_integer(node->free_bytes));
    } else {
        g_autofree char *failure = g_utf8_make_valid(node->failure, -1);
        json_object_set_new(json, "error", json_string(failure));
    }
    return json;
}

static json_t *shard_to_json(const Health *health, size_t id)
{
    const Placement *placement = &health->cluster->shards[id];
    const ShardHealth *shard = &health->shards[id];
    json_t *replicas = json_array();
    json_t *copies = json_array();
    for (size_t i = 0; i < placement->count; i++) {
        const CopyHealth *copy = &shard->copies[i];
        int node = placement->members[i].node;
        json_array_append_new(replicas, json_integer(node));
        json_array_append_new(copies, json_pack("{si ss sI sI sI}", "node", node, "state",
                                                state_names[copy->state], "term",
                                                (json_int_t)copy->status.term, "applied",
                                                (json_int_t)copy->status.applied, "missing_blobs",
                                                (json_int_t)copy->status.missing_blobs));
        if (copy->failure)
            json_object_set_new(json_array_get(copies, i), "failure", json_string(copy->failure));
    }
    json_t *leader = shard->leader ? json_integer(shard->leader) : json_null();
    return json_pack("{si so so si so}", "id", (int)id, "leader", leader, "replicas", replicas,
                     "in_doubt", (int)shard->in_doubt, "copies", copies);
}

static void print_json(const Health *health)
{
    const Cluster *cluster = health->cluster;
    json_t *nodes = json_array();
    json_t *shards = json_array();
    for (size_t i = 0; i < cluster->node_count; i++)
        json_array_append_new(nodes, node_to_json(&cluster->nodes[i], &health->nodes[i]));
    for (size_t id = 0; id < cluster->shard_count; id++)
        json_array_append_new(shards, shard_to_json(health, id));

    json_t *json =
        json_pack("{sb sI ss ss so so}", "healthy", health->healthy, "in_doubt",
                  (json_int_t)health->in_doubt, "cluster", cluster->id, "durability",
                  durability_name(cluster->durability), "nodes", nodes, "shards", shards);
    json_dumpf(json, stdout, JSON_INDENT(2));
    putchar('\n');
    json_decref(json);
}

static void print_verdict(const Health *health)
{
    const Cluster *cluster = health->cluster;
    size_t stalled = cluster->shard_count - health->shards_serving;
    size_t down = cluster->node_count - health->nodes_up;

    if (health->healthy)
        printf("Healthy: every replica is up and current.\n");
    else if (stalled)
        printf("UNAVAILABLE: no leader for %zu of %zu shards. Calls that need them wait.\n",
               stalled, cluster->shard_count);
    else if (down)
        printf("DEGRADED: %zu of %zu nodes down. Every shard still serves.\n", down,
               cluster->node_count);
    else
        printf("CATCHING UP: some replicas are not current. Every shard serves.\n");
    printf("Cluster %s, durability %s, transactions in doubt: %" PRIu64 "\n", cluster->id,
           durability_name(cluster->durability), health->in_doubt);
}

static void print_nodes(const Health *health)
{
    const Cluster *cluster = health->cluster;
    int width = 0;
    for (size_t i = 0; i < cluster->node_count; i++)
        width = MAX(width, (int)strlen(cluster->nodes[i].address));

    printf("\nNODE   %-*s  STATE\n", width, "ADDRESS");
    for (size_t i = 0; i < cluster->node_count; i++) {
        const NodeHealth *node = &health->nodes[i];
        printf("%-6zu %-*s  ", i + 1, width, cluster->nodes[i].address);
        if (node->up)
            printf("up, %.1f of %.1f GiB free\n", (double)node->free_bytes / (1 << 30),
                   (double)node->total_bytes / (1 << 30));
        else
            printf("DOWN: %s\n", node->failure);
    }
}

static void describe_copy(GString *out, const ShardHealth *shard, const CopyHealth *copy)
{
    g_string_append(out, state_names[copy->state]);
    if (copy->failure)
        g_string_append_printf(out, " (%s)", copy->failure);
    if (copy->state == COPY_BEHIND)
        g_string_append_printf(out, " by %" PRIu64, shard->target - copy->status.applied);
    if (copy->state == COPY_FETCHING)
        g_string_append_printf(out, " %" PRIu64 " blobs", copy->status.missing_blobs);
}

static void print_shard(const Health *health, size_t id)
{
    const Placement *placement = &health->cluster->shards[id];
    const ShardHealth *shard = &health->shards[id];
    g_autoptr(GString) members = g_string_new(NULL);
    g_autoptr(GString) faults = g_string_new(shard->leader ? "" : "NO LEADER");

    for (size_t i = 0; i < placement->count; i++) {
        uint32_t node = placement->members[i].node;
        g_string_append_printf(members, "%s%u", i ? "," : "", node);
        if (shard->copies[i].state != COPY_CURRENT) {
            g_string_append_printf(faults, "%snode %u ", faults->len ? ", " : "", node);
            describe_copy(faults, shard, &shard->copies[i]);
        }
    }
    g_autofree char *leader = shard->leader ? g_strdup_printf("%u", shard->leader) : g_strdup("-");
    printf("%-6zu %-7s %-10s %s\n", id, leader, members->str, faults->len ? faults->str : "ok");
}

static void print_advice(const Conf *conf, const Health *health)
{
    g_autofree char *directory = g_path_get_dirname(conf->path);
    g_autofree char *first_node = local_node_directory(directory, 1);
    g_autofree char *quoted = g_shell_quote(directory);

    if (health->nodes_up == conf->shape.nodes)
        printf("\nThis mends itself. If it lasts, read the logs of the nodes named above.\n");
    else if (g_file_test(first_node, G_FILE_TEST_IS_DIR))
        printf("\nStart the nodes that are down: hacfsctl local up %s\n", quoted);
    else
        printf("\nStart hacfsd on the nodes that are down, or check the network to them.\n");
}

static void print_table(const Conf *conf, const Health *health)
{
    print_verdict(health);
    print_nodes(health);
    printf("\nSHARD  LEADER  REPLICAS   STATE\n");
    for (size_t id = 0; id < conf->shape.shards; id++)
        print_shard(health, id);
    if (!health->healthy)
        print_advice(conf, health);
}

static int run(const Arguments *arguments, GError **error)
{
    g_autoptr(Conf) conf = load_chosen_cluster(arguments, error);
    if (!conf)
        return EXIT_FAILURE;
    g_autoptr(Health) health = health_new(conf->cluster);
    if (!examine(conf, health, error))
        return EXIT_FAILURE;

    if (cli_flag(arguments, "json"))
        print_json(health);
    else
        print_table(conf, health);
    return health->healthy ? EXIT_SUCCESS : EXIT_FAILURE;
}

static const Option options[] = {
    { "json", 0, NULL, "Print JSON" },
    { 0 },
};

const Command command_status = {
    .name = "status",
    .summary = "Show the nodes and shards, and what is wrong",
    .details = "Exits with 0 only when every replica is up and current.",
    .options = options,
    .run = run,
};
