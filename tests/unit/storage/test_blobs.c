/* Blobs on three simulated nodes: spreading, durability, repair and removal. */
#include <errno.h>

#include "net/checksum.h"
#include "storage/blob_file.h"
#include "tests/unit/storage/blob_shard.h"

#define assert_ok(call) g_assert_cmpint((call), ==, 0)
#define SIZE (2 * BLOB_BLOCK_BYTES + 1000)
#define HEADER DISK_ALIGNMENT
#define MINUTES (60 * SECONDS)

static void store_blob(Shard *shard, uint64_t serial)
{
    assert_ok(shard_spread(shard, serial, SIZE, true));
    shard_list(shard, serial, SIZE);
}

static void cut_power(Shard *shard, size_t node, PowerCut cut)
{
    shard_crash(shard, node);
    sim_disk_cut_power(shard->nodes[node].sim, cut);
    shard_restart(shard, node);
}

static void test_files_hold_any_size_and_range(RigKind kind)
{
    static const uint32_t sizes[] = { 0, 1, 4096, SIZE, (1 << 20) + 1, BLOB_SIZE_MAX };
    g_autoptr(Rig) rig = rig_new(kind, 1);
    BlobDirectory directory = { .disk = rig->disk, .path = "./blobs" };
    for (uint32_t i = 0; i < G_N_ELEMENTS(sizes); i++) {
        uint32_t size = sizes[i];
        g_autoptr(GBytes) bytes = blob_bytes(i, size);
        assert_ok(blob_file_write(&directory, blob_id(i), slice_of_bytes(bytes), i % 2));

        const uint32_t ranges[][2] = { { 0, size }, { size / 3, size / 2 }, { size, 0 } };
        for (size_t k = 0; k < G_N_ELEMENTS(ranges); k++) {
            g_autoptr(GBytes) expected = g_bytes_new_from_bytes(bytes, ranges[k][0], ranges[k][1]);
            g_autoptr(GBytes) found = NULL;
            assert_ok(blob_file_read(&directory, blob_id(i), ranges[k][0], ranges[k][1], &found));
            g_assert_true(slice_equal(slice_of_bytes(found), slice_of_bytes(expected)));
            assert_ok(blob_file_settle(&directory, blob_id(i)));
        }
        g_assert_cmpint(blob_file_read(&directory, blob_id(i), 1, size, NULL), ==, -ERANGE);
        assert_ok(blob_file_remove(&directory, blob_id(i)));
        g_assert_cmpint(blob_file_read(&directory, blob_id(i), 0, 0, NULL), ==, -ENOENT);
    }
}

static void test_a_durable_spread_survives_a_power_cut_everywhere(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    assert_ok(shard_spread(shard, 1, SIZE, true));
    for (size_t i = 0; i < NODES; i++)
        cut_power(shard, i, POWER_CUT_LOSE_ALL);
    for (size_t i = 0; i < NODES; i++)
        assert_ok(shard_read(shard, i, 1, 0, SIZE));
    g_assert_cmpint(shard_read(shard, 0, 2, 0, 1), ==, -ENOENT);
    g_assert_cmpint(shard_read(shard, 0, 1, UINT32_MAX, 2), ==, -ERANGE);
    g_assert_cmpint(shard_read(shard, 0, 1, 0, UINT32_MAX), ==, -ERANGE);
}

static void test_a_spread_needs_a_majority(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    shard_crash(shard, 2);
    assert_ok(shard_spread(shard, 1, SIZE, true));
    world_isolate(shard->world, shard->nodes[1].host);
    g_assert_cmpint(shard_spread(shard, 2, SIZE, true), ==, -EAGAIN);
    world_heal(shard->world);
    assert_ok(shard_spread(shard, 2, SIZE, true));

    sim_disk_fail_syncs(shard->nodes[0].sim, "blobs");
    sim_disk_fail_writes(shard->nodes[1].sim, "blobs");
    g_assert_cmpint(shard_spread(shard, 3, SIZE, true), ==, -EIO);
    g_assert_cmpuint(shard_count_files(shard, 0), ==, 2);
    g_assert_cmpuint(shard_count_files(shard, 1), ==, 2);
}

