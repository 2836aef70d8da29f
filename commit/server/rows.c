#include "commit/server/rows.h"

#include <errno.h>

#define GROUP_SIZE sizeof(uint64_t)
/* Tombstones count too, so that no query holds up the loop. */
#define QUERY_VISITS_MAX 32768

typedef struct {
    uint8_t bytes[GROUP_SIZE + KEY_NAME_MAX + 1];
} KeyBuffer;
G_STATIC_ASSERT(sizeof(KeyBuffer) <= TABLE_KEY_MAX);

static Slice table_key(KeyBuffer *buffer, uint64_t group, Slice name)
{
    store_be64(buffer->bytes, group);
    if (name.len > 0)
        memcpy(buffer->bytes + GROUP_SIZE, name.data, name.len);
    return slice_of(buffer->bytes, GROUP_SIZE + name.len);
}

static Slice row_name(const Row *row)
{
    return slice_of(row->key.data + GROUP_SIZE, row->key.len - GROUP_SIZE);
}

static int scan(Table *table, const Span *span, RowVisitor visit, void *context)
{
    KeyBuffer start;
    KeyBuffer buffer;
    Slice end = { 0 };
    if (span->end.len > 0)
        end = table_key(&buffer, span->group, span->end);
    else if (span->group < UINT64_MAX)
        end = table_key(&buffer, span->group + 1, (Slice){ 0 });
    return table_scan(table, SPACE_DATA, table_key(&start, span->group, span->start), end,
                      TIME_LATEST, visit, context);
}

static void amend(GByteArray *value, const void *write)
{
    merge_apply(value, ((const Write *)write)->value);
}

int rows_write(Table *table, const Write *write, Timestamp time, uint64_t revision)
{
    KeyBuffer buffer;
    Slice key = table_key(&buffer, write->group, write->name);
    if (write->kind == WRITE_MERGE)
        return table_amend(table, key, time, revision, amend, write);
    if (write->kind != WRITE_RESERVE)
        table_put(table, SPACE_DATA,
                  &(Row){ key, write->value, time, revision, write->kind == WRITE_DELETE });
    return 0;
}

typedef struct {
    const Query *query;
    GArray *items;
    size_t bytes;
    size_t visits;
    Slice end;
} Gathering;

static bool gather(const Row *row, void *context)
{
    Gathering *gathering = context;
    bool full = gathering->items->len >= gathering->query->rows ||
                gathering->bytes >= MIN(gathering->query->bytes, QUERY_BYTES_MAX);
    /* Never stop at the first row, so that an answer always covers something. */
    if (gathering->visits > 0 && (full || gathering->visits >= QUERY_VISITS_MAX)) {
        gathering->end = row_name(row);
        return false;
    }
    gathering->visits++;
    if (!row->deleted) {
        Item item = { row_name(row), row->value };
        g_array_append_val(gathering->items, item);
        gathering->bytes += sizeof item + item.name.len + item.value.len;
    }
    return true;
}

int rows_query(Table *table, const Locks *locks, const Query *query, Arena *arena, QueryResult *ret)
{
    g_autoptr(GArray) items = g_array_new(false, false, sizeof(Item));
    Gathering gathering = { .query = query, .items = items, .end = query->span.end };
    int r = scan(table, &query->span, gather, &gathering);
    if (r < 0)
        return r;

    Span covered = { query->span.group, query->span.start, gathering.end };
    const GPtrArray *stakes = locks_in_group(locks, covered.group);
    for (guint i = 0; i < stakes->len; i++) {
        const Stake *stake = stakes->pdata[i];
        if (stake->state == STAKE_CHOSEN)
            items_apply(items, part_writes_in(stake->part, &covered), arena);
    }

    ret->end = covered.end;
    ret->items.count = items->len;
    ret->items.items = arena_alloc(arena, items->len * sizeof(Item));
    if (items->len > 0)
        memcpy(ret->items.items, items->data, items->len * sizeof(Item));
    return 0;
}

typedef struct {
    const Check *check;
    int64_t count;
    bool changed;
} Tally;

static bool tally_row(const Row *row, void *context)
{
    Tally *tally = context;
    tally->count += !row->deleted;
    tally->changed |= row->revision > tally->check->since;
    return !tally->changed;
}

/* Corrects the tally for one chosen write. `created` holds the keys that merges have made so far:
 * no other kind of write can be chosen twice on a key before it is applied. */
static int tally_write(Table *table, const Write *write, GTree *created, Tally *tally)
{
    KeyBuffer buffer;
    Row row;
    int r = table_get(table, SPACE_DATA, table_key(&buffer, write->group, write->name), TIME_LATEST,
                      &row);
    if (r < 0 && r != -ENOENT)
        return r;

    bool existed = r == 0;
    if (!existed && write->kind == WRITE_MERGE) {
        existed = g_tree_lookup_node(created, write) != NULL;
        g_tree_insert(created, (void *)write, NULL);
    }
    tally->count += (write->kind != WRITE_DELETE) - existed;
    return 0;
}

static int tally_chosen(Table *table, const GPtrArray *stakes, Tally *tally)
{
    g_autoptr(GTree) created = write_tree_new();
    for (guint i = 0; i < stakes->len; i++) {
        const Stake *stake = stakes->pdata[i];
        if (stake->state != STAKE_CHOSEN)
            continue;
        Writes writes = part_writes_in(stake->part, &tally->check->span);
        tally->changed |= writes.count > 0 && stake->index > tally->check->since;
        for (size_t j = 0; j < writes.count && !tally->changed; j++) {
            int r = tally_write(table, &writes.items[j], created, tally);
            if (r < 0)
                return r;
        }
    }
    return 0;
}

int rows_validate(Table *table, const Locks *locks, const Check *checks, size_t count,
                  bool *ret_valid)
{
    bool valid = true;
    for (size_t i = 0; i < count && valid; i++) {
        Tally tally = { .check = &checks[i] };
        const GPtrArray *stakes = locks_in_group(locks, checks[i].span.group);
        int r = scan(table, &checks[i].span, tally_row, &tally);
        if (r == 0 && stakes->len > 0)
            r = tally_chosen(table, stakes, &tally);
        if (r < 0)
            return r;
        valid = !tally.changed && tally.count == checks[i].count;
    }
    *ret_valid = valid;
    return 0;
}
