#include "fs/publish.h"

#include "fs/directory.h"
#include "fs/draft.h"

#define NUMBER_SUFFIX_MAX 21

static int replace_inode(Txn *txn, Ino ino, Destination *ret)
{
    *ret = (Destination){ .ino = ino };
    int r = inode_get(txn, ino, &ret->replaced);
    return r == -ENOENT ? -ESTALE : r;
}

/* Nobody has checked that the opener may write to the file that has appeared. So another user's
 * file only loses its name, which whoever may create there could have taken from it anyway. */
static int contend(Txn *txn, const Draft *draft, const Inode *directory, Entry entry,
                   Destination *ret)
{
    if (!S_ISREG(entry.type))
        return S_ISDIR(entry.type) ? -EISDIR : -EEXIST;
    Destination existing;
    int r = replace_inode(txn, entry.ino, &existing);
    if (r < 0)
        return r;

    uint32_t uid = draft->opener.uid;
    if (uid == 0 || uid == existing.replaced.uid)
        *ret = existing;
    else if ((directory->mode & S_ISVTX) && uid != directory->uid)
        return -EACCES;
    else
        ret->ousted = entry;
    return 0;
}

int destination_find(Txn *txn, const File *file, Destination *ret)
{
    const Draft *draft = file->draft;
    if (!draft->is_new)
        return replace_inode(txn, file->ino, ret);

    Inode directory;
    Entry entry;
    int r = directory_find(txn, draft->place, &directory, &entry);
    if (r < 0)
        return r;
    *ret = (Destination){
        .ino = file->ino, .is_new = true, .place = draft->place, .exclusive = draft->exclusive
    };
    if (!entry.ino)
        return 0;
    if (draft->exclusive &&
        !client_has_reserved(txn_client(txn), entry_key(txn_arena(txn), draft->place)))
        return -EEXIST;
    return contend(txn, draft, &directory, entry, ret);
}

Destination destination_for_salvage(Txn *txn, const File *file, Ino ino)
{
    Slice stem = file->draft->name;
    stem.len = MIN(stem.len, FILE_NAME_MAX - NUMBER_SUFFIX_MAX);
    char *name = arena_alloc(txn_arena(txn), FILE_NAME_MAX + 1);
    g_snprintf(name, FILE_NAME_MAX + 1, "%.*s.%" G_GUINT64_FORMAT, (int)stem.len,
               stem.len > 0 ? (const char *)stem.data : "", ino);
    return (Destination){ .ino = ino,
                          .is_new = true,
                          .is_salvage = true,
                          .place = { ABORTED_INO, slice_of_string(name) } };
}

/* Readers of the old generation find its attributes in a side record. */
static void retire(Txn *txn, Ino ino, const Inode *old)
{
    value_put(txn, side_key(txn_arena(txn), ino, old->generation), &inode_schema, old);
    garbage_put(txn, (Garbage){ GARBAGE_RETIRED, ino, old->generation, old->contents });
}

int publish(Txn *txn, Op *op, const Destination *destination, const Inode *hidden)
{
    const Draft *draft = op->file->draft;
    Inode inode = *hidden;
    if (destination->is_new) {
        inode.links = 1;
        directory_set(txn, op, destination->place, destination->ousted,
                      (Entry){ destination->ino, S_IFREG }, destination->exclusive);
    } else {
        inode = draft_over(draft, hidden, &destination->replaced);
        retire(txn, destination->ino, &destination->replaced);
    }
    if (destination->is_salvage) {
        inode.mode = S_IFREG | 0600;
        inode.uid = draft->opener.uid;
        inode.gid = draft->opener.gid;
    }
    file_stamp(op->file, &inode);
    inode.ctime = fs_now(op->fs);
    inode_put(txn, destination->ino, &inode);
    op_touch(op, destination->ino);
    return destination->ousted.ino ? inode_lose_name(txn, op, destination->ousted) : 0;
}
