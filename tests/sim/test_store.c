/* Stores, one scenario at a time. Durations are simulated, and so exact. */
#include <errno.h>

#include "net/checksum.h"
#include "storage/raft_message.h"
#include "tests/sim/store_fleet.h"

static const StoreLimits small = {
    .segment = 16 << 10,
    .window = 8 << 10,
    .checkpoint = 32 << 10,
    .memory = 96 << 10,
    .catch_up = 16 << 10,
};

/* Settled and idle, with node 1 leading shard 0. */
static Fleet *idle_fleet(size_t nodes, size_t shards)
{
    Fleet *fleet = fleet_new(1, nodes, shards, small);

    fleet_settle(fleet);
    world_run_for(fleet->world, 3 * SECONDS);
    g_assert_true(fleet->nodes[0].copies[0].leading);
    return fleet;
}

static ReplicaState state_of(Fleet *fleet, size_t node)
{
    return replica_state(fleet->nodes[node].copies[0].replica);
}

static size_t count_files(FleetNode *node, const char *pattern)
{
    g_autoptr(GPtrArray) files = sim_disk_find(node->disk, pattern);
    return files->len;
}

static Micros time_to_commit(Fleet *fleet)
{
    Micros start = world_now(fleet->world);
    fleet_commit(fleet, 0, 10);
    return world_now(fleet->world) - start;
}

static void commit_many(Fleet *fleet, uint32_t shard, int count)
{
    for (int i = 0; i < count; i++) {
        fleet_commit(fleet, shard, 1000);
        world_run_for(fleet->world, 10 * MILLISECONDS);
    }
}

static void count_snapshot_chunks(const Packet *packet, void *count)
{
    *(size_t *)count += !packet->is_reply && strcmp(packet->type->name, "snapshot") == 0;
}

static void test_a_new_fleet_serves_at_once_under_its_preferred_leaders(void)
{
    g_autoptr(Fleet) fleet = fleet_new(1, 3, 3, small);

    fleet_settle(fleet);
    g_assert_cmpint(world_now(fleet->world), <, 500 * MILLISECONDS);
    for (uint32_t s = 0; s < 3; s++)
        g_assert_true(fleet->nodes[s].copies[s].leading);
}

static void test_a_commit_takes_one_round_trip_and_no_disk(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);

    world_set_latency(fleet->world, 100, 100);
    for (size_t n = 0; n < 3; n++)
        host_stall_work(fleet->nodes[n].host, WORK_JOURNAL, true);
    g_assert_cmpint(time_to_commit(fleet), ==, 200);
    g_assert_cmpuint(state_of(fleet, 0).durable, <, state_of(fleet, 0).applied);
}

static void test_forces_of_all_shards_share_one_sync(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(1, 4);
    FleetNode *node = &fleet->nodes[0];
    uint64_t syncs = sim_disk_syncs(node->disk);
    uint64_t index[4];

    for (size_t s = 0; s < 4; s++) {
        g_assert_cmpint(copy_append(&node->copies[s], 10, &index[s]), ==, 0);
        replica_force(node->copies[s].replica, index[s]);
    }
    world_run_for(fleet->world, MILLISECONDS);
    for (size_t s = 0; s < 4; s++)
        g_assert_cmpuint(replica_state(node->copies[s].replica).durable, ==, index[s]);
    g_assert_cmpuint(sim_disk_syncs(node->disk), ==, syncs + 1);
}

static void test_entries_are_synced_and_checkpointed_and_then_the_disk_rests(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    uint64_t index = fleet_commit(fleet, 0, 10)->index;

    world_run_for(fleet->world, SECONDS);
    g_assert_cmpuint(state_of(fleet, 0).durable, ==, index);
    world_run_for(fleet->world, 2 * SECONDS);
    g_assert_cmpuint(state_of(fleet, 1).checkpoint, ==, index);

    uint64_t syncs = sim_disk_syncs(fleet->nodes[1].disk);
    world_run_for(fleet->world, 30 * SECONDS);
    g_assert_cmpuint(sim_disk_syncs(fleet->nodes[1].disk), ==, syncs);
}

