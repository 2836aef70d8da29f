/* Opening and closing.
 *
 * A draft needs a node of its own, but OPEN comes for a node that readers may share. So a replacing
 * OPEN is answered with ESTALE, and its thread is noted as a replacer. The kernel then looks the
 * name up again, once. That thread is given a private node, and its second OPEN makes that a draft.
 * If the second OPEN comes without a lookup, as through /dev/fd, it truncates in place. */
#include "fs/fuse/handlers.h"

#include <fcntl.h>
#include <unistd.h>

/* A thread whose second try fails before its OPEN stays noted, which does no harm. */
#define REPLACERS_MAX 4096
#define GROUPS_MAX 1024

bool open_awaits_private_node(Mount *mount, uint32_t thread)
{
    return g_hash_table_contains(mount->replacers, &thread);
}

static gboolean has_exited(void *thread, G_GNUC_UNUSED void *value, G_GNUC_UNUSED void *context)
{
    return proc_fate(*(pid_t *)thread) != FATE_RUNNING;
}

static void ask_to_retry(Request *request)
{
    GHashTable *replacers = request->mount->replacers;
    if (g_hash_table_size(replacers) >= REPLACERS_MAX)
        g_hash_table_foreach_remove(replacers, has_exited, NULL);
    g_hash_table_add(replacers, g_memdup2(&request->caller.pid, sizeof request->caller.pid));
    request_finish(request, -ESTALE);
}

/* Returns whether the thread had been asked to retry. */
static bool end_retry(const Request *request)
{
    return g_hash_table_remove(request->mount->replacers, &request->caller.pid);
}

/* A caller outside the mount's pid namespace has no id, and nothing about it can be found out. */
static bool may_draft(const Request *request)
{
    return request->mount->atomic && request->caller.pid != 0 &&
           (request->info.flags & (O_ACCMODE | O_APPEND)) == O_WRONLY;
}

static bool replaces(const Request *request, Ino ino)
{
    return may_draft(request) && (request->info.flags & O_TRUNC) &&
           !fs_is_open_for_update(request->mount->fs, ino);
}

static unsigned open_flags(int flags)
{
    return ((flags & O_ACCMODE) != O_RDONLY ? OPEN_WRITE : 0) |
           (flags & O_TRUNC ? OPEN_TRUNCATE : 0);
}

static unsigned *open_count(const OpenFile *file)
{
    if (file->access == O_RDONLY)
        return &file->node->readers;
    return file->access == O_WRONLY ? &file->node->writers : &file->node->updaters;
}

/* Appends bypass the page cache, since the kernel cannot know where they will land, and would split
 * one in two at the end of a page. Drafts do so to save a copy. */
static OpenFile *open_file_new(Request *request)
{
    Mount *mount = request->mount;
    Node *node = request->node;
    int flags = request->info.flags;
    OpenFile *file = g_new(OpenFile, 1);
    *file = (OpenFile){ .link.data = file,
                        .handle = g_steal_pointer(&request->handle),
                        .node = node,
                        .access = flags & O_ACCMODE };
    g_queue_push_tail_link(&mount->open_files, &file->link);
    ++*open_count(file);

    if (file->access != O_RDONLY && request->caller.pid != 0)
        file->opener =
            request->opener ? (pid_t)request->opener : proc_process_of((pid_t)request->caller.pid);
    bool replacing = handle_is_replacing(file->handle);
    if (replacing)
        file->custody = custody_begin(mount->proc, file->opener,
                                      (KernelFile){ node->ino, node->id, mount->tag });
    file->direct = replacing || (file->access != O_RDONLY && (flags & O_APPEND));
    node->has_pages |= !file->direct || file->access != O_WRONLY;

    request->info.fh = (uintptr_t)file;
    request->info.direct_io = file->direct;
    request->info.keep_cache = true;
    return file;
}

