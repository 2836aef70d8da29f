/* Elections, leases, handing over and cold starts, message by message. */
#include "tests/unit/storage/raft_script.h"

static uint32_t leader_among(const Group *group, const char *nodes)
{
    for (; *nodes; nodes++)
        if (group->raft[*nodes - '0']->role == ROLE_LEADER)
            return *nodes - '0';
    return 0;
}

static bool holds_lease(Group *group, uint32_t node)
{
    return raft_demand_lease(group->raft[node], group->now);
}

static void disconnect(Group *group, uint32_t node, uint32_t from)
{
    raft_step(group->raft[node],
              &(RaftEvent){ .kind = RAFT_DISCONNECTED, .now = group->now, .node = from });
}

static void test_an_election_is_a_trial_and_a_vote(void)
{
    g_autoptr(Group) group = group_new(3, STANDING_WHOLE);

    group_elect(group, 1, "12");
    group_expect(group, "1>2 pre-vote 1\n"
                        "2>1 yes\n"
                        "1>2 vote 1\n"
                        "2>1 yes\n");
    group_expect_log(group, 1, "1");
}

static void test_no_vote_counts_or_leaves_before_it_is_saved(void)
{
    g_autoptr(Group) group = group_new(3, STANDING_WHOLE);

    group->saves_stall[1] = group->saves_stall[2] = true;
    group_campaign(group, 1, "12");
    group_deliver(group, "12");
    group_expect(group, "1>2 pre-vote 1\n2>1 yes\n");

    group_step(group, 1, RAFT_BALLOT_SAVED);
    group_deliver(group, "12");
    group_expect(group, "1>2 vote 1\n");

    group_step(group, 2, RAFT_BALLOT_SAVED);
    group_deliver_one(group, 2, 1);
    g_assert_cmpuint(leader_among(group, "1"), ==, 1);
}

static void test_a_member_that_was_cut_off_disturbs_nobody(void)
{
    g_autoptr(Group) group = group_new_led(3);

    for (int i = 0; i < 50; i++) {
        group_step(group, 3, RAFT_TICKED);
        group_run(group, "12", RAFT_TICK);
    }
    g_assert_cmpint(group->raft[3]->role, ==, ROLE_HOPEFUL);
    group_run(group, "123", SECONDS);
    g_assert_cmpuint(group->raft[3]->leader, ==, 1);
    g_assert_cmpuint(group->raft[1]->ballot.term, ==, 1);
}

static void test_a_shorter_log_is_not_elected(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_append(group, 1, 1);
    group_deliver(group, "13");
    group_run(group, "23", 2 * SECONDS);
    g_assert_cmpuint(leader_among(group, "23"), ==, 3);
}

static void test_a_leader_without_a_majority_steps_down(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_run(group, "1", SECONDS);
    g_assert_cmpuint(leader_among(group, "1"), ==, 1);
    group_run(group, "1", SECONDS);
    g_assert_cmpuint(leader_among(group, "1"), ==, 0);
}

static void test_a_closed_connection_ends_the_wait_but_not_the_promise(void)
{
    g_autoptr(Group) group = group_new_led(3);

    disconnect(group, 2, 1);
    disconnect(group, 3, 1);
    group_run(group, "23", RAFT_PROMISE);
    g_assert_cmpuint(group->raft[2]->ballot.term, ==, 1);
    g_assert_false(holds_lease(group, 1));
    group_run(group, "23", 50 * MILLISECONDS);
    g_assert_cmpuint(leader_among(group, "23"), ==, 2);
}

static void test_a_restarted_member_keeps_the_promise_that_it_forgot(void)
{
    g_autoptr(Group) group = group_new_led(3);
    RaftMessage request = { .kind = RAFT_VOTE_REQUEST,
                            .from = 3,
                            .to = 2,
                            .term = 2,
                            .request = { .last_index = 1, .last_term = 1 } };

    group_restart(group, 2, STANDING_WHOLE);
    group_receive(group, &request);
    g_assert_true(holds_lease(group, 1));
    g_assert_cmpuint(group->raft[2]->ballot.term, ==, 1);

    group->now += RAFT_PROMISE;
    group_receive(group, &request);
    g_assert_cmpuint(group->raft[2]->ballot.vote, ==, 3);
}