static void test_a_checkpoint_waits_until_a_majority_has_synced(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);

    host_stall_work(fleet->nodes[1].host, WORK_JOURNAL, true);
    host_stall_work(fleet->nodes[2].host, WORK_JOURNAL, true);
    uint64_t index = fleet_commit(fleet, 0, 10)->index;
    world_run_for(fleet->world, 10 * SECONDS);
    g_assert_cmpuint(state_of(fleet, 0).checkpoint, <, index);

    host_stall_work(fleet->nodes[2].host, WORK_JOURNAL, false);
    world_run_for(fleet->world, SECONDS);
    g_assert_cmpuint(state_of(fleet, 0).checkpoint, ==, index);
}

static void test_a_lost_leader_is_replaced_as_fast_as_the_news_allows(void)
{
    g_autoptr(Fleet) stopped = idle_fleet(3, 1);
    g_autoptr(Fleet) killed = idle_fleet(3, 1);
    g_autoptr(Fleet) silent = idle_fleet(3, 1);

    Micros start = world_now(stopped->world);
    node_stop(&stopped->nodes[0]);
    fleet_commit(stopped, 0, 10);
    g_assert_cmpint(world_now(stopped->world) - start, <, 10 * MILLISECONDS);

    fleet_commit(killed, 0, 10);
    node_crash(&killed->nodes[0], CRASH_PROCESS);
    g_assert_cmpint(time_to_commit(killed), <, 300 * MILLISECONDS);

    node_crash(&silent->nodes[0], CRASH_SILENT);
    g_assert_cmpint(time_to_commit(silent), <, 1700 * MILLISECONDS);
}

static void test_stalls_hold_no_election(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);

    for (int round = 0; round < 12; round++) {
        /* One node briefly, or the whole machine for long. */
        bool all = round % 4 == 3;
        for (int n = 0; n < 3; n++)
            if (all || n == round % 4)
                host_pause(fleet->nodes[n].host);
        world_run_for(fleet->world, all ? 5 * SECONDS : 800 * MILLISECONDS);
        for (int n = 2; n >= 0; n--) {
            if (all || n == round % 4)
                host_resume(fleet->nodes[n].host);
            world_run_for(fleet->world, 50 * MILLISECONDS);
        }
        fleet_commit(fleet, 0, 10);
    }
    g_assert_cmpuint(state_of(fleet, 0).term, ==, 1);
}

static void test_a_lapsed_lease_comes_back_with_progress(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    Copy *leader = fleet_leader(fleet, 0);
    unsigned progresses = leader->progresses;

    g_assert_true(replica_holds_lease(leader->replica));
    world_isolate(fleet->world, leader->node->host);
    world_run_for(fleet->world, 350 * MILLISECONDS);
    world_heal(fleet->world);
    g_assert_false(replica_holds_lease(leader->replica));
    world_run_for(fleet->world, MILLISECONDS);
    g_assert_cmpuint(leader->progresses, ==, progresses + 1);
    g_assert_true(replica_holds_lease(leader->replica));
}

static void test_killing_every_node_loses_nothing_and_needs_no_leader_to_apply(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    Point *known = fleet_commit(fleet, 0, 10);
    Point *last = fleet_commit(fleet, 0, 10);

    for (size_t n = 0; n < 3; n++)
        node_crash(&fleet->nodes[n], CRASH_PROCESS);
    node_start(&fleet->nodes[0]);
    world_run_for(fleet->world, MILLISECONDS);
    g_assert_true(fleet->nodes[0].copies[0].point == known);
    g_assert_false(state_of(fleet, 0).recovering);

    node_start(&fleet->nodes[1]);
    g_assert_true(point_includes(fleet_commit(fleet, 0, 10), last));
    g_assert_cmpuint(fleet->histories[0].cold_starts, ==, 1);
}

