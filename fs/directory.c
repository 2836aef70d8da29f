#include "fs/directory.h"

#include "fs/draft.h"

/* With all of a small directory in the cache, a name is known to be free without asking. */
#define DIRECTORY_PREFETCH (16u << 10)
#define INODE_PREFETCH (INLINE_EXTENT_MAX + 1024)
#define DIRECTORY_SIZE 4096

int directory_find(Txn *txn, Place place, Inode *ret_directory, Entry *ret_entry)
{
    txn_prefetch(txn, group_range(place.directory), DIRECTORY_PREFETCH);
    int r = inode_get(txn, place.directory, ret_directory);
    int found = entry_get(txn, place, ret_entry);
    if (found == -ENOENT) {
        *ret_entry = (Entry){ 0 };
        found = 0;
    }
    r = first_failure(r, found);
    return r == 0 && !S_ISDIR(ret_directory->mode) ? -ENOTDIR : r;
}

int directory_claim(Txn *txn, Op *op, Place place, Inode *ret_directory)
{
    Entry entry;
    int r = directory_find(txn, place, ret_directory, &entry);
    if (r < 0)
        return r;
    if (entry.ino || drafts_any_at(op->fs, place))
        return -EEXIST;
    return directory_is_reserved(place.directory) ? -EPERM : 0;
}

bool directory_shows(Ino directory, const Inode *inode, Caller caller)
{
    return directory != ABORTED_INO || caller.uid == 0 || caller.uid == inode->uid;
}

static int counters_peek(Txn *txn, Ino ino, Slice *ret)
{
    int r = txn_peek(txn, counters_key(ino), ret);
    if (r == -ENOENT)
        *ret = (Slice){ 0 };
    return r == -ENOENT ? 0 : r;
}

int directory_complete(Txn *txn, Ino ino, Inode *inode)
{
    if (!S_ISDIR(inode->mode))
        return 0;
    Slice counters;
    int r = counters_peek(txn, ino, &counters);
    if (r < 0)
        return r;

    int64_t changed_at = counter_get(counters, DIRECTORY_CHANGED_AT);
    if (counter_get(counters, DIRECTORY_CHANGES) != inode->mtime_holds_for)
        inode->mtime = changed_at;
    inode->ctime = MAX(inode->ctime, changed_at);
    inode->links = 2 + counter_get(counters, DIRECTORY_SUBDIRECTORIES);
    inode->size = inode->stored = DIRECTORY_SIZE;
    return 0;
}

int inode_get_whole(Txn *txn, Ino ino, Inode *ret)
{
    txn_prefetch(txn, group_range(ino), INODE_PREFETCH);
    int r = inode_get(txn, ino, ret);
    return r < 0 ? r : directory_complete(txn, ino, ret);
}

int directory_fix_mtime(Txn *txn, Ino ino, Inode *inode)
{
    Slice counters;
    int r = counters_peek(txn, ino, &counters);
    if (r == 0)
        inode->mtime_holds_for = counter_get(counters, DIRECTORY_CHANGES);
    return r;
}

Inode inode_new(Op *op, Ino ino, const NewInode *wanted, const Inode *directory)
{
    int64_t now = fs_now(op->fs);
    Inode inode = { .mode = wanted->mode,
                    .uid = op->caller.uid,
                    .gid = op->caller.gid,
                    .links = 1,
                    .atime = now,
                    .mtime = now,
                    .ctime = now,
                    .size = wanted->target.len,
                    .device = wanted->device,
                    .target = wanted->target };
    if (directory->mode & S_ISGID) {
        inode.gid = directory->gid;
        if (S_ISDIR(inode.mode))
            inode.mode |= S_ISGID;
    }
    if (S_ISDIR(inode.mode))
        inode.parent = op->place.directory;
    if (S_ISREG(inode.mode)) {
        inode.generation = fs_new_id(op->fs);
        inode.contents = (Contents){ ino, fs_new_id(op->fs) };
    }
    return inode;
}

void directory_set(Txn *txn, Op *op, Place place, Entry previous, Entry entry, bool exclusive)
{
    Key key = entry_key(txn_arena(txn), place);
    if (entry.ino) {
        g_autoptr(GBytes) value = codec_encode(&entry_schema, &entry);
        (exclusive ? txn_insert : txn_put)(txn, key, slice_of_bytes(value));
    } else {
        txn_delete(txn, key);
    }

    Key counters = counters_key(place.directory);
    int subdirectories = (int)S_ISDIR(entry.type) - (int)S_ISDIR(previous.type);
    if (subdirectories != 0)
        txn_add(txn, counters, DIRECTORY_SUBDIRECTORIES, subdirectories);
    txn_add(txn, counters, DIRECTORY_CHANGES, 1);
    txn_max(txn, counters, DIRECTORY_CHANGED_AT, fs_now(op->fs));
    op_touch(op, place.directory);
}

static int directory_delete(Txn *txn, Op *op, Ino ino)
{
    Listing entries;
    int r = txn_scan(txn, entry_range(txn_arena(txn), ino, (Slice){ 0 }), 1, &entries);
    if (r < 0)
        return r;
    if (entries.count > 0 || drafts_any_in(op->fs, ino))
        return -ENOTEMPTY;
    txn_delete(txn, inode_key(ino));
    txn_delete(txn, counters_key(ino));
    return 0;
}

int inode_lose_name(Txn *txn, Op *op, Entry entry)
{
    op_touch(op, entry.ino);
    if (S_ISDIR(entry.type))
        return directory_delete(txn, op, entry.ino);

    Inode inode;
    int r = inode_get(txn, entry.ino, &inode);
    if (r < 0)
        return r;
    inode.links--;
    inode.ctime = fs_now(op->fs);
    inode_put(txn, entry.ino, &inode);
    if (inode.links == 0)
        garbage_put(txn, (Garbage){ .kind = GARBAGE_UNLINKED, .ino = entry.ino, .id = entry.ino });
    return 0;
}

Attr inode_attr(Ino ino, const Inode *inode)
{
    return (Attr){ .ino = ino,
                   .generation = inode->generation,
                   .version = inode->version,
                   .mode = inode->mode,
                   .links = inode->links,
                   .uid = inode->uid,
                   .gid = inode->gid,
                   .device = inode->device,
                   .size = inode->size,
                   .stored = inode->stored,
                   .atime = inode->atime,
                   .mtime = inode->mtime,
                   .ctime = inode->ctime };
}
