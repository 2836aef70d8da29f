#include "fs/commit.h"
#include "fs/directory.h"
#include "fs/draft.h"

static int getattr_body(Txn *txn, Op *op)
{
    View view;
    int r = file_view(txn, op->file, op->ref, &view);
    if (r == 0)
        op->outcome.attr = view.attr;
    return r;
}

static void getattr(Op *op)
{
    if (file_enter_ref(op, getattr))
        file_run(op, getattr_body, op_finish);
}

void fs_getattr(Op *op, FileRef file)
{
    g_clear_pointer(&op->file, file_unref);
    op->ref = file;
    getattr(op);
}

static void apply_change(const Op *op, Inode *inode)
{
    const AttrChange *change = &op->change;
    if (change->fields & SET_MODE)
        inode->mode = (inode->mode & S_IFMT) | (change->mode & ~S_IFMT);
    if (change->fields & SET_UID)
        inode->uid = change->uid;
    if (change->fields & SET_GID)
        inode->gid = change->gid;
    if (change->fields & SET_ATIME)
        inode->atime = change->atime;
    if (change->fields & SET_MTIME)
        inode->mtime = change->mtime;
    inode->ctime = fs_now(op->fs);
}

/* The commit of what was written before must not undo the change. */
static void override_pending(const Op *op)
{
    if (op->change.fields & SET_MTIME)
        op->file->mtime = op->change.mtime;
    if (op->change.fields & SET_MODE)
        op->file->drops_privileges = false;
}

/* The caller's right to make the change was judged by the old generation's owner. */
static int change_retired(Txn *txn, Op *op, const Inode *current)
{
    Key key = side_key(txn_arena(txn), op->ref.ino, op->ref.generation);
    Inode retired;
    int r = value_get(txn, key, &inode_schema, &retired);
    if (r < 0)
        return r == -ENOENT ? -ESTALE : r;
    if (retired.uid != current->uid && op->caller.uid != 0)
        return -EPERM;
    apply_change(op, &retired);
    value_put(txn, key, &inode_schema, &retired);
    return 0;
}

static int setattr_body(Txn *txn, Op *op)
{
    Ino ino = op->file->ino;
    Inode inode;
    int r = inode_get(txn, ino, &inode);
    if (r < 0)
        return r;
    if (op->ref.generation != 0 && op->ref.generation != inode.generation && !op->ref.follow)
        r = change_retired(txn, op, &inode);
    else if (S_ISDIR(inode.mode) && (op->change.fields & SET_MTIME))
        r = directory_fix_mtime(txn, ino, &inode);
    if (r < 0)
        return r;

    apply_change(op, &inode);
    inode_put(txn, ino, &inode);
    op_touch(op, ino);
    return 0;
}

static void changed(Op *op, int result)
{
    if (result < 0) {
        op_finish(op, result);
        return;
    }
    override_pending(op);
    op->persistent = true;
    getattr(op);
}

static void setattr(Op *op);

static void truncated(Op *op, int result)
{
    if (result < 0)
        op_finish(op, result);
    else if (op->change.fields != 0)
        setattr(op);
    else
        getattr(op);
}

static void truncate_file(Op *op)
{
    File *file = op->file;
    if (op->change.size > FILE_SIZE_MAX || file->error) {
        op_finish(op, file->error ? file->error : -EFBIG);
        return;
    }
    op->change.fields &= ~SET_SIZE;
    op->ref.follow = true;
    op->persistent = true;
    file_truncate(file, op->change.size, op->caller);
    if (op->handle || file->draft)
        truncated(op, 0);
    else
        commit_entered(op, false, truncated);
}

static void setattr(Op *op)
{
    if (!file_enter_ref(op, setattr))
        return;
    File *file = op->file;
    if (op->change.fields & SET_SIZE) {
        truncate_file(op);
    } else if (file->draft) {
        apply_change(op, &file->shadow->inode);
        file->draft->changed |= op->change.fields;
        changed(op, 0);
    } else {
        file_run(op, setattr_body, changed);
    }
}

void fs_setattr(Op *op, FileRef file, Handle *handle, const AttrChange *change)
{
    if (directory_is_reserved(file.ino)) {
        op_finish(op, -EPERM);
        return;
    }
    op->ref = file;
    op->handle = handle ? handle_ref(handle) : NULL;
    op->change = *change;
    setattr(op);
}

static int readlink_body(Txn *txn, Op *op)
{
    Inode inode;
    int r = inode_get(txn, op->ref.ino, &inode);
    if (r < 0)
        return r;
    op->data = inode.target;
    return S_ISLNK(inode.mode) ? 0 : -EINVAL;
}

static void link_read(Op *op, int result)
{
    if (result == 0)
        op->outcome.data = g_bytes_new(op->data.data, op->data.len);
    op_finish(op, result);
}

void fs_readlink(Op *op, Ino ino)
{
    op->ref.ino = ino;
    op_run(op, readlink_body, link_read);
}
