/* storage/blob_reaper.c: removes the blob files that nothing needs, one at a time.
 *
 * A file goes only when all of these hold at once:
 *
 * 1. The replica is current, so no listing lies ahead of it in the log.
 * 2. The blob has no row, in memory or in the checkpoint.
 * 3. The file is not held. A copy that a leader spreads is held for a grace, or until it is listed,
 *    and so is a file of unknown origin.
 *
 * The grace is counted in ticks while the replica is current, so a pause does not use it up. */
#include <errno.h>

#include "storage/blob_internal.h"

#define TICK (10 * SECONDS)
#define GRACE_TICKS 60
#define CANDIDATES_MAX 65536 /* The sweeper finds any others again. */

typedef struct {
    BlobId id;
    uint64_t held_until; /* In ticks. */
    bool present;        /* Written by this process, and sound as far as we know. */
} Candidate;

struct BlobReaper {
    Blobs *blobs;
    bool current;
    Timer *timer;
    uint64_t ticks;
    GHashTable *candidates;
    GArray *round; /* The ids that are still to be judged. */
    bool removing;
};

static void keep_ticking(BlobReaper *reaper)
{
    if (g_hash_table_size(reaper->candidates) > 0 && !timer_is_started(reaper->timer))
        timer_start(reaper->timer, TICK);
}

static Candidate *find_candidate(const BlobReaper *reaper, BlobId id)
{
    return g_hash_table_lookup(reaper->candidates, &id);
}

/* NULL if there is no room. */
static Candidate *add_candidate(BlobReaper *reaper, BlobId id)
{
    Candidate *candidate = find_candidate(reaper, id);
    if (!candidate && g_hash_table_size(reaper->candidates) < CANDIDATES_MAX) {
        candidate = g_new0(Candidate, 1);
        candidate->id = id;
        g_hash_table_insert(reaper->candidates, &candidate->id, candidate);
        keep_ticking(reaper);
    }
    return candidate;
}

static bool is_held(const BlobReaper *reaper, const Candidate *candidate)
{
    return reaper->ticks < candidate->held_until;
}

/* Returns whether to remove the file now. Drops a candidate whose fate is settled. */
static bool judge(BlobReaper *reaper, BlobId id)
{
    Blobs *blobs = reaper->blobs;
    const Candidate *candidate = find_candidate(reaper, id);
    if (!candidate || is_held(reaper, candidate) || blob_being_written(blobs, id) ||
        !catalogue_is_checkpointed(blobs, id))
        return false;
    BlobInfo info;
    int r = blobs_lookup(blobs, id, &info);
    if (r != -EUCLEAN)
        g_hash_table_remove(reaper->candidates, &id);
    return r == -ENOENT;
}

static void file_removed(int error, void *context);

static void continue_round(BlobReaper *reaper)
{
    GArray *round = reaper->round;
    while (reaper->current && !reaper->removing && round->len > 0) {
        BlobId id = g_array_index(round, BlobId, round->len - 1);
        g_array_set_size(round, round->len - 1);
        reaper->removing = judge(reaper, id);
        if (reaper->removing)
            blob_remove(reaper->blobs, id, file_removed, reaper);
    }
}

/* After an error, the next sweep finds the file again. */
static void file_removed(G_GNUC_UNUSED int error, void *context)
{
    BlobReaper *reaper = context;
    reaper->removing = false;
    continue_round(reaper);
}

static void begin_round(BlobReaper *reaper)
{
    g_array_set_size(reaper->round, 0);
    GHashTableIter iter;
    g_hash_table_iter_init(&iter, reaper->candidates);
    for (void *value; g_hash_table_iter_next(&iter, NULL, &value);) {
        const Candidate *candidate = value;
        if (!is_held(reaper, candidate))
            g_array_append_val(reaper->round, candidate->id);
    }
    continue_round(reaper);
}

static void tick(void *context)
{
    BlobReaper *reaper = context;
    if (reaper->current) {
        reaper->ticks++;
        begin_round(reaper);
    }
    keep_ticking(reaper);
}

void blobs_set_current(Blobs *blobs, bool current)
{
    blobs->reaper->current = current && blobs->loaded;
    continue_round(blobs->reaper);
}

void blobs_checkpointed(Blobs *blobs)
{
    begin_round(blobs->reaper);
}

void reaper_hold(BlobReaper *reaper, BlobId id)
{
    Candidate *candidate = add_candidate(reaper, id);
    if (candidate)
        candidate->held_until = reaper->ticks + GRACE_TICKS;
}

void reaper_notice(BlobReaper *reaper, BlobId id)
{
    if (!find_candidate(reaper, id))
        reaper_hold(reaper, id);
}

void reaper_set_present(BlobReaper *reaper, BlobId id, bool present)
{
    Candidate *candidate = find_candidate(reaper, id);
    if (candidate)
        candidate->present = present;
}

bool reaper_listed(BlobReaper *reaper, BlobId id)
{
    const Candidate *candidate = find_candidate(reaper, id);
    bool present = candidate && candidate->present;
    g_hash_table_remove(reaper->candidates, &id);
    return present;
}

void reaper_unlisted(BlobReaper *reaper, BlobId id)
{
    add_candidate(reaper, id);
}

void reaper_distrust(BlobReaper *reaper)
{
    reaper->current = false;
    GHashTableIter iter;
    g_hash_table_iter_init(&iter, reaper->candidates);
    for (void *value; g_hash_table_iter_next(&iter, NULL, &value);)
        ((Candidate *)value)->held_until = reaper->ticks + GRACE_TICKS;
}

BlobReaper *blob_reaper_new(Blobs *blobs)
{
    BlobReaper *reaper = g_new0(BlobReaper, 1);
    reaper->blobs = blobs;
    reaper->timer = timer_new(blobs->store->loop, tick, reaper);
    reaper->candidates = g_hash_table_new_full(blob_id_hash, blob_id_equal, NULL, g_free);
    reaper->round = g_array_new(false, false, sizeof(BlobId));
    return reaper;
}

void blob_reaper_free(BlobReaper *reaper)
{
    g_array_unref(reaper->round);
    g_hash_table_unref(reaper->candidates);
    timer_free(reaper->timer);
    g_free(reaper);
}
