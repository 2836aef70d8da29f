/* Appends, acks and the indexes that follow from them, message by message. */
#include "tests/unit/storage/raft_script.h"

/* An entry of this size fills an append. */
#define LARGE (GROUP_WINDOW / 4)

static void test_a_commit_costs_one_append_and_one_ack_for_each_follower(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_append(group, 1, 1);
    group_deliver(group, "123");
    group_expect(group, "1>2 append 1+1 commit 1\n"
                        "1>3 append 1+1 commit 1\n"
                        "2>1 ack 2 synced 1\n"
                        "3>1 ack 2 synced 1\n");
    g_assert_cmpuint(group->raft[1]->commit, ==, 2);
    g_assert_cmpuint(group->raft[1]->durable, ==, 1);
}

static void test_a_force_rides_on_the_append(void)
{
    g_autoptr(Group) group = group_new_led(3);
    g_autoptr(GBytes) command = g_bytes_new("x", 1);

    raft_force(group->raft[1], raft_append(group->raft[1], command));
    group_act(group, 1);
    group_deliver(group, "12");
    group_expect(group, "1>2 append 1+1 commit 1\n"
                        "2>1 ack 2 synced 1\n"
                        "2>1 ack 2 synced 2\n");
    g_assert_cmpuint(group->raft[1]->durable, ==, 2);
}

static void test_the_window_bounds_what_is_in_flight(void)
{
    g_autoptr(Group) group = group_new_led(3);

    for (int i = 0; i < 10; i++)
        group_append(group, 1, LARGE);
    g_assert_cmpuint(group->wire.length, ==, 2 * 4);
    group_deliver(group, "12");
    g_assert_cmpuint(group->raft[1]->commit, ==, 11);
}

static void test_a_lost_append_is_sent_again_once(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_append(group, 1, 1);
    group_deliver(group, "");
    group_append(group, 1, 1);
    group_append(group, 1, 1);
    group_deliver(group, "12");
    group_expect(group, "1>2 append 2+1 commit 1\n"
                        "1>2 append 3+1 commit 1\n"
                        "2>1 reject 2 try 1\n"
                        "2>1 reject 3 try 1\n"
                        "1>2 append 1+3 commit 1\n"
                        "2>1 ack 4 synced 1\n");
}

/* Member 1 keeps entries 2 and 3 of term 1, which nobody else has. Member 2 leads term 2. */
static Group *diverged_group(void)
{
    Group *group = group_new_led(3);

    group_append(group, 1, 1);
    group_append(group, 1, 1);
    group_elect(group, 2, "23");
    group_deliver(group, "23");
    group_append(group, 2, 1);
    group_deliver(group, "23");
    group_expect_log(group, 1, "111");
    group_expect_log(group, 2, "122");
    return group;
}

static void test_a_heartbeat_matches_and_commits_only_what_it_compared(void)
{
    g_autoptr(Group) group = diverged_group();

    group_receive(
        group,
        &(RaftMessage){
            .kind = RAFT_APPEND,
            .from = 2,
            .to = 1,
            .term = 2,
            .append = {
                .sequence = 1, .prev_index = 1, .prev_term = 1, .commit = 3, .durable = 2 } });
    g_autoptr(RaftMessage) answer = group_take(group, 1, 2);
    g_assert_cmpuint(answer->ack.match, ==, 1);
    g_assert_cmpuint(group->raft[1]->commit, ==, 1);
    g_assert_cmpuint(group->raft[1]->durable, ==, 1);
}

static void test_a_sync_does_not_cover_entries_that_replace_those_it_began_with(void)
{
    g_autoptr(Group) group = diverged_group();

    group_sync(group, "1");
    group->syncs_stall[1] = true;
    group_step(group, 1, RAFT_SYNC_BEGAN);
    group_run(group, "123", RAFT_TICK);
    group_expect_log(group, 1, "122");
    group_step(group, 1, RAFT_SYNC_ENDED);
    g_assert_cmpuint(group->raft[1]->synced, ==, 1);
    g_assert_cmpuint(raft_take_contradicted(group->raft[1]), ==, 0);
}

static void test_an_earlier_terms_entry_is_not_committed_by_counting(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_append(group, 1, LARGE);
    group_elect(group, 1, "12");
    group_deliver_one(group, 1, 2);
    group_deliver_one(group, 2, 1);
    group_deliver_one(group, 1, 2);
    group_sync(group, "2");
    g_autoptr(RaftMessage) of_this_term = group_take(group, 1, 2);
    group_deliver(group, "12");

    /* A majority has synced entry 2, and a leader elected by 3 could still replace it. */
    g_assert_cmpuint(group->raft[1]->members[1].progress.ack.synced, ==, 2);
    g_assert_cmpuint(group->raft[1]->commit, ==, 1);
    g_assert_cmpuint(group->raft[1]->durable, ==, 1);

    group_receive(group, of_this_term);
    group_deliver(group, "12");
    g_assert_cmpuint(group->raft[1]->durable, ==, 3);
}

