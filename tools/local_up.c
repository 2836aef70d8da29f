/* hacfsctl local up. All that can be checked is checked before anything is made or started. */

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>

#include "tools/commands.h"
#include "tools/local.h"
#include "tools/mounts.h"
#include "tools/path.h"
#include "tools/runtime.h"

#define SURVEY_TIMEOUT (500 * MILLISECONDS)
#define SURVEY_INTERVAL (20 * MILLISECONDS)
#define SERVE_LIMIT (60 * SECONDS)
#define HEALTH_LIMIT (3 * SECONDS) /* Once every shard serves, for the stragglers. */
#define PORT_LIMIT (200 * MILLISECONDS)

typedef struct {
    Shape shape;
    Durability durability;
} Plan;

static bool read_count(const Arguments *arguments, const char *name, size_t max, size_t *value,
                       GError **error)
{
    const char *text = cli_value(arguments, name);
    return !text || parse_count(text, max, value) ||
           fail_usage(error, "--%s cannot be \"%s\"" HINT "give 1 to %zu", name, text, max);
}

/* Overwrites the parts of `plan` that have a flag. */
static bool read_flags(const Arguments *arguments, Plan *plan, GError **error)
{
    const char *replicas = cli_value(arguments, "replicas");
    const char *durability = cli_value(arguments, "durability");
    if (replicas && !parse_replicas(replicas, &plan->shape.replicas))
        return fail_usage(error, "--replicas cannot be \"%s\"" HINT "give 1, 3 or 5", replicas);
    if (durability && !parse_durability(durability, &plan->durability))
        return fail_usage(error, "--durability cannot be \"%s\"" HINT "give safe or memory",
                          durability);
    return read_count(arguments, "nodes", NODES_MAX, &plan->shape.nodes, error) &&
           read_count(arguments, "shards", SHARDS_MAX, &plan->shape.shards, error);
}

static bool plan_new_cluster(const Arguments *arguments, Plan *plan, GError **error)
{
    *plan = (Plan){ .shape.shards = 4, .durability = DURABILITY_SAFE };
    if (!read_flags(arguments, plan, error))
        return false;

    Shape *shape = &plan->shape;
    if (!shape->nodes)
        shape->nodes = MAX(3, shape->replicas);
    if (!shape->replicas)
        shape->replicas = shape->nodes >= 3 ? 3 : 1;
    return shape->replicas <= shape->nodes ||
           fail_usage(error, "%zu replicas do not fit on %zu nodes" HINT "give --nodes %zu",
                      shape->replicas, shape->nodes, shape->replicas);
}

static char *describe(Plan plan)
{
    return g_strdup_printf("--nodes %zu --shards %zu --replicas %zu --durability %s",
                           plan.shape.nodes, plan.shape.shards, plan.shape.replicas,
                           durability_name(plan.durability));
}

static bool check_flags_agree(const Arguments *arguments, const Conf *conf, GError **error)
{
    Plan plan = { conf->shape, conf->cluster->durability };
    g_autofree char *existing = describe(plan);
    if (!read_flags(arguments, &plan, error))
        return false;
    g_autofree char *wanted = describe(plan);
    return g_str_equal(existing, wanted) ||
           fail(error,
                "the cluster of \"%s\" already exists, with %s" HINT
                "leave out the flags that differ, or name another directory",
                conf->path, existing);
}

static bool make_directory(const char *path, GError **error)
{
    return g_mkdir_with_parents(path, 0777) == 0 ||
           fail(error, "cannot make the directory \"%s\": %s" HINT "choose another path", path,
                g_strerror(errno));
}

static bool create_conf(const Local *local, Plan plan, GError **error)
{
    g_autofree char *first_node = local_node_directory(local->directory, 1);
    if (g_file_test(first_node, G_FILE_TEST_EXISTS))
        return fail(error,
                    "\"%s\" is missing, but its nodes' data is there" HINT
                    "restore that file from a copy, or name another directory for a new cluster",
                    local->conf_path);
    g_auto(GStrv) addresses = local_choose_addresses(plan.shape.nodes, error);
    return addresses &&
           conf_create(local->conf_path, plan.shape, plan.durability, addresses, error);
}

static bool has_conf(const Local *local)
{
    struct stat status;
    return lstat(local->conf_path, &status) == 0;
}

/* Locks the directory, and makes a cluster there if it has none. */
static Conf *open_cluster(const Arguments *arguments, Local *local, GError **error)
{
    Plan plan;
    bool is_new = !has_conf(local);
    if (is_new &&
        !(plan_new_cluster(arguments, &plan, error) && make_directory(local->directory, error)))
        return NULL;
    if (!local_lock(local, error))
        return NULL;
    if (is_new && !has_conf(local) && !create_conf(local, plan, error))
        return NULL;

    g_autoptr(Conf) conf = conf_load(local->conf_path, error);
    return conf && check_flags_agree(arguments, conf, error) ? g_steal_pointer(&conf) : NULL;
}

static bool check_port(Runtime *runtime, size_t node, GError **error)
{
    /* A killed node may give up its port a moment after its lock. */
    Micros deadline = g_get_monotonic_time() + PORT_LIMIT;
    for (;;) {
        g_autoptr(Endpoint) probe = endpoint_new(runtime->loop, runtime->network);
        if (runtime_listen(runtime, probe, node, error))
            return true;
        if (g_get_monotonic_time() > deadline) {
            g_prefix_error(error, "node %zu cannot start: ", node);
            return false;
        }
        g_clear_error(error);
        g_usleep(SURVEY_INTERVAL);
    }
}

typedef struct {
    const Local *local;
    Runtime *runtime;
    GPtrArray *started;
    bool was_started[NODES_MAX + 1];
} Launch;

