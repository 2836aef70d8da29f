/* storage/table_transfer.c: a table's file, copied to another replica in chunks.
 *
 * Records travel as they are stored, so the checksums that the first writer made are the ones that
 * the receiver checks. */
#include <errno.h>

#include "net/codec.h"
#include "storage/table_internal.h"

#define EXPORTS_MAX 8
#define RECORD_OVERHEAD 16 /* At most this much msgpack around a record. */

G_STATIC_ASSERT(EXPORTS_MAX + 2 <= TREE_VIEWS_MAX);

typedef struct {
    uint32_t format;
    uint64_t export_id;
    uint64_t sequence;
    LIST(TreeRecord) records; /* The last chunk ends with the RECORD_END. */
} Chunk;

static const Schema record_schema =
    SCHEMA(TreeRecord, FIELD(TreeRecord, key), FIELD(TreeRecord, value));
static const Schema chunk_schema =
    SCHEMA(Chunk, FIELD(Chunk, format), FIELD(Chunk, export_id), FIELD(Chunk, sequence),
           FIELD_LIST(Chunk, records, record_schema));

struct TableExport {
    Table *table;
    TableBase base;
    uint64_t id;
    uint64_t sequence;
    TreeRecord position; /* The last record that was read, once `sequence` is above 0. */
    bool reading;
    bool abandoned;

    ChunkHandler handler;
    void *context;
    GBytes *chunk;
    bool last;
    int error;
};

struct TableImport {
    Table *table;
    char *path;
    Tree *tree;
    uint64_t export_id;
    uint64_t sequence;
    bool complete;
    bool working;
    bool abandoned;

    TableDone done;
    void *context;
    GBytes *input; /* A chunk, or the checkpoint's record. */
    Checkpoint checkpoint;
    TableBase base;
    bool published; /* The table's name may be this file's. */
    int error;
};

int table_export_new(Table *table, TableExport **ret)
{
    if (table_is_damaged(table))
        return -EUCLEAN;
    if (table->importing || table->exports->len >= EXPORTS_MAX)
        return -EAGAIN;
    TableBase base = { 0 };
    int r = table_base_load(table->tree, &base);
    if (r < 0)
        return r == -EUCLEAN ? r : -EAGAIN;

    TableExport *export = g_new(TableExport, 1);
    *export = (TableExport){ .table = table, .base = base, .id = loop_random(table->loop) };
    g_ptr_array_add(table->exports, export);
    *ret = export;
    return 0;
}

void table_export_destroy(void *data)
{
    TableExport *export = data;
    tree_end(export->base.view);
    g_bytes_unref(export->chunk);
    g_free(export);
}

void table_export_free(TableExport *export)
{
    if (export && export->reading)
        export->abandoned = true;
    else if (export)
        g_ptr_array_remove(export->table->exports, export);
}

Checkpoint table_export_checkpoint(const TableExport *export)
{
    const TableHeader *header = &export->base.header;
    return (Checkpoint){ header->index, header->term, header->record };
}

static int gather_records(TableExport *export, GArray *records)
{
    static const uint8_t first_key[] = { RECORD_HEADER };
    TreeRecord *record = &export->position;

    for (size_t bytes = 0; bytes < TABLE_CHUNK_BYTES && !export->last;) {
        Row row;
        int r = record->key.data ? record_next(export->base.view, record)
                                 : record_seek(export->base.view, slice_of(first_key, 1), record);
        if (r < 0 || record_decode(*record, &row) < 0)
            return -EUCLEAN;
        g_array_append_val(records, *record);
        bytes += record->key.len + record->value.len + RECORD_OVERHEAD;
        export->last = record->key.data[0] == RECORD_END;
    }
    return 0;
}

static void read_work(void *context)
{
    TableExport *export = context;
    g_autoptr(GArray) records = g_array_new(false, false, sizeof(TreeRecord));
    if (export->error == 0)
        export->error = gather_records(export, records);
    if (export->error < 0)
        return;
    Chunk chunk = {
        .format = TABLE_FORMAT,
        .export_id = export->id,
        .sequence = export->sequence++,
        .records = { (TreeRecord *)records->data, records->len },
    };
    export->chunk = codec_encode(&chunk_schema, &chunk);
}

static void read_done(void *context)
{
    TableExport *export = context;
    g_autoptr(GBytes) chunk = g_steal_pointer(&export->chunk);
    export->reading = false;
    if (export->abandoned)
        table_export_free(export);
    else
        export->handler(export->error, chunk, export->last, export->context);
}

void table_export_read(TableExport *export, ChunkHandler handler, void *context)
{
    g_assert(!export->reading && !export->last);
    export->reading = true;
    export->handler = handler;
    export->context = context;
    loop_offload(export->table->loop, WORK_TABLE, read_work, read_done, export);
}

TableImport *table_import_new(Table *table)
{
    TableImport *import = g_new(TableImport, 1);
    *import = (TableImport){ .table = table, .path = table_side_path(table) };
    g_ptr_array_add(table->imports, import);
    return import;
}

void table_import_destroy(void *data)
{
    TableImport *import = data;
    tree_end(import->base.view);
    tree_close(import->tree);
    g_bytes_unref(import->input);
    g_free(import->path);
    g_free(import);
}