static void test_a_lease_runs_from_the_sending_and_is_renewed_on_demand(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group->now += SECONDS;
    g_assert_false(holds_lease(group, 1));
    group_act(group, 1);
    group->now += RAFT_LEASE - 1;
    group_deliver(group, "12");
    g_assert_true(holds_lease(group, 1));
    group->now++;
    g_assert_false(holds_lease(group, 1));
}

static void test_a_retiring_leader_hands_over_without_a_wait(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_append(group, 1, 1);
    group_step(group, 1, RAFT_RETIRE);
    g_assert_false(raft_accepts_entries(group->raft[1]));
    group_deliver_one(group, 1, 2);
    group_deliver_one(group, 2, 1);
    /* The hand-over has been sent, and may arrive at any time. */
    g_assert_false(holds_lease(group, 1));

    group_deliver(group, "123");
    g_assert_cmpuint(leader_among(group, "123"), ==, 2);
    group_expect_log(group, 3, "112");
}

static void test_a_hand_over_gets_no_second_vote_in_a_term(void)
{
    g_autoptr(Group) group = group_new_led(3);
    RaftMessage request = { .kind = RAFT_VOTE_REQUEST,
                            .from = 2,
                            .to = 3,
                            .term = 2,
                            .request = { .last_index = 1, .last_term = 1, .handed_on = true } };

    group_receive(group, &request);
    request.from = 1;
    group_receive(group, &request);
    g_autoptr(RaftMessage) first = group_take(group, 3, 2);
    g_autoptr(RaftMessage) second = group_take(group, 3, 1);
    g_assert_true(first->reply.granted);
    g_assert_false(second->reply.granted);
}

static void test_the_preferred_leader_returns_once_it_has_been_fit_for_a_while(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_elect(group, 2, "23");
    for (int i = 0; i < 5; i++) {
        group_run(group, "123", SECONDS);
        group_run(group, "23", SECONDS);
    }
    g_assert_cmpuint(leader_among(group, "123"), ==, 2);
    group_run(group, "123", 3 * SECONDS);
    g_assert_cmpuint(leader_among(group, "123"), ==, 1);
}

static void test_a_recovering_member_elects_nobody(void)
{
    g_autoptr(Group) group = group_new_led(3);

    /* Committed on 1 and 2. Were 2 to vote after losing it, 3 would lead without it. */
    group_append(group, 1, 1);
    group_deliver(group, "12");
    group_restart(group, 2, STANDING_UNSYNCED);
    group_run(group, "23", 10 * SECONDS);
    g_assert_cmpuint(leader_among(group, "23"), ==, 0);

    group_run(group, "123", 2 * SECONDS);
    g_assert_cmpuint(group->raft[2]->commit, >=, 2);
    g_assert_cmpint(group->raft[2]->ballot.standing, ==, STANDING_WHOLE);
    g_assert_cmpuint(raft_log_term(&group->raft[2]->log, 2), ==, 1);
}

static void test_a_deposed_leader_cannot_recover_a_blank_member(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_elect(group, 2, "23");
    group_deliver(group, "23");
    group_restart(group, 3, STANDING_BLANK);

    uint64_t index = group_append(group, 1, 1);
    group_run(group, "13", SECONDS);
    group_expect_log(group, 3, "11");
    g_assert_cmpint(group->raft[3]->ballot.standing, ==, STANDING_BLANK);
    g_assert_cmpuint(group->raft[1]->commit, <, index);
    g_assert_false(holds_lease(group, 1));
}

static void test_a_new_group_starts_as_soon_as_all_have_answered(void)
{
    g_autoptr(Group) group = group_new(3, STANDING_BLANK);

    group_run(group, "123", 3 * RAFT_TICK);
    g_assert_cmpuint(leader_among(group, "123"), ==, 1);
    g_assert_cmpuint(group->raft[1]->durable, ==, 1);
    g_assert_cmpint(raft_log_at(&group->raft[3]->log, 1)->kind, ==, ENTRY_COLD_START);
}

static void test_blank_members_never_outvote_the_last_copy(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_restart(group, 1, STANDING_BLANK);
    group_restart(group, 2, STANDING_BLANK);
    group_run(group, "12", 10 * SECONDS);
    g_assert_cmpuint(leader_among(group, "12"), ==, 0);

    group_run(group, "123", 2 * SECONDS);
    group_expect_log(group, 1, "12");
}