static void test_a_power_cut_after_a_clean_stop_needs_no_recovery(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    Point *last = fleet_commit(fleet, 0, 10);

    for (size_t n = 0; n < 3; n++) {
        node_stop(&fleet->nodes[n]);
        node_cut_power(&fleet->nodes[n], POWER_CUT_LOSE_ALL);
    }
    for (size_t n = 0; n < 3; n++) {
        node_start(&fleet->nodes[n]);
        g_assert_false(state_of(fleet, n).recovering);
    }
    g_assert_true(point_includes(fleet_commit(fleet, 0, 10), last));
}

static void test_recovery_and_its_end_both_outlast_a_restart(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    FleetNode *node = &fleet->nodes[2];
    uint64_t index = fleet_commit(fleet, 0, 10)->index;

    node_cut_power(node, POWER_CUT_LOSE_ALL);
    node_start(node);
    node_crash(node, CRASH_PROCESS);
    node_start(node);
    g_assert_cmpuint(state_of(fleet, 2).remembers_after, ==, UINT64_MAX);

    world_run_for(fleet->world, SECONDS);
    node_crash(node, CRASH_PROCESS);
    node_start(node);
    g_assert_cmpuint(state_of(fleet, 2).remembers_after, ==, index);
}

static void test_a_survivor_of_a_cold_start_rewinds(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    Copy *survivor = &fleet->nodes[0].copies[0];
    Point *lost = fleet_commit(fleet, 0, 10);

    world_isolate(fleet->world, survivor->node->host);
    for (size_t n = 1; n < 3; n++) {
        node_cut_power(&fleet->nodes[n], POWER_CUT_LOSE_ALL);
        node_start(&fleet->nodes[n]);
    }
    world_run_for(fleet->world, 4 * SECONDS);
    world_heal(fleet->world);
    fleet_settle(fleet);
    g_assert_cmpuint(fleet->histories[0].cold_starts, ==, 2);
    g_assert_cmpuint(survivor->loads, ==, 2);
    g_assert_false(point_includes(survivor->point, lost));
}

static void test_a_short_absence_is_made_up_by_log_and_a_long_one_by_snapshot(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    size_t chunks = 0;

    world_set_observer(fleet->world, count_snapshot_chunks, &chunks);
    node_crash(&fleet->nodes[2], CRASH_PROCESS);
    commit_many(fleet, 0, 10);
    world_run_for(fleet->world, 5 * SECONDS);
    node_start(&fleet->nodes[2]);
    fleet_settle(fleet);
    g_assert_cmpuint(chunks, ==, 0);

    node_crash(&fleet->nodes[2], CRASH_PROCESS);
    for (int i = 0; i < 8; i++)
        fleet_commit(fleet, 0, 500 << 10);
    world_run_for(fleet->world, 5 * SECONDS);
    node_start(&fleet->nodes[2]);
    world_set_faults(fleet->world, (NetworkFaults){ .loss = 0.2, .duplication = 0.3 });
    fleet_settle(fleet);
    g_assert_cmpuint(chunks, >=, 3);
}

static void test_the_largest_entry_commits_and_replays(void)
{
    g_autoptr(Fleet) fleet = fleet_new(1, 3, 1, (StoreLimits){ 0 });
    Point *point = fleet_commit(fleet, 0, ENTRY_SIZE_MAX - sizeof(uint64_t));

    node_crash(&fleet->nodes[0], CRASH_PROCESS);
    node_start(&fleet->nodes[0]);
    fleet_settle(fleet);
    g_assert_true(point_includes(fleet->nodes[0].copies[0].point, point));
}

static PacketFate drop_shard_0(const Packet *packet, void *context G_GNUC_UNUSED)
{
    bool is_raft = g_str_has_prefix(packet->type->name, "raft-");
    return is_raft && ((const RaftMessage *)packet->body)->shard == 0 ? PACKET_DROP : PACKET_PASS;
}

static void test_a_stuck_shard_neither_pins_the_journal_nor_loses_its_tail(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 2);
    FleetNode *node = &fleet->nodes[0];
    uint64_t index;

    world_set_filter(fleet->world, drop_shard_0, NULL);
    g_assert_cmpint(copy_append(&node->copies[0], 1000, &index), ==, 0);
    copy_note(&node->copies[0]);
    commit_many(fleet, 1, 1000);
    g_assert_cmpuint(count_files(node, "journal/"), <, 16);

    node_crash(node, CRASH_PROCESS);
    node_start(node);
    g_assert_cmpuint(state_of(fleet, 0).appended, ==, index);
    g_assert_cmpuint(node->copies[0].notes->len, ==, 1);
}

