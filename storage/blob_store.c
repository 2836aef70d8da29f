/* storage/blob_store.c: puts the parts of the blob store together. */
#include <errno.h>

#include "storage/blob_internal.h"

#define COMPLAINT_INTERVAL (10 * SECONDS)

static void blobs_free(void *data)
{
    Blobs *blobs = data;
    blob_reaper_free(blobs->reaper);
    blob_sweeper_free(blobs->sweeper);
    g_hash_table_unref(blobs->wants);
    g_hash_table_unref(blobs->jobs);
    g_free(blobs->directory.path);
    g_free(blobs);
}

BlobStore *blob_store_new(Endpoint *endpoint, Disk *disk, uint32_t node)
{
    BlobStore *store = g_new0(BlobStore, 1);
    store->loop = endpoint_loop(endpoint);
    store->endpoint = endpoint;
    store->disk = disk;
    store->node = node;
    store->quiet_until = loop_now(store->loop);
    store->shards = g_hash_table_new_full(NULL, NULL, NULL, blobs_free);
    store->writer = blob_writer_new(store->loop);
    store->reader = blob_reader_new(store);
    store->spreader = blob_spreader_new(store);
    store->repairer = blob_repairer_new(store->loop);
    return store;
}

void blob_store_free(BlobStore *store)
{
    if (!store)
        return;
    blob_repairer_free(store->repairer);
    blob_spreader_free(store->spreader);
    blob_reader_free(store->reader);
    blob_writer_free(store->writer);
    g_hash_table_unref(store->shards);
    g_free(store);
}

Blobs *blob_store_find(BlobStore *store, uint32_t shard)
{
    return g_hash_table_lookup(store->shards, GUINT_TO_POINTER(shard));
}

static Blobs *blobs_new(BlobStore *store, uint32_t shard, const char *directory, Table *table)
{
    Blobs *blobs = g_new0(Blobs, 1);
    blobs->store = store;
    blobs->shard = shard;
    blobs->table = table;
    blobs->directory.disk = store->disk;
    blobs->directory.path = g_strconcat(directory, "/blobs", NULL);
    blobs->jobs = g_hash_table_new(blob_id_hash, blob_id_equal);
    blobs->wants = g_hash_table_new(blob_id_hash, blob_id_equal);
    blobs->sweeper = blob_sweeper_new(blobs);
    blobs->reaper = blob_reaper_new(blobs);
    return blobs;
}

Blobs *blobs_open(BlobStore *store, uint32_t shard, const char *directory, Table *table,
                  const Member *members, size_t count, GError **error)
{
    g_assert(!blob_store_find(store, shard));
    Blobs *blobs = blobs_new(store, shard, directory, table);
    g_autoptr(GArray) incoming = g_array_new(false, false, sizeof(BlobId));
    int r = blob_directory_create(&blobs->directory);
    if (r == 0)
        r = blob_directory_list_incoming(&blobs->directory, incoming);
    if (r < 0) {
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-r),
                    "could not open blob directory \"%s/%s\": %s", disk_name(store->disk),
                    blobs->directory.path, g_strerror(-r));
        blobs_free(blobs);
        return NULL;
    }

    for (size_t i = 0; i < count; i++) {
        if (members[i].node == store->node)
            continue;
        g_assert(blobs->peer_count < G_N_ELEMENTS(blobs->peers));
        blobs->peers[blobs->peer_count++] =
            endpoint_peer(store->endpoint, members[i].address, LANE_BULK);
    }
    for (guint i = 0; i < incoming->len; i++)
        blob_adopt(blobs, g_array_index(incoming, BlobId, i));
    g_hash_table_insert(store->shards, GUINT_TO_POINTER(shard), blobs);
    return blobs;
}

void blobs_load(Blobs *blobs)
{
    blobs->loaded = true;
    reaper_distrust(blobs->reaper);
    repair_forget_unlisted(blobs);
    sweeper_restart(blobs->sweeper);
}

size_t blobs_missing(const Blobs *blobs)
{
    return MAX(g_hash_table_size(blobs->wants), (guint)sweeper_is_owed(blobs->sweeper));
}

void blobs_complain(Blobs *blobs, BlobId id, const char *action, int error)
{
    BlobStore *store = blobs->store;
    if (loop_now(store->loop) < store->quiet_until)
        return;
    store->quiet_until = loop_now(store->loop) + COMPLAINT_INTERVAL;
    g_message("shard %u: could not %s blob " BLOB_ID_FORMAT ": %s", blobs->shard, action, id.origin,
              id.serial, error == -EUCLEAN ? "it is damaged" : g_strerror(-error));
}

int blobs_take(Blobs *blobs, BlobId id, GBytes *data, bool durable, BlobsDone done, void *context)
{
    int r = blob_write(blobs, id, data, durable, done, context);
    /* A listing will follow, unless this is the late copy of one that has already come. */
    if (r == 0 && !g_hash_table_contains(blobs->wants, &id))
        reaper_hold(blobs->reaper, id);
    return r;
}

void blobs_file_arrived(Blobs *blobs, BlobId id)
{
    BlobInfo info;
    if (blobs_lookup(blobs, id, &info) == -ENOENT)
        reaper_notice(blobs->reaper, id);
    reaper_set_present(blobs->reaper, id, true);
    repair_forget(blobs, id);
}

void blobs_file_lost(Blobs *blobs, BlobId id, bool damaged)
{
    BlobInfo info;
    reaper_set_present(blobs->reaper, id, false);
    if (blobs->loaded && blobs_lookup(blobs, id, &info) == 0)
        repair_want(blobs, id, info.size, damaged);
}
