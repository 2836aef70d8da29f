/* hacfs, and mount.hacfs: mounts a volume, and serves it until it is unmounted. */

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "fs/fuse/mount.h"
#include "tools/cli.h"
#include "tools/daemon.h"
#include "tools/log.h"
#include "tools/mount_options.h"
#include "tools/mounts.h"
#include "tools/path.h"
#include "tools/process.h"
#include "tools/runtime.h"

#define ROOT_SHARD 0
#define CACHE_BYTES (64u << 20)
#define FIRST_SURVEY_TIMEOUT (250 * MILLISECONDS)
#define SURVEY_INTERVAL (50 * MILLISECONDS)
#define REACH_LIMIT (5 * SECONDS)
/* Nodes sync by themselves within a second, so to wait much longer would prove nothing more. */
#define FINAL_SYNC_LIMIT (5 * SECONDS)

typedef struct {
    const Conf *conf;
    const char *point;
    const MountOptions *options;
    Daemon *daemon; /* NULL in the foreground. */

    Runtime *runtime;
    Client *client;
    Mount *mount;
    bool unmounted;
    bool syncing;
    int sync_error;
} Session;

static bool may_yet_serve(const Health *health)
{
    for (size_t i = 0; i < health->cluster->node_count; i++)
        if (health->nodes[i].error == -ETIMEDOUT)
            return true;
    return !health->settled;
}

/* Waits out an election or a slow link, but not nodes that are plainly down. */
static bool reach_cluster(Runtime *runtime, GError **error)
{
    const Cluster *cluster = runtime->conf->cluster;
    g_autoptr(Health) health = health_new(cluster);
    Micros start = loop_now(runtime->loop);
    for (Micros waited = 0; waited < REACH_LIMIT; waited = loop_now(runtime->loop) - start) {
        if (!runtime_survey(runtime, MAX(FIRST_SURVEY_TIMEOUT, waited), health, error))
            return false;
        if (health->shards[ROOT_SHARD].leader)
            return true;
        if (!may_yet_serve(health))
            break;
        runtime_run_for(runtime, SURVEY_INTERVAL);
    }

    if (health->nodes_up == 0)
        return fail(error,
                    "no node of \"%s\" answers (node 1 at %s: %s)" HINT
                    "start the nodes, as \"hacfsctl local up DIR\" does for a local cluster",
                    runtime->conf->path, cluster->nodes[0].address, health->nodes[0].failure);
    return fail(error,
                "the shard of the root directory has no leader, with %zu of %zu nodes up" HINT
                "start the others, which \"hacfsctl -c %s status\" names",
                health->nodes_up, cluster->node_count, runtime->conf->path);
}

static void stop(void *context)
{
    Session *session = context;
    if (!session->unmounted)
        mount_stop(session->mount);
}

static void synced(int error, void *context)
{
    Session *session = context;
    if (!session->syncing)
        return;
    session->sync_error = error;
    runtime_quit(session->runtime);
}

static void unmounted(void *context)
{
    Session *session = context;
    session->unmounted = true;
    runtime_quit(session->runtime);
}

/* Returns whether all that this mount committed is known to be on disk. */
static bool sync_and_close(Session *session)
{
    session->syncing = true;
    session->sync_error = -ETIMEDOUT;
    client_sync(session->client, synced, session);
    runtime_run_for(session->runtime, FINAL_SYNC_LIMIT);
    session->syncing = false;

    client_close(session->client, runtime_quit, session->runtime);
    runtime_run(session->runtime);
    if (client_losses(session->client) > 0)
        g_warning("a power cut may have undone changes that were not synced");
    return session->sync_error == 0;
}

static int serve(Session *session)
{
    runtime_on_stop_signal(session->runtime, stop, session);
    if (session->daemon)
        daemon_ready(session->daemon);
    else
        log_to_stderr();
    g_message("mounted cluster %s at %s", session->conf->cluster->id, session->point);
    runtime_run(session->runtime);

    if (!sync_and_close(session)) {
        g_warning("unmounted %s, but cannot tell that its last commits are on disk: %s",
                  session->point, g_strerror(-session->sync_error));
        return EXIT_FAILURE;
    }
    g_message("unmounted %s", session->point);
    return EXIT_SUCCESS;
}

