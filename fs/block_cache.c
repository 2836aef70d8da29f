#include "fs/block_cache.h"

#define CACHED_MAX (32u << 20)
#define FETCHING_MAX (16u << 20)

typedef struct {
    BlobId blob;
    uint32_t start;
} BlockKey;

typedef struct {
    uint32_t offset;
    uint32_t length;
    BlobDone done;
    void *context;
} Reader;

typedef struct {
    BlockKey key;
    uint32_t size;
    BlockCache *cache;
    GArray *readers; /* While it is being fetched. */
    GBytes *data;    /* Afterwards. */
    GList link;
} Block;

struct BlockCache {
    Client *client;
    GHashTable *blocks;
    GQueue cached; /* The least recently used first. */
    size_t cached_bytes;
    size_t fetching_bytes;
};

static unsigned key_hash(const void *data)
{
    const BlockKey *key = data;
    return key->blob.origin + key->blob.serial * 31 + key->start / BLOCK_SIZE_BYTES;
}

static gboolean key_equal(const void *left, const void *right)
{
    const BlockKey *a = left, *b = right;
    return a->blob.origin == b->blob.origin && a->blob.serial == b->blob.serial &&
           a->start == b->start;
}

static void block_free(void *data)
{
    Block *block = data;
    g_clear_pointer(&block->readers, g_array_unref);
    g_clear_pointer(&block->data, g_bytes_unref);
    g_free(block);
}

BlockCache *block_cache_new(Client *client)
{
    BlockCache *cache = g_new0(BlockCache, 1);
    cache->client = client;
    cache->blocks = g_hash_table_new_full(key_hash, key_equal, NULL, block_free);
    return cache;
}

void block_cache_free(BlockCache *cache)
{
    g_hash_table_unref(cache->blocks);
    g_free(cache);
}

static BlockKey key_of(const Extent *extent)
{
    return (BlockKey){ extent->blob.id,
                       extent->blob_offset - extent->blob_offset % BLOCK_SIZE_BYTES };
}

Extent extent_first_block(const Extent *extent)
{
    uint32_t room = BLOCK_SIZE_BYTES - extent->blob_offset % BLOCK_SIZE_BYTES;
    return extent_clip(extent, extent->start, extent->start + room);
}

static void serve(const Reader *reader, int error, GBytes *block)
{
    g_autoptr(GBytes) part =
        error == 0 ? g_bytes_new_from_bytes(block, reader->offset, reader->length) : NULL;
    reader->done(error, part, reader->context);
}

static void keep(BlockCache *cache, Block *block, GBytes *data)
{
    block->data = g_bytes_ref(data);
    g_queue_push_tail_link(&cache->cached, &block->link);
    cache->cached_bytes += block->size;
    while (cache->cached_bytes > CACHED_MAX) {
        Block *oldest = g_queue_pop_head_link(&cache->cached)->data;
        cache->cached_bytes -= oldest->size;
        g_hash_table_remove(cache->blocks, &oldest->key);
    }
}

static void fetched(int error, GBytes *data, void *context)
{
    Block *block = context;
    BlockCache *cache = block->cache;
    g_autoptr(GArray) readers = g_steal_pointer(&block->readers);
    cache->fetching_bytes -= block->size;
    if (error == 0)
        keep(cache, block, data);
    else
        g_hash_table_remove(cache->blocks, &block->key);
    for (size_t i = 0; i < readers->len; i++)
        serve(&g_array_index(readers, Reader, i), error, data);
}

/* Returns NULL if the block is not here and either `fetch` is false or too many are on their way.
 */
static Block *find_block(BlockCache *cache, const Extent *extent, bool fetch)
{
    BlockKey key = key_of(extent);
    Block *block = g_hash_table_lookup(cache->blocks, &key);
    if (block || !fetch || cache->fetching_bytes >= FETCHING_MAX)
        return block;

    block = g_new(Block, 1);
    *block = (Block){ .key = key,
                      .size = MIN(BLOCK_SIZE_BYTES, extent->blob_size - key.start),
                      .cache = cache,
                      .readers = g_array_new(false, false, sizeof(Reader)),
                      .link.data = block };
    g_hash_table_insert(cache->blocks, &block->key, block);
    cache->fetching_bytes += block->size;
    client_get_blob(cache->client, extent->blob, key.start, block->size, fetched, block);
    return block;
}

void block_cache_read(BlockCache *cache, const Extent *extent, bool whole, BlobDone done,
                      void *context)
{
    Block *block = find_block(cache, extent, whole);
    if (!block) {
        client_get_blob(cache->client, extent->blob, extent->blob_offset, extent->length, done,
                        context);
        return;
    }
    Reader reader = { extent->blob_offset - block->key.start, extent->length, done, context };
    if (!block->data) {
        g_array_append_val(block->readers, reader);
        return;
    }
    g_queue_unlink(&cache->cached, &block->link);
    g_queue_push_tail_link(&cache->cached, &block->link);
    serve(&reader, 0, block->data);
}

bool block_cache_prefetch(BlockCache *cache, const Extent *extent)
{
    for (uint64_t at = extent->start; at < extent_end(extent);) {
        Extent rest = extent_clip(extent, at, UINT64_MAX);
        Extent part = extent_first_block(&rest);
        if (!find_block(cache, &part, true))
            return false;
        at = extent_end(&part);
    }
    return true;
}
