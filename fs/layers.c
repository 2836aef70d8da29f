#include "fs/layers.h"

/* So that one piece never takes more than a part of a transaction's budget. */
#define INLINE_STEP (1u << 20)

/* A run of the file that lies in a chunk. */
typedef struct {
    uint64_t start;
    uint32_t length;
    uint32_t at;
    Chunk *chunk;
} Piece;

typedef struct {
    bool appends;  /* Offsets count from the end of what lies below. */
    bool resized;  /* `end` is the size, and not merely the end of the last write. */
    uint64_t kept; /* The least size that it was truncated to. */
    uint64_t end;
    uint64_t bytes;
    GTree *pieces; /* By start. They never overlap. */
} Layer;

struct Layers {
    GPtrArray *stack; /* From the bottom. */
};

Chunk *chunk_new(size_t expected)
{
    Chunk *chunk = g_rc_box_new0(Chunk);
    chunk->open = g_byte_array_sized_new(expected);
    return chunk;
}

static void chunk_clear(void *data)
{
    Chunk *chunk = data;
    g_clear_pointer(&chunk->open, g_byte_array_unref);
    g_clear_pointer(&chunk->sealed, g_bytes_unref);
}

void chunk_unref(void *chunk)
{
    g_rc_box_release_full(chunk, chunk_clear);
}

static uint64_t piece_end(const Piece *piece)
{
    return piece->start + piece->length;
}

static Extent piece_extent(const Piece *piece, uint64_t shift)
{
    const Chunk *chunk = piece->chunk;
    Extent extent = { .start = shift + piece->start, .length = piece->length };
    if (chunk_is_stored(chunk)) {
        extent.blob = chunk->blob;
        extent.blob_size = chunk->size;
        extent.blob_offset = piece->at;
    } else {
        Slice bytes = chunk->open ? slice_of_array(chunk->open) : slice_of_bytes(chunk->sealed);
        extent.data = slice_of(bytes.data + piece->at, piece->length);
    }
    return extent;
}

static int piece_compare(const void *left, const void *right, G_GNUC_UNUSED void *context)
{
    const Piece *a = left, *b = right;
    return (a->start > b->start) - (a->start < b->start);
}

static void piece_free(void *data)
{
    Piece *piece = data;
    chunk_unref(piece->chunk);
    g_free(piece);
}

static void layer_free(void *data)
{
    Layer *layer = data;
    g_tree_unref(layer->pieces);
    g_free(layer);
}

static void layer_insert(Layer *layer, Piece piece)
{
    g_rc_box_acquire(piece.chunk);
    g_tree_insert(layer->pieces, g_memdup2(&piece, sizeof piece), NULL);
}

/* The first piece that ends after `offset`. */
static GTreeNode *layer_seek(const Layer *layer, uint64_t offset)
{
    GTreeNode *after = g_tree_upper_bound(layer->pieces, &(Piece){ .start = offset });
    GTreeNode *before = after ? g_tree_node_previous(after) : g_tree_node_last(layer->pieces);
    return before && piece_end(g_tree_node_key(before)) > offset ? before : after;
}

static Piece *layer_piece_at(const Layer *layer, uint64_t offset)
{
    GTreeNode *node = layer_seek(layer, offset);
    Piece *piece = node ? g_tree_node_key(node) : NULL;
    return piece && piece->start <= offset ? piece : NULL;
}

static void layer_punch(Layer *layer, uint64_t from, uint64_t to)
{
    for (GTreeNode *node; (node = layer_seek(layer, from));) {
        Piece *piece = g_tree_node_key(node);
        if (piece->start >= to)
            return;
        uint64_t end = piece_end(piece);
        layer->bytes -= MIN(end, to) - MAX(piece->start, from);
        if (end > to)
            layer_insert(layer,
                         (Piece){ to, end - to, piece->at + (to - piece->start), piece->chunk });
        if (piece->start < from)
            piece->length = from - piece->start;
        else
            g_tree_remove(layer->pieces, piece);
    }
}

static uint64_t layer_size(const Layer *layer, uint64_t below)
{
    if (layer->appends)
        return below + layer->end;
    return layer->resized ? layer->end : MAX(below, layer->end);
}

Layers *layers_new(void)
{
    Layers *layers = g_new0(Layers, 1);
    layers->stack = g_ptr_array_new_with_free_func(layer_free);
    return layers;
}

void layers_free(Layers *layers)
{
    g_ptr_array_unref(layers->stack);
    g_free(layers);
}

void layers_clear(Layers *layers)
{
    g_ptr_array_set_size(layers->stack, 0);
}

static Layer *layers_top(const Layers *layers)
{
    return layers->stack->len > 0 ? layers->stack->pdata[layers->stack->len - 1] : NULL;
}

static Layer *layers_top_for(Layers *layers, bool appends)
{
    Layer *layer = layers_top(layers);
    if (layer && layer->appends == appends)
        return layer;
    layer = g_new(Layer, 1);
    *layer = (Layer){ .appends = appends,
                      .kept = UINT64_MAX,
                      .pieces = g_tree_new_full(piece_compare, NULL, piece_free, NULL) };
    g_ptr_array_add(layers->stack, layer);
    return layer;
}

void layers_write(Layers *layers, uint64_t offset, Chunk *chunk, Slice data)
{
    Layer *layer = layers_top_for(layers, offset == AT_END);
    Piece piece = { layer->appends ? layer->end : offset, data.len, chunk->size, chunk };
    g_byte_array_append(chunk->open, data.data, data.len);
    chunk->size += data.len;

    layer_punch(layer, piece.start, piece_end(&piece));
    Piece *before = piece.start > 0 ? layer_piece_at(layer, piece.start - 1) : NULL;
    if (before && before->chunk == chunk && before->at + before->length == piece.at)
        before->length += piece.length;
    else
        layer_insert(layer, piece);
    layer->bytes += piece.length;
    layer->end = MAX(layer->end, piece_end(&piece));
}

