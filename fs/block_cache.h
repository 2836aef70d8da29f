/* fs/block_cache.h: blocks of blobs that are being read in sequence. Blobs never change, so nothing
 * here is ever out of date. */
#pragma once

#include "fs/extents.h"

#define BLOCK_SIZE_BYTES (1u << 20)

typedef struct BlockCache BlockCache;

BlockCache *block_cache_new(Client *client);
/* Call after client_free(). */
void block_cache_free(BlockCache *cache);

/* The start of `extent`, as far as it lies in one block. */
Extent extent_first_block(const Extent *extent);

/* Gives the bytes of `extent`, which lies in one block, maybe before it returns. If they are not
 * here, it fetches and keeps the `whole` block, or else only fetches them. */
void block_cache_read(BlockCache *cache, const Extent *extent, bool whole, BlobDone done,
                      void *context);

/* Starts to fetch the blocks of `extent`. Returns false if there was no room for all of them. */
bool block_cache_prefetch(BlockCache *cache, const Extent *extent);
