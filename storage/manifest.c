/* Each file is "hacfsdir", a big-endian 64-bit version, length and checksum, and then msgpack. */
#include "storage/manifest.h"

#include <errno.h>
#include <inttypes.h>

#include "net/checksum.h"

#define DIRECTORY_VERSION 1
#define FILE_BYTES_MAX (16u << 20)
/* Files are this much too large, so that a vote can be saved on a full disk. */
#define GROWTH_BYTES 4096
#define IDENTITY_FILE "identity"

static const char *const copy_names[] = { "manifest.0", "manifest.1" };
static const uint8_t magic[8] = { 'h', 'a', 'c', 'f', 's', 'd', 'i', 'r' };

enum {
    AT_VERSION = 8,
    AT_LENGTH = 16,
    AT_CHECKSUM = 24,
    HEADER_BYTES = 32,
};

static const Schema identity_schema =
    SCHEMA(Identity, FIELD(Identity, cluster_id), FIELD(Identity, node));

static const Schema ballot_schema = SCHEMA(Ballot, FIELD(Ballot, term), FIELD(Ballot, vote),
                                           FIELD(Ballot, standing), FIELD(Ballot, recovered_at));

static const Schema shard_schema = SCHEMA(
    ShardManifest, FIELD(ShardManifest, shard), FIELD_LIST(ShardManifest, members, schema_u32),
    FIELD_STRUCT(ShardManifest, ballot, ballot_schema), FIELD(ShardManifest, checkpoint));

static const Schema manifest_schema =
    SCHEMA(Manifest, FIELD_STRUCT(Manifest, identity, identity_schema), FIELD(Manifest, generation),
           FIELD(Manifest, boot_id), FIELD(Manifest, stopped_cleanly),
           FIELD_STRUCT(Manifest, journal, journal_anchor_schema),
           FIELD_LIST(Manifest, shards, shard_schema));

static uint64_t seal_checksum(const uint8_t *file, size_t body_length)
{
    return checksum(slice_of(file + HEADER_BYTES, body_length),
                    checksum(slice_of(file, AT_CHECKSUM), 0));
}

static GBytes *seal(const Schema *schema, const void *value)
{
    GByteArray *file = g_byte_array_set_size(g_byte_array_new(), HEADER_BYTES);

    codec_append(file, schema, value);
    memcpy(file->data, magic, sizeof magic);
    store_be64(file->data + AT_VERSION, DIRECTORY_VERSION);
    store_be64(file->data + AT_LENGTH, file->len - HEADER_BYTES);
    store_be64(file->data + AT_CHECKSUM, seal_checksum(file->data, file->len - HEADER_BYTES));
    return g_byte_array_free_to_bytes(file);
}

static int write_file(Disk *disk, const char *name, GBytes *bytes)
{
    g_autoptr(DiskFile) file = NULL;
    uint64_t size = 0;
    int r = disk_open(disk, name, DISK_CREATE, &file);

    if (r == 0)
        r = disk_size(file, &size);
    if (r == 0 && size < g_bytes_get_size(bytes))
        r = disk_allocate(file, g_bytes_get_size(bytes) + GROWTH_BYTES);
    if (r == 0)
        r = disk_write(file, slice_of_bytes(bytes), 0);
    if (r == 0)
        r = disk_sync(file);
    return r == 0 && size == 0 ? disk_sync_directory(disk, ".") : r;
}

GBytes *manifest_encode(const Manifest *manifest)
{
    return seal(&manifest_schema, manifest);
}

int manifest_save(Disk *disk, GBytes *encoded, unsigned good_copy)
{
    int r = write_file(disk, copy_names[!good_copy], encoded);
    return r < 0 ? r : write_file(disk, copy_names[good_copy], encoded);
}

int manifest_save_identity(Disk *disk, const Identity *identity)
{
    g_autoptr(GBytes) bytes = seal(&identity_schema, identity);
    return write_file(disk, IDENTITY_FILE, bytes);
}

static int read_file(Disk *disk, const char *name, Arena *arena, Slice *ret)
{
    g_autoptr(DiskFile) file = NULL;
    uint64_t size = 0;
    int r = disk_open(disk, name, DISK_EXISTING, &file);

    if (r == 0)
        r = disk_size(file, &size);
    if (r < 0)
        return r;
    size = MIN(size, FILE_BYTES_MAX);
    uint8_t *bytes = arena_alloc(arena, size + 1);
    ssize_t length = disk_read(file, bytes, size, 0);
    if (length < 0)
        return (int)length;
    *ret = slice_of(bytes, length);
    return 0;
}

