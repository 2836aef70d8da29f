#include "fs/block_cache.h"
#include "fs/file.h"

#define SCAN_BATCH 32768 /* Each batch that misses runs the body again from the top. */
/* The kernel may send the reads of one sequence a little out of order. */
#define SEQUENCE_SLACK (1u << 20)
#define SEQUENCE_MIN (128u << 10)
#define READ_AHEAD_MAX (8u << 20)
#define READ_AHEAD_EXTENTS 8
/* A shorter extent is probably one of many scattered writes that share a blob. */
#define WHOLE_BLOCK_MIN (64u << 10)

/* A part of the result. Later spans cover earlier ones. */
typedef struct {
    Op *op;
    Extent extent;
    bool whole_block;
    GBytes *bytes; /* NULL for zeros. */
} Span;

typedef struct {
    uint64_t start;
    uint64_t wanted_end;
    uint64_t end;
    bool sequential;
    View view;
    GArray *spans;
    unsigned fetching;
    int error;

    uint64_t ahead_start;
    uint64_t ahead_end;
    Extent ahead[READ_AHEAD_EXTENTS];
    size_t ahead_count;
} Read;

static void span_clear(void *data)
{
    g_clear_pointer(&((Span *)data)->bytes, g_bytes_unref);
}

static void read_free(void *data)
{
    g_array_unref(((Read *)data)->spans);
}

static void add_span(const Extent *extent, void *context)
{
    Op *op = context;
    Read *read = op->state;
    uint64_t end = MIN(extent_end(extent), read->end);
    for (uint64_t at = MAX(extent->start, read->start); at < end;) {
        Span span = { op,
                      { .start = at, .length = end - at },
                      .whole_block = read->sequential && extent->length >= WHOLE_BLOCK_MIN };
        if (extent->blob_size > 0) {
            Extent rest = extent_clip(extent, at, end);
            span.extent = extent_first_block(&rest);
        } else if (extent->data.len > 0) {
            span.bytes = g_bytes_new(extent_clip(extent, at, end).data.data, end - at);
        }
        g_array_append_val(read->spans, span);
        at = extent_end(&span.extent);
    }
}

static int add_stored_span(const Extent *extent, void *op)
{
    add_span(extent, op);
    return 0;
}

static int note_ahead(const Extent *extent, void *context)
{
    Read *read = context;
    read->ahead[read->ahead_count++] = extent_clip(extent, read->ahead_start, read->ahead_end);
    return read->ahead_count == READ_AHEAD_EXTENTS ? UNFINISHED : 0;
}

/* Hidden contents of which a mount has lost hold must not read as zeros. */
static int check_shadow(Txn *txn, const Shadow *shadow)
{
    Contents contents = shadow->inode.contents;
    int r = txn_get(txn, side_key(txn_arena(txn), contents.group, contents.id), &(Slice){ 0 });
    return r == -ENOENT ? -ESTALE : r;
}

static int read_body(Txn *txn, Op *op)
{
    Read *read = op->state;
    const View *view = &read->view;
    g_array_set_size(read->spans, 0);
    read->ahead_count = 0;

    int r = file_view(txn, op->file, op->ref, &read->view);
    if (r < 0)
        return r;
    read->end = MAX(read->start, MIN(read->wanted_end, view->attr.size));
    if (view->layers && op->file->shadow && op->file->shadow->stored)
        r = check_shadow(txn, op->file->shadow);

    uint64_t kept = view->layers ? layers_kept(view->layers, view->inode.size) : view->inode.size;
    r = first_failure(r, extents_visit(txn, view->inode.contents, read->start, MIN(read->end, kept),
                                       SCAN_BATCH, add_stored_span, op));
    return first_failure(r, extents_visit(txn, view->inode.contents, read->ahead_start,
                                          MIN(read->ahead_end, kept), READ_AHEAD_EXTENTS,
                                          note_ahead, read));
}