void table_import_free(TableImport *import)
{
    if (import && import->working) {
        import->abandoned = true;
    } else if (import) {
        disk_remove(import->table->disk, import->path);
        g_ptr_array_remove(import->table->imports, import);
    }
}

static bool is_next_chunk(const TableImport *import, const Chunk *chunk)
{
    if (chunk->format != TABLE_FORMAT || chunk->sequence != import->sequence || import->complete ||
        (chunk->sequence > 0 && chunk->export_id != import->export_id))
        return false;
    for (size_t i = 0; i < chunk->records.count; i++) {
        Row row;
        if (record_decode(chunk->records.items[i], &row) < 0)
            return false;
    }
    return chunk->records.count > 0;
}

/* The table may be in need of this because its whole directory was removed. */
static int create_side_file(TableImport *import)
{
    const Table *table = import->table;
    g_autofree char *parent = g_path_get_dirname(table->directory);
    int r = tree_open(table->disk, import->path, DISK_CREATE, &import->tree);
    if (r != -ENOENT)
        return r;
    r = disk_make_directory(table->disk, table->directory);
    if (r == 0)
        r = disk_sync_directory(table->disk, parent);
    return r < 0 ? r : tree_open(table->disk, import->path, DISK_CREATE, &import->tree);
}

static int store_chunk(TableImport *import)
{
    g_autoptr(Arena) arena = arena_new();
    Chunk chunk;
    if (codec_decode(&chunk_schema, slice_of_bytes(import->input), arena, &chunk) < 0 ||
        !is_next_chunk(import, &chunk))
        return -EBADMSG;

    g_autoptr(TreeView) batch = NULL;
    int r = import->tree ? 0 : create_side_file(import);
    if (r == 0)
        r = tree_begin_batch(import->tree, &batch);
    for (size_t i = 0; r == 0 && i < chunk.records.count; i++)
        r = tree_put(batch, chunk.records.items[i].key, chunk.records.items[i].value);
    if (r == 0)
        r = tree_commit(g_steal_pointer(&batch));
    if (r < 0)
        return r;

    import->export_id = chunk.export_id;
    import->sequence++;
    import->complete = chunk.records.items[chunk.records.count - 1].key.data[0] == RECORD_END;
    return 0;
}

static void add_work(void *context)
{
    TableImport *import = context;
    if (import->error == 0)
        import->error = store_chunk(import);
}

static void step_done(void *context)
{
    TableImport *import = context;
    int error = import->error;
    import->working = false;
    g_clear_pointer(&import->input, g_bytes_unref);
    if (import->abandoned)
        table_import_free(import);
    else
        import->done(error == 0 || error == -ENOSPC || error == -EBADMSG ? error : -EIO,
                     import->context);
}

static void begin_step(TableImport *import, GBytes *input, TableDone done, void *context)
{
    g_assert(!import->working);
    import->working = true;
    import->input = input;
    import->done = done;
    import->context = context;
}

void table_import_add(TableImport *import, GBytes *chunk, TableDone done, void *context)
{
    begin_step(import, chunk ? g_bytes_ref(chunk) : NULL, done, context);
    loop_offload(import->table->loop, WORK_TABLE, add_work, step_done, import);
}

/* The sender's horizon stays, because its pruning came with the rows. */
static int store_checkpoint(TableImport *import)
{
    g_autoptr(TreeView) batch = NULL;
    int r = tree_begin_batch(import->tree, &batch);
    if (r < 0)
        return r;
    TableHeader header;
    if (header_read(batch, &header) < 0)
        return -EBADMSG;
    header.index = import->checkpoint.index;
    header.term = import->checkpoint.term;
    header.record = slice_of_bytes(import->input);
    r = header_write(batch, &header);
    return r < 0 ? r : tree_commit(g_steal_pointer(&batch));
}

static void finish_work(void *context)
{
    TableImport *import = context;
    int r = import->error;
    if (r == 0)
        r = import->complete ? store_checkpoint(import) : -EBADMSG;
    if (r == 0)
        r = table_base_load(import->tree, &import->base);
    import->published = r == 0;
    import->error = r < 0 ? r : table_publish(import->table, import->path);
}

static void finish_done(void *context)
{
    TableImport *import = context;
    Table *table = import->table;
    table->busy = table->importing = false;
    if (import->error == 0) {
        table_replace_file(table, g_steal_pointer(&import->tree), &import->base);
        import->base.view = NULL;
    } else if (import->published) {
        table_replace_file(table, NULL, NULL); /* Either file may have the name after a crash. */
    }
    step_done(import);
}

void table_import_finish(TableImport *import, const Checkpoint *checkpoint, TableDone done,
                         void *context)
{
    Table *table = import->table;
    g_assert(!table->busy && !import->published);
    g_assert(checkpoint->record.len <= CHECKPOINT_RECORD_MAX);
    table->busy = table->importing = true;
    import->checkpoint = (Checkpoint){ .index = checkpoint->index, .term = checkpoint->term };
    begin_step(import, g_bytes_new(checkpoint->record.data, checkpoint->record.len), done, context);
    loop_offload(table->loop, WORK_TABLE, finish_work, finish_done, import);
}