static void test_blobs_leave_room_for_the_table(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    for (size_t i = 0; i < NODES; i++)
        sim_disk_set_capacity(shard->nodes[i].sim, 2 << 20);
    uint64_t serial = 0;
    int r;
    while ((r = shard_spread(shard, ++serial, SIZE, true)) == 0)
        shard_list(shard, serial, SIZE);
    g_assert_cmpint(r, ==, -ENOSPC);
    g_assert_cmpuint(sim_disk_used(shard->nodes[0].sim), <, (2 << 20) - (500 << 10));

    for (size_t i = 0; i < NODES; i++) {
        assert_ok(blobs_unlist(shard->nodes[i].blobs, blob_id(1)));
        shard_checkpoint(shard, i);
    }
    world_run_for(shard->world, 100 * MILLISECONDS);
    assert_ok(shard_spread(shard, serial, SIZE, true));
}

static void test_a_frozen_member_delays_one_spread_only(void)
{
    for (size_t frozen = 0; frozen < NODES; frozen += 2) {
        g_autoptr(Shard) shard = shard_new(1);
        host_stall_work(shard->nodes[frozen].host, WORK_BULK, true);
        store_blob(shard, 0);
        Micros start = world_now(shard->world);
        for (uint64_t serial = 1; serial < 10; serial++) {
            assert_ok(shard_spread(shard, serial, BLOB_SIZE_MAX, true));
            shard_list(shard, serial, BLOB_SIZE_MAX);
        }
        g_assert_cmpint(world_now(shard->world) - start, <, 100 * MILLISECONDS);

        host_stall_work(shard->nodes[frozen].host, WORK_BULK, false);
        shard_await_repairs(shard);
        world_run_for(shard->world, SECONDS);
        g_assert_cmpuint(shard_count_files(shard, frozen), ==, 10);

        /* Once it has kept up, it sets the pace again. */
        store_blob(shard, 10);
        world_run_for(shard->world, SECONDS);
        host_set_work_time(shard->nodes[frozen].host, 100 * MILLISECONDS, 100 * MILLISECONDS);
        store_blob(shard, 11);
        g_assert_cmpuint(shard_count_files(shard, frozen), ==, 12);
    }
}

static void test_a_flood_of_spreads_is_refused_beyond_the_bound(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    g_autoptr(GBytes) zeros = g_bytes_new_take(g_malloc0(BLOB_SIZE_MAX), BLOB_SIZE_MAX);
    Outcome outcomes[20];
    for (size_t i = 0; i < G_N_ELEMENTS(outcomes); i++) {
        outcomes[i] = (Outcome){ .rig = shard->rig };
        blobs_spread(shard->nodes[0].blobs, blob_id(i), zeros, true, outcome_set, &outcomes[i]);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(outcomes); i++)
        g_assert_cmpint(outcome_wait(&outcomes[i]), ==, i < 16 ? 0 : -EAGAIN);
    for (size_t i = 0; i < NODES; i++)
        g_assert_cmpuint(shard_count_files(shard, i), ==, 16);
}

static void await_barrier(Shard *shard, size_t node, int expected)
{
    Outcome outcome = { .rig = shard->rig };
    g_assert_false(blob_store_sync(shard->nodes[node].store, outcome_set, &outcome));
    g_assert_cmpint(outcome_wait(&outcome), ==, expected);
    g_assert_true(blob_store_sync(shard->nodes[node].store, NULL, NULL));
}

static void test_unsynced_blobs_are_safe_after_a_barrier_or_a_second(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    uint64_t syncs = sim_disk_syncs(shard->nodes[0].sim);
    assert_ok(shard_spread(shard, 1, SIZE, false));
    g_assert_cmpuint(sim_disk_syncs(shard->nodes[0].sim), ==, syncs);

    await_barrier(shard, 0, 0);
    cut_power(shard, 0, POWER_CUT_LOSE_ALL);

    /* The barrier covers what a killed process took, too. */
    shard_crash(shard, 1);
    shard_restart(shard, 1);
    await_barrier(shard, 1, 0);
    cut_power(shard, 1, POWER_CUT_LOSE_ALL);

    world_run_for(shard->world, 900 * MILLISECONDS);
    cut_power(shard, 2, POWER_CUT_LOSE_ALL);
    for (size_t i = 0; i < NODES; i++)
        assert_ok(shard_read(shard, i, 1, 0, SIZE));
}

