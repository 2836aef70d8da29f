#include "tools/local.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

#include "storage/local_disk.h"
#include "tools/path.h"

#define PORT_MIN 10000
#define PORT_ATTEMPTS 1000
#define STOP_LIMIT (20 * SECONDS)
#define KILL_LIMIT (10 * SECONDS)

Local *local_new(const char *directory)
{
    Local *local = g_new(Local, 1);
    local->directory = path_resolve(directory);
    g_autofree char *conf_path = g_build_filename(local->directory, CONF_NAME, NULL);
    local->conf_path = path_resolve(conf_path);
    local->lock = -1;
    return local;
}

void local_free(Local *local)
{
    if (local->lock >= 0)
        close(local->lock);
    g_free(local->directory);
    g_free(local->conf_path);
    g_free(local);
}

bool local_lock(Local *local, GError **error)
{
    local->lock = open(local->directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (local->lock < 0 || TEMP_FAILURE_RETRY(flock(local->lock, LOCK_EX)) < 0)
        return fail(error, "cannot open \"%s\": %s" HINT "name the cluster's directory",
                    local->directory, g_strerror(errno));
    return true;
}

char *local_node_directory(const char *directory, size_t node)
{
    return g_strdup_printf("%s/node%zu", directory, node);
}

char *local_node_log(const Local *local, size_t node)
{
    g_autofree char *directory = local_node_directory(local->directory, node);
    return g_build_filename(directory, "hacfsd.log", NULL);
}

bool local_node_runs(const Local *local, size_t node)
{
    g_autofree char *directory = local_node_directory(local->directory, node);
    return local_disk_is_held(directory);
}

static bool port_is_free(uint16_t port)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons(port),
        .sin_addr.s_addr = htonl(INADDR_LOOPBACK),
    };
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    bool is_free = bind(fd, (struct sockaddr *)&address, sizeof address) == 0;
    close(fd);
    return is_free;
}

/* From this port up, an outgoing connection could take a port while its node is down. */
static int first_ephemeral_port(void)
{
    g_autofree char *range = NULL;
    if (!g_file_get_contents("/proc/sys/net/ipv4/ip_local_port_range", &range, NULL, NULL))
        return 32768;
    return (int)g_ascii_strtoull(range, NULL, 10);
}

/* Ports are random, so that those of a cluster that is stopped now are unlikely to be taken. */
char **local_choose_addresses(size_t count, GError **error)
{
    int end = first_ephemeral_port();
    if (end < PORT_MIN + 2 * NODES_MAX)
        end = UINT16_MAX;

    g_auto(GStrv) addresses = g_new0(char *, count + 1);
    size_t chosen = 0;
    for (size_t attempt = 0; chosen < count && attempt < count * PORT_ATTEMPTS; attempt++) {
        int port = g_random_int_range(PORT_MIN, end);
        g_autofree char *address = g_strdup_printf("127.0.0.1:%d", port);
        if (!g_strv_contains((const char *const *)addresses, address) && port_is_free(port))
            addresses[chosen++] = g_steal_pointer(&address);
    }
    if (chosen == count)
        return g_steal_pointer(&addresses);
    (void)fail(error, "no free port on 127.0.0.1" HINT "check that the interface lo is up");
    return NULL;
}

static void detach(void *unused)
{
    (void)unused;
    setsid();
}

Process *local_start_node(const Local *local, size_t node, GError **error)
{
    g_autofree char *program = find_program("hacfsd", error);
    if (!program)
        return NULL;
    g_autofree char *number = g_strdup_printf("%zu", node);
    g_autofree char *directory = local_node_directory(local->directory, node);
    g_autofree char *log = local_node_log(local, node);
    char *argv[] = { program, local->conf_path, number, directory, "--log", log, NULL };

    GPid pid;
    int errors;
    GSpawnFlags flags = G_SPAWN_DO_NOT_REAP_CHILD | G_SPAWN_STDOUT_TO_DEV_NULL;
    if (!g_spawn_async_with_pipes("/", argv, NULL, flags, detach, NULL, &pid, NULL, NULL, &errors,
                                  error)) {
        problem_add_hint(error, "check how hacfs is installed");
        return NULL;
    }

    /* The pipe closes when the node turns to its log, or when it ends. */
    g_autoptr(Process) process = process_open(pid);
    g_autofree char *output = read_to_end(errors);
    if (process && local_node_runs(local, node) && !strstr(output, HINT))
        return g_steal_pointer(&process);

    g_autofree char *line = problem_from_output(output);
    g_autofree char *command = g_strjoinv(" ", argv);
    if (process)
        process_ends_by(process, g_get_monotonic_time() + STOP_LIMIT);
    if (strstr(line, HINT))
        (void)fail(error, "node %zu cannot start: %s", node, line);
    else
        (void)fail(error, "node %zu died as it started" HINT "run \"%s\" to see why", node,
                   command);
    return NULL;
}

bool local_stop_nodes(const GPtrArray *nodes, GError **error)
{
    processes_signal(nodes, SIGTERM);
    processes_signal(nodes, SIGCONT);
    if (!processes_await(nodes, STOP_LIMIT))
        return true;

    processes_signal(nodes, SIGKILL);
    const Process *stuck = processes_await(nodes, KILL_LIMIT);
    return !stuck ||
           fail(error, "hacfsd (pid %d) will not end" HINT "see dmesg for disk errors", stuck->pid);
}
