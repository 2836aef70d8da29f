#include "fs/commit.h"

#include "fs/draft.h"
#include "fs/flush.h"
#include "fs/lock_table.h"
#include "fs/numbering.h"
#include "fs/spool.h"

/* Nothing is left to do for a draft that has lost its name or has yielded. */
static bool has_work(const File *file)
{
    return file->dirty && (!file->draft || (file->draft->listed && !file->draft->yielded));
}

static void salvaged(Op *op, int result)
{
    if (result < 0)
        g_warning("could not keep an abandoned draft: %s", g_strerror(-result));
    if (op->file->draft)
        draft_unlist(op->file);
    op->after_commit(op, op->failure);
}

static void salvage_numbered(Op *op)
{
    File *file = op->file;
    if (!file_enter(op, file, salvage_numbered))
        return;
    if (file->draft && file->draft->listed)
        flush_start(op, FLUSH_SALVAGE, salvaged);
    else
        salvaged(op, 0);
}

static void salvage_if_numbered(Op *op, int result)
{
    if (result < 0)
        salvaged(op, result);
    else
        salvage_numbered(op);
}

/* Ends op->file's draft, which has failed, and passes its error on. One that has filled the volume
 * is not kept, or the volume would stay full for a day. */
static void salvage(Op *op)
{
    File *file = op->file;
    op->failure = file->error;
    op->persistent = true;
    for (GList *link = file->handles.head; link; link = link->next) {
        Handle *handle = link->data;
        if (handle->writes)
            handle->commit_error = file->error;
    }
    if (has_work(file) && file->error != -ENOSPC &&
        layers_size(file->layers, file->shadow->inode.size) > 0)
        numbering_take(op, ino_shard(ABORTED_INO), salvage_if_numbered);
    else
        salvaged(op, 0);
}

/* When the cluster is out of reach, the caller does not wait for a salvage as well. */
static void flushed(Op *op, int result)
{
    const Draft *draft = op->file->draft;
    if (result < 0 && draft && (draft->closing || result != -EIO))
        salvage(op);
    else
        op->after_commit(op, result);
}

void commit_entered(Op *op, bool durable, OpThen then)
{
    op->after_commit = then;
    if (has_work(op->file))
        flush_start(op, durable ? FLUSH_DURABLY : FLUSH_COMMIT, flushed);
    else
        then(op, op->file->error);
}

static void commit_seen(Op *op)
{
    if (file_enter(op, op->file, commit_seen))
        commit_entered(op, false, op->after_commit);
}

static void commit_if_draft(Op *op, File *draft)
{
    if (!draft) {
        op->after_commit(op, 0);
        return;
    }
    if (file_enter(op, draft, commit_seen))
        commit_seen(op);
}

static int find_entry(Txn *txn, Op *op)
{
    Entry entry;
    int r = entry_get(txn, op->committed_place, &entry);
    op->new_ino = r == 0 ? entry.ino : 0;
    return r == -ENOENT ? 0 : r;
}

static void entry_found(Op *op, int result)
{
    if (result < 0)
        op->after_commit(op, result);
    else
        commit_if_draft(op, drafts_visible_at(op->fs, place_of_inode(op->new_ino), op->caller));
}

void commit_draft_at(Op *op, Place place, OpThen then)
{
    op->after_commit = then;
    op->committed_place = place;
    File *draft = drafts_visible_at(op->fs, place, op->caller);
    if (draft || !drafts_exist(op->fs))
        commit_if_draft(op, draft);
    else
        op_run(op, find_entry, entry_found);
}

static void report_commit(Op *op, int result)
{
    Handle *handle = op->handle;
    if (result == 0)
        result = handle->commit_error;
    if (result == 0 && op->flags)
        result = fs_take_losses(op->fs, &handle->reported_losses);
    handle->write_error = 0;
    if (op->flags)
        handle->commit_error = 0;
    op_finish(op, result);
}

static void report_sync(int error, void *op)
{
    report_commit(op, error);
}

static void commit_handle(Op *op)
{
    bool durable = op->flags;
    if (!file_enter(op, op->handle->file, commit_handle))
        return;
    if (durable && !op->file->dirty)
        client_sync(op->fs->client, report_sync, op);
    else
        commit_entered(op, durable, report_commit);
}

void fs_commit(Op *op, Handle *handle, bool durable)
{
    op->handle = handle_ref(handle);
    op->flags = durable;
    op->persistent = true;
    commit_handle(op);
}

void handle_spoil(Handle *handle, int reason)
{
    File *file = handle->file;
    file->draft->closing = true;
    if (!file->error)
        file->error = reason;
}

static void released(Op *op, int result)
{
    Handle *handle = op->handle;
    if (handle->replacing)
        draft_unlist(handle->file);
    if (handle->replacing && handle->file->error == -ENOSPC)
        spool_disown(handle->file);
    lock_table_drop_handle(op->fs->locks, handle->file->ino, handle);
    op_finish(op, result);
}

static void release(Op *op)
{
    Handle *handle = op->handle;
    bool wrote = op->flags;
    bool commits = handle->file->draft ? handle->replacing : wrote;
    if (!commits)
        released(op, 0);
    else if (file_enter(op, handle->file, release))
        commit_entered(op, false, released);
}

void fs_release(Op *op, Handle *handle)
{
    op->handle = handle;
    op->flags = handle->writes;
    op->persistent = true;
    if (handle->replacing)
        handle->file->draft->closing = true;
    handle->writes = false;
    release(op);
}

bool handle_is_replacing(const Handle *handle)
{
    return handle->replacing;
}

bool handle_is_updating(const Handle *handle)
{
    return handle->writes && !handle->file->draft;
}

uint64_t handle_draft_size(const Handle *handle)
{
    return layers_size(handle->file->layers, handle->file->shadow->inode.size);
}
