#include "fs/directory.h"
#include "fs/draft.h"
#include "fs/numbering.h"

static void finish_with_draft(Op *op, Ino ino, Place place)
{
    g_autoptr(File) file = draft_new(op, ino, op->state, place, op->place.name);
    file->draft->exclusive = op->flags & OPEN_EXCLUSIVE;
    file->draft->opened_over = op->ref.generation;
    op->outcome.handle = handle_new(file, file->draft->generation, true);
    op->outcome.handle->replacing = true;

    Inode inode = file->shadow->inode;
    file_stamp(file, &inode);
    op->outcome.attr = inode_attr(ino, &inode);
    op->outcome.attr.draft = true;
    op_finish(op, 0);
}

static void finish_with_handle(Op *op, File *file)
{
    op->outcome.handle = handle_new(file, op->outcome.attr.generation, op->flags & OPEN_WRITE);
    op_finish(op, 0);
}

static int describe_existing(Txn *txn, Op *op, Entry entry)
{
    Inode inode;
    int r = inode_get(txn, entry.ino, &inode);
    if (r < 0)
        return r;
    op->outcome.attr = inode_attr(entry.ino, &inode);
    return -EEXIST;
}

static int create_body(Txn *txn, Op *op)
{
    bool exclusive = op->flags & OPEN_EXCLUSIVE;
    op->outcome.attr = (Attr){ 0 };
    Inode directory;
    Entry entry;
    int r = directory_find(txn, op->place, &directory, &entry);
    if (r < 0)
        return r;
    if (exclusive && (entry.ino || drafts_any_at(op->fs, op->place)))
        return -EEXIST;
    if (entry.ino)
        return describe_existing(txn, op, entry);
    if (directory_is_reserved(op->place.directory))
        return -EPERM;

    Inode *inode = op->state;
    *inode = inode_new(op, op->new_ino, &op->new_inode, &directory);
    if (op->flags & OPEN_DRAFT) {
        if (exclusive)
            txn_reserve(txn, entry_key(txn_arena(txn), op->place));
        return 0;
    }
    txn_create_group(txn, ino_shard(op->new_ino), op->new_ino);
    inode_put(txn, op->new_ino, inode);
    directory_set(txn, op, op->place, entry, (Entry){ op->new_ino, S_IFREG }, exclusive);
    return 0;
}

static void created(Op *op, int result)
{
    if (result < 0) {
        op_finish(op, result);
    } else if (op->flags & OPEN_DRAFT) {
        finish_with_draft(op, op->new_ino, op->place);
    } else {
        g_autoptr(File) file = file_get(op->fs, op->new_ino);
        op->outcome.attr = inode_attr(op->new_ino, op->state);
        finish_with_handle(op, file);
    }
}

static void create_numbered(Op *op, int result)
{
    if (result < 0)
        op_finish(op, result);
    else
        op_run(op, create_body, created);
}

void fs_create(Op *op, Place place, uint32_t mode, unsigned flags)
{
    op->place = op_keep_place(op, place);
    op->new_inode.mode = S_IFREG | (mode & ~S_IFMT);
    op->flags = flags;
    op->state = arena_alloc(op->arena, sizeof(Inode));
    numbering_take(op, ino_shard(place.directory), create_numbered);
}

static int open_body(Txn *txn, Op *op)
{
    View view;
    int r = file_view(txn, op->file, op->ref, &view);
    if (r < 0)
        return r;
    if (!S_ISREG(view.inode.mode))
        return S_ISDIR(view.inode.mode) ? -EISDIR : -EINVAL;
    op->outcome.attr = view.attr;
    *(Inode *)op->state = view.inode;
    return 0;
}

static void opened(Op *op, int result)
{
    if (result < 0) {
        op_finish(op, result);
        return;
    }
    if (op->flags & OPEN_TRUNCATE) {
        file_truncate(op->file, 0, op->caller);
        op->outcome.attr.size = op->outcome.attr.stored = 0;
    }
    finish_with_handle(op, op->file);
}

static void open_file(Op *op)
{
    if (file_enter_ref(op, open_file))
        file_run(op, open_body, opened);
}

void fs_open(Op *op, FileRef file, unsigned flags)
{
    op->ref = file;
    /* Whoever truncates has something to commit, even if it may not write. */
    op->flags = flags & OPEN_TRUNCATE ? flags | OPEN_WRITE : flags;
    op->ref.follow |= op->flags & OPEN_WRITE;
    op->state = arena_alloc(op->arena, sizeof(Inode));
    open_file(op);
}

/* Over the draft of a new file, it is a second draft of that name. */
static void replaceable(Op *op, int result)
{
    const Draft *under = op->file->draft;
    if (result < 0)
        op_finish(op, result);
    else if (under && under->is_new)
        fs_create(op, under->place, op->outcome.attr.mode, OPEN_WRITE | OPEN_DRAFT);
    else
        finish_with_draft(op, op->file->ino, place_of_inode(op->file->ino));
}

static void replace_file(Op *op)
{
    if (file_enter_ref(op, replace_file))
        file_run(op, open_body, replaceable);
}

void fs_replace(Op *op, FileRef file, Slice name)
{
    op->ref = file;
    op->ref.follow = true;
    op->place.name = arena_copy(op->arena, name);
    op->state = arena_alloc(op->arena, sizeof(Inode));
    replace_file(op);
}

bool fs_is_open_for_update(Fs *fs, Ino ino)
{
    const File *file = file_find(fs, ino);
    for (const GList *link = file ? file->handles.head : NULL; link; link = link->next) {
        const Handle *handle = link->data;
        if (handle->writes && !handle->has_replaced)
            return true;
    }
    return false;
}
