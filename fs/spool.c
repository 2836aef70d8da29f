#include "fs/spool.h"

#include "fs/flush.h"

#define INLINE_MAX (256u << 10)
#define OPEN_MAX (32u << 20)
/* Above the first, only those wait who have an upload under way. Above the second, all do. */
#define UPLOADING_SOFT_MAX (16u << 20)
#define UPLOADING_MAX (48u << 20)
#define UPLOAD_OVERHEAD (64u << 10) /* So that their number is bounded too. */
#define PIN_AFTER (BLOB_UPLOAD_GRACE / 5)
#define PINS_AT_ONCE 8192

struct Spooler {
    GQueue open; /* Files with an open chunk, oldest first. */
    size_t open_bytes;
    GQueue uploads;
    size_t uploading_bytes;
    GQueue waiting;
};

typedef struct {
    GList link;
    File *file;
    Chunk *chunk;
} Upload;

Spooler *spooler_new(void)
{
    return g_new0(Spooler, 1);
}

void spooler_free(Spooler *spooler)
{
    g_free(spooler);
}

static void upload_free(Upload *upload)
{
    g_queue_unlink(&upload->file->fs->spooler->uploads, &upload->link);
    chunk_unref(upload->chunk);
    file_unref(upload->file);
    g_free(upload);
}

void spooler_drop_uploads(Spooler *spooler)
{
    while (spooler->uploads.head)
        upload_free(spooler->uploads.head->data);
}

static void uploaded(int error, void *context)
{
    Upload *upload = context;
    g_autoptr(File) file = file_ref(upload->file);
    Spooler *spooler = file->fs->spooler;

    spooler->uploading_bytes -= upload->chunk->size + UPLOAD_OVERHEAD;
    file->spool.uploading--;
    if (error == 0)
        g_clear_pointer(&upload->chunk->sealed, g_bytes_unref);
    else if (!file->error)
        file->error = error;
    upload_free(upload);

    flush_proceed(file);
    ops_wake(&spooler->waiting);
}

static Chunk *take_open_chunk(File *file)
{
    Spooler *spooler = file->fs->spooler;
    g_queue_unlink(&spooler->open, &file->spool.open_link);
    spooler->open_bytes -= file->spool.open->size;
    return g_steal_pointer(&file->spool.open);
}

/* The first blob stays on the file's shard, so that a file of one blob commits on one shard. */
static void upload_open_chunk(File *file)
{
    Fs *fs = file->fs;
    Spool *spool = &file->spool;
    Chunk *chunk = take_open_chunk(file);
    chunk->sealed = g_byte_array_free_to_bytes(g_steal_pointer(&chunk->open));

    Upload *upload = g_new(Upload, 1);
    *upload = (Upload){ .link.data = upload, .file = file_ref(file), .chunk = chunk };
    g_queue_push_tail_link(&fs->spooler->uploads, &upload->link);
    fs->spooler->uploading_bytes += chunk->size + UPLOAD_OVERHEAD;
    spool->uploading++;
    if (!spool->unpinned_since)
        spool->unpinned_since = MAX(loop_now(fs->loop), 1);

    uint32_t shard = (ino_shard(file->ino) + spool->uploads++) % fs_shard_count(fs);
    chunk->blob = client_put_blob(fs->client, shard, chunk->sealed, uploaded, upload);
}

static void evict(Spooler *spooler)
{
    for (GList *link = spooler->open.head; link && spooler->open_bytes > OPEN_MAX;) {
        File *file = link->data;
        link = link->next;
        if (!file->flush)
            upload_open_chunk(file);
    }
}

void spool_write(File *file, uint64_t offset, Slice data)
{
    Spooler *spooler = file->fs->spooler;
    Spool *spool = &file->spool;
    if (layers_overwrite(file->layers, offset, data))
        return;

    while (data.len > 0) {
        if (!spool->open) {
            /* What has filled one chunk is likely to fill the next. */
            bool streaming = spool->uploads > 0 && spooler->open.length < OPEN_MAX / BLOB_SIZE_MAX;
            spool->open = chunk_new(streaming ? BLOB_SIZE_MAX : 0);
            g_queue_push_tail_link(&spooler->open, &spool->open_link);
        }
        Slice part = slice_of(data.data, MIN(data.len, BLOB_SIZE_MAX - spool->open->size));
        layers_write(file->layers, offset, spool->open, part);
        spooler->open_bytes += part.len;
        if (spool->open->size == BLOB_SIZE_MAX)
            upload_open_chunk(file);

        data = slice_of(data.data + part.len, data.len - part.len);
        if (offset != AT_END)
            offset += part.len;
    }
    evict(spooler);
}

