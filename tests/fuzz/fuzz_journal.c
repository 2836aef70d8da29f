/* Any records that pass the journal's checksums are refused, or give a shard that starts. */
#include "commit/server/participant.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/storage_parsers.h"
#include "tests/sim/rig.h"

static void run_shard(World *world, Store *store, Endpoint *endpoint, const Cluster *cluster)
{
    Shard *shard = participant_new(store, endpoint, cluster, 1, 0, NULL);
    g_assert(shard);
    store_start(store);
    for (int tick = 0; tick < 3; tick++) {
        world_run_for(world, TICK_INTERVAL);
        participant_tick(shard);
    }
    host_crash(world_host(world, "n1"), CRASH_PROCESS);
    store_free(store);
    participant_free(shard);
}

int LLVMFuzzerInitialize(int *argc G_GNUC_UNUSED, char ***argv G_GNUC_UNUSED)
{
    rig_expect_warnings(false);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(World) world = world_new(1);
    Host *host = world_add_host(world, "n1");
    const char *address = host_address(host);
    g_autoptr(Cluster) cluster = cluster_new("fuzz", DURABILITY_SAFE, &address, 1, 1, 1);
    g_autoptr(SimDisk) disk = sim_disk_new(1);
    g_autoptr(Endpoint) endpoint = endpoint_new(host_loop(host), host_network(host));
    Store *store = store_open(
        &(StoreConfig){ endpoint, sim_disk_as_disk(disk), cluster->id, 1, { .segment = 16 << 10 } },
        NULL);
    g_assert(store);

    bool understood = true;
    for (Slice input = slice_of(data, size); input.len > 0 && understood;) {
        size_t length = take_byte(&input);
        understood = storage_replay(store, take(&input, length));
    }
    if (understood)
        run_shard(world, store, endpoint, cluster);
    else
        store_free(store);
    return 0;
}