static void test_a_blob_that_fails_to_sync_is_fetched_again(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    assert_ok(shard_spread(shard, 1, SIZE, false));
    shard_list(shard, 1, SIZE);
    sim_disk_fail_syncs(shard->nodes[1].sim, "blobs");
    await_barrier(shard, 1, -EIO);
    sim_disk_fail_syncs(shard->nodes[1].sim, NULL);
    shard_await_repairs(shard);
    cut_power(shard, 1, POWER_CUT_LOSE_ALL);
    assert_ok(shard_read(shard, 1, 1, 0, SIZE));
}

static void test_a_blob_torn_by_a_power_cut_is_fetched_again(void)
{
    for (uint64_t seed = 0; seed < 20; seed++) {
        g_autoptr(Shard) shard = shard_new(seed);
        assert_ok(shard_spread(shard, 1, SIZE, false));
        shard_list(shard, 1, SIZE);
        shard_checkpoint(shard, 1);
        cut_power(shard, 1, POWER_CUT_RANDOM);
        shard_await_repairs(shard);
        assert_ok(shard_read(shard, 1, 1, 0, SIZE));
        g_assert_cmpuint(shard_count_files(shard, 1), ==, 1);
    }
}

static void test_damage_is_an_error_and_then_repaired(void)
{
    static const uint64_t offsets[] = { 0, 20, 50, HEADER - 1, HEADER, HEADER + SIZE - 1 };
    g_autoptr(Shard) shard = shard_new(1);
    store_blob(shard, 1);
    g_autofree char *path = shard_only_file(shard, 1);
    for (size_t i = 0; i < G_N_ELEMENTS(offsets); i++) {
        sim_disk_flip(shard->nodes[1].sim, path, offsets[i]);
        if (offsets[i] >= HEADER)
            assert_ok(shard_read(shard, 1, 1, BLOB_BLOCK_BYTES, BLOB_BLOCK_BYTES));
        g_assert_cmpint(shard_read(shard, 1, 1, 0, SIZE), ==, -EUCLEAN);
        shard_await_repairs(shard);
        assert_ok(shard_read(shard, 1, 1, 0, SIZE));
    }
}

static void test_a_repair_passes_over_a_damaged_peer(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    store_blob(shard, 1);
    g_autofree char *path = shard_only_file(shard, 0);
    sim_disk_flip(shard->nodes[0].sim, path, HEADER);
    sim_disk_delete(shard->nodes[1].sim, path);
    g_assert_cmpint(shard_read(shard, 1, 1, 0, SIZE), ==, -ENOENT);
    shard_await_repairs(shard);
    for (size_t i = 0; i < NODES; i++)
        assert_ok(shard_read(shard, i, 1, 0, SIZE));
}

static void test_a_file_under_another_name_is_damage(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    store_blob(shard, 1);
    store_blob(shard, 2);
    g_autoptr(GPtrArray) paths = sim_disk_find(shard->nodes[1].sim, "blobs/");
    Disk *disk = sim_disk_as_disk(shard->nodes[1].sim);
    assert_ok(disk_rename(disk, paths->pdata[0], paths->pdata[1]));
    g_assert_cmpint(shard_read(shard, 1, 2, 0, SIZE), ==, -EUCLEAN);
}

