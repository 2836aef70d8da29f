#include "storage/blob_file.h"

#include <errno.h>

#include "net/buffer.h"
#include "net/checksum.h"
#include "storage/blob_store.h"

#define HEADER_BYTES DISK_ALIGNMENT
#define MAGIC "hacfsblb"
#define ID_DIGITS 16
#define SERIALS_PER_RUN 1024

/* From here up the page cache costs more than it saves, and its write-back stalls the journal. */
#define DIRECT_BYTES_MIN (256u << 10)
#define RESERVE_MAX ((uint64_t)1 << 30)

enum {
    AT_CHECKSUM = 0,
    AT_MAGIC = 8,
    AT_FORMAT = 16,
    AT_ORIGIN = 24,
    AT_SERIAL = 32,
    AT_SIZE = 40,
    AT_BLOCKS = 48,
};

G_STATIC_ASSERT(AT_BLOCKS + BLOB_SIZE_MAX / BLOB_BLOCK_BYTES * 8 <= HEADER_BYTES);
G_STATIC_ASSERT(BUFFER_ALIGNMENT % DISK_ALIGNMENT == 0 && BUFFER_LARGE <= DIRECT_BYTES_MIN);

typedef struct {
    _Alignas(DISK_ALIGNMENT) uint8_t bytes[DISK_ALIGNMENT];
} Page;

unsigned blob_bucket(BlobId id)
{
    return (id.origin + id.serial / SERIALS_PER_RUN) % BLOB_BUCKETS;
}

guint blob_id_hash(const void *id)
{
    return (guint)checksum(slice_of(id, sizeof(BlobId)), 0);
}

gboolean blob_id_equal(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(BlobId)) == 0;
}

uint64_t blob_store_reserve(uint64_t total_bytes)
{
    return MIN(total_bytes / 4, RESERVE_MAX);
}

static size_t round_up(size_t value, size_t unit)
{
    return (value + unit - 1) / unit * unit;
}

static char *incoming_directory(const BlobDirectory *directory)
{
    return g_strconcat(directory->path, "/incoming", NULL);
}

static char *bucket_directory(const BlobDirectory *directory, unsigned bucket)
{
    return g_strdup_printf("%s/%02x", directory->path, bucket);
}

static char *incoming_path(const BlobDirectory *directory, BlobId id)
{
    return g_strdup_printf("%s/incoming/" BLOB_ID_FORMAT, directory->path, id.origin, id.serial);
}

static char *settled_path(const BlobDirectory *directory, BlobId id)
{
    return g_strdup_printf("%s/%02x/" BLOB_ID_FORMAT, directory->path, blob_bucket(id), id.origin,
                           id.serial);
}

/* With any parents, which may have been removed under us. */
static int make_durable_directory(Disk *disk, const char *path)
{
    g_autofree char *parent = g_path_get_dirname(path);
    int r = disk_make_directory(disk, path);
    if (r == -ENOENT && !g_str_equal(parent, ".") && make_durable_directory(disk, parent) == 0)
        r = disk_make_directory(disk, path);
    return r < 0 ? r : disk_sync_directory(disk, parent);
}

int blob_directory_create(const BlobDirectory *directory)
{
    g_autofree char *incoming = incoming_directory(directory);
    int r = make_durable_directory(directory->disk, directory->path);
    return r < 0 ? r : make_durable_directory(directory->disk, incoming);
}

static bool parse_id(const char *name, BlobId *ret)
{
    if (strlen(name) != 2 * ID_DIGITS + 1)
        return false;
    *ret = (BlobId){ g_ascii_strtoull(name, NULL, 16),
                     g_ascii_strtoull(name + ID_DIGITS + 1, NULL, 16) };
    g_autofree char *canonical = g_strdup_printf(BLOB_ID_FORMAT, ret->origin, ret->serial);
    return g_str_equal(name, canonical);
}

