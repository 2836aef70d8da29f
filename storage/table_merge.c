#include "storage/table_merge.h"

#include <errno.h>

#define PRUNE_BUDGET_MIN 16384

typedef struct {
    TreeView *batch;
    Timestamp horizon;
    int64_t budget; /* How many more records pruning may delete. */
} Merge;

/* Deletes the older versions of `key` from `newest` back to `oldest`, both included. */
static int delete_history(Merge *merge, Slice key, Timestamp newest, Timestamp oldest)
{
    for (;;) {
        Row row;
        int r = stored_history(merge->batch, key, newest, &row);
        if (r < 0)
            return r == -ENOENT ? 0 : r;
        if (row.time < oldest)
            return 0;
        KeyBuffer buffer;
        r = tree_delete(merge->batch, history_key(&buffer, key, row.time));
        if (r < 0)
            return r;
        merge->budget--;
    }
}

/* The oldest version of the chain that a read can still see. */
static const Version *oldest_visible(const Chain *chain, Timestamp horizon)
{
    const Version *version = chain->newest;
    while (version->time > horizon && version->older)
        version = version->older;
    return version;
}

/* Clears the way for versions from `since` on. Returns whether older ones may remain, or an error.
 */
static int retire_stored(Merge *merge, Slice key, Timestamp since)
{
    Row stored;
    int r = stored_latest(merge->batch, SPACE_DATA, key, &stored);
    if (r < 0)
        return r == -ENOENT ? false : r;

    bool keep_older = since > merge->horizon;
    KeyBuffer buffer;
    if (keep_older && stored.time < since)
        r = record_put(merge->batch, history_key(&buffer, key, stored.time), &stored);
    else
        r = delete_history(merge, key, TIME_LATEST, keep_older ? since : 0);
    return r < 0 ? r : keep_older;
}

static int store_version(Merge *merge, const Chain *chain, const Version *version)
{
    KeyBuffer buffer;
    Slice key = version == chain->newest ? latest_key(&buffer, chain->space, chain->key)
                                         : history_key(&buffer, chain->key, version->time);
    if (version->deleted && (chain->space != SPACE_DATA || version->time <= merge->horizon))
        return tree_delete(merge->batch, key);
    Row row = chain_row(chain, version);
    merge->budget += 2;
    return record_put(merge->batch, key, &row);
}

static int store_chain(Merge *merge, const Chain *chain)
{
    const Version *newest = chain->newest;
    if (chain->space != SPACE_DATA)
        return store_version(merge, chain, newest);

    const Version *oldest = oldest_visible(chain, merge->horizon);
    int has_older = retire_stored(merge, chain->key, oldest->time);
    if (has_older < 0)
        return has_older;
    for (const Version *version = newest; version != oldest->older; version = version->older) {
        int r = store_version(merge, chain, version);
        if (r < 0)
            return r;
    }

    if (newest->time <= merge->horizon || !(has_older || newest != oldest || newest->deleted))
        return 0;
    KeyBuffer buffer;
    return record_put(merge->batch, expiry_key(&buffer, newest->time, chain->key),
                      &(Row){ .time = newest->time });
}

/* Drops the versions of `key` that no read at `time` or later needs. */
static int prune_key(Merge *merge, Slice key, Timestamp time)
{
    Row visible;
    int r = stored_latest(merge->batch, SPACE_DATA, key, &visible);
    bool is_latest = r == 0 && visible.time <= time;
    if (r == 0 && !is_latest)
        r = stored_history(merge->batch, key, time, &visible);
    if (r < 0)
        return r == -ENOENT ? 0 : r;

    if (visible.deleted && is_latest) {
        KeyBuffer buffer;
        r = tree_delete(merge->batch, latest_key(&buffer, SPACE_DATA, key));
        if (r < 0)
            return r;
    }
    if (visible.deleted)
        return delete_history(merge, key, visible.time, 0);
    return visible.time > 0 ? delete_history(merge, key, visible.time - 1, 0) : 0;
}

static int prune(Merge *merge)
{
    for (; merge->budget > 0; merge->budget--) {
        Row expiry;
        int r = stored_first_expiry(merge->batch, &expiry);
        if (r < 0)
            return r == -ENOENT ? 0 : r;
        if (expiry.time > merge->horizon)
            break;

        /* The row points into the batch, which is about to change. */
        KeyBuffer buffer;
        Slice record = expiry_key(&buffer, expiry.time, expiry.key);
        Slice key = slice_of(record.data + record.len - expiry.key.len, expiry.key.len);
        r = prune_key(merge, key, expiry.time);
        if (r == 0)
            r = tree_delete(merge->batch, record);
        if (r < 0)
            return r;
    }
    return 0;
}

int table_merge(Tree *tree, const Changes *changes, const TableHeader *header, size_t prune_limit)
{
    g_autoptr(TreeView) batch = NULL;
    int r = tree_begin_batch(tree, &batch);
    if (r == 0)
        r = header_write(batch, header); /* First, because lookups in a new file need it. */
    if (r < 0)
        return r;

    Merge merge = { batch, header->horizon, 0 };
    GTreeNode *node = changes_seek(changes, SPACE_DATA, (Slice){ 0 });
    for (; node && r == 0; node = g_tree_node_next(node))
        r = store_chain(&merge, g_tree_node_key(node));
    merge.budget = MAX(merge.budget, PRUNE_BUDGET_MIN);
    if (prune_limit > 0)
        merge.budget = MIN(merge.budget, (int64_t)prune_limit);
    if (r == 0)
        r = prune(&merge);
    return r < 0 ? r : tree_commit(g_steal_pointer(&batch));
}