static void test_an_unknown_format_is_refused_by_name_and_kept(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    store_blob(shard, 1);
    g_autofree char *path = shard_only_file(shard, 1);
    g_autoptr(DiskFile) file = NULL;
    uint8_t header[HEADER];
    assert_ok(disk_open(sim_disk_as_disk(shard->nodes[1].sim), path, DISK_EXISTING, &file));
    g_assert_cmpint(disk_read(file, header, HEADER, 0), ==, HEADER);
    store_be64(header + 16, 99);
    store_be64(header, checksum(slice_of(header + 8, HEADER - 8), 0));
    assert_ok(disk_write(file, slice_of(header, HEADER), 0));

    g_test_expect_message(NULL, G_LOG_LEVEL_MESSAGE, "*format version 99*");
    for (int i = 0; i < 2; i++) {
        g_assert_cmpint(shard_read(shard, 1, 1, 0, SIZE), ==, -EIO);
        world_run_for(shard->world, MINUTES);
    }
    g_test_assert_expected_messages();
}

static PacketFate hold_copies_to_c(const Packet *packet, void *reads)
{
    *(unsigned *)reads += packet->type == &message_blob_read;
    return g_str_equal(host_name(packet->to), "c") ? PACKET_HOLD : PACKET_PASS;
}

static void test_a_late_copy_is_not_fetched_too(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    unsigned reads = 0;
    world_set_filter(shard->world, hold_copies_to_c, &reads);
    store_blob(shard, 1);
    world_run_for(shard->world, 500 * MILLISECONDS);
    g_assert_cmpuint(blobs_missing(shard->nodes[2].blobs), ==, 1);
    world_release(shard->world, NULL, NULL);
    shard_await_repairs(shard);
    g_assert_cmpuint(reads, ==, 0);
}

static void test_a_load_finds_more_missing_blobs_than_it_can_track(void)
{
    enum {
        COUNT = 17000,
        STRIDE = 37
    };
    g_autoptr(Shard) shard = shard_new(1);
    Node *node = &shard->nodes[2];
    for (uint64_t i = 0; i < COUNT; i++)
        assert_ok(blobs_list(node->blobs, blob_id(i * STRIDE), 1, 1));
    blobs_load(node->blobs);
    world_run_for(shard->world, 100 * MILLISECONDS);
    g_assert_cmpuint(blobs_missing(node->blobs), <, COUNT);

    for (uint64_t i = 10; i < COUNT; i++)
        assert_ok(blobs_unlist(node->blobs, blob_id(i * STRIDE)));
    g_assert_cmpuint(blobs_missing(node->blobs), >, 0);
    world_run_for(shard->world, 10 * SECONDS);
    g_assert_cmpuint(blobs_missing(node->blobs), ==, 10);
}

static void test_an_unlisted_blob_goes_after_its_checkpoint(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    Node *node = &shard->nodes[1];
    store_blob(shard, 1);
    shard_checkpoint(shard, 1);
    assert_ok(blobs_unlist(node->blobs, blob_id(1)));
    world_run_for(shard->world, 120 * MINUTES);
    g_assert_cmpuint(shard_count_files(shard, 1), ==, 1);

    shard_checkpoint(shard, 1);
    world_run_for(shard->world, 10 * MILLISECONDS);
    g_assert_cmpuint(shard_count_files(shard, 1), ==, 0);
}

static void test_a_blob_that_comes_back_keeps_its_file(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    Node *node = &shard->nodes[1];
    for (uint64_t serial = 1; serial <= 3; serial++)
        store_blob(shard, serial);
    shard_checkpoint(shard, 1);

    /* By a rewind, by a new listing, and by a new spread whose listing is still to come. */
    assert_ok(blobs_unlist(node->blobs, blob_id(1)));
    table_rewind(node->table);
    blobs_load(node->blobs);
    blobs_set_current(node->blobs, true);
    assert_ok(blobs_unlist(node->blobs, blob_id(2)));
    shard_list(shard, 2, SIZE);
    assert_ok(shard_spread(shard, 3, SIZE, true));
    assert_ok(blobs_unlist(node->blobs, blob_id(3)));

    world_isolate(shard->world, node->host);
    shard_checkpoint(shard, 1);
    world_run_for(shard->world, 5 * MINUTES);
    shard_list(shard, 3, SIZE);
    world_run_for(shard->world, 30 * MINUTES);
    g_assert_cmpuint(shard_count_files(shard, 1), ==, 3);
}

