#include "tests/unit/storage/blob_shard.h"

static void start_node(Shard *shard, size_t index)
{
    Node *node = &shard->nodes[index];
    Disk *disk = sim_disk_as_disk(node->sim);
    node->endpoint = endpoint_new(host_loop(node->host), host_network(node->host));
    g_assert_true(endpoint_listen(node->endpoint, host_address(node->host), NULL));
    node->table = table_open(host_loop(node->host), disk, ".", NULL);
    node->store = blob_store_new(node->endpoint, disk, shard->members[index].node);
    node->blobs = blobs_open(node->store, SHARD, ".", node->table, shard->members, NODES, NULL);
    blobs_load(node->blobs);
    blobs_set_current(node->blobs, true);
}

Shard *shard_new(uint64_t seed)
{
    static const char *const names[NODES] = { "a", "b", "c" };
    Shard *shard = g_new0(Shard, 1);
    shard->rig = rig_new(RIG_SIMULATED, seed);
    shard->world = shard->rig->world;
    shard->client = endpoint_new(shard->rig->loop, host_network(shard->rig->host));
    for (size_t i = 0; i < NODES; i++) {
        shard->nodes[i].host = world_add_host(shard->world, names[i]);
        shard->nodes[i].sim = sim_disk_new(seed * NODES + i);
        shard->members[i] = (Member){ (uint32_t)i + 1, host_address(shard->nodes[i].host) };
    }
    for (size_t i = 0; i < NODES; i++)
        start_node(shard, i);
    shard_await_repairs(shard);
    return shard;
}

void shard_free(Shard *shard)
{
    for (size_t i = 0; i < NODES; i++) {
        if (shard->nodes[i].endpoint)
            shard_crash(shard, i);
        sim_disk_free(shard->nodes[i].sim);
    }
    endpoint_free(shard->client);
    rig_free(shard->rig);
    g_free(shard);
}

void shard_crash(Shard *shard, size_t node)
{
    Node *crashed = &shard->nodes[node];
    host_crash(crashed->host, CRASH_PROCESS);
    g_clear_pointer(&crashed->store, blob_store_free);
    g_clear_pointer(&crashed->table, table_free);
    g_clear_pointer(&crashed->endpoint, endpoint_free);
}

void shard_restart(Shard *shard, size_t node)
{
    host_restart(shard->nodes[node].host);
    start_node(shard, node);
}

void shard_checkpoint(Shard *shard, size_t node)
{
    Outcome outcome = { .rig = shard->rig };
    table_freeze(shard->nodes[node].table, &(Checkpoint){ 0 });
    table_write(shard->nodes[node].table, outcome_set, &outcome);
    g_assert_cmpint(outcome_wait(&outcome), ==, 0);
    blobs_checkpointed(shard->nodes[node].blobs);
}

BlobId blob_id(uint64_t serial)
{
    return (BlobId){ 0xabc, serial };
}

GBytes *blob_bytes(uint64_t serial, size_t size)
{
    uint64_t *words = g_new(uint64_t, size / sizeof *words + 1);
    for (size_t i = 0; i <= size / sizeof *words; i++)
        words[i] = ~(serial << 32 | i);
    return g_bytes_new_take(words, size);
}

int shard_spread(Shard *shard, uint64_t serial, size_t size, bool durable)
{
    g_autoptr(GBytes) bytes = blob_bytes(serial, size);
    Outcome outcome = { .rig = shard->rig };
    blobs_spread(shard->nodes[0].blobs, blob_id(serial), bytes, durable, outcome_set, &outcome);
    g_assert_false(outcome.done);
    return outcome_wait(&outcome);
}

void shard_list(Shard *shard, uint64_t serial, size_t size)
{
    for (Node *node = shard->nodes; node < shard->nodes + NODES; node++) {
        if (node->endpoint)
            g_assert_cmpint(blobs_list(node->blobs, blob_id(serial), (uint32_t)size, 1), ==, 0);
    }
}

typedef struct {
    Outcome outcome;
    BlobRead request;
} Reading;

static void check_reply(int error, Message *reply, void *context)
{
    Reading *reading = context;
    const BlobRead *request = &reading->request;
    g_assert_cmpint(error, ==, 0);
    error = ((const BlobReadReply *)reply->body)->error;
    if (error == 0) {
        g_autoptr(GBytes) bytes = blob_bytes(request->id.serial, request->offset + request->length);
        g_autoptr(GBytes) range = g_bytes_new_from_bytes(bytes, request->offset, request->length);
        g_assert_true(slice_equal(slice_of_bytes(reply->payload), slice_of_bytes(range)));
    }
    outcome_set(error, &reading->outcome);
}

int shard_read(Shard *shard, size_t node, uint64_t serial, uint32_t offset, uint32_t length)
{
    Reading reading = { { .rig = shard->rig }, { SHARD, blob_id(serial), offset, length } };
    Peer *peer = endpoint_peer(shard->client, shard->members[node].address, LANE_BULK);
    peer_call(peer, &message_blob_read, &reading.request, NULL, 10 * SECONDS, check_reply,
              &reading);
    return outcome_wait(&reading.outcome);
}

static bool misses_nothing(void *context)
{
    const Shard *shard = context;
    for (const Node *node = shard->nodes; node < shard->nodes + NODES; node++) {
        if (node->endpoint && blobs_missing(node->blobs) > 0)
            return false;
    }
    return true;
}

void shard_await_repairs(Shard *shard)
{
    g_assert_true(world_run_until(shard->world, misses_nothing, shard, 120 * SECONDS));
}

size_t shard_count_files(Shard *shard, size_t node)
{
    g_autoptr(GPtrArray) paths = sim_disk_find(shard->nodes[node].sim, "blobs/");
    return paths->len;
}

char *shard_only_file(Shard *shard, size_t node)
{
    g_autoptr(GPtrArray) paths = sim_disk_find(shard->nodes[node].sim, "blobs/");
    g_assert_cmpuint(paths->len, ==, 1);
    return g_ptr_array_steal_index(paths, 0);
}
