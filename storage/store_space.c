/* Keeping room on a disk that fills up, for the work that makes room again.
 *
 *     free space    R ............ R/2 ............. R/4 ............ ballast ....... 0
 *     refused       new blobs      other new data    small changes    (it is released)
 *
 * R is blob_store_reserve(). Deletes and the protocol's own entries are never refused here. The
 * ballast is a file that holds a little space, for when other programs take all the rest.
 *
 * A checkpoint is all or nothing, and frees no page until it has written its own. One that does not
 * fit would therefore keep the disk full for good. So even deletes wait, once the keys that have
 * changed could take the pages that are left. */
#include <errno.h>

#include "storage/store_internal.h"

#define BALLAST_FILE "ballast"
#define PAGE_BYTES 4096
/* For the key, its old version, and pruning that outpaces both. */
#define PAGES_PER_KEY 8
#define KEYS_MIN 16 /* A checkpoint of so few is always worth trying. */
#define COMPACTION_GAIN_MIN (1u << 20)
#define COMPACTION_PAUSE (10 * SECONDS)
#define COMPACTION_BYTES_PER_SECOND (4u << 20) /* On average, over its pauses. */
/* So little is copied in a moment, and is worth it for this much even when space is plentiful. */
#define SMALL_TABLE_BYTES (16u << 20)
#define LARGE_GAIN_BYTES (64u << 20)

static uint64_t less(uint64_t from, uint64_t amount)
{
    return from - MIN(from, amount);
}

static uint64_t reserve_of(const Store *store)
{
    return blob_store_reserve(store->space.disk.total_bytes);
}

StoreSpace store_space(Store *store)
{
    DiskSpace space;
    if (disk_space(store->disk, &space) < 0)
        return (StoreSpace){ 0 };
    uint64_t reserve = blob_store_reserve(space.total_bytes);
    return (StoreSpace){ space.total_bytes - reserve, less(space.free_bytes, reserve) };
}

void store_measure_space(Store *store)
{
    /* After a failure the last figures stand. */
    (void)disk_space(store->disk, &store->space.disk);
}

static uint64_t ballast_bytes(const Store *store)
{
    return MIN(reserve_of(store) / 4, store->limits.memory / 2);
}

void store_release_ballast_if_full(Store *store)
{
    store_measure_space(store);
    if (store->space.disk.free_bytes >= ballast_bytes(store) ||
        store->space.ballast == BALLAST_RELEASED)
        return;
    store->space.ballast = BALLAST_RELEASED;
    if (disk_remove(store->disk, BALLAST_FILE) == 0)
        g_message("the disk under \"%s\" is full; its last reserve is released",
                  disk_name(store->disk));
    store_measure_space(store);
}

void store_tend_space(Store *store)
{
    store_release_ballast_if_full(store);
    if (store->space.ballast == BALLAST_HELD || store->space.disk.free_bytes < reserve_of(store))
        return;

    /* Its bytes mean nothing, and the node can do without it: so no sync, and no second try. */
    g_autoptr(DiskFile) file = NULL;
    store->space.ballast = BALLAST_HELD;
    if (disk_open(store->disk, BALLAST_FILE, DISK_CREATE, &file) == 0)
        (void)disk_allocate(file, ballast_bytes(store));
}

bool store_space_is_short(const Store *store)
{
    return store->space.disk.free_bytes < 2 * reserve_of(store);
}

size_t store_memory_that_fits(const Store *store)
{
    uint64_t floor = reserve_of(store) / 2;
    return MAX(less(store->space.disk.free_bytes, floor), floor) / 4;
}

static Fullness measure_fullness(const Replica *replica)
{
    const Store *store = replica->store;
    uint64_t reserve = reserve_of(store);
    /* What is only in memory will take about as much of the disk. */
    uint64_t room = less(store->space.disk.free_bytes, store->memory);

    if (room < reserve / 4)
        return FULLNESS_FULL;
    /* Spare pages lie scattered, and not every row fits them. */
    room += table_space(replica->table).spare_bytes / 2;
    return room < reserve / 2 ? FULLNESS_NEARLY : FULLNESS_NONE;
}