static void test_the_journal_is_shortened_only_when_the_copies_are_synced(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 2);
    FleetNode *node = &fleet->nodes[0];
    uint64_t index;

    world_set_filter(fleet->world, drop_shard_0, NULL);
    g_assert_cmpint(copy_append(&node->copies[0], 1000, &index), ==, 0);
    world_run_for(fleet->world, SECONDS);
    for (int i = 0; i < 40; i++) {
        commit_many(fleet, 1, 60 + 3 * i);
        node_cut_power(node, POWER_CUT_LOSE_ALL);
        node_start(node);
        g_assert_cmpuint(state_of(fleet, 0).appended, ==, index);
    }
}

static void test_appends_wait_for_a_stalled_checkpoint(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    Copy *leader = fleet_leader(fleet, 0);
    size_t taken = 0;
    uint64_t index;

    host_stall_work(leader->node->host, WORK_TABLE, true);
    for (int i = 0; i < 1000; i++) {
        taken += copy_append(leader, 1000, &index) == 0 ? 1000 : 0;
        world_run_for(fleet->world, MILLISECONDS);
    }
    g_assert_cmpuint(taken, <, small.memory);
    world_run_for(fleet->world, SECONDS);
    g_assert_cmpint(copy_append(leader, 1000, &index), ==, -EAGAIN);

    unsigned progresses = leader->progresses;
    host_stall_work(leader->node->host, WORK_TABLE, false);
    world_run_for(fleet->world, 10 * MILLISECONDS);
    g_assert_cmpuint(leader->progresses, >, progresses);
    g_assert_cmpint(copy_append(leader, 1000, &index), ==, 0);
}

static void test_a_full_disk_refuses_appends_and_nothing_else(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    FleetNode *node = &fleet->nodes[0];
    uint64_t index;

    sim_disk_set_capacity(node->disk, sim_disk_used(node->disk));
    g_assert_cmpint(copy_append(&node->copies[0], 4 * small.segment, &index), ==, -ENOSPC);
    fleet_commit(fleet, 0, 10);

    node_crash(node, CRASH_PROCESS);
    node_start(node);
    fleet_settle(fleet);
    g_assert_null(store_failure(node->store));
}

static void test_a_failed_write_or_sync_stops_the_node_and_acknowledges_nothing(void)
{
    void (*const breakers[])(SimDisk *, const char *) = { sim_disk_fail_writes,
                                                          sim_disk_fail_syncs };

    for (size_t i = 0; i < G_N_ELEMENTS(breakers); i++) {
        g_autoptr(Fleet) fleet = idle_fleet(3, 1);
        FleetNode *node = &fleet->nodes[1];
        uint64_t index;

        node_crash(&fleet->nodes[2], CRASH_PROCESS);
        breakers[i](node->disk, "journal/");
        g_assert_cmpint(copy_append(fleet_leader(fleet, 0), 10, &index), ==, 0);
        replica_force(fleet_leader(fleet, 0)->replica, index);
        world_run_for(fleet->world, 10 * MILLISECONDS);
        breakers[i](node->disk, NULL);
        world_run_for(fleet->world, 5 * SECONDS);
        g_assert_nonnull(store_failure(node->store));
        g_assert_cmpuint(state_of(fleet, 0).durable, <, index);
        if (breakers[i] == sim_disk_fail_writes)
            g_assert_cmpuint(state_of(fleet, 0).applied, <, index);

        node_stop(node);
        node_start(node);
        g_assert_true(state_of(fleet, 1).recovering);
    }
}

