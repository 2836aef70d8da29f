/* storage/blob_sweeper.c: compares a replica's files with its catalogue, one bucket at a time.
 *
 * A listing is stale by the time the loop sees it, so it only raises suspicions. The repairer looks
 * again before it fetches, and the reaper before it removes. */
#include <errno.h>

#include "storage/blob_internal.h"

#define SWEEP_INTERVAL (3600 * SECONDS)
#define RETRY_INTERVAL (5 * SECONDS)
#define ROWS_PER_TURN 4096

struct BlobSweeper {
    Blobs *blobs;
    Timer *timer;
    bool running;
    bool owed;    /* A sweep that has yet to begin must look for missing files. */
    bool paying;  /* The one that is running does. */
    bool restart; /* The catalogue was replaced under it. */

    unsigned bucket;
    bool exists[BLOB_BUCKETS];
    GArray *files; /* Of `bucket`. */
};

typedef struct {
    Blobs *blobs;
    GHashTable *unmatched;
    size_t rows;
} Comparison;

static bool match_row(BlobId id, const BlobInfo *info, void *context)
{
    Comparison *comparison = context;
    comparison->rows++;
    if (!g_hash_table_remove(comparison->unmatched, &id))
        repair_want(comparison->blobs, id, info->size, false);
    return true;
}

/* Returns how many rows the bucket has. A damaged table is about to be replaced, and swept again.
 */
static size_t compare_bucket(BlobSweeper *sweeper)
{
    GArray *files = sweeper->files;
    g_autoptr(GHashTable) unmatched = g_hash_table_new(blob_id_hash, blob_id_equal);
    for (guint i = 0; i < files->len; i++)
        g_hash_table_add(unmatched, &g_array_index(files, BlobId, i));

    Comparison comparison = { sweeper->blobs, unmatched, 0 };
    int r = catalogue_scan_bucket(sweeper->blobs, sweeper->bucket++, match_row, &comparison);
    for (guint i = 0; r == 0 && i < files->len; i++) {
        BlobId id = g_array_index(files, BlobId, i);
        if (g_hash_table_contains(unmatched, &id))
            reaper_notice(sweeper->blobs->reaper, id);
    }
    g_array_set_size(files, 0);
    return comparison.rows;
}

/* In both jobs a directory that cannot be listed counts as empty. */
static void list_buckets(void *context)
{
    BlobSweeper *sweeper = context;
    memset(sweeper->exists, 0, sizeof sweeper->exists);
    blob_directory_list_buckets(&sweeper->blobs->directory, sweeper->exists);
}

static void list_files(void *context)
{
    BlobSweeper *sweeper = context;
    blob_directory_list_bucket(&sweeper->blobs->directory, sweeper->bucket, sweeper->files);
}

static void files_listed(void *context);

static void continue_sweep(void *context)
{
    BlobSweeper *sweeper = context;
    for (size_t rows = 0; sweeper->bucket < BLOB_BUCKETS && !sweeper->restart;) {
        if (sweeper->exists[sweeper->bucket] || rows > ROWS_PER_TURN) {
            loop_offload(sweeper->blobs->store->loop, WORK_BULK, list_files, files_listed, sweeper);
            return;
        }
        rows += compare_bucket(sweeper);
    }

    sweeper->running = sweeper->paying = false;
    if (sweeper->restart)
        timer_start(sweeper->timer, 0);
    else
        timer_start(sweeper->timer, sweeper->owed ? RETRY_INTERVAL : SWEEP_INTERVAL);
}

static void files_listed(void *context)
{
    compare_bucket(context);
    continue_sweep(context);
}

static void begin_sweep(void *context)
{
    BlobSweeper *sweeper = context;
    if (!repair_has_room(sweeper->blobs)) {
        timer_start(sweeper->timer, RETRY_INTERVAL);
        return;
    }
    sweeper->running = true;
    sweeper->paying = sweeper->owed;
    sweeper->owed = sweeper->restart = false;
    sweeper->bucket = 0;
    loop_offload(sweeper->blobs->store->loop, WORK_BULK, list_buckets, continue_sweep, sweeper);
}

void sweeper_restart(BlobSweeper *sweeper)
{
    sweeper->owed = sweeper->restart = true;
    if (!sweeper->running)
        timer_start(sweeper->timer, 0);
}

void sweeper_owe(BlobSweeper *sweeper)
{
    if (!sweeper->owed && !sweeper->running)
        timer_start(sweeper->timer, RETRY_INTERVAL);
    sweeper->owed = true;
}

bool sweeper_is_owed(const BlobSweeper *sweeper)
{
    return sweeper->owed || sweeper->paying;
}

BlobSweeper *blob_sweeper_new(Blobs *blobs)
{
    BlobSweeper *sweeper = g_new0(BlobSweeper, 1);
    sweeper->blobs = blobs;
    sweeper->timer = timer_new(blobs->store->loop, begin_sweep, sweeper);
    sweeper->files = g_array_new(false, false, sizeof(BlobId));
    return sweeper;
}

void blob_sweeper_free(BlobSweeper *sweeper)
{
    g_array_unref(sweeper->files);
    timer_free(sweeper->timer);
    g_free(sweeper);
}
