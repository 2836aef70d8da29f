/* hacfsctl local down. It never reads cluster.conf, so that a bad edit cannot get in its way. */

#include <signal.h>
#include <stdio.h>

#include "tools/commands.h"
#include "tools/local.h"
#include "tools/mounts.h"
#include "tools/path.h"

#define DAEMON_LIMIT (20 * SECONDS)
#define DYING_LIMIT (2 * SECONDS)

/* A killed node shows no open files in /proc for a moment before it gives up its lock. */
static bool keeps_running(const Local *local, size_t node)
{
    Micros deadline = g_get_monotonic_time() + DYING_LIMIT;
    while (local_node_runs(local, node)) {
        if (g_get_monotonic_time() > deadline)
            return true;
        g_usleep(10 * MILLISECONDS);
    }
    return false;
}

static bool find_nodes(const Local *local, GPtrArray *nodes, GError **error)
{
    bool is_cluster = g_file_test(local->conf_path, G_FILE_TEST_EXISTS);
    for (size_t node = 1; node <= NODES_MAX; node++) {
        g_autofree char *name = local_node_directory(local->directory, node);
        if (!g_file_test(name, G_FILE_TEST_IS_DIR))
            continue;
        is_cluster = true;

        g_autofree char *directory = path_resolve(name);
        size_t before = nodes->len;
        processes_add_holders(nodes, "hacfsd", directory);
        if (nodes->len == before && keeps_running(local, node))
            return fail(error,
                        "node %zu is run by a process that this user cannot stop" HINT
                        "run this as the user who started it, or as root",
                        node);
    }
    return is_cluster ||
           fail(error, "\"%s\" holds no cluster" HINT "name the directory that has " CONF_NAME,
                local->directory);
}

static bool check_idle(const GPtrArray *mounts, size_t index, const Local *local, GError **error)
{
    const MountEntry *mount = mounts->pdata[index];
    for (size_t i = index + 1; i < mounts->len; i++) {
        const MountEntry *inner = mounts->pdata[i];
        if (path_is_within(inner->point, mount->point) &&
            !mount_entry_is_hacfs(inner, local->conf_path))
            return fail(error, "mount \"%s\" is busy: \"%s\" is mounted in it" HINT "unmount that",
                        mount->point, inner->point);
    }

    g_autoptr(Process) user = process_find_user(mount->point);
    return !user || mount_entry_is_dead(mount) ||
           fail(error,
                "mount \"%s\" is busy: %s (pid %d) uses it" HINT
                "close its files and leave its directories, then try again",
                mount->point, user->name, user->pid);
}

static bool check_all_idle(const GPtrArray *mounts, const Local *local, GError **error)
{
    for (size_t i = 0; i < mounts->len; i++)
        if (mount_entry_is_hacfs(mounts->pdata[i], local->conf_path) &&
            !check_idle(mounts, i, local, error))
            return false;
    return true;
}

static bool unmount_all(const GPtrArray *mounts, const Local *local, GError **error)
{
    for (size_t i = mounts->len; i-- > 0;) {
        const MountEntry *mount = mounts->pdata[i];
        if (!mount_entry_is_hacfs(mount, local->conf_path))
            continue;
        if (!unmount(mount->point, false, error)) {
            /* Where mounts propagate, one unmount takes several entries with it. */
            g_autoptr(GPtrArray) now = mounts_read();
            bool gone = !mount_entry_is_hacfs(mounts_find_at(now, mount->point), local->conf_path);
            if (!gone && !(mount_entry_is_dead(mount) && unmount(mount->point, true, NULL))) {
                problem_add_hint(error, "stop what uses it (\"fuser -vm\" shows it), or be root");
                return false;
            }
            g_clear_error(error);
        }
        printf("Unmounted %s\n", mount->point);
    }
    return true;
}

static bool bring_down(const Local *local, GError **error)
{
    g_autoptr(GPtrArray) nodes = processes_new();
    g_autoptr(GPtrArray) mounts = mounts_read();
    if (!find_nodes(local, nodes, error) || !check_all_idle(mounts, local, error))
        return false;

    /* These include the daemon of a mount that is gone already, and is still syncing. */
    g_autoptr(GPtrArray) daemons = processes_new();
    processes_add_holders(daemons, "hacfs", local->conf_path);
    processes_add_holders(daemons, "mount.hacfs", local->conf_path);
    processes_signal(nodes, SIGCONT);
    processes_signal(daemons, SIGCONT);
    if (!unmount_all(mounts, local, error))
        return false;

    const Process *busy = processes_await(daemons, DAEMON_LIMIT);
    if (busy)
        return fail(error,
                    "%s (pid %d) still serves a mount that is detached or in another namespace, so "
                    "the nodes stay up" HINT "end it with \"kill %d\", then try again",
                    busy->name, busy->pid, busy->pid);

    if (!local_stop_nodes(nodes, error))
        return false;
    printf("Stopped %u node%s. The data stays in %s\n", nodes->len, nodes->len == 1 ? "" : "s",
           local->directory);
    return true;
}

static int run(const Arguments *arguments, GError **error)
{
    g_autoptr(Local) local = local_new(cli_operand(arguments, 0));
    return local_lock(local, error) && bring_down(local, error) ? EXIT_SUCCESS : EXIT_FAILURE;
}

const Command command_local_down = {
    .name = "local down",
    .operands = "DIR",
    .summary = "Unmount and stop a cluster on this machine",
    .details = "The data stays in DIR. If a mount is busy, nothing is unmounted or stopped.",
    .run = run,
};
