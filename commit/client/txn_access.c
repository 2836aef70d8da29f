/* commit/client/txn_access.c: the reads and writes of a transaction's body.
 *
 * A read is put together from pieces. Each comes from the cache or from one of the transaction's
 * own fetches, becomes a Check, and then has the run's own writes laid over it. */
#include "commit/client/fetch.h"

#include <errno.h>

typedef struct {
    Txn *txn;
    Share *share;
    bool peek;
    Span rest; /* What is still to be read. */
    size_t wanted;
    size_t bytes;

    GArray *piece; /* Of Item. */
    Slice piece_end;
} Reader;

static Share *share_for(Txn *txn, uint32_t shard)
{
    return run_share(&txn->run, client_route(txn->client, shard));
}

/* Returns whether the piece has room for more. If not, it ends right after this item. */
static bool add_item(Reader *reader, Item item)
{
    g_array_append_val(reader->piece, item);
    reader->bytes += item.name.len + item.value.len;
    if (reader->piece->len < reader->wanted && reader->bytes < QUERY_BYTES_MAX)
        return true;
    reader->piece_end = name_successor(reader->txn->run.arena, item.name);
    return false;
}

static Check piece_check(const Reader *reader, uint64_t since, uint64_t epoch)
{
    Check check = { { reader->rest.group, reader->rest.start, reader->piece_end },
                    reader->piece->len,
                    .since = since };
    g_array_append_val(reader->share->checks, check);
    reader->share->epoch = MIN(reader->share->epoch, epoch);
    return check;
}

/* The first key in `rest` that one of this client's commits is about to change, or NULL. */
static const Write *first_in_flight(const Reader *reader, const Group *group)
{
    const Write *first = NULL;
    for (guint i = 0; i < group->writers->len; i++) {
        Writes writes = part_writes_in(group->writers->pdata[i], &reader->rest);
        for (const Write *write = writes.items; writes.count-- > 0; write++) {
            if (write->kind == WRITE_RESERVE || (reader->peek && write->kind == WRITE_MERGE))
                continue;
            if (!first || write_compare(write, first) < 0)
                first = write;
            break;
        }
    }
    return first;
}

static bool piece_from_cache(Reader *reader, const Group *group, const Write *in_flight)
{
    Run *run = &reader->txn->run;
    Slice cursor = reader->rest.start;
    const Segment *segment = range_map_find(&group->map, cursor);
    if (!segment || (in_flight && slice_equal(in_flight->name, cursor)))
        return false;

    Slice limit = in_flight ? in_flight->name : reader->rest.end;
    for (;;) {
        if (segment_holds(segment, cursor) &&
            !add_item(reader, (Item){ arena_copy(run->arena, segment->start),
                                      arena_copy(run->arena, segment->value) }))
            break;
        cursor = earlier_end(segment->end, limit);
        segment = slice_equal(cursor, limit) ? NULL : range_map_find(&group->map, cursor);
        if (!segment) {
            reader->piece_end = arena_copy(run->arena, cursor);
            break;
        }
    }

    GArray *cached = reader->share->cached;
    if (cached->len == 0 || g_array_index(cached, uint64_t, cached->len - 1) != group->id)
        g_array_append_val(cached, group->id);
    if (!reader->peek) {
        piece_check(reader, group->since, reader->share->route->epoch);
        run->freshest = MAX(run->freshest, group->filled);
    }
    return true;
}

static bool piece_from_fetches(Reader *reader)
{
    Run *run = &reader->txn->run;
    Fetched fetched;
    if (!fetch_find(reader->txn, reader->share->route, reader->rest.group, reader->rest.start,
                    &fetched))
        return false;

    reader->piece_end = earlier_end(fetched.end, reader->rest.end);
    for (size_t i = 0; i < fetched.count && before_end(fetched.items[i].name, reader->rest.end);
         i++)
        if (!add_item(reader, fetched.items[i]))
            break;
    run->uncached = true;
    if (!reader->peek) {
        Check check = piece_check(reader, fetched.since, fetched.epoch);
        fetch_use(fetched.fetch, &check);
    }
    return true;
}

