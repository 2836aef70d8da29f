#include "fs/fuse/proc.h"

#include "net/thread.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#define PF_SIGNALED 0x400
#define STAT_FIELD_FLAGS 9
#define STAT_FIELD_EXIT_CODE 52
#define ANCESTORS_MAX 1024
#define NEWCOMERS_TRIED_MAX 64 /* With more, it is quicker to list /proc. */
#define IDENTIFY_TIMEOUT_US 100000
#define PATH_SIZE 64
/* Only these descriptors are remembered, so that a small process does not oust a large one's. */
#define REMEMBERED_FD_MIN 32
#define REMEMBERED_FD_MAX (1 << 20)

typedef struct {
    Ino ino;
    uint64_t serial; /* Tells one watch of the inode from the next. */
} Watch;

/* A question for the thread that follows `fd` links. */
typedef struct {
    char path[PATH_SIZE]; /* Empty to end the thread. */
    KernelFile file;
    bool differs;
} Question;

struct Proc {
    int loadavg;
    GThread *identifier;
    GAsyncQueue *questions;
    GAsyncQueue *answers;
    bool answer_overdue;

    GHashTable *watches; /* By inode. */
    uint64_t last_serial;
    pid_t remembered_thread;
    GArray *remembered; /* Of Watch, by descriptor. */
};

/* FUSE's file handle is the node's id and generation, and is made without asking the mount. */
static bool is_other_file(const char *path, const KernelFile *file)
{
    const uint32_t wanted[] = { file->node >> 32, file->node, file->mount_tag };
    g_autofree struct file_handle *handle = g_malloc0(sizeof *handle + sizeof wanted);
    handle->handle_bytes = sizeof wanted;
    int mount_id;
    if (name_to_handle_at(AT_FDCWD, path, handle, &mount_id, AT_SYMLINK_FOLLOW) < 0)
        return errno == ENOENT || errno == EOVERFLOW || errno == EOPNOTSUPP;
    return memcmp(handle->f_handle, wanted, sizeof wanted) != 0;
}

static void *identify(void *context)
{
    Proc *proc = context;
    for (bool more = true; more;) {
        Question *question = g_async_queue_pop(proc->questions);
        more = question->path[0] != '\0';
        if (more)
            question->differs = is_other_file(question->path, &question->file);
        g_async_queue_push(proc->answers, question);
    }
    return NULL;
}

/* Tells apart two drafts of one inode, and two mounts of one volume. Without an answer in time it
 * goes by the inode number. */
static bool confirm(Proc *proc, pid_t thread, const char *fd, const KernelFile *file)
{
    if (proc->answer_overdue) {
        g_autofree Question *late = g_async_queue_try_pop(proc->answers);
        if (!late)
            return true;
    }
    Question *question = g_new0(Question, 1);
    g_snprintf(question->path, sizeof question->path, "/proc/%d/fd/%s", thread, fd);
    question->file = *file;
    g_async_queue_push(proc->questions, question);

    g_autofree Question *answer = g_async_queue_timeout_pop(proc->answers, IDENTIFY_TIMEOUT_US);
    proc->answer_overdue = !answer;
    return !answer || !answer->differs;
}

Proc *proc_new(GError **error)
{
    int loadavg = open("/proc/loadavg", O_RDONLY | O_CLOEXEC);
    if (loadavg < 0) {
        int cause = errno;
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(cause), "could not read /proc: %s",
                    g_strerror(cause));
        return NULL;
    }
    Proc *proc = g_new0(Proc, 1);
    proc->loadavg = loadavg;
    proc->watches = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    proc->remembered = g_array_new(false, true, sizeof(Watch));
    proc->questions = g_async_queue_new_full(g_free);
    proc->answers = g_async_queue_new_full(g_free);
    proc->identifier = thread_start("identify", identify, proc, error);
    if (!proc->identifier)
        g_clear_pointer(&proc, proc_free);
    return proc;
}

void proc_free(Proc *proc)
{
    if (proc->identifier) {
        g_async_queue_push(proc->questions, g_new0(Question, 1));
        g_thread_join(proc->identifier);
    }
    g_async_queue_unref(proc->questions);
    g_async_queue_unref(proc->answers);
    g_hash_table_unref(proc->watches);
    g_array_unref(proc->remembered);
    close(proc->loadavg);
    g_free(proc);
}

