#include "commit/client/run.h"

static void share_free(void *pointer)
{
    Share *share = pointer;
    g_array_unref(share->checks);
    g_tree_unref(share->writes);
    g_array_unref(share->blobs);
    g_clear_pointer(&share->created, g_hash_table_unref);
    g_array_unref(share->cached);
    g_array_unref(share->queries);
}

void run_init(Run *run)
{
    *run = (Run){ .arena = arena_new(), .shares = g_ptr_array_new_with_free_func(share_free) };
}

void run_reset(Run *run)
{
    g_ptr_array_set_size(run->shares, 0);
    arena_clear(run->arena);
    *run = (Run){ .arena = run->arena, .shares = run->shares };
}

void run_clear(Run *run)
{
    g_ptr_array_unref(run->shares);
    arena_free(run->arena);
}

Share *run_share(Run *run, Route *route)
{
    guint at = 0;
    for (; at < run->shares->len; at++) {
        Share *share = run->shares->pdata[at];
        if (share->route == route)
            return share;
        if (share->route->shard > route->shard)
            break;
    }
    Share *share = arena_alloc(run->arena, sizeof *share);
    *share = (Share){
        .route = route,
        .epoch = UINT64_MAX,
        .checks = g_array_new(false, false, sizeof(Check)),
        .writes = write_tree_new(),
        .blobs = g_array_new(false, false, sizeof(BlobChange)),
        .cached = g_array_new(false, false, sizeof(uint64_t)),
        .queries = g_array_new(false, false, sizeof(Query)),
    };
    g_ptr_array_insert(run->shares, (gint)at, share);
    return share;
}

Write *share_write(const Share *share, uint64_t group, Slice name)
{
    return g_tree_lookup(share->writes, &(Write){ .group = group, .name = name });
}

static Write *copy_writes(GTreeNode *node, size_t count, Arena *arena)
{
    Write *writes = arena_alloc(arena, count * sizeof(Write));
    for (size_t i = 0; i < count; i++, node = g_tree_node_next(node))
        writes[i] = *(const Write *)g_tree_node_value(node);
    return writes;
}

Writes share_writes_in(const Share *share, const Span *span, size_t rows, Arena *arena)
{
    GTreeNode *first =
        g_tree_lower_bound(share->writes, &(Write){ .group = span->group, .name = span->start });
    size_t count = 0;
    size_t left_rows = 0;
    for (GTreeNode *node = first; node && left_rows <= rows;
         node = g_tree_node_next(node), count++) {
        const Write *write = g_tree_node_value(node);
        if (write->group != span->group || !before_end(write->name, span->end))
            break;
        left_rows += write->kind != WRITE_DELETE && write->kind != WRITE_RESERVE;
    }
    return count > 0 ? (Writes){ copy_writes(first, count, arena), count } : (Writes){ 0 };
}

bool share_creates(const Share *share, uint64_t group)
{
    return share->created && g_hash_table_contains(share->created, &group);
}

bool run_has_writes(const Run *run)
{
    for (guint i = 0; i < run->shares->len; i++) {
        const Share *share = run->shares->pdata[i];
        if (g_tree_nnodes(share->writes) > 0 || share->blobs->len > 0)
            return true;
    }
    return false;
}

void run_seal(Run *run)
{
    for (guint i = 0; i < run->shares->len; i++) {
        Share *share = run->shares->pdata[i];
        size_t count = (size_t)g_tree_nnodes(share->writes);
        share->part = (Part){
            .checks = { (Check *)share->checks->data, share->checks->len },
            .writes = { copy_writes(g_tree_node_first(share->writes), count, run->arena), count },
            .blobs = { (BlobChange *)share->blobs->data, share->blobs->len },
        };
    }
}

Micros run_trusted_until(const Run *run, Client *client, uint64_t tick)
{
    if (run->uncached)
        return 0;
    Micros until = loop_now(client->loop) + CLIENT_TRUST;
    for (guint i = 0; i < run->shares->len; i++) {
        const Share *share = run->shares->pdata[i];
        for (guint j = 0; j < share->cached->len; j++) {
            Group *group = cache_find(client->cache, share->route->shard,
                                      g_array_index(share->cached, uint64_t, j));
            if (!group || group->disturbed > tick)
                return 0;
            cache_use(client->cache, group);
            until = MIN(until, share->route->lease_until);
        }
    }
    return until;
}