static void test_a_blob_listed_during_its_removal_is_fetched(void)
{
    for (uint64_t seed = 0; seed < 10; seed++) {
        g_autoptr(Shard) shard = shard_new(seed);
        store_blob(shard, 1);
        assert_ok(blobs_unlist(shard->nodes[1].blobs, blob_id(1)));
        shard_checkpoint(shard, 1);
        shard_list(shard, 1, SIZE);
        world_run_for(shard->world, 10 * SECONDS);
        g_assert_cmpuint(shard_count_files(shard, 1), ==, 1);
    }
}

static void test_a_stray_goes_after_a_grace_spent_current(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    store_blob(shard, 1);
    assert_ok(shard_spread(shard, 2, SIZE, true));
    shard_checkpoint(shard, 1);
    cut_power(shard, 1, POWER_CUT_LOSE_ALL);
    blobs_set_current(shard->nodes[2].blobs, false);

    world_run_for(shard->world, 9 * MINUTES);
    for (size_t i = 0; i < NODES; i++)
        g_assert_cmpuint(shard_count_files(shard, i), ==, 2);
    world_run_for(shard->world, 120 * MINUTES);
    for (size_t i = 0; i < NODES; i++)
        g_assert_cmpuint(shard_count_files(shard, i), ==, i == 2 ? 2 : 1);

    blobs_set_current(shard->nodes[2].blobs, true);
    world_run_for(shard->world, 9 * MINUTES);
    g_assert_cmpuint(shard_count_files(shard, 2), ==, 2);
    world_run_for(shard->world, 2 * MINUTES);
    g_assert_cmpuint(shard_count_files(shard, 2), ==, 1);
    assert_ok(shard_read(shard, 2, 1, 0, SIZE));
}

static bool describe_blob(BlobId id, const BlobInfo *info, void *text)
{
    g_string_append_printf(text, "%u: listed %u, released %u; ", (unsigned)id.serial,
                           (unsigned)info->listed_at, (unsigned)info->released_at);
    return true;
}

static void test_the_catalogue_counts_references(void)
{
    g_autoptr(Shard) shard = shard_new(1);
    Blobs *blobs = shard->nodes[0].blobs;
    for (uint64_t serial = 1; serial <= 4; serial++)
        assert_ok(blobs_list(blobs, blob_id(serial), SIZE, 10));
    assert_ok(blobs_reference(blobs, blob_id(2), 2, 20));
    assert_ok(blobs_reference(blobs, blob_id(3), 1, 20));
    shard_checkpoint(shard, 0);
    assert_ok(blobs_reference(blobs, blob_id(2), -1, 30));
    assert_ok(blobs_reference(blobs, blob_id(3), -1, 30));
    assert_ok(blobs_list(blobs, blob_id(2), 1, 40));
    assert_ok(blobs_unlist(blobs, blob_id(4)));
    assert_ok(blobs_reference(blobs, blob_id(4), 1, 50));

    BlobInfo info;
    assert_ok(blobs_lookup(blobs, blob_id(2), &info));
    g_assert_cmpint(info.references, ==, 1);
    g_assert_cmpuint(info.size, ==, SIZE);
    g_assert_cmpint(blobs_lookup(blobs, blob_id(4), &info), ==, -ENOENT);
    g_autoptr(GString) text = g_string_new(NULL);
    assert_ok(blobs_scan_unreferenced(blobs, describe_blob, text));
    g_assert_cmpstr(text->str, ==, "1: listed 10, released 0; 3: listed 10, released 30; ");
}