void replica_update_fullness(Replica *replica)
{
    Fullness fullness = measure_fullness(replica);
    if (fullness != replica->raft->fullness)
        replica_step(replica, (RaftEvent){ .kind = RAFT_FILLED, .fullness = fullness });
}

/* What the replica's next checkpoint can use, if it leaves `kept` bytes. */
static size_t pages_left(const Replica *replica, uint64_t kept)
{
    const Store *store = replica->store;
    uint64_t bytes = store->space.disk.free_bytes;

    for (size_t i = 0; i < store->replicas->len; i++) {
        const Replica *other = store_replica_at(store, i);
        if (other != replica && other->raft && !other->failure)
            bytes = less(bytes, table_changed_keys(other->table) * PAGE_BYTES);
    }
    return less(bytes + table_space(replica->table).spare_bytes / 2, kept) / PAGE_BYTES;
}

bool replica_is_short_of_pages(const Replica *replica)
{
    size_t keys = MAX(pages_left(replica, 0) / (2 * PAGES_PER_KEY), KEYS_MIN);
    return store_space_is_short(replica->store) &&
           (table_can_prune(replica->table) || table_changed_keys(replica->table) >= keys);
}

size_t replica_prune_limit(const Replica *replica)
{
    if (replica->checkpoint_error == -ENOSPC)
        return 1;
    return store_space_is_short(replica->store) ? MAX(pages_left(replica, 0) / 2, KEYS_MIN) : 0;
}

static bool checkpoint_would_fit(const Replica *replica, Growth growth)
{
    if (!store_space_is_short(replica->store))
        return true;
    /* The last pages are for pruning, which alone frees any, and the next for what leads to it. */
    uint64_t kept = ballast_bytes(replica->store) / (growth == GROWTH_NONE ? 4 : 2);
    size_t keys = pages_left(replica, kept) / PAGES_PER_KEY;

    /* With nothing to prune, now or soon, only a delete can lead to more room. */
    if (!table_has_old_versions(replica->table))
        keys = MAX(keys, KEYS_MIN);
    return table_changed_keys(replica->table) < keys;
}

int replica_check_space(Replica *replica, Growth growth)
{
    if (!replica_leads(replica))
        return -EAGAIN;
    replica_update_fullness(replica);

    Fullness tolerated = growth == GROWTH_LARGE   ? FULLNESS_NONE
                         : growth == GROWTH_SMALL ? FULLNESS_NEARLY
                                                  : FULLNESS_FULL;
    if (raft_shard_fullness(replica->raft) > tolerated)
        return -ENOSPC;
    /* A majority has room, and one of them is about to take over. */
    if (replica->raft->fullness > tolerated)
        return -EAGAIN;
    return checkpoint_would_fit(replica, growth) ? 0 : -EAGAIN;
}

bool replica_should_compact(const Replica *replica)
{
    const Store *store = replica->store;
    TreeSpace table = table_space(replica->table);
    uint64_t free_bytes = store->space.disk.free_bytes;
    bool worthwhile = store_space_is_short(store) || (table.used_bytes < SMALL_TABLE_BYTES &&
                                                      table.spare_bytes > LARGE_GAIN_BYTES);

    return worthwhile && table.spare_bytes >= MAX(table.used_bytes, COMPACTION_GAIN_MIN) &&
           table.used_bytes < free_bytes / 2 && loop_now(store->loop) >= replica->compact_after;
}

void replica_plan_compaction(Replica *replica)
{
    Micros seconds = (Micros)(table_space(replica->table).used_bytes / COMPACTION_BYTES_PER_SECOND);
    replica->compact_after = loop_now(replica->store->loop) + COMPACTION_PAUSE + seconds * SECONDS;
    table_compact_with_next_write(replica->table);
}
