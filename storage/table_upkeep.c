/* storage/table_upkeep.c: the two jobs that read a whole file: checking it, and compacting it. */
#include <errno.h>

#include "storage/table_internal.h"

#define COPY_BATCH_BYTES (8u << 20)

/* Visits checked records from `cursor` on, until `limit` bytes or the end. Returns the bytes. */
static ssize_t walk(TreeView *view, TableCursor *cursor, size_t limit, TreeView *copy_to)
{
    TreeRecord record;
    size_t bytes = 0;
    int r = record_seek(view, slice_of(cursor->key, MAX(cursor->key_length, 1)), &record);

    for (; r == 0 && bytes < limit; r = record_next(view, &record)) {
        Row row;
        r = record_decode(record, &row);
        if (r == 0 && copy_to)
            r = tree_put(copy_to, record.key, record.value);
        if (r < 0)
            return r;
        bytes += record.key.len + record.value.len;
        cursor->at_end = record.key.data[0] == RECORD_END;
        if (cursor->at_end)
            return (ssize_t)bytes;
    }
    if (r < 0)
        return r;
    cursor->key_length = record.key.len;
    memcpy(cursor->key, record.key.data, record.key.len);
    return (ssize_t)bytes;
}

static void check_work(void *context)
{
    Table *table = context;
    g_autoptr(TreeView) view = NULL;
    int r = table->tree ? tree_check(table->tree) : -EUCLEAN;
    if (r == 0)
        r = tree_read(table->tree, &view);
    table->check.result = r < 0 ? r : walk(view, table->check.cursor, TABLE_CHUNK_BYTES, NULL);
}

static void check_done(void *context)
{
    Table *table = context;
    table->check.done(table->check.result, table->check.context);
}

void table_check(Table *table, TableCursor *cursor, TableChecked done, void *context)
{
    /* Jobs run in order, so none that could replace the tree is ahead of this one. */
    g_assert(!table->busy && !cursor->at_end);
    table->check = (TableCheck){ .cursor = cursor, .done = done, .context = context };
    loop_offload(table->loop, WORK_TABLE, check_work, check_done, table);
}

int table_copy(TreeView *from, Tree *to)
{
    for (TableCursor cursor = { 0 }; !cursor.at_end;) {
        g_autoptr(TreeView) batch = NULL;
        ssize_t r = tree_begin_batch(to, &batch);
        if (r == 0)
            r = walk(from, &cursor, COPY_BATCH_BYTES, batch);
        if (r >= 0)
            r = tree_commit(g_steal_pointer(&batch));
        if (r < 0)
            return (int)r;
    }
    return 0;
}
