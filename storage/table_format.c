#include "storage/table_format.h"

#include <errno.h>

#include "net/checksum.h"
#include "net/codec.h"

enum {
    AT_KEY_CHECKSUM = 0,
    AT_CHECKSUM = 4,
    AT_TIME = 12,
    AT_REVISION = 20,
    AT_DELETED = 28,
    AT_VALUE = 29,
};

G_STATIC_ASSERT(1 + 2 + TABLE_KEY_MAX + sizeof(Timestamp) <= TREE_KEY_MAX);

static const uint8_t header_key[] = { RECORD_HEADER };
static const uint8_t end_key[] = { RECORD_END };

/* Every format begins its header so. */
static const Schema format_schema = SCHEMA(TableHeader, FIELD(TableHeader, format));
static const Schema header_schema =
    SCHEMA(TableHeader, FIELD(TableHeader, format), FIELD(TableHeader, index),
           FIELD(TableHeader, term), FIELD(TableHeader, horizon), FIELD(TableHeader, record));

/* Ends a key of which `length` bytes are in `buffer`. */
static Slice append_key(KeyBuffer *buffer, size_t length, Slice key)
{
    g_assert(key.len <= TABLE_KEY_MAX);
    if (key.len > 0)
        memcpy(buffer->bytes + length, key.data, key.len);
    return slice_of(buffer->bytes, length + key.len);
}

Slice latest_key(KeyBuffer *buffer, Space space, Slice key)
{
    buffer->bytes[0] = (uint8_t)(RECORD_LATEST + space);
    return append_key(buffer, 1, key);
}

Slice history_key(KeyBuffer *buffer, Slice key, Timestamp time)
{
    buffer->bytes[0] = RECORD_HISTORY;
    buffer->bytes[1] = (uint8_t)(key.len >> 8);
    buffer->bytes[2] = (uint8_t)key.len;
    size_t length = append_key(buffer, 3, key).len;
    store_be64(buffer->bytes + length, ~time);
    return slice_of(buffer->bytes, length + sizeof time);
}

Slice expiry_key(KeyBuffer *buffer, Timestamp time, Slice key)
{
    buffer->bytes[0] = RECORD_EXPIRY;
    store_be64(buffer->bytes + 1, time);
    return append_key(buffer, 1 + sizeof time, key);
}

static Slice skip(Slice bytes, size_t count)
{
    return slice_of(bytes.data + count, bytes.len - count);
}

static uint32_t stored_key_checksum(uint64_t key_checksum)
{
    return GUINT32_TO_BE((uint32_t)key_checksum);
}

/* Cheap whatever the size of the value, which is why the key has a checksum of its own. */
static bool has_sound_key(TreeRecord record)
{
    if (record.key.len == 0 || record.key.len > TREE_KEY_MAX || record.value.len < AT_VALUE)
        return false;
    uint32_t expected = stored_key_checksum(checksum(record.key, 0));
    return memcmp(record.value.data + AT_KEY_CHECKSUM, &expected, sizeof expected) == 0;
}

int record_seek(TreeView *view, Slice key, TreeRecord *ret)
{
    TreeRecord found;
    if (tree_seek(view, key, &found) < 0 || !has_sound_key(found))
        return -EUCLEAN;
    int order = slice_compare(found.key, key);
    if (order < 0)
        return -EUCLEAN;
    if (order > 0) {
        TreeRecord before = found;
        if (tree_previous(view, &before) < 0 || !has_sound_key(before) ||
            slice_compare(before.key, key) >= 0)
            return -EUCLEAN;
    }
    *ret = found;
    return 0;
}

int record_next(TreeView *view, TreeRecord *record)
{
    Slice passed = record->key;
    if (tree_next(view, record) < 0 || !has_sound_key(*record) ||
        slice_compare(record->key, passed) <= 0)
        return -EUCLEAN;
    return 0;
}

int record_decode(TreeRecord record, Row *ret)
{
    if (!has_sound_key(record))
        return -EUCLEAN;
    const uint8_t *bytes = record.value.data;
    uint64_t expected = checksum(skip(record.value, AT_TIME), checksum(record.key, 0));
    if (load_be64(bytes + AT_CHECKSUM) != expected)
        return -EUCLEAN;
    *ret = (Row){
        .key = skip(record.key, 1),
        .value = skip(record.value, AT_VALUE),
        .time = load_be64(bytes + AT_TIME),
        .revision = load_be64(bytes + AT_REVISION),
        .deleted = bytes[AT_DELETED] != 0,
    };
    return 0;
}

int record_put(TreeView *batch, Slice key, const Row *row)
{
    g_autofree uint8_t *bytes = g_malloc(AT_VALUE + row->value.len);
    Slice value = slice_of(bytes, AT_VALUE + row->value.len);
    store_be64(bytes + AT_TIME, row->time);
    store_be64(bytes + AT_REVISION, row->revision);
    bytes[AT_DELETED] = row->deleted;
    if (row->value.len > 0)
        memcpy(bytes + AT_VALUE, row->value.data, row->value.len);

    uint64_t key_checksum = checksum(key, 0);
    uint32_t short_checksum = stored_key_checksum(key_checksum);
    memcpy(bytes + AT_KEY_CHECKSUM, &short_checksum, sizeof short_checksum);
    store_be64(bytes + AT_CHECKSUM, checksum(skip(value, AT_TIME), key_checksum));
    return tree_put(batch, key, value);
}

/* Decodes the first record at or after `sought`, if their first `shared` bytes are the same. */
static int read_first(TreeView *view, Slice sought, size_t shared, bool same_length, Row *ret)
{
    TreeRecord record;
    int r = record_seek(view, sought, &record);
    if (r < 0)
        return r;
    if ((same_length && record.key.len != sought.len) ||
        memcmp(record.key.data, sought.data, shared) != 0)
        return -ENOENT;
    return record_decode(record, ret);
}

int stored_latest(TreeView *view, Space space, Slice key, Row *ret)
{
    KeyBuffer buffer;
    Slice sought = latest_key(&buffer, space, key);
    return read_first(view, sought, sought.len, true, ret);
}

int stored_history(TreeView *view, Slice key, Timestamp at, Row *ret)
{
    KeyBuffer buffer;
    Slice sought = history_key(&buffer, key, at);
    int r = read_first(view, sought, sought.len - sizeof at, true, ret);
    if (r == 0)
        ret->key = slice_of(ret->key.data + 2, key.len);
    return r;
}

int stored_first_expiry(TreeView *view, Row *ret)
{
    KeyBuffer buffer;
    int r = read_first(view, expiry_key(&buffer, 0, (Slice){ 0 }), 1, false, ret);
    if (r == 0)
        ret->key = skip(ret->key, sizeof(Timestamp));
    return r;
}

int header_read(TreeView *view, TableHeader *ret)
{
    Row row;
    if (read_first(view, slice_of(header_key, 1), 1, true, &row) < 0 ||
        codec_decode(&format_schema, row.value, NULL, ret) < 0)
        return -EUCLEAN;
    if (ret->format != TABLE_FORMAT)
        return -EPROTONOSUPPORT;
    return codec_decode(&header_schema, row.value, NULL, ret) < 0 ? -EUCLEAN : 0;
}

int header_write(TreeView *batch, const TableHeader *header)
{
    g_autoptr(GBytes) encoded = codec_encode(&header_schema, header);
    int r = record_put(batch, slice_of(header_key, 1), &(Row){ .value = slice_of_bytes(encoded) });
    return r < 0 ? r : record_put(batch, slice_of(end_key, 1), &(Row){ 0 });
}