static bool read_piece(Reader *reader, bool one_key)
{
    Share *share = reader->share;
    Run *run = &reader->txn->run;
    if (share_creates(share, reader->rest.group)) {
        reader->piece_end = reader->rest.end;
        return true;
    }

    bool usable = route_is_usable(share->route);
    const Group *group =
        cache_find(reader->txn->client->cache, share->route->shard, reader->rest.group);
    const Write *in_flight = group ? first_in_flight(reader, group) : NULL;
    if ((usable && group && piece_from_cache(reader, group, in_flight)) ||
        piece_from_fetches(reader))
        return true;

    run->missed = true;
    /* One key is worth waiting for. A range or a counter might never be free of writers. */
    if (!usable || (one_key && in_flight && in_flight->kind != WRITE_MERGE)) {
        run->blocked_on = share->route;
        if (!usable)
            route_rouse(share->route);
        return false;
    }
    Query query = { reader->rest, (uint32_t)MIN(reader->wanted, UINT32_MAX),
                    .bytes = QUERY_BYTES_MAX };
    g_array_append_val(share->queries, query);
    return false;
}

static int read_span(Reader *reader, size_t limit, bool one_key, Listing *ret)
{
    Arena *arena = reader->txn->run.arena;
    g_autoptr(GArray) items = g_array_new(false, false, sizeof(Item));
    g_autoptr(GArray) piece = reader->piece = g_array_new(false, false, sizeof(Item));
    bool more = true;
    while (more && items->len < limit && (items->len == 0 || reader->bytes < QUERY_BYTES_MAX)) {
        g_array_set_size(piece, 0);
        reader->wanted = limit - items->len;
        if (!read_piece(reader, one_key))
            return -EAGAIN;
        Span span = { reader->rest.group, reader->rest.start, reader->piece_end };
        /* Any writes that this leaves out are past the limit, where the items are cut off. */
        items_apply(piece, share_writes_in(reader->share, &span, reader->wanted, arena), arena);
        g_array_append_vals(items, piece->data, piece->len);
        more = !slice_equal(reader->piece_end, reader->rest.end);
        reader->rest.start = reader->piece_end;
    }

    size_t count = MIN(items->len, limit);
    Slice copy = arena_copy(arena, slice_of(items->data, count * sizeof(Item)));
    *ret = (Listing){ (const Item *)copy.data, count, more || items->len > limit };
    return 0;
}

static int scan(Txn *txn, KeyRange range, size_t limit, bool peek, Listing *ret)
{
    g_assert(limit > 0);
    Arena *arena = txn->run.arena;
    Span span = { range.group, arena_copy(arena, range.start), arena_copy(arena, range.end) };
    if (!span_is_valid(&span)) {
        txn->run.too_large |= before_end(span.start, span.end);
        *ret = (Listing){ 0 };
        return 0;
    }
    Reader reader = { txn, share_for(txn, range.shard), peek, .rest = span };
    return read_span(&reader, limit, false, ret);
}

static int get(Txn *txn, Key key, bool peek, Slice *ret)
{
    if (key.name.len > KEY_NAME_MAX)
        return -ENOENT;
    Share *share = share_for(txn, key.shard);
    const Write *own = share_write(share, key.group, key.name);
    if (own && own->kind == WRITE_DELETE)
        return -ENOENT;
    if (own && (own->kind == WRITE_PUT || own->kind == WRITE_INSERT)) {
        *ret = own->value;
        return 0;
    }

    Slice end = name_successor(txn->run.arena, key.name);
    Reader reader = { txn, share, peek, .rest = { key.group, { end.data, key.name.len }, end } };
    Listing found;
    int r = read_span(&reader, 1, true, &found);
    if (r < 0)
        return r;
    if (found.count == 0)
        return -ENOENT;
    *ret = found.items[0].value;
    return 0;
}

int txn_get(Txn *txn, Key key, Slice *ret)
{
    return get(txn, key, false, ret);
}

int txn_peek(Txn *txn, Key key, Slice *ret)
{
    return get(txn, key, true, ret);
}

int txn_scan(Txn *txn, KeyRange range, size_t limit, Listing *ret)
{
    return scan(txn, range, limit, false, ret);
}

