#include "fs/sweep.h"

#define ABORTED_BATCH 256

/* An open file's contents may change after it is unlinked, so its record does not name them. */
static int remove_inode(Txn *txn, Garbage *garbage)
{
    Inode inode;
    int r = inode_get(txn, garbage->ino, &inode);
    if (r < 0)
        return r == -ENOENT ? 0 : r;
    if (inode.links > 0)
        return -EUCLEAN;
    if (inode.stored > 0)
        garbage->contents = inode.contents;
    txn_delete(txn, inode_key(garbage->ino));
    return 0;
}

int sweep_garbage(Txn *txn, const Garbage *garbage, size_t extents)
{
    Key key = garbage_key(txn_arena(txn), garbage);
    Garbage record;
    int r = value_get(txn, key, &garbage_schema, &record);
    if (r < 0)
        return r == -ENOENT ? 0 : r;

    if (record.kind == GARBAGE_UNLINKED)
        r = remove_inode(txn, &record);
    else if (record.kind != GARBAGE_DROPPED)
        txn_delete(txn, side_key(txn_arena(txn), record.ino, record.id));
    if (r == 0 && record.contents.id != 0)
        r = extents_discard(txn, record.contents, extents);

    if (r == 0)
        txn_delete(txn, key);
    else if (r == UNFINISHED)
        garbage_put(txn, record);
    return r;
}

static int expire(Txn *txn, const Item *item, int64_t cutoff)
{
    Entry entry;
    Inode inode = { 0 };
    int r = value_decode(txn, &entry_schema, item->value, &entry);
    if (r == 0)
        r = inode_get(txn, entry.ino, &inode);
    if (r < 0 || inode.ctime >= cutoff)
        return r;

    txn_delete(txn, (Key){ ino_shard(ABORTED_INO), ABORTED_INO, item->name });
    inode.links--;
    inode_put(txn, entry.ino, &inode);
    if (inode.links == 0)
        garbage_put(txn, (Garbage){ .kind = GARBAGE_UNLINKED, .ino = entry.ino, .id = entry.ino });
    return 0;
}

int sweep_aborted(Txn *txn, Slice after, int64_t cutoff, Slice *ret_last)
{
    Listing listing;
    int r = txn_scan(txn, entry_range(txn_arena(txn), ABORTED_INO, after), ABORTED_BATCH, &listing);
    if (r < 0)
        return r;
    for (size_t i = 0; i < listing.count; i++)
        r = first_failure(r, expire(txn, &listing.items[i], cutoff));

    *ret_last = (Slice){ 0 };
    if (listing.more && !key_name_is_entry(listing.items[listing.count - 1].name, ret_last))
        return -EUCLEAN;
    return r;
}
