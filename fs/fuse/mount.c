#include "fs/fuse/handlers.h"
#include "fs/records.h"
#include "net/event_loop.h"

#include <event2/event.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

#define REQUESTS_PER_TURN 32
/* RELEASE is sent in the background, and must not queue up behind read-ahead. */
#define BACKGROUND_MAX 1024
#define STOP_POLL_INTERVAL (5 * MILLISECONDS)
#define INIT_FLAG2_DIRECT_IO_ALLOW_MMAP (1u << 4) /* Linux 6.6 */

/* Hooks of the file model */

static bool is_family(uint32_t pid, uint32_t opener, G_GNUC_UNUSED void *context)
{
    return proc_descends_from((pid_t)pid, (pid_t)opener);
}

static void changed(Ino ino, void *context)
{
    Mount *mount = context;
    if (mount->cache)
        kernel_cache_changed(mount->cache, ino);
}

static void renumbered(FileRef draft, Ino ino, void *context)
{
    Mount *mount = context;
    for (Node *node = nodes_first_of(mount->nodes, draft.ino), *next; node; node = next) {
        next = node->sibling;
        if (node->generation == draft.generation)
            nodes_reassign(mount->nodes, node, ino, draft.generation);
    }
}

/* The connection to the kernel */

static void on_init(G_GNUC_UNUSED void *context, struct fuse_conn_info *connection)
{
    connection->want = connection->capable &
                       (FUSE_CAP_ASYNC_READ | FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_AUTO_INVAL_DATA |
                        FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_FLOCK_LOCKS | FUSE_CAP_POSIX_LOCKS);
    connection->max_write = FS_WRITE_MAX;
    connection->max_background = connection->congestion_threshold = BACKGROUND_MAX;
    connection->time_gran = 1;
}

/* libfuse 3.14 has no way to ask for these two. Without the first, a lookup that waits for one
 * shard holds up all others in its directory. Without the second, a file opened to append cannot be
 * mapped. A kernel ignores the flags that it does not know. */
static void amend_init_reply(struct iovec *parts, int count)
{
    if (count != 2 || parts[1].iov_len < sizeof(struct fuse_init_out))
        return;
    struct fuse_init_out *reply = parts[1].iov_base;
    reply->flags |= FUSE_PARALLEL_DIROPS | FUSE_INIT_EXT;
    reply->flags2 |= INIT_FLAG2_DIRECT_IO_ALLOW_MMAP;
}

static ssize_t device_write(int fd, struct iovec *parts, int count, void *context)
{
    Mount *mount = context;
    if (!mount->initialized) {
        mount->initialized = true;
        amend_init_reply(parts, count);
    }
    return writev(fd, parts, count);
}

static ssize_t device_read(int fd, void *buffer, size_t size, G_GNUC_UNUSED void *context)
{
    return read(fd, buffer, size);
}

static void finish_ending(void *context)
{
    Mount *mount = context;
    mount->ended(mount->context);
}

static void drained(void *context)
{
    Mount *mount = context;
    timer_start(mount->end_timer, 0);
}

/* Closing the device ends the connection only once no thread is inside the kernel with it, and one
 * that is there may be waiting for a request to be answered. */
static void try_to_end(void *context)
{
    Mount *mount = context;
    requests_abort(mount, -ENOTCONN);
    if (!kernel_cache_stop(mount->cache)) {
        timer_start(mount->stop_timer, STOP_POLL_INTERVAL);
        return;
    }
    g_clear_pointer(&mount->event, event_free);
    fuse_session_unmount(mount->session);
    open_files_discard(mount);
    fs_drain(mount->fs, drained, mount);
}

void mount_stop(Mount *mount)
{
    if (!mount->ending)
        timer_start(mount->stop_timer, 0);
    mount->ending = true;
}

static void device_ready(G_GNUC_UNUSED int fd, G_GNUC_UNUSED short what, void *context)
{
    Mount *mount = context;
    for (int i = 0; i < REQUESTS_PER_TURN; i++) {
        int r = fuse_session_receive_buf(mount->session, &mount->buffer);
        if (r == -EAGAIN || r == -EINTR)
            return;
        if (r <= 0) {
            event_del(mount->event);
            mount_stop(mount);
            return;
        }
        fuse_session_process_buf(mount->session, &mount->buffer);
    }
}

/* Starting */

/* libfuse's log takes no context. While this is set, it collects why mounting fails. */
static GString *complaint;

G_GNUC_PRINTF(2, 0)
static void log_libfuse(G_GNUC_UNUSED enum fuse_log_level level, const char *format, va_list values)
{
    g_autofree char *text = g_strchomp(g_strdup_vprintf(format, values));
    if (complaint)
        g_string_assign(complaint, text);
    else
        g_debug("%s", text);
}