static const char *hint_for_failed_mount(const GError *error)
{
    if (g_error_matches(error, G_FILE_ERROR, G_FILE_ERROR_INVAL))
        return "use the release that wrote the volume";
    if (!g_error_matches(error, G_FILE_ERROR, G_FILE_ERROR_FAILED))
        return "see \"hacfsctl status\"";
    return geteuid() == 0 ? "mounting needs CAP_SYS_ADMIN, which a container may lack"
                          : "check that fuse3 is installed, or mount as root";
}

static bool start_mount(Session *session, GError **error)
{
    MountConfig config = {
        .source = session->conf->path,
        .point = session->point,
        .fuse_options = session->options->fuse->str,
        .atomic = session->options->atomic,
    };
    /* libfuse may run fusermount3, which prints its own reasons. */
    Capture capture = capture_begin();
    session->mount = mount_new(session->client, &config, unmounted, session, error);
    g_autofree char *output = g_strstrip(capture_end(capture));
    if (session->mount) {
        if (*output)
            g_message("%s", output);
        return true;
    }

    g_autoptr(GError) cause = g_steal_pointer(error);
    g_autofree char *reason = problem_from_output(output);
    return fail(error, "%s%s%s" HINT "%s", cause->message, *reason ? ": " : "", reason,
                hint_for_failed_mount(cause));
}

static int run_session(Session *session, GError **error)
{
    g_autoptr(Runtime) runtime = session->runtime = runtime_new(session->conf);
    if (!reach_cluster(runtime, error))
        return EXIT_FAILURE;

    ClientConfig client_config = { session->options->timeout, CACHE_BYTES };
    session->client = client_new(runtime->endpoint, session->conf->cluster, &client_config);
    runtime_defer_stop_signals();
    int status = start_mount(session, error) ? serve(session) : EXIT_FAILURE;
    client_free(session->client);
    g_clear_pointer(&session->mount, mount_free);
    return status;
}

static bool parse_options(const Arguments *arguments, MountOptions *options, GError **error)
{
    const GPtrArray *lists = cli_values(arguments, "options");
    for (size_t i = 0; lists && i < lists->len; i++)
        if (!mount_options_parse(options, lists->pdata[i], cli_flag(arguments, "sloppy"), error))
            return false;
    return true;
}

static int run(const Arguments *arguments, GError **error)
{
    g_auto(MountOptions) options;
    mount_options_init(&options);
    if (!parse_options(arguments, &options, error))
        return EXIT_USAGE;

    g_autoptr(Conf) conf = conf_load(cli_operand(arguments, 0), error);
    g_autofree char *point = path_resolve(cli_operand(arguments, 1));
    if (!conf || !check_fuse_device(error) || !check_mount_point(point, conf->path, error))
        return EXIT_FAILURE;
    if (cli_flag(arguments, "verbose")) {
        printf("mounting %s at %s\n", conf->path, point);
        fflush(stdout);
    }
    if (cli_flag(arguments, "fake"))
        return EXIT_SUCCESS;

    Daemon daemon;
    Session session = { .conf = conf, .point = point, .options = &options };
    if (!cli_flag(arguments, "foreground")) {
        if (!daemon_fork(&daemon, error))
            return EXIT_FAILURE;
        session.daemon = &daemon;
    }
    /* Stays open until the process ends: "hacfsctl local down" finds this daemon by it. */
    (void)open(conf->path, O_PATH | O_CLOEXEC);
    return run_session(&session, error);
}

int main(int argc, char **argv)
{
    /* mount(8) gives -f another meaning. */
    bool is_helper = g_str_equal(program_invocation_short_name, "mount.hacfs");
    const Option options[] = {
        { "options", 'o', "OPTIONS", "Mount options, with commas between them" },
        { "foreground", is_helper ? 0 : 'f', NULL, "Stay attached, and log to standard error" },
        { "fake", is_helper ? 'f' : 0, NULL, "Check the arguments, and do not mount" },
        { "sloppy", 's', NULL, "Skip unknown mount options" },
        { "verbose", 'v', NULL, "Say what is being mounted" },
        { "no-mtab", 'n', NULL, "Accepted for mount(8), and without effect" },
        { 0 },
    };
    const Command hacfs = {
        .operands = "CLUSTER.CONF MOUNTPOINT",
        .summary = "Mount a hacfs volume. Undo it with umount or \"fusermount3 -u\"",
        .details = MOUNT_OPTIONS_HELP,
        .options = options,
        .run = run,
    };
    return cli_main(is_helper ? "mount.hacfs" : "hacfs", &hacfs, argc, argv);
}