static void open_file_release(Mount *mount, OpenFile *file, int draft_error)
{
    --*open_count(file);
    g_queue_unlink(&mount->open_files, &file->link);
    handle_discard(mount, file->handle, draft_error);
    g_free(file);
}

void open_files_discard(Mount *mount)
{
    while (mount->open_files.head)
        open_file_release(mount, mount->open_files.head->data, -EIO);
}

static void send_open(void *context)
{
    Request *request = context;
    if (request_is_gone(request))
        return;
    OpenFile *file = open_file_new(request);
    if (fuse_reply_open(request->req, &request->info) < 0)
        open_file_release(request->mount, file, -EINTR);
    request_free(request);
}

static void reply_open(Request *request, const Outcome *outcome)
{
    Mount *mount = request->mount;
    Node *node = request->node;
    const Attr *attr = &outcome->attr;
    if (request_failed(request, outcome))
        return;
    if (handle_is_replacing(request->handle)) {
        kernel_cache_changed(mount->cache, node->ino);
        nodes_reassign(mount->nodes, node, attr->ino, attr->generation);
    }
    /* An updater may have come to a generation that has just been replaced. The node follows, or
     * not, at the next GETATTR, which this brings about. */
    if (node->generation != attr->generation) {
        kernel_cache_changed(mount->cache, node->ino);
        send_open(request);
    } else if (kernel_cache_check_pages(mount->cache, node, attr, send_open, request)) {
        send_open(request);
    }
}

/* The operation's caller is the process, as a draft's opener must be. */
static Op *opener_op(Request *request, Reply reply)
{
    Caller thread = request->caller;
    request->caller.pid = request->opener = proc_process_of((pid_t)thread.pid);
    Op *op = request_op(request, reply);
    request->caller = thread;
    return op;
}

static void on_open(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info)
{
    Request *request = request_new(req, id, info);
    if (!request)
        return;
    Node *node = request->node;
    bool retried = end_retry(request);
    bool replacing = replaces(request, node->ino);
    g_autofree char *private_name = g_steal_pointer(&node->private_name);

    if (replacing && private_name)
        fs_replace(opener_op(request, reply_open), node_ref(node), slice_of_string(private_name));
    else if (replacing && !retried)
        ask_to_retry(request);
    else
        fs_open(request_op(request, reply_open), node_ref(node), open_flags(info->flags));
}

static void send_create(void *context)
{
    Request *request = context;
    Mount *mount = request->mount;
    fuse_ino_t id = request->created;
    if (request_is_gone(request)) {
        nodes_forget(mount->nodes, id, 1);
        return;
    }
    struct fuse_entry_param entry = entry_for(mount, request->node, &request->attr);
    OpenFile *file = open_file_new(request);
    if (fuse_reply_create(request->req, &entry, &request->info) < 0) {
        open_file_release(mount, file, -EINTR);
        nodes_forget(mount->nodes, id, 1);
    }
    request_free(request);
}

static void reply_created(Request *request, const Outcome *outcome)
{
    Mount *mount = request->mount;
    if (request_failed(request, outcome))
        return;
    request->attr = outcome->attr;
    request->node = nodes_remember(mount->nodes, &outcome->attr);
    request->created = request->node->id;
    if (kernel_cache_check_pages(mount->cache, request->node, &outcome->attr, send_create, request))
        send_create(request);
}

static bool is_in_group(const Request *request, uint32_t gid)
{
    if (request->caller.gid == gid)
        return true;
    gid_t groups[GROUPS_MAX];
    int count = fuse_req_getgroups(request->req, GROUPS_MAX, groups);
    for (int i = 0; i < MIN(count, GROUPS_MAX); i++)
        if (groups[i] == gid)
            return true;
    return false;
}

