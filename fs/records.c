#include "fs/records.h"

/* The first byte of a name in an inode's group. They sort so that a prefetch from the start of the
 * group brings the attributes, and then the entries or the data. */
enum {
    TAG_INODE = 'a',
    TAG_COUNTERS = 'c',
    TAG_ENTRY = 'e',
    TAG_EXTENT = 'x',
    TAG_PIECES = 'y',
    TAG_SIDE = 'z',
};

static const Schema contents_schema = SCHEMA(Contents, FIELD(Contents, group), FIELD(Contents, id));

const Schema inode_schema =
    SCHEMA(Inode, FIELD(Inode, mode), FIELD(Inode, uid), FIELD(Inode, gid), FIELD(Inode, links),
           FIELD(Inode, atime), FIELD(Inode, mtime), FIELD(Inode, ctime), FIELD(Inode, size),
           FIELD(Inode, stored), FIELD(Inode, generation), FIELD(Inode, version),
           FIELD_STRUCT(Inode, contents, contents_schema), FIELD(Inode, device),
           FIELD(Inode, parent), FIELD(Inode, mtime_holds_for), FIELD(Inode, target));
const Schema entry_schema = SCHEMA(Entry, FIELD(Entry, ino), FIELD(Entry, type));
const Schema garbage_schema =
    SCHEMA(Garbage, FIELD(Garbage, kind), FIELD(Garbage, ino), FIELD(Garbage, id),
           FIELD_STRUCT(Garbage, contents, contents_schema));
const Schema holds_schema = SCHEMA(Holds, FIELD(Holds, beat), FIELD_LIST(Holds, ids, schema_u64));
const Schema format_schema = SCHEMA(Format, FIELD(Format, version));
const Schema numbers_schema = SCHEMA(Numbers, FIELD(Numbers, next_serial));

static Key key_in(uint64_t group, Slice name)
{
    return (Key){ ino_shard(group), group, name };
}

static Slice tagged(Arena *arena, uint8_t tag, Slice rest)
{
    uint8_t *name = arena_alloc(arena, 1 + rest.len);
    name[0] = tag;
    if (rest.len > 0)
        memcpy(name + 1, rest.data, rest.len);
    return slice_of(name, 1 + rest.len);
}

static Slice tagged_pair(Arena *arena, uint8_t tag, uint64_t first, uint64_t second)
{
    uint8_t pair[16];
    store_be64(pair, first);
    store_be64(pair + 8, second);
    return tagged(arena, tag, slice_of(pair, sizeof pair));
}

Key format_key(void)
{
    return key_in(INO(0, GROUP_VOLUME), slice_of_string("format"));
}

Key numbers_key(uint32_t shard)
{
    return key_in(INO(shard, GROUP_VOLUME), slice_of_string("numbers"));
}

Key inode_key(Ino ino)
{
    static const uint8_t tag = TAG_INODE;
    return key_in(ino, slice_of(&tag, 1));
}

Key counters_key(Ino directory)
{
    static const uint8_t tag = TAG_COUNTERS;
    return key_in(directory, slice_of(&tag, 1));
}

Key entry_key(Arena *arena, Place place)
{
    return key_in(place.directory, tagged(arena, TAG_ENTRY, place.name));
}

Key extent_key(Arena *arena, Contents contents, uint64_t end)
{
    return key_in(contents.group, tagged_pair(arena, TAG_EXTENT, contents.id, end));
}

Key pieces_key(Arena *arena, Contents contents, BlobId blob)
{
    uint8_t numbers[24];
    store_be64(numbers, contents.id);
    store_be64(numbers + 8, blob.origin);
    store_be64(numbers + 16, blob.serial);
    return key_in(contents.group, tagged(arena, TAG_PIECES, slice_of(numbers, sizeof numbers)));
}

Key side_key(Arena *arena, Ino ino, uint64_t id)
{
    uint8_t number[8];
    store_be64(number, id);
    return key_in(ino, tagged(arena, TAG_SIDE, slice_of(number, sizeof number)));
}

Key garbage_key(Arena *arena, const Garbage *garbage)
{
    return key_in(INO(ino_shard(garbage->ino), GROUP_GARBAGE),
                  tagged_pair(arena, garbage->kind, garbage->ino, garbage->id));
}

Key holds_key(Arena *arena, uint32_t shard, uint64_t client, uint64_t part)
{
    return key_in(INO(shard, GROUP_HOLDS), tagged_pair(arena, 0, client, part));
}

KeyRange group_range(uint64_t group)
{
    return (KeyRange){ .shard = ino_shard(group), .group = group };
}

KeyRange entry_range(Arena *arena, Ino directory, Slice after)
{
    KeyRange range = group_range(directory);
    range.start = name_successor(arena, tagged(arena, TAG_ENTRY, after));
    range.end = tagged(arena, TAG_ENTRY + 1, (Slice){ 0 });
    return range;
}

KeyRange extent_range(Arena *arena, Contents contents, uint64_t after, uint64_t last)
{
    g_assert(after < last && last <= FILE_SIZE_MAX);
    KeyRange range = group_range(contents.group);
    range.start = extent_key(arena, contents, after + 1).name;
    range.end = extent_key(arena, contents, last + 1).name;
    return range;
}

bool key_name_is_entry(Slice key_name, Slice *ret)
{
    if (key_name.len < 2 || key_name.data[0] != TAG_ENTRY)
        return false;
    *ret = slice_of(key_name.data + 1, key_name.len - 1);
    return true;
}

bool key_name_is_attributes(Slice key_name)
{
    return key_name.len == 1 && (key_name.data[0] == TAG_INODE || key_name.data[0] == TAG_COUNTERS);
}

uint64_t extent_key_end(Slice key_name)
{
    return key_name.len == 17 ? load_be64(key_name.data + 9) : 0;
}

int value_decode(Txn *txn, const Schema *schema, Slice value, void *ret)
{
    return codec_decode(schema, value, txn_arena(txn), ret) < 0 ? -EUCLEAN : 0;
}

int value_get(Txn *txn, Key key, const Schema *schema, void *ret)
{
    Slice value;
    int r = txn_get(txn, key, &value);
    return r < 0 ? r : value_decode(txn, schema, value, ret);
}

int inode_get(Txn *txn, Ino ino, Inode *ret)
{
    return value_get(txn, inode_key(ino), &inode_schema, ret);
}

int entry_get(Txn *txn, Place place, Entry *ret)
{
    if (place.name.len > FILE_NAME_MAX)
        return -ENAMETOOLONG;
    int r = value_get(txn, entry_key(txn_arena(txn), place), &entry_schema, ret);
    if (r == 0 && ino_shard(ret->ino) >= client_cluster(txn_client(txn))->shard_count)
        return -EUCLEAN;
    return r;
}

void value_put(Txn *txn, Key key, const Schema *schema, const void *value)
{
    g_autoptr(GBytes) encoded = codec_encode(schema, value);
    txn_put(txn, key, slice_of_bytes(encoded));
}

void inode_put(Txn *txn, Ino ino, const Inode *inode)
{
    value_put(txn, inode_key(ino), &inode_schema, inode);
}

void garbage_put(Txn *txn, Garbage garbage)
{
    value_put(txn, garbage_key(txn_arena(txn), &garbage), &garbage_schema, &garbage);
}