/* Followers lose power at any moment, under a network that misbehaves. */
static void run_storm(uint64_t seed)
{
    enum {
        COUNT = 25,
        SMALL = 5000
    };
    g_autoptr(Shard) shard = shard_new(seed);
    World *world = shard->world;
    world_set_faults(world, (NetworkFaults){ 0.03, 0.1, 0.1, 0.03, 700 * MILLISECONDS });
    for (uint64_t serial = 0; serial < COUNT; serial++) {
        while (shard_spread(shard, serial, SMALL, world_chance(world, 0.5)) < 0)
            world_run_for(world, 50 * MILLISECONDS);
        shard_list(shard, serial, SMALL);
        world_run_for(world, world_between(world, 0, 400 * MILLISECONDS));
        if (world_chance(world, 0.3)) {
            size_t victim = (size_t)world_between(world, 1, NODES - 1);
            shard_checkpoint(shard, victim);
            cut_power(shard, victim, POWER_CUT_RANDOM);
        }
    }

    world_set_faults(world, (NetworkFaults){ 0 });
    shard_await_repairs(shard);
    for (size_t i = 0; i < NODES; i++) {
        for (uint64_t serial = 0; serial < COUNT; serial++)
            assert_ok(shard_read(shard, i, serial, 0, SMALL));
    }
}

static void test_every_listed_blob_reaches_every_node_despite_faults(void)
{
    for (uint64_t seed = 0; seed < (g_test_thorough() ? 1000 : 15); seed++) {
        g_test_message("seed %" G_GUINT64_FORMAT, seed);
        run_storm(seed);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    rig_add_test("/files-hold-any-size-and-range", test_files_hold_any_size_and_range);
    g_test_add_func("/blobs/a-durable-spread-survives-a-power-cut-everywhere",
                    test_a_durable_spread_survives_a_power_cut_everywhere);
    g_test_add_func("/blobs/a-spread-needs-a-majority", test_a_spread_needs_a_majority);
    g_test_add_func("/blobs/blobs-leave-room-for-the-table", test_blobs_leave_room_for_the_table);
    g_test_add_func("/blobs/a-frozen-member-delays-one-spread-only",
                    test_a_frozen_member_delays_one_spread_only);
    g_test_add_func("/blobs/a-flood-of-spreads-is-refused-beyond-the-bound",
                    test_a_flood_of_spreads_is_refused_beyond_the_bound);
    g_test_add_func("/blobs/unsynced-blobs-are-safe-after-a-barrier-or-a-second",
                    test_unsynced_blobs_are_safe_after_a_barrier_or_a_second);
    g_test_add_func("/blobs/a-blob-that-fails-to-sync-is-fetched-again",
                    test_a_blob_that_fails_to_sync_is_fetched_again);
    g_test_add_func("/blobs/a-blob-torn-by-a-power-cut-is-fetched-again",
                    test_a_blob_torn_by_a_power_cut_is_fetched_again);
    g_test_add_func("/blobs/damage-is-an-error-and-then-repaired",
                    test_damage_is_an_error_and_then_repaired);
    g_test_add_func("/blobs/a-repair-passes-over-a-damaged-peer",
                    test_a_repair_passes_over_a_damaged_peer);
    g_test_add_func("/blobs/a-file-under-another-name-is-damage",
                    test_a_file_under_another_name_is_damage);
    g_test_add_func("/blobs/an-unknown-format-is-refused-by-name-and-kept",
                    test_an_unknown_format_is_refused_by_name_and_kept);
    g_test_add_func("/blobs/a-late-copy-is-not-fetched-too", test_a_late_copy_is_not_fetched_too);
    g_test_add_func("/blobs/a-load-finds-more-missing-blobs-than-it-can-track",
                    test_a_load_finds_more_missing_blobs_than_it_can_track);
    g_test_add_func("/blobs/an-unlisted-blob-goes-after-its-checkpoint",
                    test_an_unlisted_blob_goes_after_its_checkpoint);
    g_test_add_func("/blobs/a-blob-that-comes-back-keeps-its-file",
                    test_a_blob_that_comes_back_keeps_its_file);
    g_test_add_func("/blobs/a-blob-listed-during-its-removal-is-fetched",
                    test_a_blob_listed_during_its_removal_is_fetched);
    g_test_add_func("/blobs/a-stray-goes-after-a-grace-spent-current",
                    test_a_stray_goes_after_a_grace_spent_current);
    g_test_add_func("/blobs/the-catalogue-counts-references", test_the_catalogue_counts_references);
    g_test_add_func("/blobs/every-listed-blob-reaches-every-node-despite-faults",
                    test_every_listed_blob_reaches_every_node_despite_faults);
    return g_test_run();
}