static struct fuse_session *session_new(Mount *mount, const MountConfig *config)
{
    struct fuse_lowlevel_ops ops = { .init = on_init };
    names_register(&ops);
    attributes_register(&ops);
    listing_register(&ops);
    open_register(&ops);
    io_register(&ops);

    g_autofree char *source = g_strconcat("fsname=", config->source, NULL);
    char *options = NULL;
    fuse_opt_add_opt(&options, "subtype=hacfs,default_permissions");
    fuse_opt_add_opt_escaped(&options, source);
    if (geteuid() == 0 && !strstr(config->fuse_options, "allow_root"))
        fuse_opt_add_opt(&options, "allow_other");
    if (config->fuse_options[0] != '\0')
        fuse_opt_add_opt(&options, config->fuse_options);

    char *words[] = { "hacfs", "-o", options };
    struct fuse_args arguments = FUSE_ARGS_INIT(G_N_ELEMENTS(words), words);
    struct fuse_session *session = fuse_session_new(&arguments, &ops, sizeof ops, mount);
    fuse_opt_free_args(&arguments);
    free(options);
    return session;
}

static bool listen_to_device(Mount *mount)
{
    static const struct fuse_custom_io io = { .writev = device_write, .read = device_read };
    int fd = fuse_session_fd(mount->session);
    if (fuse_session_custom_io(mount->session, &io, fd) < 0 || fcntl(fd, F_SETFL, O_NONBLOCK) < 0) {
        fuse_session_unmount(mount->session);
        return false;
    }
    mount->event =
        event_new(event_loop_base(mount->loop), fd, EV_READ | EV_PERSIST, device_ready, mount);
    event_add(mount->event, NULL);
    return true;
}

static bool connect_to_kernel(Mount *mount, Client *client, const MountConfig *config,
                              GError **error)
{
    g_autoptr(GString) cause = complaint = g_string_new("the system refused");
    fuse_set_log_func(log_libfuse);
    bool connected =
        (mount->session = session_new(mount, config)) &&
        (mount->cache = kernel_cache_new(client, mount->session, mount->nodes, error)) &&
        fuse_session_mount(mount->session, config->point) == 0 && listen_to_device(mount);
    complaint = NULL;
    if (!connected && error && !*error)
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_FAILED, "could not mount on \"%s\": %s",
                    config->point, cause->str);
    return connected;
}

typedef struct {
    Loop *loop;
    bool done;
    int error;
    uint32_t format;
} Attachment;

static void attached(const Outcome *outcome, void *context)
{
    Attachment *attachment = context;
    *attachment = (Attachment){ attachment->loop, true, outcome->error, outcome->format };
    event_loop_quit(attachment->loop);
}

static bool attach(Mount *mount, GError **error)
{
    Attachment attachment = { .loop = mount->loop };
    fs_attach(op_new(mount->fs, (Caller){ getuid(), getgid(), 0 }, attached, &attachment));
    while (!attachment.done)
        event_loop_run(mount->loop);

    if (attachment.error == -EPROTONOSUPPORT)
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL,
                    "the volume's files are in format %u, and this release knows only format %u",
                    attachment.format, FORMAT_VERSION);
    else if (attachment.error < 0)
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-attachment.error),
                    "could not read the volume's root on shard 0: %s",
                    g_strerror(-attachment.error));
    return attachment.error == 0;
}

Mount *mount_new(Client *client, const MountConfig *config, Callback ended, void *context,
                 GError **error)
{
    static const FsHooks hooks = { is_family, changed, renumbered };
    Loop *loop = client_loop(client);
    Mount *mount = g_new(Mount, 1);
    *mount = (Mount){
        .loop = loop,
        .fs = fs_new(client, &hooks, mount),
        .atomic = config->atomic,
        .tag = loop_random(loop),
        .nodes = nodes_new(),
        .replacers = g_hash_table_new_full(g_int_hash, g_int_equal, g_free, NULL),
        .stop_timer = timer_new(loop, try_to_end, mount),
        .end_timer = timer_new(loop, finish_ending, mount),
        .ended = ended,
        .context = context,
    };
    if (attach(mount, error) && (mount->proc = proc_new(error)) &&
        connect_to_kernel(mount, client, config, error))
        return mount;

    client_on_revoke(client, NULL, NULL);
    mount_free(mount);
    return NULL;
}

void mount_free(Mount *mount)
{
    g_assert(!mount->event);
    g_clear_pointer(&mount->cache, kernel_cache_free);
    fs_free(mount->fs);
    g_assert(g_queue_is_empty(&mount->requests));
    open_directories_free(mount);
    g_clear_pointer(&mount->session, fuse_session_destroy);
    g_clear_pointer(&mount->proc, proc_free);
    free(mount->buffer.mem);
    nodes_free(mount->nodes);
    g_hash_table_unref(mount->replacers);
    timer_free(mount->stop_timer);
    timer_free(mount->end_timer);
    g_free(mount);
}