static char *read_proc_file(pid_t thread, const char *name)
{
    char path[PATH_SIZE], part[4096];
    g_snprintf(path, sizeof path, "/proc/%d/%s", thread, name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return NULL;
    GString *text = g_string_new(NULL);
    for (ssize_t length; (length = read(fd, part, sizeof part)) > 0;)
        g_string_append_len(text, part, length);
    close(fd);
    return g_string_free(text, false);
}

/* The number after a label such as "\nPPid:", or 0. */
static uint64_t labelled(const char *text, const char *label, int base)
{
    const char *found = text ? strstr(text, label) : NULL;
    return found ? g_ascii_strtoull(found + strlen(label), NULL, base) : 0;
}

/* Signal 0 sends nothing, and costs far less than reading a file. */
bool proc_is_thread_of(pid_t thread, pid_t process)
{
    return thread > 0 && process > 0 && (tgkill(process, thread, 0) == 0 || errno == EPERM);
}

pid_t proc_process_of(pid_t thread)
{
    if (proc_is_thread_of(thread, thread))
        return thread;
    g_autofree char *status = read_proc_file(thread, "status");
    pid_t process = (pid_t)labelled(status, "\nTgid:", 10);
    return process ? process : thread;
}

bool proc_descends_from(pid_t thread, pid_t ancestor)
{
    if (thread == ancestor || proc_is_thread_of(thread, ancestor))
        return true;
    for (int depth = 0; thread > 1 && depth < ANCESTORS_MAX; depth++) {
        g_autofree char *status = read_proc_file(thread, "status");
        thread = (pid_t)labelled(status, "\nPPid:", 10);
        if (thread == ancestor)
            return true;
    }
    return false;
}

static uint64_t signal_bit(int signal)
{
    return 1ull << (signal - 1);
}

bool proc_is_asked_to_stop(pid_t thread)
{
    uint64_t routine = signal_bit(SIGCHLD) | signal_bit(SIGURG) | signal_bit(SIGWINCH) |
                       signal_bit(SIGPROF) | signal_bit(SIGVTALRM) | signal_bit(SIGIO) |
                       signal_bit(SIGCONT) | signal_bit(SIGSTOP) | signal_bit(SIGTSTP);
    g_autofree char *status = read_proc_file(thread, "status");
    if (!status || !strstr(status, "\nVmSize:"))
        return true;
    uint64_t pending = labelled(status, "\nSigPnd:", 16) | labelled(status, "\nShdPnd:", 16);
    return (pending & ~labelled(status, "\nSigBlk:", 16) & ~routine) != 0;
}

static bool may_inspect(pid_t thread)
{
    char path[PATH_SIZE];
    g_snprintf(path, sizeof path, "/proc/%d/fdinfo", thread);
    return access(path, R_OK) == 0 || errno != EACCES;
}

/* PF_SIGNALED alone does not do: it is also set on the other threads of a process that exits. But
 * the exit code reads as 0 to a mount that has no right to trace the process. */
Fate proc_fate(pid_t thread)
{
    /* A process gives up its memory before its files, and until then `stat` is not safe (I1). */
    g_autofree char *status = read_proc_file(thread, "status");
    if (status && strstr(status, "\nVmSize:"))
        return FATE_RUNNING;

    g_autofree char *stat = read_proc_file(thread, "stat");
    const char *name_end = stat ? strrchr(stat, ')') : NULL;
    if (!name_end)
        return FATE_EXITING;
    g_auto(GStrv) fields = g_strsplit(name_end, " ", 0); /* fields[0] ends field 2. */
    if (g_strv_length(fields) <= STAT_FIELD_EXIT_CODE - 2)
        return FATE_EXITING;
    uint64_t flags = g_ascii_strtoull(fields[STAT_FIELD_FLAGS - 2], NULL, 10);
    int code = (int)g_ascii_strtoll(fields[STAT_FIELD_EXIT_CODE - 2], NULL, 10);
    if (!(flags & PF_SIGNALED))
        return FATE_EXITING;
    bool alone = labelled(status, "\nThreads:", 10) == 1;
    return WIFSIGNALED(code) || (alone && !may_inspect(thread)) ? FATE_KILLED : FATE_EXITING;
}

bool proc_limits_files_to(pid_t thread, uint64_t size)
{
    struct rlimit limit;
    return prlimit(thread, RLIMIT_FSIZE, NULL, &limit) == 0 && limit.rlim_cur == size;
}

void proc_watch(Proc *proc, Ino ino)
{
    Watch *watch = g_memdup2(&(Watch){ ino, ++proc->last_serial }, sizeof(Watch));
    g_hash_table_replace(proc->watches, &watch->ino, watch);
}

void proc_unwatch(Proc *proc, Ino ino)
{
    g_hash_table_remove(proc->watches, &ino);
}

static void remember(Proc *proc, pid_t thread, uint64_t fd, Ino ino)
{
    const Watch *watch = g_hash_table_lookup(proc->watches, &ino);
    if (!watch || fd < REMEMBERED_FD_MIN || fd >= REMEMBERED_FD_MAX)
        return;
    if (thread != proc->remembered_thread)
        g_array_set_size(proc->remembered, 0);
    proc->remembered_thread = thread;
    g_array_set_size(proc->remembered, MAX(proc->remembered->len, fd + 1));
    g_array_index(proc->remembered, Watch, fd) = *watch;
}

static bool is_known_not_to_be(const Proc *proc, pid_t thread, uint64_t fd, Ino ino)
{
    if (thread != proc->remembered_thread || fd >= proc->remembered->len)
        return false;
    const Watch *seen = &g_array_index(proc->remembered, Watch, fd);
    const Watch *watch = g_hash_table_lookup(proc->watches, &seen->ino);
    return watch && watch->serial == seen->serial && seen->ino != ino;
}

/* Returns 0 if it cannot tell: kernels before 5.14 do not give the number. */
static Ino inode_of(int directory, const char *fd)
{
    char path[PATH_SIZE], text[256];
    g_snprintf(path, sizeof path, "../fdinfo/%s", fd);
    int info = openat(directory, path, O_RDONLY | O_CLOEXEC);
    if (info < 0)
        return 0;
    ssize_t length = read(info, text, sizeof text - 1);
    close(info);
    text[MAX(length, 0)] = '\0';
    return labelled(text, "\nino:", 10);
}

/* A descriptor's link shows its access mode in its own permission bits. */
static bool is_write_only(int directory, const char *fd)
{
    struct stat link;
    return fstatat(directory, fd, &link, AT_SYMLINK_NOFOLLOW) == 0 &&
           (link.st_mode & (S_IRUSR | S_IWUSR)) == S_IWUSR;
}

static bool leads_to(Proc *proc, pid_t thread, int directory, const char *fd,
                     const KernelFile *file)
{
    uint64_t number = g_ascii_strtoull(fd, NULL, 10);
    if (is_known_not_to_be(proc, thread, number, file->ino) || !is_write_only(directory, fd))
        return false;
    Ino ino = inode_of(directory, fd);
    remember(proc, thread, number, ino);
    return (ino == file->ino || ino == 0) && confirm(proc, thread, fd, file);
}

Holding proc_holds(Proc *proc, pid_t thread, const KernelFile *file)
{
    char path[PATH_SIZE];
    g_snprintf(path, sizeof path, "/proc/%d/fd", thread);
    DIR *fds = opendir(path);
    if (!fds)
        return HOLDING_UNKNOWN;

    Holding holding = HOLDING_UNKNOWN;
    for (const struct dirent *entry; holding != HOLDING_YES && (entry = readdir(fds));) {
        if (entry->d_name[0] != '.')
            holding =
                leads_to(proc, thread, dirfd(fds), entry->d_name, file) ? HOLDING_YES : HOLDING_NO;
    }
    closedir(fds);
    return holding;
}

pid_t proc_last_pid(Proc *proc)
{
    char text[128];
    ssize_t length = pread(proc->loadavg, text, sizeof text - 1, 0);
    text[MAX(length, 0)] = '\0';
    const char *last = strrchr(text, ' ');
    return last ? (pid_t)g_ascii_strtoll(last, NULL, 10) : 0;
}

/* Process ids wrap round. */
static bool is_between(pid_t pid, pid_t mark, pid_t last)
{
    return mark <= last ? pid > mark && pid <= last : pid > mark || (pid > 0 && pid <= last);
}

bool proc_newcomer_holds(Proc *proc, pid_t mark, const KernelFile *file)
{
    pid_t last = proc_last_pid(proc);
    if (mark <= last && last - mark <= NEWCOMERS_TRIED_MAX) {
        for (pid_t pid = last; pid > mark; pid--)
            if (proc_is_thread_of(pid, pid) && proc_holds(proc, pid, file) == HOLDING_YES)
                return true;
        return false;
    }

    g_autoptr(GDir) all = g_dir_open("/proc", 0, NULL);
    for (const char *name; all && (name = g_dir_read_name(all));) {
        pid_t pid = (pid_t)g_ascii_strtoll(name, NULL, 10);
        if (is_between(pid, mark, last) && proc_holds(proc, pid, file) == HOLDING_YES)
            return true;
    }
    return false;
}