static void test_nothing_is_acknowledged_across_a_change_of_term(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group->syncs_stall[3] = true;
    group_append(group, 1, 1);
    group_deliver_one(group, 1, 3);
    g_autoptr(RaftMessage) late = group_take(group, 3, 1);
    group_step(group, 3, RAFT_SYNC_BEGAN);
    group_elect(group, 1, "13");
    group_deliver(group, "");

    group_step(group, 3, RAFT_SYNC_ENDED);
    g_assert_cmpuint(group->wire.length, ==, 0);
    late->ack.sequence = 1;
    group_receive(group, late);
    g_assert_cmpuint(group->raft[1]->members[2].progress.ack.match, ==, 0);
}

static void test_the_commit_index_keeps_up_under_load_and_never_falls(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_append(group, 1, 1);
    g_autoptr(RaftMessage) old_append = group_take(group, 1, 2);
    group_receive(group, old_append);
    g_autoptr(RaftMessage) old_ack = group_take(group, 2, 1);

    /* The leader is always an entry ahead of the acks. */
    group_append(group, 1, 1);
    for (int i = 0; i < 5; i++) {
        uint64_t index = group_append(group, 1, 1);
        group_deliver_one(group, 1, 2);
        group_deliver_one(group, 2, 1);
        g_assert_cmpuint(group->raft[1]->commit, ==, index - 1);
    }
    uint64_t followers_commit = group->raft[2]->commit;
    group_receive(group, old_ack);
    group_receive(group, old_append);
    g_assert_cmpuint(group->raft[1]->commit, ==, 7);
    g_assert_cmpuint(group->raft[2]->commit, ==, followers_commit);
    group_expect_log(group, 2, "1111111");
}

static void test_the_commit_index_stays_when_a_follower_forgets(void)
{
    g_autoptr(Group) group = group_new_led(3);

    uint64_t index = group_append(group, 1, 1);
    group_deliver(group, "12");
    group_restart(group, 2, STANDING_UNSYNCED);
    group->syncs_stall[2] = true;
    group_run(group, "12", RAFT_TICK);
    g_assert_cmpuint(group->raft[1]->members[1].progress.ack.recovery, !=, 0);
    g_assert_cmpuint(group->raft[1]->commit, ==, index);
}

static void test_a_follower_whose_log_got_shorter_is_noticed(void)
{
    g_autoptr(Group) group = group_new_led(5);

    uint64_t index = group_append(group, 1, 1);
    group_deliver(group, "12");
    group_restart(group, 2, STANDING_UNSYNCED);
    group->syncs_stall[2] = true;
    group_run(group, "12", RAFT_TICK);
    group_expect_log(group, 2, "11");

    /* Three have it, but one of them does not count yet. */
    group_run(group, "13", RAFT_TICK);
    group_expect_log(group, 3, "11");
    g_assert_cmpuint(group->raft[1]->commit, <, index);

    group->syncs_stall[2] = false;
    group_run(group, "123", RAFT_TICK);
    g_assert_cmpuint(group->raft[1]->commit, ==, index);
    g_assert_cmpint(group->raft[2]->ballot.standing, ==, STANDING_WHOLE);
    g_assert_cmpuint(group->raft[2]->ballot.recovered_at, ==, index);
}

static void test_a_recovery_ends_only_when_it_is_synced(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_append(group, 1, 1);
    group_restart(group, 2, STANDING_UNSYNCED);
    group->syncs_stall[2] = true;
    group_run(group, "123", SECONDS);
    g_assert_cmpint(group->raft[2]->ballot.standing, ==, STANDING_UNSYNCED);
    group_sync(group, "2");
    g_assert_cmpint(group->raft[2]->saved.standing, ==, STANDING_WHOLE);
}

static void test_a_full_follower_is_sent_nothing_until_it_has_room(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_step(group, 2, RAFT_FULL);
    group_append(group, 1, 1);
    group_run(group, "123", SECONDS);
    group_expect_log(group, 2, "1");
    group_step(group, 2, RAFT_ROOMY);
    group_deliver(group, "123");
    group_expect_log(group, 2, "11");
}

static void restore(Group *group, uint32_t node, uint64_t index, uint64_t term)
{
    raft_step(
        group->raft[node],
        &(RaftEvent){ .kind = RAFT_RESTORED, .now = group->now, .snapshot = { index, term } });
    group_act(group, node);
}

static void test_a_follower_behind_the_log_needs_a_snapshot(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_append(group, 1, 1);
    raft_force(group->raft[1], group_append(group, 1, 1));
    group_run(group, "12", RAFT_TICK);
    raft_compact(group->raft[1], 3);
    group_append(group, 1, 1);
    group_run(group, "123", 2 * RAFT_TICK);
    g_assert_false(raft_needs_snapshot(group->raft[1], 1));
    g_assert_true(raft_needs_snapshot(group->raft[1], 2));

    restore(group, 3, 3, 1);
    group_run(group, "123", RAFT_TICK);
    g_assert_false(raft_needs_snapshot(group->raft[1], 2));
    g_assert_cmpuint(group->raft[3]->commit, ==, 4);
}