bool layers_overwrite(Layers *layers, uint64_t offset, Slice data)
{
    const Layer *layer = layers_top(layers);
    if (!layer || layer->appends || offset == AT_END)
        return false;
    const Piece *piece = layer_piece_at(layer, offset);
    if (!piece || !piece->chunk->open || piece_end(piece) < offset + data.len)
        return false;
    memcpy(piece->chunk->open->data + piece->at + (offset - piece->start), data.data, data.len);
    return true;
}

void layers_truncate(Layers *layers, uint64_t size)
{
    if (size == 0)
        layers_clear(layers);
    Layer *layer = layers_top_for(layers, false);
    layer_punch(layer, size, UINT64_MAX);
    layer->kept = MIN(layer->kept, size);
    layer->resized = true;
    layer->end = size;
}

size_t layers_depth(const Layers *layers)
{
    return layers->stack->len;
}

static const Layer *layers_at(const Layers *layers, size_t index)
{
    return layers->stack->pdata[index];
}

size_t layers_pieces(const Layers *layers)
{
    size_t pieces = 0;
    for (size_t i = 0; i < layers_depth(layers); i++)
        pieces += g_tree_nnodes(layers_at(layers, i)->pieces);
    return pieces;
}

uint64_t layers_size(const Layers *layers, uint64_t below)
{
    for (size_t i = 0; i < layers_depth(layers); i++)
        below = layer_size(layers_at(layers, i), below);
    return below;
}

uint64_t layers_kept(const Layers *layers, uint64_t below)
{
    for (size_t i = 0; i < layers_depth(layers); i++)
        below = MIN(below, layers_at(layers, i)->kept);
    return below;
}

uint64_t layers_bytes(const Layers *layers)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < layers_depth(layers); i++)
        bytes += layers_at(layers, i)->bytes;
    return bytes;
}

static void layer_paint(const Layer *layer, uint64_t below, uint64_t from, uint64_t to,
                        Painter paint, void *context)
{
    uint64_t cut_from = MAX(from, layer->kept), cut_to = MIN(to, below);
    if (cut_from < cut_to)
        paint(&(Extent){ .start = cut_from, .length = cut_to - cut_from }, context);

    uint64_t shift = layer->appends ? below : 0;
    for (GTreeNode *node = layer_seek(layer, MAX(from, shift) - shift); node;
         node = g_tree_node_next(node)) {
        Extent extent = piece_extent(g_tree_node_key(node), shift);
        if (extent.start >= to)
            return;
        extent = extent_clip(&extent, from, to);
        paint(&extent, context);
    }
}

void layers_paint(const Layers *layers, uint64_t below, uint64_t from, uint64_t to, Painter paint,
                  void *context)
{
    for (size_t i = 0; i < layers_depth(layers) && from < to; i++) {
        layer_paint(layers_at(layers, i), below, from, to, paint, context);
        below = layer_size(layers_at(layers, i), below);
    }
}

void layers_each_chunk(const Layers *layers, void (*visit)(Chunk *chunk, void *context),
                       void *context)
{
    for (size_t i = 0; i < layers_depth(layers); i++)
        for (GTreeNode *node = g_tree_node_first(layers_at(layers, i)->pieces); node;
             node = g_tree_node_next(node))
            visit(((Piece *)g_tree_node_key(node))->chunk, context);
}

/* `filled` is where the extents that were there before this layer end, at the latest. */
static int apply_extent(Txn *txn, Inode *inode, const Extent *extent, uint64_t filled,
                        Budget *budget)
{
    if (extent->start == filled)
        return extents_append(txn, inode, extent, budget);
    int r = extents_punch(txn, inode, extent->start, MIN(extent_end(extent), filled), budget);
    if (r != UNFINISHED)
        extents_add(txn, inode, extent, budget);
    return r;
}

/* Goes on past a miss, which dooms the run anyway, so that all the misses are fetched together. */
static int layer_apply(const Layer *layer, Txn *txn, Inode *inode, uint64_t *done, Budget *budget)
{
    uint64_t shift = layer->appends ? inode->size : 0;
    uint64_t filled = MIN(inode->size, layer->kept);

    int r = *done == 0 ? extents_punch(txn, inode, filled, inode->size, budget) : 0;
    for (GTreeNode *node; (r == 0 || r == -EAGAIN) && (node = layer_seek(layer, *done));) {
        if (*budget <= 0)
            return UNFINISHED;
        Extent extent = piece_extent(g_tree_node_key(node), shift);
        uint64_t from = MAX(extent.start, shift + *done);
        extent = extent_clip(&extent, from, extent.blob_size > 0 ? UINT64_MAX : from + INLINE_STEP);

        int applied = apply_extent(txn, inode, &extent, filled, budget);
        if (applied != UNFINISHED)
            *done = extent_end(&extent) - shift;
        r = applied != 0 ? applied : r;
    }
    return r;
}

int layers_apply(const Layers *layers, Txn *txn, Inode *inode, LayersCursor *cursor, Budget *budget)
{
    for (; cursor->layer < layers_depth(layers); cursor->layer++, cursor->offset = 0) {
        const Layer *layer = layers_at(layers, cursor->layer);
        uint64_t size = layer_size(layer, inode->size);
        if (size > FILE_SIZE_MAX)
            return -EFBIG;
        int r = layer_apply(layer, txn, inode, &cursor->offset, budget);
        if (r != 0)
            return r;
        inode->size = size;
    }
    return 0;
}