static int list_ids(Disk *disk, const char *path, GArray *ids)
{
    g_autoptr(GPtrArray) names = NULL;
    int r = disk_list(disk, path, &names);
    for (guint i = 0; r == 0 && i < names->len; i++) {
        BlobId id;
        if (parse_id(names->pdata[i], &id))
            g_array_append_val(ids, id);
    }
    return r;
}

int blob_directory_list_incoming(const BlobDirectory *directory, GArray *ids)
{
    g_autofree char *path = incoming_directory(directory);
    return list_ids(directory->disk, path, ids);
}

int blob_directory_list_bucket(const BlobDirectory *directory, unsigned bucket, GArray *ids)
{
    g_autofree char *path = bucket_directory(directory, bucket);
    return list_ids(directory->disk, path, ids);
}

int blob_directory_list_buckets(const BlobDirectory *directory, bool exists[BLOB_BUCKETS])
{
    g_autoptr(GPtrArray) names = NULL;
    int r = disk_list(directory->disk, directory->path, &names);
    for (guint i = 0; r == 0 && i < names->len; i++) {
        guint64 bucket = 0;
        if (g_ascii_string_to_unsigned(names->pdata[i], 16, 0, BLOB_BUCKETS - 1, &bucket, NULL))
            exists[bucket] = true;
    }
    return r;
}

static uint64_t header_checksum(const Page *header)
{
    return checksum(slice_of(header->bytes + AT_MAGIC, HEADER_BYTES - AT_MAGIC), 0);
}

/* Of the block that begins at `offset` in the blob, and at `block` in memory. */
static uint64_t block_checksum(const Page *header, size_t offset, const uint8_t *block)
{
    uint64_t seed = checksum(slice_of(header->bytes + AT_ORIGIN, AT_BLOCKS - AT_ORIGIN), offset);
    uint64_t rest = load_be64(header->bytes + AT_SIZE) - offset;
    return checksum(slice_of(block, MIN(rest, BLOB_BLOCK_BYTES)), seed);
}

static size_t checksum_position(size_t offset)
{
    return AT_BLOCKS + offset / BLOB_BLOCK_BYTES * sizeof(uint64_t);
}

static void fill_header(Page *header, BlobId id, Slice data)
{
    memcpy(header->bytes + AT_MAGIC, MAGIC, AT_FORMAT - AT_MAGIC);
    store_be64(header->bytes + AT_FORMAT, BLOB_FORMAT);
    store_be64(header->bytes + AT_ORIGIN, id.origin);
    store_be64(header->bytes + AT_SERIAL, id.serial);
    store_be64(header->bytes + AT_SIZE, data.len);
    for (size_t offset = 0; offset < data.len; offset += BLOB_BLOCK_BYTES)
        store_be64(header->bytes + checksum_position(offset),
                   block_checksum(header, offset, data.data + offset));
    store_be64(header->bytes + AT_CHECKSUM, header_checksum(header));
}

static DiskFlags access_for(size_t length)
{
    return length >= DIRECT_BYTES_MIN ? DISK_DIRECT : 0;
}

static int write_contents(DiskFile *file, BlobId id, Slice data)
{
    g_autoptr(GBytes) aligned = NULL;
    if (access_for(data.len) == DISK_DIRECT && (uintptr_t)data.data % DISK_ALIGNMENT != 0) {
        uint8_t *copy = NULL;
        aligned = buffer_new(data.len, &copy);
        memcpy(copy, data.data, data.len);
        data = slice_of_bytes(aligned);
    }

    Page header = { 0 };
    Page tail = { 0 };
    size_t tail_length = data.len % DISK_ALIGNMENT;
    size_t body_length = data.len - tail_length;
    fill_header(&header, id, data);
    if (tail_length > 0)
        memcpy(tail.bytes, data.data + body_length, tail_length);
    const Slice parts[] = {
        slice_of(header.bytes, HEADER_BYTES),
        slice_of(data.data, body_length),
        slice_of(tail.bytes, round_up(tail_length, DISK_ALIGNMENT)),
    };
    return disk_write_parts(file, parts, G_N_ELEMENTS(parts), 0);
}