static void test_a_snapshot_keeps_the_entries_that_overtook_it(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_append(group, 1, 1);
    g_autoptr(RaftMessage) late = group_take(group, 1, 3);
    group_append(group, 1, 1);
    group_append(group, 1, 1);
    group_run(group, "13", RAFT_TICK);

    restore(group, 3, 3, 1);
    group_receive(group, late);
    g_assert_cmpuint(group->raft[3]->log.base, ==, 3);
    g_assert_cmpuint(group->raft[3]->written, ==, 4);
}

static void test_a_snapshot_drops_the_entries_that_contradict_it(void)
{
    g_autoptr(Group) group = diverged_group();

    group_receive(group, &(RaftMessage){ .kind = RAFT_ACK, .from = 2, .to = 1, .term = 2 });
    restore(group, 1, 2, 2);
    group_expect_log(group, 1, "");
    group_run(group, "123", RAFT_TICK);
    group_expect_log(group, 1, "2");
}

static void test_impossible_messages_change_nothing(void)
{
    g_autoptr(Group) group = group_new_led(3);
    RaftEntry from_the_future = { .term = 9 };
    uint64_t index = group_append(group, 1, 1);

    group_receive(group, &(RaftMessage){ .kind = RAFT_ACK,
                                         .from = 2,
                                         .to = 1,
                                         .term = 1,
                                         .ack = { .sequence = group->raft[1]->leading.sequence,
                                                  .match = 99 } });
    group_receive(group, &(RaftMessage){ .kind = RAFT_ACK, .from = 7, .to = 1, .term = 5 });
    group_receive(group, &(RaftMessage){ .kind = RAFT_APPEND,
                                         .from = 1,
                                         .to = 2,
                                         .term = 1,
                                         .append = { .prev_index = 1,
                                                     .prev_term = 1,
                                                     .entries = { &from_the_future, 1 } } });
    g_assert_cmpuint(group->raft[1]->commit, <, index);
    g_assert_cmpint(group->raft[1]->role, ==, ROLE_LEADER);
    group_expect_log(group, 2, "1");
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/a-commit-costs-one-append-and-one-ack-for-each-follower",
                    test_a_commit_costs_one_append_and_one_ack_for_each_follower);
    g_test_add_func("/a-force-rides-on-the-append", test_a_force_rides_on_the_append);
    g_test_add_func("/the-window-bounds-what-is-in-flight",
                    test_the_window_bounds_what_is_in_flight);
    g_test_add_func("/a-lost-append-is-sent-again-once", test_a_lost_append_is_sent_again_once);
    g_test_add_func("/a-heartbeat-matches-and-commits-only-what-it-compared",
                    test_a_heartbeat_matches_and_commits_only_what_it_compared);
    g_test_add_func("/a-sync-does-not-cover-entries-that-replace-those-it-began-with",
                    test_a_sync_does_not_cover_entries_that_replace_those_it_began_with);
    g_test_add_func("/an-earlier-terms-entry-is-not-committed-by-counting",
                    test_an_earlier_terms_entry_is_not_committed_by_counting);
    g_test_add_func("/nothing-is-acknowledged-across-a-change-of-term",
                    test_nothing_is_acknowledged_across_a_change_of_term);
    g_test_add_func("/the-commit-index-keeps-up-under-load-and-never-falls",
                    test_the_commit_index_keeps_up_under_load_and_never_falls);
    g_test_add_func("/the-commit-index-stays-when-a-follower-forgets",
                    test_the_commit_index_stays_when_a_follower_forgets);
    g_test_add_func("/a-follower-whose-log-got-shorter-is-noticed",
                    test_a_follower_whose_log_got_shorter_is_noticed);
    g_test_add_func("/a-recovery-ends-only-when-it-is-synced",
                    test_a_recovery_ends_only_when_it_is_synced);
    g_test_add_func("/a-full-follower-is-sent-nothing-until-it-has-room",
                    test_a_full_follower_is_sent_nothing_until_it_has_room);
    g_test_add_func("/a-follower-behind-the-log-needs-a-snapshot",
                    test_a_follower_behind_the_log_needs_a_snapshot);
    g_test_add_func("/a-snapshot-keeps-the-entries-that-overtook-it",
                    test_a_snapshot_keeps_the_entries_that_overtook_it);
    g_test_add_func("/a-snapshot-drops-the-entries-that-contradict-it",
                    test_a_snapshot_drops_the_entries_that_contradict_it);
    g_test_add_func("/impossible-messages-change-nothing", test_impossible_messages_change_nothing);
    return g_test_run();
}