static void test_any_one_file_may_be_lost(void)
{
    for (size_t i = 0;; i++) {
        g_autoptr(Fleet) fleet = idle_fleet(3, 1);
        FleetNode *node = &fleet->nodes[0];

        commit_many(fleet, 0, 50);
        node_stop(node);
        g_autoptr(GPtrArray) paths = sim_disk_find(node->disk, "");
        if (i == paths->len)
            return;
        sim_disk_delete(node->disk, paths->pdata[i]);
        node_start(node);
        g_assert_cmpuint(state_of(fleet, 0).term, ==, 2);
        fleet_settle(fleet);
    }
}

static void test_a_failed_leader_is_rebuilt_from_its_peers(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    Copy *copy = fleet_leader(fleet, 0);

    commit_many(fleet, 0, 5);
    replica_fail(copy->replica, "a bad row");
    g_assert_cmpstr(state_of(fleet, 0).failure, ==, "a bad row");
    g_assert_cmpint(time_to_commit(fleet), <, 400 * MILLISECONDS);
    fleet_settle(fleet);
    g_assert_cmpuint(copy->loads, ==, 2);
    g_assert_null(state_of(fleet, 0).failure);
}

static void test_copies_that_all_fail_are_all_kept(void)
{
    for (size_t nodes = 1; nodes <= 3; nodes += 2) {
        g_autoptr(Fleet) fleet = idle_fleet(nodes, 1);
        Point *point = fleet_commit(fleet, 0, 10);
        uint64_t index;

        world_run_for(fleet->world, 3 * SECONDS);
        for (size_t n = 0; n < nodes; n++)
            fleet->nodes[n].copies[0].fail_applies = true;
        g_assert_cmpint(copy_append(fleet_leader(fleet, 0), 10, &index), ==, 0);
        world_run_for(fleet->world, 20 * SECONDS);
        g_assert_null(fleet_leader(fleet, 0));
        g_assert_nonnull(state_of(fleet, 0).failure);

        for (size_t n = 0; n < nodes; n++) {
            g_assert_cmpuint(fleet->nodes[n].copies[0].loads, <=, 6);
            fleet->nodes[n].copies[0].fail_applies = false;
            node_stop(&fleet->nodes[n]);
            node_start(&fleet->nodes[n]);
        }
        g_assert_true(point_includes(fleet_commit(fleet, 0, 10), point));
    }
}

static void expect_refusal(FleetNode *node, const char *cause)
{
    g_autoptr(GError) error = NULL;

    g_assert_false(node_try_start(node, &error));
    if (!strstr(error->message, cause))
        g_assert_cmpstr(error->message, ==, cause);
}

static void test_the_only_copy_of_a_damaged_journal_is_left_alone(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(1, 1);
    FleetNode *node = &fleet->nodes[0];
    Point *point = fleet_commit(fleet, 0, 10);

    node_stop(node);
    sim_disk_flip(node->disk, "journal/0", 520);
    expect_refusal(node, "no other copy");
    sim_disk_flip(node->disk, "journal/0", 520);
    node_start(node);
    g_assert_true(point_includes(fleet_commit(fleet, 0, 10), point));
}