static int check_room(Disk *disk, size_t length)
{
    DiskSpace space;
    int r = disk_space(disk, &space);
    if (r < 0)
        return r;
    return space.free_bytes < blob_store_reserve(space.total_bytes) + length ? -ENOSPC : 0;
}

/* Moves a synced file to its bucket. Directories that were deleted under us are made again. */
static int publish(BlobDirectory *directory, BlobId id)
{
    Disk *disk = directory->disk;
    int *durable = &directory->durable_buckets[blob_bucket(id)];
    g_autofree char *bucket = bucket_directory(directory, blob_bucket(id));
    g_autofree char *from = incoming_path(directory, id);
    g_autofree char *to = settled_path(directory, id);

    int r = g_atomic_int_get(durable) ? disk_rename(disk, from, to) : -ENOENT;
    if (r == -ENOENT) {
        r = make_durable_directory(disk, bucket);
        g_atomic_int_set(durable, r == 0);
        if (r == 0)
            r = disk_rename(disk, from, to);
    }
    return r < 0 ? r : disk_sync_directory(disk, bucket);
}

int blob_file_write(BlobDirectory *directory, BlobId id, Slice data, bool durable)
{
    Disk *disk = directory->disk;
    int r = check_room(disk, data.len);
    if (r < 0)
        return r;

    /* A repeat writes the same bytes over a copy that already counts, and never truncates it. */
    g_autofree char *path = incoming_path(directory, id);
    g_autoptr(DiskFile) file = NULL;
    DiskFlags create = DISK_CREATE | DISK_EXCLUSIVE | access_for(data.len);
    r = disk_open(disk, path, create, &file);
    bool repeat = r == -EEXIST;
    if (repeat)
        r = disk_open(disk, path, access_for(data.len), &file);
    else if (r == -ENOENT && blob_directory_create(directory) == 0)
        r = disk_open(disk, path, create, &file);
    if (r < 0)
        return r;

    r = write_contents(file, id, data);
    if (r < 0 && repeat)
        return r;
    if (r == 0 && durable)
        r = disk_sync(file);
    if (r == 0 && durable)
        r = publish(directory, id);
    if (r < 0)
        disk_remove(disk, path);
    return r;
}

int blob_file_settle(BlobDirectory *directory, BlobId id)
{
    g_autofree char *incoming = incoming_directory(directory);
    g_autofree char *path = incoming_path(directory, id);
    g_autoptr(DiskFile) file = NULL;
    int r = disk_open(directory->disk, path, DISK_EXISTING, &file);
    if (r < 0)
        return r == -ENOENT ? 0 : r;

    /* The old name too: if we are killed after the rename, the next run takes the blob for safe. */
    r = disk_sync(file);
    if (r == 0)
        r = disk_sync_directory(directory->disk, incoming);
    if (r == 0)
        r = publish(directory, id);
    if (r < 0)
        disk_remove(directory->disk, path);
    return r;
}

static int read_exactly(DiskFile *file, uint8_t *buffer, size_t length, uint64_t offset)
{
    ssize_t n = disk_read(file, buffer, length, offset);
    if (n < 0)
        return (int)n;
    return (size_t)n == length ? 0 : -EUCLEAN;
}

static int refuse_format(BlobDirectory *directory, BlobId id, uint64_t format)
{
    if (g_atomic_int_compare_and_exchange(&directory->warned_of_format, false, true))
        g_message("blob " BLOB_ID_FORMAT " in \"%s/%s\" has format version %" G_GUINT64_FORMAT
                  ", and this program reads version %u",
                  id.origin, id.serial, disk_name(directory->disk), directory->path, format,
                  BLOB_FORMAT);
    return -EPROTONOSUPPORT;
}

