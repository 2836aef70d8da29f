/* storage/blob_catalogue.c: the rows of SPACE_BLOBS.
 *
 *     'b' bucket origin serial    a BlobInfo for each listed blob, in the order of the directories
 *     'u' bucket origin serial    an empty row for each of those that has no references */
#include <errno.h>

#include "storage/blob_internal.h"
#include "storage/table_store.h"

typedef enum {
    ROW_BLOB = 'b',
    ROW_UNREFERENCED = 'u',
} RowKind;

enum {
    AT_ORIGIN = 2,
    AT_SERIAL = 10,
    KEY_BYTES = 18,
};

typedef struct {
    uint8_t bytes[KEY_BYTES];
} RowKey;

const Schema blob_id_schema = SCHEMA(BlobId, FIELD(BlobId, origin), FIELD(BlobId, serial));
static const Schema info_schema =
    SCHEMA(BlobInfo, FIELD(BlobInfo, size), FIELD(BlobInfo, references), FIELD(BlobInfo, listed_at),
           FIELD(BlobInfo, released_at));

static Slice row_key(RowKey *key, RowKind kind, BlobId id)
{
    key->bytes[0] = kind;
    key->bytes[1] = (uint8_t)blob_bucket(id);
    store_be64(key->bytes + AT_ORIGIN, id.origin);
    store_be64(key->bytes + AT_SERIAL, id.serial);
    return slice_of(key->bytes, KEY_BYTES);
}

static int decode_info(const Row *row, BlobInfo *ret)
{
    return codec_decode(&info_schema, row->value, NULL, ret) < 0 ? -EUCLEAN : 0;
}

int blobs_lookup(Blobs *blobs, BlobId id, BlobInfo *ret)
{
    RowKey key;
    Row row;
    int r = table_get(blobs->table, SPACE_BLOBS, row_key(&key, ROW_BLOB, id), TIME_LATEST, &row);
    return r < 0 ? r : decode_info(&row, ret);
}

bool catalogue_is_checkpointed(Blobs *blobs, BlobId id)
{
    RowKey key;
    return !table_has_changed(blobs->table, SPACE_BLOBS, row_key(&key, ROW_BLOB, id));
}

static bool is_unreferenced(const BlobInfo *info)
{
    return info && info->references <= 0;
}

/* NULL stands for a blob that is not listed. */
static void change_rows(Blobs *blobs, BlobId id, const BlobInfo *before, const BlobInfo *after)
{
    RowKey key;
    g_autoptr(GBytes) value = after ? codec_encode(&info_schema, after) : NULL;
    Row row = { row_key(&key, ROW_BLOB, id), slice_of_bytes(value), .deleted = !after };
    table_put(blobs->table, SPACE_BLOBS, &row);

    if (is_unreferenced(before) != is_unreferenced(after)) {
        row = (Row){ row_key(&key, ROW_UNREFERENCED, id), .deleted = !is_unreferenced(after) };
        table_put(blobs->table, SPACE_BLOBS, &row);
    }
}

int blobs_list(Blobs *blobs, BlobId id, uint32_t size, Timestamp time)
{
    BlobInfo info;
    int r = blobs_lookup(blobs, id, &info);
    if (r == -EUCLEAN)
        return r;
    bool present = reaper_listed(blobs->reaper, id);
    if (r == 0)
        return 0;

    change_rows(blobs, id, NULL, &(BlobInfo){ .size = size, .listed_at = time });
    if (!present && !blob_being_written(blobs, id))
        repair_want(blobs, id, size, false);
    return 0;
}

int blobs_reference(Blobs *blobs, BlobId id, int64_t change, Timestamp time)
{
    BlobInfo before;
    int r = blobs_lookup(blobs, id, &before);
    if (r < 0)
        return r == -ENOENT ? 0 : r;

    BlobInfo after = before;
    after.references = (int64_t)((uint64_t)before.references + (uint64_t)change);
    if (change < 0)
        after.released_at = MAX(before.released_at, time);
    change_rows(blobs, id, &before, &after);
    return 0;
}

int blobs_unlist(Blobs *blobs, BlobId id)
{
    BlobInfo info;
    int r = blobs_lookup(blobs, id, &info);
    if (r < 0)
        return r == -ENOENT ? 0 : r;
    change_rows(blobs, id, &info, NULL);
    repair_forget(blobs, id);
    reaper_unlisted(blobs->reaper, id);
    return 0;
}

typedef struct {
    Blobs *blobs;
    BlobVisitor visit;
    void *context;
    bool damaged;
} Scan;

static bool visit_row(const Row *row, void *context)
{
    Scan *scan = context;
    scan->damaged = row->key.len != KEY_BYTES;
    if (scan->damaged)
        return false;

    BlobId id = { load_be64(row->key.data + AT_ORIGIN), load_be64(row->key.data + AT_SERIAL) };
    BlobInfo info;
    int r = row->key.data[0] == ROW_BLOB ? decode_info(row, &info)
                                         : blobs_lookup(scan->blobs, id, &info);
    scan->damaged = r < 0;
    return !scan->damaged && scan->visit(id, &info, scan->context);
}

/* Visits the rows of the buckets from `first` up to, and without, `end`. */
static int scan_rows(Scan *scan, RowKind kind, unsigned first, unsigned end)
{
    const uint8_t from[] = { kind, first };
    const uint8_t to[] = { kind + end / BLOB_BUCKETS, end % BLOB_BUCKETS };
    int r = table_scan(scan->blobs->table, SPACE_BLOBS, slice_of(from, sizeof from),
                       slice_of(to, sizeof to), TIME_LATEST, visit_row, scan);
    return scan->damaged ? -EUCLEAN : r;
}

int blobs_scan_unreferenced(Blobs *blobs, BlobVisitor visit, void *context)
{
    return scan_rows(&(Scan){ blobs, visit, context, false }, ROW_UNREFERENCED, 0, BLOB_BUCKETS);
}

int catalogue_scan_bucket(Blobs *blobs, unsigned bucket, BlobVisitor visit, void *context)
{
    return scan_rows(&(Scan){ blobs, visit, context, false }, ROW_BLOB, bucket, bucket + 1);
}

int catalogue_scan_after(Blobs *blobs, const BlobId *after, BlobVisitor visit, void *context)
{
    Scan scan = { blobs, visit, context, false };
    uint8_t from[KEY_BYTES + 1] = { ROW_BLOB };
    const uint8_t to[] = { ROW_BLOB + 1 };
    RowKey key;
    if (after)
        memcpy(from, row_key(&key, ROW_BLOB, *after).data, KEY_BYTES);
    int r = table_scan(blobs->table, SPACE_BLOBS, slice_of(from, after ? sizeof from : 1),
                       slice_of(to, sizeof to), TIME_LATEST, visit_row, &scan);
    return scan.damaged ? -EUCLEAN : r;
}
