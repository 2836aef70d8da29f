#include "tools/process.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/pidfd.h>
#include <unistd.h>

#include "tools/cli.h"
#include "tools/path.h"

static char *read_name(pid_t pid)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/comm", pid);
    char *name = NULL;
    return g_file_get_contents(path, &name, NULL, NULL) ? g_strchomp(name) : g_strdup("");
}

Process *process_open(pid_t pid)
{
    int fd = pidfd_open(pid, 0);
    if (fd < 0)
        return NULL;
    Process *process = g_new(Process, 1);
    *process = (Process){ pid, fd, read_name(pid) };
    return process;
}

void process_free(Process *process)
{
    close(process->fd);
    g_free(process->name);
    g_free(process);
}

bool process_ends_by(const Process *process, Micros deadline)
{
    struct pollfd end = { .fd = process->fd, .events = POLLIN };
    int ready;
    do {
        Micros left = deadline - g_get_monotonic_time();
        ready = poll(&end, 1, MAX(left, 0) / MILLISECONDS);
    } while (ready < 0 && errno == EINTR);
    return ready > 0;
}

GPtrArray *processes_new(void)
{
    return g_ptr_array_new_with_free_func((GDestroyNotify)process_free);
}

void processes_signal(const GPtrArray *processes, int signal)
{
    for (size_t i = 0; i < processes->len; i++)
        pidfd_send_signal(((Process *)processes->pdata[i])->fd, signal, NULL, 0);
}

const Process *processes_await(const GPtrArray *processes, Micros limit)
{
    Micros deadline = g_get_monotonic_time() + limit;
    for (size_t i = 0; i < processes->len; i++)
        if (!process_ends_by(processes->pdata[i], deadline))
            return processes->pdata[i];
    return NULL;
}

typedef bool (*PathTest)(const char *found, const char *wanted);

static bool link_passes(pid_t pid, const char *directory, const char *name, PathTest test,
                        const char *wanted)
{
    g_autofree char *link = g_strdup_printf("/proc/%d/%s/%s", pid, directory, name);
    g_autofree char *target = g_file_read_link(link, NULL);
    return target && test(target, wanted);
}

static bool has_open(pid_t pid, PathTest test, const char *wanted)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/fd", pid);
    g_autoptr(GDir) descriptors = g_dir_open(path, 0, NULL);
    for (const char *name; descriptors && (name = g_dir_read_name(descriptors));)
        if (link_passes(pid, "fd", name, test, wanted))
            return true;
    return false;
}

static Process *next_process(GDir *proc)
{
    for (const char *name; proc && (name = g_dir_read_name(proc));) {
        size_t pid;
        Process *process = parse_count(name, INT_MAX, &pid) ? process_open(pid) : NULL;
        if (process)
            return process;
    }
    return NULL;
}

static bool is_or_was(const char *found, const char *wanted)
{
    if (!g_str_has_prefix(found, wanted))
        return false;
    const char *rest = found + strlen(wanted);
    return !*rest || g_str_equal(rest, " (deleted)");
}

void processes_add_holders(GPtrArray *processes, const char *name, const char *path)
{
    g_autoptr(GDir) proc = g_dir_open("/proc", 0, NULL);
    for (Process *process; (process = next_process(proc));) {
        if (g_str_equal(process->name, name) && has_open(process->pid, is_or_was, path))
            g_ptr_array_add(processes, process);
        else
            process_free(process);
    }
}

Process *process_find_user(const char *directory)
{
    g_autoptr(GDir) proc = g_dir_open("/proc", 0, NULL);
    for (Process *process; (process = next_process(proc)); process_free(process)) {
        if (link_passes(process->pid, ".", "cwd", path_is_within, directory) ||
            link_passes(process->pid, ".", "exe", path_is_within, directory) ||
            has_open(process->pid, path_is_within, directory))
            return process;
    }
    return NULL;
}

char *find_program(const char *name, GError **error)
{
    g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
    g_autofree char *sibling = self ? path_beside(self, name) : NULL;
    if (sibling && access(sibling, X_OK) == 0)
        return g_steal_pointer(&sibling);

    char *found = g_find_program_in_path(name);
    if (!found)
        (void)fail(error,
                   "cannot find %s beside %s or on PATH" HINT
                   "install hacfs's programs together, with \"meson install\"",
                   name, g_get_prgname());
    return found;
}

bool run_program(const char *const *argv, GError **error)
{
    g_autofree char *output = NULL;
    int status;
    if (!g_spawn_sync(NULL, (char **)argv, NULL, G_SPAWN_SEARCH_PATH | G_SPAWN_STDOUT_TO_DEV_NULL,
                      NULL, NULL, NULL, &output, &status, error))
        return false;
    if (status == 0)
        return true;
    g_autofree char *line = problem_from_output(output);
    return *line ? fail(error, "%s", line) : fail(error, "%s ended without a word", argv[0]);
}

char *read_to_end(int fd)
{
    GString *text = g_string_new(NULL);
    char buffer[4096];
    for (ssize_t length; (length = TEMP_FAILURE_RETRY(read(fd, buffer, sizeof buffer))) > 0;)
        g_string_append_len(text, buffer, length);
    close(fd);
    return g_string_free(text, false);
}

Capture capture_begin(void)
{
    Capture capture = { memfd_create("stderr", MFD_CLOEXEC),
                        fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0) };
    if (capture.original >= 0)
        dup2(capture.file, STDERR_FILENO);
    return capture;
}

char *capture_end(Capture capture)
{
    dup2(capture.original, STDERR_FILENO);
    close(capture.original);
    lseek(capture.file, 0, SEEK_SET);
    return read_to_end(capture.file);
}
