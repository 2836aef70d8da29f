#include "fs/commit.h"
#include "fs/directory.h"
#include "fs/draft.h"
#include "fs/numbering.h"

static void lookup(Op *op);

/* Returns true if the operation has gone on with, or waits for, a draft at `place`. */
static bool lookup_meets_draft(Op *op, Place place)
{
    File *closing = drafts_closing_at(op->fs, place);
    if (closing)
        return !file_enter(op, closing, lookup);
    File *draft = drafts_visible_at(op->fs, place, op->caller);
    if (draft)
        fs_getattr(op, (FileRef){ .ino = draft->ino, .generation = draft->draft->generation });
    return draft != NULL;
}

static int lookup_body(Txn *txn, Op *op)
{
    Inode inode;
    Entry entry;
    int r = directory_find(txn, op->place, &inode, &entry);
    if (r < 0)
        return r;
    if (!entry.ino)
        return -ENOENT;
    r = inode_get_whole(txn, entry.ino, &inode);
    if (r < 0)
        return r;
    op->outcome.attr = inode_attr(entry.ino, &inode);
    return directory_shows(op->place.directory, &inode, op->caller) ? 0 : -ENOENT;
}

static void looked_up(Op *op, int result)
{
    Ino ino = op->outcome.attr.ino;
    if (result < 0 || !S_ISREG(op->outcome.attr.mode)) {
        op_finish(op, result);
        return;
    }
    if (lookup_meets_draft(op, place_of_inode(ino)))
        return;
    if (file_find(op->fs, ino))
        fs_getattr(op, (FileRef){ .ino = ino });
    else
        op_finish(op, 0);
}

static void lookup(Op *op)
{
    if (!lookup_meets_draft(op, op->place))
        op_run(op, lookup_body, looked_up);
}

void fs_lookup(Op *op, Place place)
{
    op->place = op_keep_place(op, place);
    lookup(op);
}

static int make_body(Txn *txn, Op *op)
{
    Inode directory;
    int r = directory_claim(txn, op, op->place, &directory);
    if (r < 0)
        return r;

    Ino ino = op->new_ino;
    Inode inode = inode_new(op, ino, &op->new_inode, &directory);
    txn_create_group(txn, ino_shard(ino), ino);
    inode_put(txn, ino, &inode);
    directory_set(txn, op, op->place, (Entry){ 0 }, (Entry){ ino, inode.mode & S_IFMT }, true);

    r = directory_complete(txn, ino, &inode);
    op->outcome.attr = inode_attr(ino, &inode);
    return r;
}

static void make_numbered(Op *op, int result)
{
    if (result < 0)
        op_finish(op, result);
    else
        op_run(op, make_body, op_finish);
}

void fs_make(Op *op, Place place, const NewInode *inode)
{
    op->place = op_keep_place(op, place);
    op->new_inode = *inode;
    op->new_inode.target = arena_copy(op->arena, inode->target);
    uint32_t shard = S_ISDIR(inode->mode)
                         ? numbering_place_directory(op->fs->numbering, place.directory)
                         : ino_shard(place.directory);
    numbering_take(op, shard, make_numbered);
}

static int link_body(Txn *txn, Op *op)
{
    Ino ino = op->file->ino;
    Inode directory, inode;
    int r = directory_claim(txn, op, op->place, &directory);
    r = first_failure(r, inode_get(txn, ino, &inode));
    if (r < 0)
        return r;
    if (S_ISDIR(inode.mode))
        return -EPERM;
    if (inode.links == 0 || inode.links == INT32_MAX)
        return inode.links == 0 ? -ENOENT : -EMLINK;

    inode.links++;
    inode.ctime = fs_now(op->fs);
    inode_put(txn, ino, &inode);
    op_touch(op, ino);
    directory_set(txn, op, op->place, (Entry){ 0 }, (Entry){ ino, inode.mode & S_IFMT }, true);
    return 0;
}

static void linked(Op *op, int result)
{
    op->persistent = true;
    if (result < 0)
        op_finish(op, result);
    else
        fs_getattr(op, (FileRef){ .ino = op->file->ino });
}

static void link_committed(Op *op, int result)
{
    if (result == 0 && op->file->draft && !op->file->draft->listed)
        result = -ENOENT;
    if (result < 0)
        op_finish(op, result);
    else
        op_run(op, link_body, linked);
}

static void link_file(Op *op)
{
    if (!file_enter_ref(op, link_file))
        return;
    if (op->file->draft)
        commit_entered(op, false, link_committed);
    else
        link_committed(op, 0);
}

void fs_link(Op *op, FileRef file, Place place)
{
    op->ref = file;
    op->place = op_keep_place(op, place);
    link_file(op);
}

static int remove_body(Txn *txn, Op *op)
{
    bool wants_directory = op->flags;
    Inode directory;
    Entry entry;
    int r = directory_find(txn, op->place, &directory, &entry);
    if (r < 0)
        return r;
    if (!entry.ino)
        return -ENOENT;
    if (S_ISDIR(entry.type) != wants_directory)
        return wants_directory ? -ENOTDIR : -EISDIR;
    if (directory_is_reserved(entry.ino))
        return -EPERM;

    directory_set(txn, op, op->place, entry, (Entry){ 0 }, false);
    return inode_lose_name(txn, op, entry);
}

static void draft_unlinked(Op *op, int result)
{
    op_finish(op, result == -ENOENT ? 0 : result);
}

static void unlink_name(Op *op)
{
    File *draft = drafts_visible_at(op->fs, op->place, op->caller);
    if (!draft) {
        op_run(op, remove_body, op_finish);
    } else if (file_enter(op, draft, unlink_name)) {
        draft_unlist(draft);
        op->persistent = true;
        op_run(op, remove_body, draft_unlinked);
    }
}

void fs_unlink(Op *op, Place place)
{
    op->place = op_keep_place(op, place);
    unlink_name(op);
}

void fs_rmdir(Op *op, Place place)
{
    op->place = op_keep_place(op, place);
    op->flags = true;
    op_run(op, remove_body, op_finish);
}