int txn_peek_range(Txn *txn, KeyRange range, size_t limit, Listing *ret)
{
    return scan(txn, range, limit, true, ret);
}

void txn_prefetch(Txn *txn, KeyRange range, size_t bytes)
{
    Share *share = share_for(txn, range.shard);
    const Group *group = cache_find(txn->client->cache, range.shard, range.group);
    Fetched fetched;
    /* If its start is known, it has been fetched before, and any holes are best filled singly. */
    if ((group && range_map_find(&group->map, range.start)) ||
        fetch_find(txn, share->route, range.group, range.start, &fetched))
        return;

    Arena *arena = txn->run.arena;
    Query query = { { range.group, arena_copy(arena, range.start), arena_copy(arena, range.end) },
                    UINT32_MAX,
                    (uint32_t)MIN(bytes, QUERY_BYTES_MAX),
                    .hint = true };
    if (span_is_valid(&query.span))
        g_array_append_val(share->queries, query);
}

/* Takes the place of any earlier write of the key. `value` is in the run's arena. */
static void set_write(Txn *txn, Key key, WriteKind kind, Slice value)
{
    Run *run = &txn->run;
    run->too_large |= key.name.len > KEY_NAME_MAX || value.len > VALUE_MAX;
    Share *share = share_for(txn, key.shard);
    Write *write = share_write(share, key.group, key.name);
    if (!write) {
        write = arena_alloc(run->arena, sizeof *write);
        *write = (Write){ key.group, arena_copy(run->arena, key.name), .kind = kind };
        g_tree_insert(share->writes, write, write);
    }
    if (write->kind != WRITE_INSERT || kind != WRITE_PUT)
        write->kind = kind;
    write->value = value;
}

void txn_put(Txn *txn, Key key, Slice value)
{
    set_write(txn, key, WRITE_PUT, arena_copy(txn->run.arena, value));
}

void txn_insert(Txn *txn, Key key, Slice value)
{
    set_write(txn, key, WRITE_INSERT, arena_copy(txn->run.arena, value));
}

void txn_delete(Txn *txn, Key key)
{
    set_write(txn, key, WRITE_DELETE, (Slice){ 0 });
}

void txn_reserve(Txn *txn, Key key)
{
    g_assert(txn->client->config.cache_bytes > 0);
    txn->run.reserves = true;
    set_write(txn, key, WRITE_RESERVE, (Slice){ 0 });
}

static void merge(Txn *txn, Key key, unsigned counter, MergeKind kind, int64_t operand)
{
    Arena *arena = txn->run.arena;
    const Write *earlier = share_write(share_for(txn, key.shard), key.group, key.name);
    if (!earlier || earlier->kind == WRITE_MERGE) {
        Slice so_far = earlier ? earlier->value : (Slice){ 0 };
        set_write(txn, key, WRITE_MERGE, merge_extend(arena, so_far, counter, kind, operand));
    } else {
        Slice step = merge_extend(arena, (Slice){ 0 }, counter, kind, operand);
        set_write(txn, key, WRITE_PUT, merge_result(arena, earlier->value, step));
    }
}

void txn_add(Txn *txn, Key key, unsigned counter, int64_t amount)
{
    merge(txn, key, counter, MERGE_ADD, amount);
}

void txn_max(Txn *txn, Key key, unsigned counter, int64_t value)
{
    merge(txn, key, counter, MERGE_MAX, value);
}

void txn_create_group(Txn *txn, uint32_t shard, uint64_t group)
{
    Share *share = share_for(txn, shard);
    if (share_creates(share, group))
        return;
    if (!share->created)
        share->created = g_hash_table_new(g_int64_hash, g_int64_equal);
    uint64_t *id = arena_alloc(txn->run.arena, sizeof *id);
    *id = group;
    g_hash_table_add(share->created, id);
    Check check = { .span.group = group, .since = UINT64_MAX, .creates = true };
    g_array_append_val(share->checks, check);
}

void txn_reference_blob(Txn *txn, BlobAddress blob, int64_t change)
{
    BlobChange entry = { blob.id, change };
    if (change != 0)
        g_array_append_val(share_for(txn, blob.shard)->blobs, entry);
}
