#include "fs/extents.h"

#define SCAN_BATCH 4096
#define JOINED_MAX 4096
/* A generous figure for an extent's key, its record, a blob reference and the range read. */
#define EXTENT_COST 256

static const Schema blob_address_schema =
    SCHEMA(BlobAddress, FIELD(BlobAddress, shard), FIELD_STRUCT(BlobAddress, id, blob_id_schema));
static const Schema extent_schema =
    SCHEMA(Extent, FIELD(Extent, length), FIELD(Extent, data), FIELD(Extent, blob_size),
           FIELD(Extent, blob_offset), FIELD_STRUCT(Extent, blob, blob_address_schema),
           FIELD(Extent, is_piece));

Extent extent_clip(const Extent *extent, uint64_t from, uint64_t to)
{
    from = MAX(from, extent->start);
    to = MIN(to, extent_end(extent));
    g_assert(from < to);

    Extent part = *extent;
    part.start = from;
    part.length = to - from;
    if (extent->blob_size > 0)
        part.blob_offset += from - extent->start;
    else
        part.data = slice_of(extent->data.data + (from - extent->start), part.length);
    return part;
}

static bool extent_is_sound(Txn *txn, const Extent *extent)
{
    if (extent->blob_size == 0)
        return extent->data.len == extent->length;
    return extent->blob.shard < client_cluster(txn_client(txn))->shard_count &&
           extent->blob_size <= BLOB_SIZE_MAX &&
           (uint64_t)extent->blob_offset + extent->length <= extent->blob_size;
}

static int extent_decode(Txn *txn, uint64_t end, Slice value, Extent *ret)
{
    if (value_decode(txn, &extent_schema, value, ret) < 0 || ret->length == 0 ||
        ret->length > end || !extent_is_sound(txn, ret))
        return -EUCLEAN;
    ret->start = end - ret->length;
    return 0;
}

static int item_decode(Txn *txn, const Item *item, Extent *ret)
{
    return extent_decode(txn, extent_key_end(item->name), item->value, ret);
}

/* Finds the extent, if any, that holds the bytes on both sides of `offset`. */
static int find_straddler(Txn *txn, Contents contents, uint64_t offset, Extent *ret)
{
    if (offset == FILE_SIZE_MAX)
        return -ENOENT;
    Listing next;
    int r = txn_scan(txn, extent_range(txn_arena(txn), contents, offset, FILE_SIZE_MAX), 1, &next);
    if (r < 0)
        return r;
    if (next.count == 0)
        return -ENOENT;
    r = item_decode(txn, &next.items[0], ret);
    return r == 0 && ret->start >= offset ? -ENOENT : r;
}

int extents_visit(Txn *txn, Contents contents, uint64_t from, uint64_t to, size_t batch,
                  ExtentVisitor visit, void *context)
{
    if (from >= to)
        return 0;

    /* Looked for first, so that both misses are fetched together. */
    Extent straddler;
    int straddles = find_straddler(txn, contents, to, &straddler);

    Listing listing = { .more = true };
    while (listing.more && from < to) {
        int r = txn_scan(txn, extent_range(txn_arena(txn), contents, from, to), batch, &listing);
        if (r < 0)
            return r;
        for (size_t i = 0; i < listing.count; i++) {
            Extent extent;
            r = item_decode(txn, &listing.items[i], &extent);
            if (r == 0)
                r = visit(&extent, context);
            if (r != 0)
                return r;
            from = extent_end(&extent);
        }
    }
    if (straddles < 0)
        return straddles == -ENOENT ? 0 : straddles;
    return visit(&straddler, context);
}

static void extent_put(Txn *txn, Contents contents, Extent extent, Budget *budget)
{
    value_put(txn, extent_key(txn_arena(txn), contents, extent_end(&extent)), &extent_schema,
              &extent);
    *budget -= EXTENT_COST + (Budget)extent.data.len;
}

/* The counters under pieces_key(). */
enum {
    PIECES_COUNT,
    PIECES_REFERENCES
};

static void split_reference(Txn *txn, Contents contents, Extent *extent)
{
    Key key = pieces_key(txn_arena(txn), contents, extent->blob.id);
    txn_add(txn, key, PIECES_COUNT, extent->is_piece ? 1 : 2);
    txn_add(txn, key, PIECES_REFERENCES, extent->is_piece ? 0 : 1);
    extent->is_piece = true;
}

static int drop_reference(Txn *txn, Contents contents, const Extent *extent)
{
    if (!extent->is_piece) {
        txn_reference_blob(txn, extent->blob, -1);
        return 0;
    }
    Key key = pieces_key(txn_arena(txn), contents, extent->blob.id);
    Slice counters;
    int r = txn_get(txn, key, &counters);
    if (r < 0)
        return r == -ENOENT ? -EUCLEAN : r;
    if (counter_get(counters, PIECES_COUNT) > 1) {
        txn_add(txn, key, PIECES_COUNT, -1);
    } else {
        txn_reference_blob(txn, extent->blob, -counter_get(counters, PIECES_REFERENCES));
        txn_delete(txn, key);
    }
    return 0;
}

