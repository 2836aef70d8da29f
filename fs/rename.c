#include "fs/commit.h"
#include "fs/directory.h"
#include "fs/draft.h"

/* No real tree is this deep; a damaged one could go round for ever. */
#define DEPTH_MAX 65536

/* Returns -EINVAL if `ino` is `directory` or lies above it. The walk is part of the transaction's
 * reads, so two moves that would make a cycle between them cannot both commit. */
static int refuse_ancestor(Txn *txn, Ino ino, Ino directory)
{
    for (unsigned depth = 0; directory != ROOT_INO; depth++) {
        if (directory == ino)
            return -EINVAL;
        Inode inode;
        int r = depth < DEPTH_MAX ? inode_get(txn, directory, &inode) : -ELOOP;
        if (r < 0)
            return r;
        directory = inode.parent;
    }
    return 0;
}

static int move_inode(Txn *txn, Op *op, Entry entry, Ino from, Ino to)
{
    Inode inode;
    int r = inode_get(txn, entry.ino, &inode);
    if (S_ISDIR(entry.type) && from != to)
        r = first_failure(r, refuse_ancestor(txn, entry.ino, to));
    if (r < 0)
        return r;
    if (S_ISDIR(entry.type))
        inode.parent = to;
    inode.ctime = fs_now(op->fs);
    inode_put(txn, entry.ino, &inode);
    op_touch(op, entry.ino);
    return 0;
}

static int check(const Op *op, Entry source, Entry target)
{
    RenameKind kind = op->flags;
    bool drafted = drafts_any_at(op->fs, op->destination);
    if (!source.ino || (kind == RENAME_KIND_EXCHANGE && !target.ino))
        return -ENOENT;
    if (kind == RENAME_KIND_NO_REPLACE && (target.ino || drafted))
        return -EEXIST;
    if (directory_is_reserved(source.ino) || directory_is_reserved(target.ino) ||
        directory_is_reserved(op->destination.directory))
        return -EPERM;
    if (kind == RENAME_KIND_EXCHANGE)
        return directory_is_reserved(op->place.directory) ? -EPERM : 0;
    if (S_ISDIR(source.type) && (target.ino ? !S_ISDIR(target.type) : drafted))
        return -ENOTDIR;
    return !S_ISDIR(source.type) && S_ISDIR(target.type) ? -EISDIR : 0;
}

static int rename_body(Txn *txn, Op *op)
{
    RenameKind kind = op->flags;
    Place from = op->place, to = op->destination;
    Inode directory;
    Entry source = { 0 }, target = { 0 };
    int r = directory_find(txn, from, &directory, &source);
    r = first_failure(r, directory_find(txn, to, &directory, &target));
    if (r == 0)
        r = check(op, source, target);
    if (r < 0 || source.ino == target.ino)
        return r;

    r = move_inode(txn, op, source, from.directory, to.directory);
    if (kind == RENAME_KIND_EXCHANGE)
        r = first_failure(r, move_inode(txn, op, target, to.directory, from.directory));
    else if (target.ino)
        r = first_failure(r, inode_lose_name(txn, op, target));
    if (r < 0)
        return r;

    directory_set(txn, op, from, source, kind == RENAME_KIND_EXCHANGE ? target : (Entry){ 0 },
                  false);
    directory_set(txn, op, to, target, source, kind == RENAME_KIND_NO_REPLACE);
    op->outcome.moved[0] = source.ino;
    op->outcome.moved[1] = kind == RENAME_KIND_EXCHANGE ? target.ino : 0;
    return 0;
}

/* To the caller, a draft that it saw under the new name has been replaced. */
static void oust_draft(Op *op)
{
    File *draft = drafts_visible_at(op->fs, op->destination, op->caller);
    if (draft && !draft->flush)
        draft_unlist(draft);
}

static void renamed(Op *op, int result)
{
    if (result == 0 && op->flags == RENAME_KIND_REPLACE)
        oust_draft(op);
    op_finish(op, result);
}

static void both_committed(Op *op, int result)
{
    if (result < 0)
        op_finish(op, result);
    else
        op_run(op, rename_body, renamed);
}

static void source_committed(Op *op, int result)
{
    if (result == 0 && op->flags == RENAME_KIND_EXCHANGE)
        commit_draft_at(op, op->destination, both_committed);
    else
        both_committed(op, result);
}

void fs_rename(Op *op, Place from, Place to, RenameKind kind)
{
    op->place = op_keep_place(op, from);
    op->destination = op_keep_place(op, to);
    op->flags = kind;
    commit_draft_at(op, op->place, source_committed);
}