static void test_a_cold_start_prefers_the_longest_log(void)
{
    g_autoptr(Group) group = group_new_led(3);

    group_append(group, 1, 1);
    group_deliver(group, "123");
    group_sync(group, "3");
    for (uint32_t node = 1; node <= 3; node++)
        group_restart(group, node, STANDING_UNSYNCED);

    group_run(group, "12", 2 * SECONDS);
    g_assert_cmpuint(leader_among(group, "12"), ==, 0);
    group_run(group, "123", 3 * RAFT_TICK);
    g_assert_cmpuint(leader_among(group, "123"), ==, 3);
    group_expect_log(group, 1, "112");
}

static void test_a_cold_start_contradicts_only_what_was_not_durable(void)
{
    g_autoptr(Group) group = group_new_led(3);

    raft_force(group->raft[1], group_append(group, 1, 1));
    group_act(group, 1);
    group_deliver(group, "123");
    group_append(group, 1, 1);
    group_run(group, "123", RAFT_TICK);
    g_assert_cmpuint(group->raft[3]->commit, ==, 3);

    group_restart(group, 1, STANDING_UNSYNCED);
    group_restart(group, 2, STANDING_UNSYNCED);
    group_run(group, "12", 4 * SECONDS);
    group_run(group, "123", 2 * RAFT_TICK);
    group_expect_log(group, 3, "112");
    g_assert_cmpint(raft_log_at(&group->raft[3]->log, 3)->kind, ==, ENTRY_COLD_START);
    g_assert_cmpuint(raft_take_contradicted(group->raft[3]), ==, 3);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/an-election-is-a-trial-and-a-vote", test_an_election_is_a_trial_and_a_vote);
    g_test_add_func("/no-vote-counts-or-leaves-before-it-is-saved",
                    test_no_vote_counts_or_leaves_before_it_is_saved);
    g_test_add_func("/a-member-that-was-cut-off-disturbs-nobody",
                    test_a_member_that_was_cut_off_disturbs_nobody);
    g_test_add_func("/a-shorter-log-is-not-elected", test_a_shorter_log_is_not_elected);
    g_test_add_func("/a-leader-without-a-majority-steps-down",
                    test_a_leader_without_a_majority_steps_down);
    g_test_add_func("/a-closed-connection-ends-the-wait-but-not-the-promise",
                    test_a_closed_connection_ends_the_wait_but_not_the_promise);
    g_test_add_func("/a-restarted-member-keeps-the-promise-that-it-forgot",
                    test_a_restarted_member_keeps_the_promise_that_it_forgot);
    g_test_add_func("/a-lease-runs-from-the-sending-and-is-renewed-on-demand",
                    test_a_lease_runs_from_the_sending_and_is_renewed_on_demand);
    g_test_add_func("/a-retiring-leader-hands-over-without-a-wait",
                    test_a_retiring_leader_hands_over_without_a_wait);
    g_test_add_func("/a-hand-over-gets-no-second-vote-in-a-term",
                    test_a_hand_over_gets_no_second_vote_in_a_term);
    g_test_add_func("/the-preferred-leader-returns-once-it-has-been-fit-for-a-while",
                    test_the_preferred_leader_returns_once_it_has_been_fit_for_a_while);
    g_test_add_func("/a-recovering-member-elects-nobody", test_a_recovering_member_elects_nobody);
    g_test_add_func("/a-deposed-leader-cannot-recover-a-blank-member",
                    test_a_deposed_leader_cannot_recover_a_blank_member);
    g_test_add_func("/a-new-group-starts-as-soon-as-all-have-answered",
                    test_a_new_group_starts_as_soon_as_all_have_answered);
    g_test_add_func("/blank-members-never-outvote-the-last-copy",
                    test_blank_members_never_outvote_the_last_copy);
    g_test_add_func("/a-cold-start-prefers-the-longest-log",
                    test_a_cold_start_prefers_the_longest_log);
    g_test_add_func("/a-cold-start-contradicts-only-what-was-not-durable",
                    test_a_cold_start_contradicts_only_what_was_not_durable);
    return g_test_run();
}