typedef struct {
    Txn *txn;
    Inode *inode;
    uint64_t from;
    uint64_t to;
    Budget *budget;
    int error; /* Kept for the end, so that all the misses are fetched together. */
} Edit;

static int punch_extent(const Extent *extent, void *context)
{
    Edit *hole = context;
    Contents contents = hole->inode->contents;
    if (*hole->budget <= 0)
        return UNFINISHED;
    *hole->budget -= EXTENT_COST + (Budget)extent->data.len;

    bool head = extent->start < hole->from;
    bool tail = extent_end(extent) > hole->to;
    Extent rest = *extent;
    if (extent->blob_size > 0 && head && tail)
        split_reference(hole->txn, contents, &rest);
    if (extent->blob_size > 0 && !head && !tail)
        hole->error = first_failure(hole->error, drop_reference(hole->txn, contents, extent));

    if (head)
        extent_put(hole->txn, contents, extent_clip(&rest, 0, hole->from), hole->budget);
    if (tail)
        extent_put(hole->txn, contents, extent_clip(&rest, hole->to, UINT64_MAX), hole->budget);
    else
        txn_delete(hole->txn, extent_key(txn_arena(hole->txn), contents, extent_end(extent)));

    hole->inode->stored -= extent_clip(extent, hole->from, hole->to).length;
    return 0;
}

int extents_punch(Txn *txn, Inode *inode, uint64_t from, uint64_t to, Budget *budget)
{
    Edit hole = { txn, inode, from, to, budget, 0 };
    int r = extents_visit(txn, inode->contents, from, to, SCAN_BATCH, punch_extent, &hole);
    return hole.error < 0 ? first_failure(hole.error, r) : r;
}

void extents_add(Txn *txn, Inode *inode, const Extent *extent, Budget *budget)
{
    inode->stored += extent->length;
    if (extent->blob_size > 0) {
        Extent whole = *extent;
        whole.is_piece = false;
        extent_put(txn, inode->contents, whole, budget);
        txn_reference_blob(txn, extent->blob, 1);
        return;
    }
    for (uint64_t at = extent->start; at < extent_end(extent); at += INLINE_EXTENT_MAX)
        extent_put(txn, inode->contents, extent_clip(extent, at, at + INLINE_EXTENT_MAX), budget);
}

/* Finds an inline extent that ends where `extent` starts, and has room for it. */
static int find_joinable(Txn *txn, Contents contents, const Extent *extent, Extent *ret)
{
    if (extent->blob_size > 0 || extent->length >= JOINED_MAX || extent->start == 0)
        return -ENOENT;
    Slice value;
    int r = txn_get(txn, extent_key(txn_arena(txn), contents, extent->start), &value);
    if (r == 0)
        r = extent_decode(txn, extent->start, value, ret);
    if (r == 0 && (ret->blob_size > 0 || ret->length + extent->length > JOINED_MAX))
        return -ENOENT;
    return r;
}

int extents_append(Txn *txn, Inode *inode, const Extent *extent, Budget *budget)
{
    Extent before = { 0 };
    int r = find_joinable(txn, inode->contents, extent, &before);
    if (r == -ENOENT) {
        extents_add(txn, inode, extent, budget);
        return 0;
    }
    if (r != 0)
        return r;

    Extent joined = { .start = before.start, .length = before.length + extent->length };
    uint8_t *bytes = arena_alloc(txn_arena(txn), joined.length);
    memcpy(bytes, before.data.data, before.length);
    memcpy(bytes + before.length, extent->data.data, extent->length);
    joined.data = slice_of(bytes, joined.length);

    txn_delete(txn, extent_key(txn_arena(txn), inode->contents, extent->start));
    extent_put(txn, inode->contents, joined, budget);
    inode->stored += extent->length;
    return 0;
}

static int copy_extent(const Extent *extent, void *context)
{
    Edit *copy = context;
    if (*copy->budget <= 0)
        return UNFINISHED;
    Extent part = extent_clip(extent, copy->from, copy->to);
    extents_add(copy->txn, copy->inode, &part, copy->budget);
    copy->from = extent_end(&part);
    return 0;
}

int extents_copy(Txn *txn, Inode *inode, Contents source, uint64_t *from, uint64_t to,
                 Budget *budget)
{
    Edit copy = { txn, inode, *from, to, budget, 0 };
    int r = extents_visit(txn, source, *from, to, SCAN_BATCH, copy_extent, &copy);
    *from = r == 0 ? to : copy.from;
    return r;
}

int extents_discard(Txn *txn, Contents contents, size_t limit)
{
    KeyRange range = extent_range(txn_arena(txn), contents, 0, FILE_SIZE_MAX);
    Listing listing;
    int r = txn_scan(txn, range, limit, &listing);
    if (r < 0)
        return r;
    for (size_t i = 0; i < listing.count; i++) {
        Extent extent;
        if (item_decode(txn, &listing.items[i], &extent) == 0 && extent.blob_size > 0 &&
            drop_reference(txn, contents, &extent) == -EAGAIN)
            r = -EAGAIN;
        txn_delete(txn, (Key){ range.shard, range.group, listing.items[i].name });
    }
    return r == 0 && listing.more ? UNFINISHED : r;
}
