#include "fs/file.h"

#include "fs/directory.h"
#include "fs/draft.h"
#include "fs/flush.h"
#include "fs/holds.h"
#include "fs/spool.h"

File *file_new(Fs *fs, Ino ino)
{
    File *file = g_new(File, 1);
    *file = (File){ .fs = fs,
                    .ino = ino,
                    .references = 1,
                    .link.data = file,
                    .layers = layers_new(),
                    .spool.open_link.data = file };
    g_queue_push_tail_link(&fs->files, &file->link);
    return file;
}

File *file_find(Fs *fs, Ino ino)
{
    return g_hash_table_lookup(fs->files_by_ino, &ino);
}

File *file_get(Fs *fs, Ino ino)
{
    File *file = file_find(fs, ino);
    if (file)
        return file_ref(file);
    file = file_new(fs, ino);
    g_hash_table_insert(fs->files_by_ino, &file->ino, file);
    return file;
}

File *file_ref(File *file)
{
    file->references++;
    return file;
}

void file_destroy(File *file)
{
    Fs *fs = file->fs;
    for (GList *link; (link = g_queue_pop_head_link(&file->handles));)
        g_free(link->data);
    if (file_find(fs, file->ino) == file)
        g_hash_table_remove(fs->files_by_ino, &file->ino);
    if (file->draft)
        draft_free(file);
    file_reset(file);
    g_free(file->flush);
    g_clear_pointer(&file->append_timer, timer_free);
    layers_free(file->layers);
    g_queue_unlink(&fs->files, &file->link);
    g_free(file);
}

void file_unref(File *file)
{
    if (--file->references == 0)
        file_destroy(file);
}

static void handle_attach(Handle *handle, File *file)
{
    if (g_queue_is_empty(&file->handles))
        file->opened_at = loop_now(file->fs->loop);
    handle->file = file_ref(file);
    g_queue_push_tail_link(&file->handles, &handle->link);
}

static void handle_detach(Handle *handle)
{
    g_queue_unlink(&handle->file->handles, &handle->link);
    file_unref(g_steal_pointer(&handle->file));
}

Handle *handle_new(File *file, uint64_t generation, bool writes)
{
    Handle *handle = g_new(Handle, 1);
    *handle = (Handle){
        .references = 1,
        .link.data = handle,
        .generation = generation,
        .writes = writes,
        .reported_losses = file->fs->reported_losses,
    };
    handle_attach(handle, file);
    holder_wake(file->fs->holder);
    return handle;
}

Handle *handle_ref(Handle *handle)
{
    handle->references++;
    return handle;
}

void handle_unref(Handle *handle)
{
    if (--handle->references > 0)
        return;
    handle_detach(handle);
    g_free(handle);
}

void handle_move(Handle *handle, File *to)
{
    handle_detach(handle);
    handle_attach(handle, to);
}

bool file_enter(Op *op, File *file, OpStep again)
{
    File *previous = op->file;
    op->file = file_ref(file);
    if (previous)
        file_unref(previous);
    if (!file->flush)
        return true;
    op_wait(op, &file->waiting, again);
    return false;
}

bool file_enter_ref(Op *op, OpStep again)
{
    /* A draft may have been renumbered while the operation waited for it. */
    if (op->file && op->ref.generation != 0)
        op->ref.ino = op->file->ino;
    File *draft = drafts_find(op->fs, op->ref.generation);
    g_autoptr(File) file = draft ? file_ref(draft) : file_get(op->fs, op->ref.ino);
    return file_enter(op, file, again);
}

static void stop_sharing(Op *op, int result)
{
    g_autoptr(File) file = file_ref(op->file);
    op->after_sharing(op, result);
    file->sharers--;
    flush_proceed(file);
}

void file_run(Op *op, OpBody body, OpThen then)
{
    op->file->sharers++;
    op->after_sharing = then;
    op_run(op, body, stop_sharing);
}

static int view_retired(Txn *txn, FileRef ref, uint32_t links, View *ret)
{
    *ret = (View){ 0 };
    int r = value_get(txn, side_key(txn_arena(txn), ref.ino, ref.generation), &inode_schema,
                      &ret->inode);
    if (r < 0)
        return r == -ENOENT ? -ESTALE : r;
    ret->inode.links = links;
    ret->attr = inode_attr(ref.ino, &ret->inode);
    return 0;
}

static void view_through_layers(const File *file, View *view)
{
    file_stamp(file, &view->inode);
    view->layers = file->layers;
    view->attr = inode_attr(file->ino, &view->inode);
    view->attr.draft = file->draft != NULL;
    if (view->attr.version == file->own_version)
        view->attr.version = file->foreign_version;
    if (file->dirty) {
        uint64_t kept = MIN(view->inode.stored, layers_kept(file->layers, view->inode.size));
        view->attr.size = MIN(layers_size(file->layers, view->inode.size), FILE_SIZE_MAX);
        view->attr.stored = MIN(view->attr.size, kept + layers_bytes(file->layers));
    }
}

int file_view(Txn *txn, const File *file, FileRef ref, View *ret)
{
    Inode *inode = &ret->inode;
    if (file->draft && file->draft->is_new) {
        *inode = file->shadow->inode;
        view_through_layers(file, ret);
        return 0;
    }

    int r = inode_get_whole(txn, file->ino, inode);
    if (r < 0)
        return r == -ENOENT ? -ESTALE : r;
    if (file->draft) {
        *inode = draft_over(file->draft, &file->shadow->inode, inode);
    } else if (ref.generation != 0 && ref.generation != inode->generation && !ref.follow) {
        return view_retired(txn, ref, inode->links, ret);
    } else if (file->shadow) {
        inode->size = file->shadow->inode.size;
        inode->stored = file->shadow->inode.stored;
        inode->contents = file->shadow->inode.contents;
    }
    view_through_layers(file, ret);
    return 0;
}

void file_modified(File *file, Caller caller)
{
    file->dirty = true;
    file->mtime = file->ctime = fs_now(file->fs);
    file->drops_privileges |= caller.uid != 0;
    if (file->draft)
        draft_written(file);
    else
        fs_report_change(file->fs, file->ino);
}

void file_truncate(File *file, uint64_t size, Caller caller)
{
    layers_truncate(file->layers, size);
    file_modified(file, caller);
}

void file_stamp(const File *file, Inode *inode)
{
    if (!file->dirty)
        return;
    inode->mtime = file->mtime;
    inode->ctime = MAX(inode->ctime, file->ctime);
    if (file->drops_privileges)
        inode->mode &= ~(inode->mode & S_IXGRP ? S_ISUID | S_ISGID : S_ISUID);
}

void file_reset(File *file)
{
    layers_clear(file->layers);
    spool_reset(file);
    g_clear_pointer(&file->shadow, g_free);
    file->dirty = file->drops_privileges = false;
    file->error = 0;
    if (file->append_timer)
        timer_stop(file->append_timer);
}