bool spool_has_room(Op *op, OpStep again)
{
    Spooler *spooler = op->fs->spooler;
    size_t limit = op->file->spool.uploading > 0 ? UPLOADING_SOFT_MAX : UPLOADING_MAX;
    if (spooler->uploading_bytes <= limit)
        return true;
    op_wait(op, &spooler->waiting, again);
    return false;
}

void spool_finish(File *file)
{
    if (file->spool.open && file->spool.open->size > INLINE_MAX)
        upload_open_chunk(file);
}

void spool_reset(File *file)
{
    Spool *spool = &file->spool;
    if (spool->open)
        chunk_unref(take_open_chunk(file));
    spool->uploads = spool->pins = spool->pin_count = 0;
    spool->unpinned_since = 0;
}

static int pin_body(Txn *txn, Op *op)
{
    const GPtrArray *chunks = op->state;
    const File *file = op->file;
    Inode pins = { .contents = { INO(ino_shard(file->ino), GROUP_PINS), file->spool.pins } };
    garbage_put(txn,
                (Garbage){ GARBAGE_HIDDEN, pins.contents.group, pins.contents.id, pins.contents });

    Budget budget = TXN_BUDGET;
    for (size_t i = 0; i < chunks->len; i++) {
        const Chunk *chunk = chunks->pdata[i];
        Extent pin = { op->offset + i, 1, .blob_size = chunk->size, .blob = chunk->blob };
        extents_add(txn, &pins, &pin, &budget);
    }
    return 0;
}

/* After a failure the blobs may or may not last. If not, the commit finds that out. */
static void pinned(Op *op, int result)
{
    const GPtrArray *chunks = op->state;
    if (result < 0) {
        for (size_t i = 0; i < chunks->len; i++)
            ((Chunk *)chunks->pdata[i])->pinned = false;
        op->file->spool.unpinned_since = MAX(loop_now(op->fs->loop) - PIN_AFTER, 1);
    }
    op_finish(op, result);
}

static void choose_for_pin(Chunk *chunk, void *context)
{
    GPtrArray *chunks = context;
    if (chunk->pinned || !chunk_is_stored(chunk) || chunks->len == PINS_AT_ONCE)
        return;
    chunk->pinned = true;
    g_ptr_array_add(chunks, g_rc_box_acquire(chunk));
}

/* Returns stored chunks that have no reference yet, and marks them as pinned. */
static GPtrArray *take_unpinned(const File *file)
{
    GPtrArray *chunks = g_ptr_array_new_with_free_func(chunk_unref);
    layers_each_chunk(file->layers, choose_for_pin, chunks);
    return chunks;
}

static Op *op_with_chunks(Fs *fs, GPtrArray *chunks)
{
    Op *op = op_new_background(fs);
    op->state = g_ptr_array_ref(chunks);
    op->free_state = (GDestroyNotify)g_ptr_array_unref;
    return op;
}

void spool_pin_if_due(File *file)
{
    Fs *fs = file->fs;
    Spool *spool = &file->spool;
    Micros now = loop_now(fs->loop);
    if (!spool->unpinned_since || now - spool->unpinned_since < PIN_AFTER || file->flush)
        return;

    g_autoptr(GPtrArray) chunks = take_unpinned(file);
    if (chunks->len < PINS_AT_ONCE)
        spool->unpinned_since = spool->uploading > 0 ? now : 0;
    if (chunks->len == 0)
        return;
    if (!spool->pins)
        spool->pins = fs_new_id(fs);

    Op *op = op_with_chunks(fs, chunks);
    op->file = file_ref(file);
    op->offset = spool->pin_count;
    spool->pin_count += chunks->len;
    file_run(op, pin_body, pinned);
}

/* A blob whose count has fallen to 0 goes much sooner than one that has never had a reference. */
static int disown_body(Txn *txn, Op *op)
{
    const GPtrArray *chunks = op->state;
    for (size_t i = 0; i < chunks->len; i++) {
        const Chunk *chunk = chunks->pdata[i];
        txn_reference_blob(txn, chunk->blob, 1);
        txn_reference_blob(txn, chunk->blob, -1);
    }
    return 0;
}

void spool_disown(File *file)
{
    g_autoptr(GPtrArray) chunks = take_unpinned(file);
    if (chunks->len > 0)
        op_run(op_with_chunks(file->fs, chunks), disown_body, op_finish);
}