static GBytes *assemble(const Read *read)
{
    const Span *spans = (const Span *)read->spans->data;
    size_t length = read->end - read->start;
    if (read->spans->len == 1 && spans[0].bytes && spans[0].extent.length == length)
        return g_bytes_ref(spans[0].bytes);

    uint8_t *result = g_malloc0(length);
    for (size_t i = 0; i < read->spans->len; i++) {
        uint8_t *to = result + (spans[i].extent.start - read->start);
        if (spans[i].bytes)
            memcpy(to, slice_of_bytes(spans[i].bytes).data, spans[i].extent.length);
        else
            memset(to, 0, spans[i].extent.length);
    }
    return g_bytes_new_take(result, length);
}

static void one_fetch_less(Op *op)
{
    Read *read = op->state;
    if (--read->fetching > 0)
        return;
    if (read->error == 0)
        op->outcome.data = assemble(read);
    op_finish(op, read->error);
}

static void span_fetched(int error, GBytes *data, void *context)
{
    Span *span = context;
    if (error < 0)
        ((Read *)span->op->state)->error = error;
    else
        span->bytes = g_bytes_ref(data);
    one_fetch_less(span->op);
}

static void read_ahead(Op *op)
{
    const Read *read = op->state;
    for (size_t i = 0; i < read->ahead_count; i++) {
        const Extent *extent = &read->ahead[i];
        if (extent->blob_size > 0 && extent->length >= WHOLE_BLOCK_MIN &&
            !block_cache_prefetch(op->fs->blocks, extent)) {
            op->handle->read_ahead_end = extent->start;
            return;
        }
    }
}

static void fetch_spans(Op *op, int result)
{
    Read *read = op->state;
    if (result < 0) {
        op_finish(op, result);
        return;
    }
    op->handle->generation = read->view.attr.generation;
    if (read->view.layers)
        layers_paint(read->view.layers, read->view.inode.size, read->start, read->end, add_span,
                     op);

    read->fetching = 1;
    for (size_t i = 0; i < read->spans->len; i++) {
        Span *span = &g_array_index(read->spans, Span, i);
        if (span->extent.blob_size == 0)
            continue;
        read->fetching++;
        block_cache_read(op->fs->blocks, &span->extent, span->whole_block, span_fetched, span);
    }
    read_ahead(op);
    one_fetch_less(op);
}

/* The window grows with the sequence, and is topped up a block at a time. */
static void plan_read_ahead(Handle *handle, Read *read)
{
    bool follows = read->start + SEQUENCE_SLACK >= handle->read_end &&
                   read->start <= handle->read_end + SEQUENCE_SLACK;
    if (!follows)
        handle->streak = handle->read_ahead_end = 0;
    read->sequential = handle->streak >= SEQUENCE_MIN;
    handle->streak += read->wanted_end - read->start;
    handle->read_end = read->wanted_end;

    uint64_t start = MAX(read->wanted_end, handle->read_ahead_end);
    uint64_t end = MIN(read->wanted_end + MIN(2 * handle->streak, READ_AHEAD_MAX), FILE_SIZE_MAX);
    if (read->sequential && end >= start + BLOCK_SIZE_BYTES) {
        read->ahead_start = start;
        read->ahead_end = handle->read_ahead_end = end;
    }
}

static void read_file(Op *op)
{
    if (!file_enter(op, op->handle->file, read_file))
        return;
    op->ref.ino = op->file->ino;
    file_run(op, read_body, fetch_spans);
}

void fs_read(Op *op, Handle *handle, FileRef file, uint64_t offset, size_t length)
{
    Read *read = op->state = arena_alloc(op->arena, sizeof *read);
    op->free_state = read_free;
    read->start = MIN(offset, FILE_SIZE_MAX);
    read->wanted_end = read->start + MIN(length, FILE_SIZE_MAX - read->start);
    read->spans = g_array_new(false, false, sizeof(Span));
    g_array_set_clear_func(read->spans, span_clear);
    plan_read_ahead(handle, read);

    op->handle = handle_ref(handle);
    op->ref = file;
    read_file(op);
}