static bool may_open(const Request *request, const Attr *attr)
{
    if (request->caller.uid == 0)
        return true;
    unsigned granted = attr->mode;
    if (request->caller.uid == attr->uid)
        granted >>= 6;
    else if (is_in_group(request, attr->gid))
        granted >>= 3;
    unsigned needed = ((request->info.flags & O_ACCMODE) != O_WRONLY ? R_OK : 0) |
                      (open_flags(request->info.flags) ? W_OK : 0);
    return (granted & needed) == needed;
}

/* Another mount has made the name since the kernel looked it up. The kernel retries only once, so
 * the file is opened here unless it takes the kernel to judge. */
static void open_existing(Request *request, const Attr *attr)
{
    FileRef file = { .ino = attr->ino };
    if (!S_ISREG(attr->mode) || !may_open(request, attr))
        request_finish(request, -ESTALE);
    else if (replaces(request, attr->ino))
        fs_replace(opener_op(request, reply_created), file, request->place.name);
    else
        fs_open(request_op(request, reply_created), file, open_flags(request->info.flags));
}

static void reply_create(Request *request, const Outcome *outcome)
{
    if (outcome->error == -EEXIST && outcome->attr.ino)
        open_existing(request, &outcome->attr);
    else
        reply_created(request, outcome);
}

static void on_create(fuse_req_t req, fuse_ino_t directory, const char *name, mode_t mode,
                      struct fuse_file_info *info)
{
    Request *request = request_new_at(req, directory, name);
    if (!request)
        return;
    request->info = *info;
    end_retry(request);
    unsigned flags =
        open_flags(info->flags & ~O_TRUNC) | (info->flags & O_EXCL ? OPEN_EXCLUSIVE : 0);
    if (may_draft(request))
        fs_create(opener_op(request, reply_create), request->place, mode, flags | OPEN_DRAFT);
    else
        fs_create(request_op(request, reply_create), request->place, mode, flags);
}

static void reply_flush(Request *request, const Outcome *outcome)
{
    const OpenFile *file = request_file(request);
    fs_drop_locks(file->handle, request->info.lock_owner);
    reply_status(request, outcome);
}

static bool is_opener(const OpenFile *file, uint32_t thread)
{
    return thread != 0 &&
           ((pid_t)thread == file->opener || proc_is_thread_of((pid_t)thread, file->opener));
}

void open_file_note_change(OpenFile *file, uint32_t thread)
{
    file->others_wrote = file->others_wrote || !is_opener(file, thread);
}

/* A program that starts another in the middle of an update has not finished that update. */
static bool is_bystander(const OpenFile *file, uint32_t thread)
{
    return file->opener != 0 && !file->others_wrote && !is_opener(file, thread);
}

static bool close_commits(const Request *request, OpenFile *file)
{
    if (!handle_is_replacing(file->handle))
        return handle_is_updating(file->handle) && !is_bystander(file, request->caller.pid);
    int verdict = custody_judge_close(&file->custody, request->mount->proc,
                                      (pid_t)request->caller.pid, handle_draft_size(file->handle));
    if (verdict < 0)
        handle_spoil(file->handle, verdict);
    return verdict != 0;
}

static void on_flush(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info)
{
    Request *request = request_new(req, id, info);
    if (!request)
        return;
    OpenFile *file = request_file(request);
    custody_note_close(&file->custody, request->mount->proc);
    if (close_commits(request, file))
        fs_commit(request_op(request, reply_flush), file->handle, false);
    else
        reply_flush(request, &(Outcome){ 0 });
}

static void on_release(fuse_req_t req, G_GNUC_UNUSED fuse_ino_t id, struct fuse_file_info *info)
{
    Request *request = request_new(req, FUSE_ROOT_ID, info);
    OpenFile *file = request_file(request);
    open_file_release(request->mount, file, file->custody.writer_error);
    request_finish(request, 0);
}

void open_register(struct fuse_lowlevel_ops *ops)
{
    ops->open = on_open;
    ops->create = on_create;
    ops->flush = on_flush;
    ops->release = on_release;
}