static void test_a_foreign_directory_is_refused_and_unchanged(void)
{
    g_autoptr(Fleet) fleet = idle_fleet(3, 1);
    FleetNode *node = &fleet->nodes[0];
    g_autoptr(GError) error = NULL;

    node_stop(node);
    uint64_t syncs = sim_disk_syncs(node->disk);
    node->id = 2;
    expect_refusal(node, "belongs to node 1, not to node 2");
    node->id = 1;
    fleet->node_count = 1;
    expect_refusal(node, "other members");
    fleet->node_count = 3;

    StoreConfig config = { .endpoint = fleet->nodes[1].endpoint,
                           .disk = sim_disk_as_disk(node->disk),
                           .cluster_id = "other",
                           .node = 1 };
    g_assert_null(store_open(&config, &error));
    g_assert_nonnull(strstr(error->message, "belongs to cluster fleet, not to other"));

    g_autoptr(DiskFile) file = NULL;
    uint8_t header[32] = "hacfsdir";
    store_be64(header + 8, 7);
    store_be64(header + 24, checksum(slice_of(header, 0), checksum(slice_of(header, 24), 0)));
    g_assert_cmpint(disk_open(config.disk, "identity", DISK_EXISTING, &file), ==, 0);
    g_assert_cmpint(disk_write(file, slice_of(header, sizeof header), 0), ==, 0);
    expect_refusal(node, "storage format 7");
    g_assert_cmpuint(sim_disk_syncs(node->disk), ==, syncs);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    /* Stores warn of the faults that they meet. */
    g_log_set_always_fatal(G_LOG_LEVEL_CRITICAL);
    g_test_add_func("/a-new-fleet-serves-at-once-under-its-preferred-leaders",
                    test_a_new_fleet_serves_at_once_under_its_preferred_leaders);
    g_test_add_func("/a-commit-takes-one-round-trip-and-no-disk",
                    test_a_commit_takes_one_round_trip_and_no_disk);
    g_test_add_func("/forces-of-all-shards-share-one-sync",
                    test_forces_of_all_shards_share_one_sync);
    g_test_add_func("/entries-are-synced-and-checkpointed-and-then-the-disk-rests",
                    test_entries_are_synced_and_checkpointed_and_then_the_disk_rests);
    g_test_add_func("/a-checkpoint-waits-until-a-majority-has-synced",
                    test_a_checkpoint_waits_until_a_majority_has_synced);
    g_test_add_func("/a-lost-leader-is-replaced-as-fast-as-the-news-allows",
                    test_a_lost_leader_is_replaced_as_fast_as_the_news_allows);
    g_test_add_func("/stalls-hold-no-election", test_stalls_hold_no_election);
    g_test_add_func("/a-lapsed-lease-comes-back-with-progress",
                    test_a_lapsed_lease_comes_back_with_progress);
    g_test_add_func("/killing-every-node-loses-nothing-and-needs-no-leader-to-apply",
                    test_killing_every_node_loses_nothing_and_needs_no_leader_to_apply);
    g_test_add_func("/a-power-cut-after-a-clean-stop-needs-no-recovery",
                    test_a_power_cut_after_a_clean_stop_needs_no_recovery);
    g_test_add_func("/recovery-and-its-end-both-outlast-a-restart",
                    test_recovery_and_its_end_both_outlast_a_restart);
    g_test_add_func("/a-survivor-of-a-cold-start-rewinds", test_a_survivor_of_a_cold_start_rewinds);
    g_test_add_func("/a-short-absence-is-made-up-by-log-and-a-long-one-by-snapshot",
                    test_a_short_absence_is_made_up_by_log_and_a_long_one_by_snapshot);
    g_test_add_func("/the-largest-entry-commits-and-replays",
                    test_the_largest_entry_commits_and_replays);
    g_test_add_func("/a-stuck-shard-neither-pins-the-journal-nor-loses-its-tail",
                    test_a_stuck_shard_neither_pins_the_journal_nor_loses_its_tail);
    g_test_add_func("/the-journal-is-shortened-only-when-the-copies-are-synced",
                    test_the_journal_is_shortened_only_when_the_copies_are_synced);
    g_test_add_func("/appends-wait-for-a-stalled-checkpoint",
                    test_appends_wait_for_a_stalled_checkpoint);
    g_test_add_func("/a-full-disk-refuses-appends-and-nothing-else",
                    test_a_full_disk_refuses_appends_and_nothing_else);
    g_test_add_func("/a-failed-write-or-sync-stops-the-node-and-acknowledges-nothing",
                    test_a_failed_write_or_sync_stops_the_node_and_acknowledges_nothing);
    g_test_add_func("/any-one-file-may-be-lost", test_any_one_file_may_be_lost);
    g_test_add_func("/a-failed-leader-is-rebuilt-from-its-peers",
                    test_a_failed_leader_is_rebuilt_from_its_peers);
    g_test_add_func("/copies-that-all-fail-are-all-kept", test_copies_that_all_fail_are_all_kept);
    g_test_add_func("/the-only-copy-of-a-damaged-journal-is-left-alone",
                    test_the_only_copy_of_a_damaged_journal_is_left_alone);
    g_test_add_func("/a-foreign-directory-is-refused-and-unchanged",
                    test_a_foreign_directory_is_refused_and_unchanged);
    return g_test_run();
}
