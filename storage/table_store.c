/* storage/table_store.c: opening a table, and its checkpoints. */
#include <errno.h>

#include "storage/table_internal.h"
#include "storage/table_merge.h"

#define FILE_NAME "table"
#define SIDE_PREFIX FILE_NAME ".new"

int table_io_error(int error)
{
    return error == 0 || error == -ENOSPC || error == -EUCLEAN ? error : -EIO;
}

char *table_side_path(Table *table)
{
    return g_strdup_printf("%s/" SIDE_PREFIX "%u", table->directory, ++table->side_files);
}

int table_base_load(Tree *tree, TableBase *ret)
{
    g_autoptr(TreeView) view = NULL;
    int r = tree_read(tree, &view);
    if (r == 0)
        r = header_read(view, &ret->header);
    if (r < 0)
        return r;

    Row expiry = { .time = TIME_LATEST };
    r = stored_first_expiry(view, &expiry);
    if (r < 0 && r != -ENOENT)
        return r;
    ret->first_expiry = expiry.time;
    ret->view = g_steal_pointer(&view);
    return 0;
}

int table_publish(const Table *table, const char *side_path)
{
    int r = disk_rename(table->disk, side_path, table->path);
    return r < 0 ? r : disk_sync_directory(table->disk, table->directory);
}

static void drop_frozen(Table *table)
{
    g_clear_pointer(&table->layers[LAYER_FROZEN], changes_free);
    g_clear_pointer(&table->write.record, g_bytes_unref);
}

void table_rewind(Table *table)
{
    g_assert(!table->busy);
    drop_frozen(table);
    changes_free(table->layers[LAYER_ACTIVE]);
    table->layers[LAYER_ACTIVE] = changes_new();
    table->horizon = table->base.header.horizon;
}

void table_replace_file(Table *table, Tree *tree, const TableBase *base)
{
    tree_end(table->base.view);
    tree_close(table->tree);
    table->tree = tree;
    table->base = base ? *base : (TableBase){ .first_expiry = TIME_LATEST };
    table_rewind(table);
}

/* The file gets its name only when it has a header, so one without a header is damaged. */
static int create_file(Table *table)
{
    g_autofree char *side_path = table_side_path(table);
    g_autoptr(Tree) tree = NULL;
    TableBase base = { 0 };
    int r = tree_open(table->disk, side_path, DISK_CREATE, &tree);
    if (r == 0)
        r = table_merge(tree, table->layers[LAYER_ACTIVE], &(TableHeader){ .format = TABLE_FORMAT },
                        0);
    if (r == 0)
        r = table_publish(table, side_path);
    if (r == 0)
        r = table_base_load(tree, &base);
    if (r < 0) {
        disk_remove(table->disk, side_path);
        return r;
    }
    table_replace_file(table, g_steal_pointer(&tree), &base);
    return 0;
}

static int remove_side_files(Table *table)
{
    g_autoptr(GPtrArray) names = NULL;
    int r = disk_list(table->disk, table->directory, &names);
    for (guint i = 0; r == 0 && i < names->len; i++) {
        const char *name = names->pdata[i];
        if (g_str_has_prefix(name, SIDE_PREFIX)) {
            g_autofree char *path = g_strconcat(table->directory, "/", name, NULL);
            r = disk_remove(table->disk, path);
        }
    }
    return r;
}

static bool open_file(Table *table, GError **error)
{
    g_autoptr(Tree) tree = NULL;
    TableBase base = { 0 };
    int r = tree_open(table->disk, table->path, DISK_EXISTING, &tree);
    if (r == 0)
        r = table_base_load(tree, &base);
    if (r == -EPROTONOSUPPORT) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL,
                    "table \"%s/%s\" has format version %u, and this program reads version %u",
                    disk_name(table->disk), table->path, base.header.format, TABLE_FORMAT);
        return false;
    }
    if (r == 0)
        table_replace_file(table, g_steal_pointer(&tree), &base);

    bool absent = r == -ENOENT;
    if (r == 0 || absent || r == -EUCLEAN)
        r = remove_side_files(table);
    /* A killed process may have renamed the file and not synced its name. */
    if (r == 0)
        r = absent ? create_file(table) : disk_sync_directory(table->disk, table->directory);
    if (r < 0)
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-r),
                    "could not open table \"%s/%s\": %s", disk_name(table->disk), table->path,
                    g_strerror(-r));
    return r == 0;
}

Table *table_open(Loop *loop, Disk *disk, const char *directory, GError **error)
{
    g_autoptr(Table) table = g_new0(Table, 1);
    table->loop = loop;
    table->disk = disk;
    table->directory = g_strdup(directory);
    table->path = g_strconcat(directory, "/" FILE_NAME, NULL);
    table->exports = g_ptr_array_new_with_free_func(table_export_destroy);
    table->imports = g_ptr_array_new_with_free_func(table_import_destroy);
    table_replace_file(table, NULL, NULL);
    return open_file(table, error) ? g_steal_pointer(&table) : NULL;
}

void table_free(Table *table)
{
    if (!table)
        return;
    g_ptr_array_unref(table->exports);
    g_ptr_array_unref(table->imports);
    drop_frozen(table);
    changes_free(table->layers[LAYER_ACTIVE]);
    tree_end(table->write.result.view);
    tree_close(table->write.compacted);
    g_free(table->write.side_path);
    tree_end(table->base.view);
    tree_close(table->tree);
    g_free(table->path);
    g_free(table->directory);
    g_free(table);
}

