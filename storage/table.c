/* storage/table.c: reads and changes, across the layers in memory and the file. */
#include <errno.h>

#include "storage/table_internal.h"

/* Finds tombstones too, and ignores the horizon. */
static int find_version(Table *table, Space space, Slice key, Timestamp at, Row *ret)
{
    if (!table->base.view)
        return -EUCLEAN;
    for (Layer layer = 0; layer < LAYERS && table->layers[layer]; layer++) {
        const Chain *chain = changes_find(table->layers[layer], space, key);
        if (chain && chain_read(chain, at, ret))
            return 0;
    }
    int r = stored_latest(table->base.view, space, key, ret);
    return r == 0 && ret->time > at ? stored_history(table->base.view, key, at, ret) : r;
}

/* Where there are no versions, every read is of the latest. */
static Timestamp read_time(Space space, Timestamp at)
{
    return space == SPACE_DATA ? at : TIME_LATEST;
}

int table_get(Table *table, Space space, Slice key, Timestamp at, Row *ret)
{
    at = read_time(space, at);
    if (at < table->horizon)
        return -ERANGE;
    if (key.len > TABLE_KEY_MAX)
        return -ENOENT;

    Row row;
    int r = find_version(table, space, key, at, &row);
    if (r < 0)
        return r;
    if (row.deleted)
        return -ENOENT;
    *ret = row;
    return 0;
}

/* A position in each layer and in the file. */
typedef struct {
    TreeView *view;
    Space space;
    Timestamp at;
    GTreeNode *nodes[LAYERS];
    TreeRecord record;
} Scan;

static const Chain *scan_chain(const Scan *scan, Layer layer)
{
    const Chain *chain = scan->nodes[layer] ? g_tree_node_key(scan->nodes[layer]) : NULL;
    return chain && chain->space == scan->space ? chain : NULL;
}

static bool scan_stored_key(const Scan *scan, Slice *ret)
{
    Slice key = scan->record.key;
    if (key.data[0] != RECORD_LATEST + scan->space)
        return false;
    *ret = slice_of(key.data + 1, key.len - 1);
    return true;
}

/* Finds the least key that lies ahead, if there is one. */
static bool scan_peek(const Scan *scan, Slice *ret)
{
    bool found = scan_stored_key(scan, ret);
    for (Layer layer = 0; layer < LAYERS; layer++) {
        const Chain *chain = scan_chain(scan, layer);
        if (chain && (!found || slice_compare(chain->key, *ret) < 0)) {
            *ret = chain->key;
            found = true;
        }
    }
    return found;
}

/* Moves past `key`, and reads it as find_version() does. */
static int scan_take(Scan *scan, Slice key, Row *ret)
{
    int r = -ENOENT;
    for (Layer layer = 0; layer < LAYERS; layer++) {
        const Chain *chain = scan_chain(scan, layer);
        if (!chain || !slice_equal(chain->key, key))
            continue;
        if (r < 0 && chain_read(chain, scan->at, ret))
            r = 0;
        scan->nodes[layer] = g_tree_node_next(scan->nodes[layer]);
    }

    Slice stored;
    if (!scan_stored_key(scan, &stored) || !slice_equal(stored, key))
        return r;
    if (r < 0) {
        r = record_decode(scan->record, ret);
        if (r == 0 && ret->time > scan->at)
            r = stored_history(scan->view, key, scan->at, ret);
    }
    return record_next(scan->view, &scan->record) < 0 ? -EUCLEAN : r;
}

int table_scan(Table *table, Space space, Slice start, Slice end, Timestamp at, RowVisitor visit,
               void *context)
{
    Scan scan = { .view = table->base.view, .space = space, .at = read_time(space, at) };
    if (scan.at < table->horizon)
        return -ERANGE;

    /* A bound may be longer than any key: the successor of a longest one is. */
    Slice first = slice_of(start.data, MIN(start.len, TABLE_KEY_MAX));
    KeyBuffer buffer;
    if (!scan.view || record_seek(scan.view, latest_key(&buffer, space, first), &scan.record) < 0)
        return -EUCLEAN;
    for (Layer layer = 0; layer < LAYERS && table->layers[layer]; layer++)
        scan.nodes[layer] = changes_seek(table->layers[layer], space, first);

    Slice key = { 0 };
    while (scan_peek(&scan, &key) && (end.len == 0 || slice_compare(key, end) < 0)) {
        Row row;
        int r = scan_take(&scan, key, &row);
        if (r == -ENOENT || (r == 0 && start.len > first.len && slice_equal(key, first)))
            continue;
        if (r < 0)
            return r;
        /* Hiding what a checkpoint may drop makes the answer the same before and after it. */
        if (row.deleted && (space != SPACE_DATA || row.time <= table->horizon))
            continue;
        if (!visit(&row, context))
            break;
    }
    return 0;
}

void table_put(Table *table, Space space, const Row *row)
{
    g_assert(space < SPACES && row->key.len <= TABLE_KEY_MAX);
    table->latest = MAX(table->latest, row->time);
    changes_put(table->layers[LAYER_ACTIVE], space, row);
}

/* Collects, newest first, the versions after `time` and then the one that is visible at it. */
static int collect_versions(Table *table, Slice key, Timestamp time, GArray *versions)
{
    Row row;
    for (Timestamp at = TIME_LATEST;; at = row.time - 1) {
        int r = find_version(table, SPACE_DATA, key, at, &row);
        if (r == -ENOENT)
            row = (Row){ .key = key };
        else if (r < 0)
            return r;
        g_array_append_val(versions, row);
        if (row.time <= time)
            return 0;
    }
}

int table_amend(Table *table, Slice key, Timestamp time, uint64_t revision, Amend amend,
                const void *context)
{
    g_autoptr(GArray) versions = g_array_new(false, false, sizeof(Row));
    int r = collect_versions(table, key, time, versions);
    if (r < 0)
        return r;

    /* A tombstone is amended like the absence that pruning would make of it, so that the latest
     * value does not depend on how far this replica has pruned. */
    g_autoptr(GByteArray) value = g_byte_array_new();
    for (guint i = versions->len; i-- > 0;) {
        const Row *old = &g_array_index(versions, Row, i);
        g_byte_array_set_size(value, 0);
        if (old->value.len > 0)
            g_byte_array_append(value, old->value.data, (guint)old->value.len);
        amend(value, context);
        Row row = {
            .key = key,
            .value = slice_of_array(value),
            .time = MAX(old->time, time),
            .revision = MAX(old->revision, revision),
        };
        table_put(table, SPACE_DATA, &row);
    }
    return 0;
}

void table_set_horizon(Table *table, Timestamp horizon)
{
    table->horizon = MAX(table->horizon, horizon);
}
