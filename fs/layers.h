/* fs/layers.h: the writes and truncations of one file that are not committed yet.
 *
 * They form a stack of layers over the stored contents. A layer holds either writes at offsets and
 * truncations, or appends, whose offsets are not fixed until it is known what lies below. So the
 * stack applies as well to contents that another mount has changed since.
 *
 * Written bytes lie in chunks, in the order in which they came. A chunk is in memory until it has
 * been stored as a blob. */
#pragma once

#include "fs/extents.h"

/* A g_rc_box. */
typedef struct {
    GByteArray *open; /* While bytes are being added. */
    GBytes *sealed;   /* From then until they are stored. */
    uint32_t size;
    BlobAddress blob;
    bool pinned;
} Chunk;

Chunk *chunk_new(size_t expected);
void chunk_unref(void *chunk);

static inline bool chunk_is_stored(const Chunk *chunk)
{
    return !chunk->open && !chunk->sealed;
}

typedef struct Layers Layers;

Layers *layers_new(void);
void layers_free(Layers *layers);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Layers, layers_free)
void layers_clear(Layers *layers);

#define AT_END UINT64_MAX

/* Adds `data` to `chunk`, which is open, and writes it at `offset`, which may be AT_END. */
void layers_write(Layers *layers, uint64_t offset, Chunk *chunk, Slice data);
/* Writes without taking room, if one earlier write that is still in an open chunk covers it. */
bool layers_overwrite(Layers *layers, uint64_t offset, Slice data);
void layers_truncate(Layers *layers, uint64_t size);

size_t layers_depth(const Layers *layers);
size_t layers_pieces(const Layers *layers);
/* The file's size, if that of the stored contents is `below`. */
uint64_t layers_size(const Layers *layers, uint64_t below);
/* How much of the stored contents survives truncation. */
uint64_t layers_kept(const Layers *layers, uint64_t below);
/* The bytes that the layers themselves hold. */
uint64_t layers_bytes(const Layers *layers);

/* Reports how to paint [from, to) over the stored contents, bottom layer first. An extent with
 * neither data nor a blob is zeros. */
typedef void (*Painter)(const Extent *extent, void *context);
void layers_paint(const Layers *layers, uint64_t below, uint64_t from, uint64_t to, Painter paint,
                  void *context);

/* Reports each chunk once for each piece of it that is in use. */
void layers_each_chunk(const Layers *layers, void (*visit)(Chunk *chunk, void *context),
                       void *context);

/* How far layers_apply() has come. It starts zeroed. */
typedef struct {
    size_t layer;
    uint64_t offset;
} LayersCursor;

/* Writes the layers into the inode's contents, and updates its size. Bytes that are still in memory
 * go inline. Returns 0, UNFINISHED, -EFBIG, -EAGAIN or -EUCLEAN. */
int layers_apply(const Layers *layers, Txn *txn, Inode *inode, LayersCursor *cursor,
                 Budget *budget);