/* False if the file is missing or damaged. Sets `error` too if the node must not start. */
static bool unseal(Disk *disk, const char *name, const Schema *schema, Arena *arena, void *ret,
                   GError **error)
{
    Slice file = { 0 };
    int r = read_file(disk, name, arena, &file);

    if (r < 0 && r != -ENOENT && r != -EIO)
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-r),
                    "could not read \"%s/%s\": %s", disk_name(disk), name, g_strerror(-r));
    if (file.len < HEADER_BYTES || memcmp(file.data, magic, sizeof magic) != 0)
        return false;

    uint64_t version = load_be64(file.data + AT_VERSION);
    uint64_t length = load_be64(file.data + AT_LENGTH);
    if (length > file.len - HEADER_BYTES ||
        load_be64(file.data + AT_CHECKSUM) != seal_checksum(file.data, length))
        return false;
    if (version != DIRECTORY_VERSION) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL,
                    "\"%s\" has storage format %" PRIu64 ", and this program knows only %d",
                    disk_name(disk), version, DIRECTORY_VERSION);
        return false;
    }
    return codec_decode(schema, slice_of(file.data + HEADER_BYTES, length), arena, ret) == 0;
}

static void check_identity(Disk *disk, const Identity *found, const Identity *ours, GError **error)
{
    if (!slice_equal(found->cluster_id, ours->cluster_id))
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL,
                    "\"%s\" belongs to cluster %.*s, not to %.*s", disk_name(disk),
                    (int)found->cluster_id.len, found->cluster_id.data, (int)ours->cluster_id.len,
                    ours->cluster_id.data);
    else if (found->node != ours->node)
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL,
                    "\"%s\" belongs to node %u, not to node %u", disk_name(disk), found->node,
                    ours->node);
}

static bool is_sane(const Manifest *manifest)
{
    const JournalAnchor *journal = &manifest->journal;

    for (size_t i = 0; i < manifest->shards.count; i++) {
        const ShardManifest *shard = &manifest->shards.items[i];
        if (shard->members.count > RAFT_MEMBERS_MAX || shard->ballot.standing >= STANDINGS)
            return false;
    }
    return journal->segment_bytes > 0 && journal->segment_bytes % 8 == 0 &&
           journal->start <= journal->synced;
}

static bool holds_shards(Disk *disk, GError **error)
{
    g_autoptr(GPtrArray) names = NULL;
    int r = disk_list(disk, ".", &names);

    if (r < 0)
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-r), "could not list \"%s\": %s",
                    disk_name(disk), g_strerror(-r));
    for (size_t i = 0; r == 0 && i < names->len; i++) {
        const char *name = names->pdata[i];
        if (g_str_has_prefix(name, "shard") && g_ascii_isdigit(name[strlen("shard")]))
            return true;
    }
    return false;
}

unsigned manifest_count_damaged(Disk *disk)
{
    g_autoptr(Arena) arena = arena_new();
    Identity identity;
    Manifest manifest;
    unsigned count = !unseal(disk, IDENTITY_FILE, &identity_schema, arena, &identity, NULL);

    for (size_t copy = 0; copy < G_N_ELEMENTS(copy_names); copy++)
        count += !unseal(disk, copy_names[copy], &manifest_schema, arena, &manifest, NULL);
    return count;
}

bool manifest_find(Disk *disk, const Identity *identity, Arena *arena, FoundManifest *ret,
                   GError **error)
{
    FoundManifest found = { 0 };
    GError *refusal = NULL;
    Identity owner;

    found.has_identity = unseal(disk, IDENTITY_FILE, &identity_schema, arena, &owner, &refusal);
    if (found.has_identity)
        check_identity(disk, &owner, identity, &refusal);
    found.state = found.has_identity ? MANIFEST_LOST : MANIFEST_NEW;

    for (unsigned copy = 0; !refusal && copy < G_N_ELEMENTS(copy_names); copy++) {
        Manifest manifest;
        if (!unseal(disk, copy_names[copy], &manifest_schema, arena, &manifest, &refusal) ||
            !is_sane(&manifest))
            continue;
        check_identity(disk, &manifest.identity, identity, &refusal);
        if (manifest.generation > found.manifest.generation) {
            found.state = MANIFEST_INTACT;
            found.manifest = manifest;
            found.copy = copy;
        }
    }
    if (!refusal && found.state == MANIFEST_NEW && holds_shards(disk, &refusal))
        found.state = MANIFEST_LOST;
    if (refusal) {
        g_propagate_error(error, refusal);
        return false;
    }
    *ret = found;
    return true;
}