bool table_is_damaged(const Table *table)
{
    return !table->base.view;
}

bool table_was_removed(const Table *table)
{
    return table->tree && !table->busy && !tree_is_linked(table->tree);
}

TreeSpace table_space(const Table *table)
{
    return table->base.view ? tree_space(table->base.view) : (TreeSpace){ 0 };
}

Checkpoint table_checkpoint(const Table *table)
{
    const TableHeader *header = &table->base.header;
    return (Checkpoint){ header->index, header->term, header->record };
}

size_t table_memory(const Table *table)
{
    size_t bytes = 0;
    for (Layer layer = 0; layer < LAYERS && table->layers[layer]; layer++)
        bytes += changes_memory(table->layers[layer]);
    return bytes;
}

size_t table_changed_keys(const Table *table)
{
    size_t keys = 0;
    for (Layer layer = 0; layer < LAYERS && table->layers[layer]; layer++)
        keys += changes_keys(table->layers[layer]);
    return keys;
}

bool table_has_old_versions(const Table *table)
{
    return table->base.first_expiry != TIME_LATEST;
}

bool table_can_prune(const Table *table)
{
    return table_has_old_versions(table) && table->base.first_expiry <= table->horizon;
}

bool table_is_dirty(const Table *table)
{
    return table_memory(table) > 0 || table_can_prune(table);
}

bool table_has_changed(const Table *table, Space space, Slice key)
{
    for (Layer layer = 0; layer < LAYERS && table->layers[layer]; layer++) {
        if (changes_find(table->layers[layer], space, key))
            return true;
    }
    return false;
}

bool table_is_frozen(const Table *table)
{
    return table->layers[LAYER_FROZEN] != NULL;
}

bool table_is_busy(const Table *table)
{
    return table->busy;
}

void table_freeze(Table *table, const Checkpoint *checkpoint)
{
    g_assert(!table->busy && !table_is_frozen(table));
    g_assert(checkpoint->record.len <= CHECKPOINT_RECORD_MAX);
    table->layers[LAYER_FROZEN] = table->layers[LAYER_ACTIVE];
    table->layers[LAYER_ACTIVE] = changes_new();
    table->write.record = g_bytes_new(checkpoint->record.data, checkpoint->record.len);
    table->write.latest = table->latest;
    table->write.error = 0;
    table->write.header = (TableHeader){
        .format = TABLE_FORMAT,
        .index = checkpoint->index,
        .term = checkpoint->term,
        .horizon = table->horizon,
        .record = slice_of_bytes(table->write.record),
    };
}

void table_limit_pruning(Table *table, size_t records)
{
    g_assert(!table->busy);
    table->write.prune_limit = records;
}

void table_compact_with_next_write(Table *table)
{
    g_assert(!table->busy);
    if (!table->write.side_path)
        table->write.side_path = table_side_path(table);
}

static void compact(Table *table)
{
    TableWrite *write = &table->write;
    g_autoptr(Tree) tree = NULL;
    TableBase base = { 0 };
    int r = tree_open(table->disk, write->side_path, DISK_CREATE, &tree);
    if (r == 0)
        r = table_copy(write->result.view, tree);
    if (r == 0)
        r = table_base_load(tree, &base);
    if (r == 0)
        r = disk_rename(table->disk, write->side_path, table->path);
    if (r < 0) {
        tree_end(base.view);
        disk_remove(table->disk, write->side_path);
        return;
    }
    tree_end(write->result.view);
    write->result = base;
    write->compacted = g_steal_pointer(&tree);
    /* Otherwise a power cut could bring the old file back, without the checkpoints to come. */
    if (disk_sync_directory(table->disk, table->directory) < 0)
        write->error = -EUCLEAN;
}

static void write_work(void *context)
{
    Table *table = context;
    TableWrite *write = &table->write;
    write->error = -EUCLEAN;
    if (table->tree)
        write->error = table_merge(table->tree, table->layers[LAYER_FROZEN], &write->header,
                                   write->prune_limit);
    /* The file has moved on, so the old view can no longer serve as its checkpoint. */
    if (write->error == 0 && table_base_load(table->tree, &write->result) < 0)
        write->error = -EUCLEAN;
    if (write->error == 0 && write->side_path)
        compact(table);
}

static void write_done(void *context)
{
    Table *table = context;
    TableWrite *write = &table->write;
    table->busy = false;
    if (write->compacted) {
        tree_close(table->tree);
        table->tree = g_steal_pointer(&write->compacted);
    }
    if (write->result.view) {
        tree_end(table->base.view);
        table->base = write->result;
        write->result.view = NULL;
        drop_frozen(table);
        g_clear_pointer(&write->side_path, g_free);
    }
    write->done(table_io_error(write->error), write->context);
}

void table_write(Table *table, TableDone done, void *context)
{
    g_assert(!table->busy && table_is_frozen(table));
    /* Until the horizon passes a delete, the old version is copied, and so takes more room. */
    if (table->write.error == -ENOSPC)
        table->write.header.horizon =
            MAX(table->write.header.horizon, MIN(table->horizon, table->write.latest));
    table->busy = true;
    table->write.done = done;
    table->write.context = context;
    loop_offload(table->loop, WORK_TABLE, write_work, write_done, table);
}
