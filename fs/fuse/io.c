/* Reading, writing, syncing and locking an open file. */
#include "fs/fuse/handlers.h"

#include <fcntl.h>
#include <sys/file.h>

static Handle *handle_of(const Request *request)
{
    return ((const OpenFile *)request_file(request))->handle;
}

static void reply_read(Request *request, const Outcome *outcome)
{
    if (request_failed(request, outcome))
        return;
    Slice data = slice_of_bytes(outcome->data);
    fuse_reply_buf(request->req, (const char *)data.data, data.len);
    request_free(request);
}

static void on_read(fuse_req_t req, fuse_ino_t id, size_t size, off_t offset,
                    struct fuse_file_info *info)
{
    Request *request = request_new(req, id, info);
    if (request)
        fs_read(request_op(request, reply_read), handle_of(request), node_ref(request->node),
                offset, size);
}

static void reply_written(Request *request, const Outcome *outcome)
{
    if (request_failed(request, outcome))
        return;
    fuse_reply_write(request->req, request->size);
    request_free(request);
}

/* The kernel follows an O_SYNC write with FSYNC only if it went through the page cache. */
static void reply_write(Request *request, const Outcome *outcome)
{
    const OpenFile *file = request_file(request);
    if (outcome->error == 0 && file->direct && (request->info.flags & O_DSYNC))
        fs_commit(request_op(request, reply_written), file->handle, true);
    else
        reply_written(request, outcome);
}

static void on_write(fuse_req_t req, fuse_ino_t id, const char *data, size_t size, off_t offset,
                     struct fuse_file_info *info)
{
    Request *request = request_new(req, id, info);
    if (!request)
        return;
    OpenFile *file = request_file(request);
    open_file_note_change(file, info->writepage ? 0 : request->caller.pid);
    if (handle_is_replacing(file->handle))
        custody_note_write(&file->custody, (pid_t)request->caller.pid);

    /* Cached pages must be where the kernel has put them, even if O_APPEND was set after open. */
    bool appends = (info->flags & O_APPEND) && file->direct && !info->writepage;
    request->size = size;
    fs_write(request_op(request, reply_write), file->handle, appends ? FS_APPEND : (uint64_t)offset,
             slice_of(data, size));
}

static void on_fsync(fuse_req_t req, fuse_ino_t id, G_GNUC_UNUSED int data_only,
                     struct fuse_file_info *info)
{
    Request *request = request_new(req, id, info);
    if (request)
        fs_commit(request_op(request, reply_status), handle_of(request), true);
}

static Lock lock_from(const struct flock *range, uint64_t owner)
{
    Lock lock = { .owner = owner,
                  .pid = range->l_pid,
                  .first = range->l_start,
                  .last = range->l_len > 0 ? (uint64_t)range->l_start + range->l_len - 1
                                           : FILE_SIZE_MAX };
    if (range->l_type != F_UNLCK)
        lock.kind = range->l_type == F_WRLCK ? LOCK_KIND_EXCLUSIVE : LOCK_KIND_SHARED;
    return lock;
}

static void reply_getlk(Request *request, const Outcome *outcome)
{
    static const short types[] = {
        [LOCK_KIND_NONE] = F_UNLCK, [LOCK_KIND_SHARED] = F_RDLCK, [LOCK_KIND_EXCLUSIVE] = F_WRLCK
    };
    const Lock *lock = &outcome->lock;
    struct flock range = {
        .l_type = types[lock->kind],
        .l_start = (off_t)lock->first,
        .l_len = lock->last == FILE_SIZE_MAX ? 0 : (off_t)(lock->last - lock->first + 1),
        .l_pid = (pid_t)lock->pid,
    };
    fuse_reply_lock(request->req, &range);
    request_free(request);
}

static void on_getlk(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info,
                     struct flock *range)
{
    Request *request = request_new(req, id, info);
    Lock lock = lock_from(range, info->lock_owner);
    if (request)
        fs_test_lock(request_op(request, reply_getlk), handle_of(request), &lock);
}

static void set_lock(fuse_req_t req, fuse_ino_t id, const struct fuse_file_info *info, Lock lock,
                     bool wait)
{
    Request *request = request_new(req, id, info);
    if (!request)
        return;
    request->waits_by_design = wait && lock.kind != LOCK_KIND_NONE;
    fs_lock(request_op(request, reply_status), handle_of(request), &lock, wait);
}

static void on_setlk(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info,
                     struct flock *range, int wait)
{
    set_lock(req, id, info, lock_from(range, info->lock_owner), wait);
}

static void on_flock(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info, int operation)
{
    Lock lock = { .flock = true, .owner = info->lock_owner, .last = FILE_SIZE_MAX };
    if (!(operation & LOCK_UN))
        lock.kind = operation & LOCK_EX ? LOCK_KIND_EXCLUSIVE : LOCK_KIND_SHARED;
    set_lock(req, id, info, lock, !(operation & LOCK_NB));
}

void io_register(struct fuse_lowlevel_ops *ops)
{
    ops->read = on_read;
    ops->write = on_write;
    ops->fsync = on_fsync;
    ops->getlk = on_getlk;
    ops->setlk = on_setlk;
    ops->flock = on_flock;
}