static bool start_missing_nodes(Launch *launch, const Health *health, GError **error)
{
    size_t missing[NODES_MAX];
    size_t count = 0;
    for (size_t node = 1; node <= health->cluster->node_count; node++) {
        if (local_node_runs(launch->local, node))
            continue;
        if (launch->was_started[node]) {
            g_autofree char *log = local_node_log(launch->local, node);
            return fail(error, "node %zu ended just after it started" HINT "read \"%s\"", node,
                        log);
        }
        if (!check_port(launch->runtime, node, error))
            return false;
        missing[count++] = node;
    }

    for (size_t i = 0; i < count; i++) {
        Process *process = local_start_node(launch->local, missing[i], error);
        if (!process)
            return false;
        g_ptr_array_add(launch->started, process);
        launch->was_started[missing[i]] = true;
    }
    return true;
}

/* Looks for missing nodes on every round: one that was just killed holds its lock for a while. */
static bool bring_up(Launch *launch, GError **error)
{
    const Conf *conf = launch->runtime->conf;
    g_autoptr(Health) health = health_new(conf->cluster);
    Micros start = g_get_monotonic_time();
    Micros last_stall = start;

    /* Nodes that run must take this conf before more are started from it. */
    if (!runtime_survey(launch->runtime, SURVEY_TIMEOUT, health, error))
        return false;
    for (;;) {
        if (!start_missing_nodes(launch, health, error) ||
            !runtime_survey(launch->runtime, SURVEY_TIMEOUT, health, error))
            return false;

        Micros now = g_get_monotonic_time();
        if (health->shards_serving < conf->shape.shards)
            last_stall = now;
        if (health->healthy || now - last_stall > HEALTH_LIMIT)
            return true;
        if (last_stall - start > SERVE_LIMIT) {
            g_ptr_array_set_size(launch->started, 0); /* They may only need more time. */
            return fail(error,
                        "the nodes run, but only %zu of %zu shards serve" HINT
                        "see \"hacfsctl -c %s status\", and the logs in the nodes' directories",
                        health->shards_serving, conf->shape.shards, conf->path);
        }
        runtime_run_for(launch->runtime, SURVEY_INTERVAL);
    }
}

static bool check_mount(const Local *local, const char *point, GError **error)
{
    g_autoptr(GPtrArray) mounts = mounts_read();
    const MountEntry *mounted = mounts_find_at(mounts, point);
    if (mount_entry_is_hacfs(mounted, local->conf_path))
        return true;
    if (!check_fuse_device(error))
        return false;
    if (mount_entry_is_hacfs(mounted, NULL) && mount_entry_is_dead(mounted))
        return check_mount_hides_nothing(point, local->conf_path, error);

    struct stat status;
    if (!mounted && lstat(point, &status) < 0 && errno == ENOENT)
        return check_mount_hides_nothing(point, local->conf_path, error);
    return check_mount_point(point, local->conf_path, error);
}

static bool ensure_mounted(const Local *local, const char *point, GError **error)
{
    g_autoptr(GPtrArray) mounts = mounts_read();
    const MountEntry *mounted = mounts_find_at(mounts, point);
    if (mount_entry_is_hacfs(mounted, NULL) && mount_entry_is_dead(mounted)) {
        if (!unmount(point, true, error)) {
            problem_add_hint(error, "remove that dead mount as its owner, or as root");
            return false;
        }
    } else if (mount_entry_is_hacfs(mounted, local->conf_path)) {
        return true;
    }

    g_autofree char *program = find_program("hacfs", error);
    const char *argv[] = { program, local->conf_path, point, NULL };
    return program && make_directory(point, error) && run_program(argv, error);
}

static int run(const Arguments *arguments, GError **error)
{
    g_autoptr(Local) local = local_new(cli_operand(arguments, 0));
    const char *mount = cli_value(arguments, "mount");
    g_autofree char *point = mount ? path_resolve(mount) : NULL;
    g_autofree char *hacfsd = find_program("hacfsd", error);
    if (!hacfsd || (point && !check_mount(local, point, error)))
        return EXIT_FAILURE;
    g_autoptr(Conf) conf = open_cluster(arguments, local, error);
    if (!conf)
        return EXIT_FAILURE;

    g_autoptr(Runtime) runtime = runtime_new(conf);
    g_autoptr(GPtrArray) started = processes_new();
    Launch launch = { .local = local, .runtime = runtime, .started = started };
    if (!bring_up(&launch, error) || (point && !ensure_mounted(local, point, error))) {
        local_stop_nodes(started, NULL);
        return EXIT_FAILURE;
    }

    printf("Started %u of %zu nodes. Every shard of %s serves.\n", started->len, conf->shape.nodes,
           conf->path);
    if (point)
        printf("Mounted at %s\n", point);
    return EXIT_SUCCESS;
}

static const Option options[] = {
    { "nodes", 0, "N", "How many nodes (3, or 5 for 5 replicas)" },
    { "shards", 0, "N", "How many shards (4)" },
    { "replicas", 0, "1|3|5", "Copies of each shard (3, or 1 on fewer nodes)" },
    { "durability", 0, "safe|memory", "Whether a power cut keeps transactions whole (safe)" },
    { "mount", 0, "MOUNTPOINT", "Also mount the volume there" },
    { 0 },
};

const Command command_local_up = {
    .name = "local up",
    .operands = "DIR",
    .summary = "Make or restart a cluster on this machine",
    .details = "Makes a cluster in DIR, on free loopback ports, or starts those of its nodes that\n"
               "are down. Returns when every shard serves. Node N lives in DIR/nodeN.",
    .options = options,
    .run = run,
};
