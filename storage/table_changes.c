#include "storage/table_changes.h"

#include "net/arena.h"
#include "net/checksum.h"

#define INDEX_BYTES_PER_KEY 80 /* A tree node and a hash slot. */

struct Changes {
    Arena *arena;
    GHashTable *by_key; /* Both hold every Chain: one for lookups, the other for order. */
    GTree *in_order;
    size_t memory;
};

static guint chain_hash(const void *data)
{
    const Chain *chain = data;
    return (guint)checksum(chain->key, chain->space);
}

static int chain_compare(const void *left, const void *right)
{
    const Chain *a = left;
    const Chain *b = right;
    return a->space != b->space ? (int)a->space - (int)b->space : slice_compare(a->key, b->key);
}

static gboolean chain_equal(const void *a, const void *b)
{
    return chain_compare(a, b) == 0;
}

Changes *changes_new(void)
{
    Changes *changes = g_new0(Changes, 1);
    changes->arena = arena_new();
    changes->by_key = g_hash_table_new(chain_hash, chain_equal);
    changes->in_order = g_tree_new(chain_compare);
    return changes;
}

void changes_free(Changes *changes)
{
    if (!changes)
        return;
    g_tree_unref(changes->in_order);
    g_hash_table_unref(changes->by_key);
    arena_free(changes->arena);
    g_free(changes);
}

size_t changes_memory(const Changes *changes)
{
    return changes->memory;
}

size_t changes_keys(const Changes *changes)
{
    return g_hash_table_size(changes->by_key);
}

const Chain *changes_find(const Changes *changes, Space space, Slice key)
{
    return g_hash_table_lookup(changes->by_key, &(Chain){ .space = space, .key = key });
}

GTreeNode *changes_seek(const Changes *changes, Space space, Slice key)
{
    return g_tree_lower_bound(changes->in_order, &(Chain){ .space = space, .key = key });
}

static Chain *add_chain(Changes *changes, Space space, Slice key)
{
    Chain *chain = arena_alloc(changes->arena, sizeof *chain);
    chain->space = space;
    chain->key = arena_copy(changes->arena, key);
    g_hash_table_add(changes->by_key, chain);
    g_tree_insert(changes->in_order, chain, chain);
    changes->memory += sizeof *chain + key.len + INDEX_BYTES_PER_KEY;
    return chain;
}

void changes_put(Changes *changes, Space space, const Row *row)
{
    Chain *chain = (Chain *)changes_find(changes, space, row->key);
    if (!chain)
        chain = add_chain(changes, space, row->key);

    Version *older = space == SPACE_DATA ? chain->newest : NULL;
    while (older && older->time >= row->time)
        older = older->older;

    Version *version = arena_alloc(changes->arena, sizeof *version);
    *version = (Version){
        .older = older,
        .value = row->deleted ? (Slice){ 0 } : arena_copy(changes->arena, row->value),
        .time = row->time,
        .revision = row->revision,
        .deleted = row->deleted,
    };
    chain->newest = version;
    changes->memory += sizeof *version + version->value.len;
}

Row chain_row(const Chain *chain, const Version *version)
{
    return (Row){ chain->key, version->value, version->time, version->revision, version->deleted };
}

bool chain_read(const Chain *chain, Timestamp at, Row *ret)
{
    for (const Version *version = chain->newest; version; version = version->older) {
        if (version->time <= at) {
            *ret = chain_row(chain, version);
            return true;
        }
    }
    return false;
}
