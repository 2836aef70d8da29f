#include "fs/directory.h"
#include "fs/draft.h"

#define LISTING_BATCH 4096

static int is_listed(Txn *txn, Op *op, Entry entry)
{
    if (op->place.directory != ABORTED_INO)
        return entry.ino != CONTROL_INO;
    Inode inode;
    int r = inode_get(txn, entry.ino, &inode);
    return r < 0 ? r : directory_shows(ABORTED_INO, &inode, op->caller);
}

static int add_item(Txn *txn, Op *op, const Item *item)
{
    Entry entry;
    if (!key_name_is_entry(item->name, &op->data) ||
        value_decode(txn, &entry_schema, item->value, &entry) < 0)
        return -EUCLEAN;
    int r = is_listed(txn, op, entry);
    if (r > 0)
        g_array_append_vals(op->outcome.entries,
                            &(DirectoryEntry){ op->data, entry.ino, entry.type }, 1);
    return r;
}

/* Leaves the batch's last name in op->data. */
static int list_body(Txn *txn, Op *op)
{
    Inode directory;
    Listing listing;
    KeyRange range = entry_range(txn_arena(txn), op->place.directory, op->place.name);
    int r = inode_get(txn, op->place.directory, &directory);
    r = first_failure(r, txn_scan(txn, range, LISTING_BATCH, &listing));
    if (r < 0)
        return r;
    if (!S_ISDIR(directory.mode))
        return -ENOTDIR;

    op->outcome.parent = directory.parent;
    op->outcome.more = listing.more;
    g_array_set_size(op->outcome.entries, 0);
    for (size_t i = 0; i < listing.count; i++)
        r = first_failure(r, add_item(txn, op, &listing.items[i]));
    return r;
}

static bool is_in_batch(const Op *op, Slice name)
{
    return slice_compare(name, op->place.name) > 0 &&
           (!op->outcome.more || slice_compare(name, op->data) <= 0);
}

/* A draft hides the entry of the same name, as it does in a lookup. */
static void merge_drafts(Op *op, const GPtrArray *drafts)
{
    g_autoptr(GArray) stored = op->outcome.entries;
    const DirectoryEntry *entries = (const DirectoryEntry *)stored->data;
    GArray *merged = op->outcome.entries = g_array_new(false, false, sizeof(DirectoryEntry));
    size_t next = 0;
    Slice last = { 0 };
    for (size_t i = 0; i < drafts->len; i++) {
        const Draft *draft = drafts->pdata[i];
        if (!is_in_batch(op, draft->name) || slice_equal(draft->name, last))
            continue;
        last = draft->name;
        for (; next < stored->len && slice_compare(entries[next].name, last) <= 0; next++)
            if (!slice_equal(entries[next].name, last))
                g_array_append_vals(merged, &entries[next], 1);
        g_array_append_vals(merged, &(DirectoryEntry){ last, draft->file->ino, S_IFREG }, 1);
    }
    if (next < stored->len)
        g_array_append_vals(merged, &entries[next], stored->len - next);
}

static void listed(Op *op, int result)
{
    if (result == 0) {
        g_autoptr(GPtrArray) drafts = drafts_visible_in(op->fs, op->place.directory, op->caller);
        if (drafts->len > 0)
            merge_drafts(op, drafts);
        if (op->outcome.more)
            op->outcome.data = g_bytes_new(op->data.data, op->data.len);
    }
    op_finish(op, result);
}

static void list(Op *op)
{
    File *closing = drafts_closing_in(op->fs, op->place.directory);
    if (!closing || file_enter(op, closing, list))
        op_run(op, list_body, listed);
}

void fs_list(Op *op, Ino directory, Slice after)
{
    op->place = op_keep_place(op, (Place){ directory, after });
    op->outcome.entries = g_array_new(false, false, sizeof(DirectoryEntry));
    list(op);
}
