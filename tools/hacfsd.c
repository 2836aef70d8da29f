/* hacfsd: one node of a cluster. */

#include <unistd.h>

#include "commit/server.h"
#include "fs/collector.h"
#include "storage/local_disk.h"
#include "tools/cli.h"
#include "tools/log.h"
#include "tools/runtime.h"

#define STOP_LIMIT (15 * SECONDS)
#define WATCH_INTERVAL (1 * SECONDS)
#define COLLECTOR_TIMEOUT (30 * SECONDS)

typedef struct {
    const Conf *conf;
    size_t id;
    const char *directory;
    Runtime *runtime;
    Disk *disk;
    Server *server;
    char *pid_path; /* Set once the file is ours. */
    const char *log_path;
} Node;

static void node_clear(Node *node)
{
    if (node->server) {
        event_loop_end_work(node->runtime->loop);
        server_free(node->server);
    }
    g_clear_pointer(&node->runtime, runtime_free);
    if (node->pid_path)
        unlink(node->pid_path);
    g_free(node->pid_path);
    /* Last, so that whoever finds the directory free finds the port free too. */
    g_clear_pointer(&node->disk, local_disk_free);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Node, node_clear)

static bool refuse_held_directory(const Node *node, GError **error)
{
    return fail(error,
                "the data directory \"%s\" is in use: another hacfsd has locked it" HINT
                "stop that one first (its pid is in hacfsd.pid there), or name another directory",
                node->directory);
}

/* Takes the port before the directory, which may have to be created. */
static bool claim_port_and_directory(Node *node, GError **error)
{
    if (local_disk_is_held(node->directory))
        return refuse_held_directory(node, error);
    if (!runtime_listen(node->runtime, node->runtime->endpoint, node->id, error))
        return false;

    node->disk = local_disk_open(node->directory, error);
    if (node->disk)
        return true;
    if (g_error_matches(*error, G_FILE_ERROR, G_FILE_ERROR_EXIST)) {
        g_clear_error(error);
        return refuse_held_directory(node, error);
    }
    problem_add_hint(error, "name a directory that this user can write to");
    return false;
}

static bool open_server(Node *node, GError **error)
{
    node->server =
        server_new(node->runtime->endpoint, node->disk, node->conf->cluster, node->id, NULL, error);
    if (!node->server)
        problem_add_hint(error,
                         "check that this is the directory of node %zu, and that the id, shards, "
                         "replicas and number of nodes in \"%s\" have not been edited",
                         node->id, node->conf->path);
    return node->server != NULL;
}

/* A node on a full disk must still start, so that files can be removed. */
static void write_pid(const Node *node, bool quietly)
{
    g_autofree char *line = g_strdup_printf("%d\n", getpid());
    g_autoptr(GError) error = NULL;
    if (g_file_set_contents_full(node->pid_path, line, -1, G_FILE_SET_CONTENTS_CONSISTENT, 0644,
                                 &error))
        return;
    if (!quietly)
        g_warning("%s", error->message);
    unlink(node->pid_path);
}

/* The store outlives the emptying of its directory, and so must these. */
static void restore_own_files(const Node *node)
{
    if (access(node->pid_path, F_OK) < 0)
        write_pid(node, true);
    if (node->log_path && access(node->log_path, F_OK) < 0) {
        g_autoptr(GError) error = NULL;
        (void)log_to_file(node->log_path, &error);
    }
}

static bool leads(uint32_t shard, void *server)
{
    return server_leads(server, shard);
}

/* Until a signal, or until the store fails: only a restart mends that, so the node must end. */
static void serve(Node *node)
{
    ClientConfig config = { .timeout = COLLECTOR_TIMEOUT };
    Client *client = client_new(node->runtime->endpoint, node->conf->cluster, &config);
    Collector *collector = collector_new(client, leads, node->server);
    while (!server_failure(node->server) && !runtime_run_for(node->runtime, WATCH_INTERVAL))
        restore_own_files(node);
    client_free(client);
    collector_free(collector);
}

static void stop(Node *node)
{
    server_stop(node->server, runtime_quit, node->runtime);
    if (!runtime_run_for(node->runtime, STOP_LIMIT)) {
        /* A thread may be stuck on the disk, so nothing can be freed. The journal covers this. */
        g_warning("could not stop cleanly in %d s", (int)(STOP_LIMIT / SECONDS));
        _exit(EXIT_FAILURE);
    }
    g_message("stopped");
}

static bool check_store(const Node *node, GError **error)
{
    const char *failure = server_failure(node->server);
    return !failure ||
           fail(error, "%s" HINT "check the disk under \"%s\", then start the node again", failure,
                node->directory);
}

static bool run_node(const Conf *conf, const Arguments *arguments, GError **error)
{
    g_auto(Node) node = { .conf = conf, .directory = cli_operand(arguments, 2) };
    if (!parse_count(cli_operand(arguments, 1), conf->shape.nodes, &node.id))
        return fail_usage(error, "\"%s\" has no node \"%s\"" HINT "give a number from 1 to %zu",
                          conf->path, cli_operand(arguments, 1), conf->shape.nodes);

    node.runtime = runtime_new(conf);
    runtime_on_stop_signal(node.runtime, runtime_quit, node.runtime);
    if (!claim_port_and_directory(&node, error) || !open_server(&node, error))
        return false;
    node.pid_path = g_build_filename(node.directory, "hacfsd.pid", NULL);
    write_pid(&node, false);

    node.log_path = cli_value(arguments, "log");
    if (!check_store(&node, error) || (node.log_path && !log_to_file(node.log_path, error))) {
        stop(&node);
        return false;
    }
    log_to_stderr();
    g_message("hacfsd %s is node %zu of cluster %s, at %s", HACFS_VERSION, node.id,
              conf->cluster->id, conf->cluster->nodes[node.id - 1].address);

    serve(&node);
    stop(&node);
    return check_store(&node, error);
}

static int run(const Arguments *arguments, GError **error)
{
    g_autoptr(Conf) conf = conf_load(cli_operand(arguments, 0), error);
    return conf && run_node(conf, arguments, error) ? EXIT_SUCCESS : EXIT_FAILURE;
}

static const Option options[] = {
    { "log", 'l', "FILE", "Once started, log to FILE and not to standard error" },
    { 0 },
};

static const Command hacfsd = {
    .operands = "CLUSTER.CONF NODE DIRECTORY",
    .summary = "Run one node of a hacfs cluster, in the foreground",
    .details = "NODE is a number from the [nodes] section. The node keeps all its state in\n"
               "DIRECTORY, which is made if needed. SIGTERM and SIGINT stop it cleanly.",
    .options = options,
    .run = run,
};

int main(int argc, char **argv)
{
    return cli_main("hacfsd", &hacfsd, argc, argv);
}