/* Returns the blob's size, or an error. */
static int read_header(BlobDirectory *directory, DiskFile *file, BlobId id, Page *header)
{
    uint64_t file_size = 0;
    int r = disk_size(file, &file_size);
    if (r == 0)
        r = read_exactly(file, header->bytes, HEADER_BYTES, 0);
    if (r < 0)
        return r;
    if (load_be64(header->bytes + AT_CHECKSUM) != header_checksum(header) ||
        memcmp(header->bytes + AT_MAGIC, MAGIC, AT_FORMAT - AT_MAGIC) != 0)
        return -EUCLEAN;

    uint64_t format = load_be64(header->bytes + AT_FORMAT);
    if (format != BLOB_FORMAT)
        return refuse_format(directory, id, format);
    uint64_t size = load_be64(header->bytes + AT_SIZE);
    if (load_be64(header->bytes + AT_ORIGIN) != id.origin ||
        load_be64(header->bytes + AT_SERIAL) != id.serial || size > BLOB_SIZE_MAX ||
        file_size < HEADER_BYTES + round_up(size, DISK_ALIGNMENT))
        return -EUCLEAN;
    return (int)size;
}

static int read_range(DiskFile *file, const Page *header, size_t offset, size_t length,
                      GBytes **ret)
{
    size_t size = load_be64(header->bytes + AT_SIZE);
    if (offset > size || length > size - offset)
        return -ERANGE;
    if (length == 0) {
        *ret = g_bytes_new(NULL, 0);
        return 0;
    }

    size_t start = offset - offset % BLOB_BLOCK_BYTES;
    size_t end = MIN(round_up(offset + length, BLOB_BLOCK_BYTES), size);
    size_t padded = round_up(end - start, DISK_ALIGNMENT);
    uint8_t *bytes = NULL;
    g_autoptr(GBytes) blocks = buffer_new(padded, &bytes);
    int r = read_exactly(file, bytes, padded, HEADER_BYTES + start);
    if (r < 0)
        return r;
    for (size_t at = start; at < end; at += BLOB_BLOCK_BYTES) {
        uint64_t expected = load_be64(header->bytes + checksum_position(at));
        if (block_checksum(header, at, bytes + (at - start)) != expected)
            return -EUCLEAN;
    }
    *ret = g_bytes_new_from_bytes(blocks, offset - start, length);
    return 0;
}

static int verify_file(BlobDirectory *directory, const char *path, BlobId id)
{
    g_autoptr(DiskFile) file = NULL;
    g_autoptr(GBytes) bytes = NULL;
    Page header;
    int r = disk_open(directory->disk, path, DISK_EXISTING, &file);
    if (r == 0)
        r = read_header(directory, file, id, &header);
    return r < 0 ? r : read_range(file, &header, 0, (size_t)r, &bytes);
}

int blob_file_adopt(BlobDirectory *directory, BlobId id)
{
    g_autofree char *path = incoming_path(directory, id);
    int r = verify_file(directory, path, id);
    /* Left in place, a file that cannot be read would fail the first sync of every start. */
    r = r == -EIO ? -EUCLEAN : r;
    if (r == -EUCLEAN)
        disk_remove(directory->disk, path);
    return r < 0 ? r : blob_file_settle(directory, id);
}

int blob_file_read(BlobDirectory *directory, BlobId id, uint32_t offset, uint32_t length,
                   GBytes **ret)
{
    /* The file may settle between two attempts. */
    g_autofree char *settled = settled_path(directory, id);
    g_autofree char *incoming = incoming_path(directory, id);
    const char *paths[] = { settled, incoming, settled };
    g_autoptr(DiskFile) file = NULL;
    int r = -ENOENT;
    for (size_t i = 0; i < G_N_ELEMENTS(paths) && r == -ENOENT; i++)
        r = disk_open(directory->disk, paths[i], access_for(length), &file);

    Page header;
    if (r == 0)
        r = read_header(directory, file, id, &header);
    return r < 0 ? r : read_range(file, &header, offset, length, ret);
}

int blob_file_remove(const BlobDirectory *directory, BlobId id)
{
    g_autofree char *settled = settled_path(directory, id);
    g_autofree char *incoming = incoming_path(directory, id);
    int r = disk_remove(directory->disk, incoming);
    if (r == 0 || r == -ENOENT)
        r = disk_remove(directory->disk, settled);
    return r == -ENOENT ? 0 : r;
}
