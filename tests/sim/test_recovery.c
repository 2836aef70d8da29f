/* Transactions when clients, nodes and messages fail at a chosen step. */
#include "tests/sim/script.h"

#define BOTH "put 0/a new; put 1/b new"
#define READ_BOTH "get 0/a; get 1/b"
#define COMMITTED "a=new b=new"
#define ABORTED "a=- b=-"

static void restart_all(Script *script, bool cut_power)
{
    for (size_t i = 0; i < script->rig->shape.nodes; i++) {
        rig_crash_node(&script->rig->nodes[i], CRASH_PROCESS);
        if (cut_power)
            rig_cut_power(&script->rig->nodes[i], POWER_CUT_LOSE_ALL);
    }
    for (size_t i = 0; i < script->rig->shape.nodes; i++)
        rig_start_node(&script->rig->nodes[i]);
}

static void test_a_dead_client_at_each_step(void)
{
    static const struct {
        const char *lost, *delivered, *outcome;
    } steps[] = {
        { "c1 -> * vote *", "", ABORTED },
        { "c1 -> n2 vote *", "", ABORTED },
        { "c1 -> * decide *", "", ABORTED },
        { "c1 -> * decide *", "c1 -> n1 decide txn*", COMMITTED }, /* One replica: the leader. */
        { "c1 -> * decide shard=1 *", "", COMMITTED },
        { "* -> c1 decide-reply*", "", COMMITTED },
    };
    for (size_t i = 0; i < G_N_ELEMENTS(steps); i++) {
        g_autoptr(Script) script = script_new((RigShape){ 0 });
        script_rule(script, PACKET_DROP, steps[i].lost);
        script_rule(script, PACKET_PASS, steps[i].delivered);
        script_start(script, script->c1, BOTH);
        world_run_for(script->world, 20 * HOP);
        rig_crash_client(script->c1, CRASH_PROCESS);

        world_run_for(script->world, 3 * SECONDS);
        g_assert_cmpuint(rig_in_doubt(script->rig), ==, 0);
        assert_answer(script, script->c2, READ_BOTH, steps[i].outcome);
        Micros start = world_now(script->world);
        assert_answer(script, script->c2, "delete 0/a; delete 1/b", "");
        g_assert_cmpint(world_now(script->world) - start, <, 10 * HOP);
    }
}

static void test_accepted_is_not_chosen(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_DROP, "c1 -> * decide *");
    script_rule(script, PACKET_PASS, "c1 -> n1 decide txn*");
    script_start(script, script->c1, BOTH);
    world_run_for(script->world, 20 * HOP);
    rig_crash_client(script->c1, CRASH_PROCESS);

    /* The only replica that accepted is the leader, which must not show the write... */
    Job *reader = script_start(script, script->c2, "get 0/a");
    world_run_for(script->world, 100 * HOP);
    /* ...because recovery can go on without it. */
    rig_crash_node(script->n1, CRASH_PROCESS);
    g_assert_cmpstr(script_await(reader), ==, "a=-");
    rig_start_node(script->n1);
    world_run_for(script->world, 20 * SECONDS);
    assert_answer(script, script->c2, READ_BOTH, ABORTED);
}

/* n2 and n3 accept for shard 0, which is enough for the client. No leader hears of it. */
static void commit_behind_the_leaders_backs(Script *script)
{
    script_rule(script, PACKET_DROP, "* report *");
    script_rule(script, PACKET_DROP, "c1 -> n1 decide *");
    script_rule(script, PACKET_DROP, "c1 -> * decide shard=1 *");
    assert_answer(script, script->c1, BOTH, "");
    rig_crash_client(script->c1, CRASH_PROCESS);
}

static void test_a_decision_outlives_every_process(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    commit_behind_the_leaders_backs(script);
    restart_all(script, false);
    script_lift_rules(script);
    assert_answer(script, script->c2, READ_BOTH, COMMITTED);
}

static void test_a_replica_that_may_have_forgotten_does_not_say_none(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    commit_behind_the_leaders_backs(script);
    rig_cut_power(script->n3, POWER_CUT_LOSE_ALL);
    rig_start_node(script->n3);
    script_lift_rules(script);

    /* n1 never accepted and n3 has forgotten, so recovery must wait for n2. */
    script_rule(script, PACKET_DROP, "n2 -> * report *");
    world_run_for(script->world, 8 * SECONDS);
    g_assert_cmpuint(rig_in_doubt(script->rig), >, 0);
    script_lift_rules(script);
    assert_answer(script, script->c2, READ_BOTH, COMMITTED);
}

static void test_a_promise_fences_the_clients_decision(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_HOLD, "c1 -> * decide *");
    script_rule(script, PACKET_HOLD, "* settle *");
    Job *job = script_start(script, script->c1, BOTH);
    world_run_for(script->world, 2 * SECONDS);

    /* Recovery has heard that nobody accepted, and its ABORT is on the way. */
    script_rule(script, PACKET_PASS, "c1 -> * decide *");
    world_run_for(script->world, 2 * SECONDS);
    g_assert_nonnull(job->txn);
    script_lift_rules(script);
    g_assert_cmpstr(script_await(job), ==, "");
    g_assert_cmpuint(job->runs, ==, 2);
    assert_answer(script, script->c2, READ_BOTH, COMMITTED);
}

static void test_a_promise_bars_a_later_yes(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_HOLD, "c1 -> n2 vote *");
    script_rule(script, PACKET_DROP, "* settle shard=1 *");
    script_rule(script, PACKET_DROP, "c1 -> * renew *voting*");
    script_rule(script, PACKET_PASS, "c1 -> * renew *shard=1*");
    Job *job = script_start(script, script->c1, "add 0/n 1; add 1/n 1");
    world_run_for(script->world, 1900 * MILLISECONDS);

    /* Shard 0 has aborted. Shard 1 has only promised, when the vote comes at last. */
    assert_answer(script, script->c2, "count 0/n", "n=-");
    script_lift_rules(script);
    g_assert_cmpstr(script_await(job), ==, "");
    g_assert_cmpuint(job->runs, >, 1);
    assert_answer(script, script->c2, "count 0/n; count 1/n", "n=1 n=1");
}

static void test_an_outcome_is_kept_until_every_shard_has_it(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_DROP, "c1 -> * decide shard=1 *");
    script_rule(script, PACKET_DROP, "* prepare *");
    assert_answer(script, script->c1, BOTH, "");
    assert_answer(script, script->c1, "put 0/other x", ""); /* It takes over the slot. */
    world_run_for(script->world, 60 * SECONDS);

    script_lift_rules(script);
    assert_answer(script, script->c2, READ_BOTH, COMMITTED);
    world_run_for(script->world, 5 * SECONDS);
    script_trace(script, "ask-finished");
    world_run_for(script->world, 5 * SECONDS);
    g_assert_cmpstr(script_traced(script), ==, "");
}

static void test_a_new_leader_has_the_locks(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_HOLD, "n2 -> c1 vote-reply*");
    Job *job = script_start(script, script->c1, "get 0/read; " BOTH);
    world_run_for(script->world, 20 * HOP);
    rig_crash_node(script->n1, CRASH_PROCESS);

    Job *reader = script_start(script, script->c2, "get 0/a");
    Job *writer = script_start(script, script->c2, "put 0/read x");
    assert_answer(script, script->c2, "put 0/unrelated x", "");
    g_assert_nonnull(reader->txn);
    g_assert_nonnull(writer->txn);
    script_lift_rules(script);
    g_assert_cmpstr(script_await(job), ==, "read=-");
    g_assert_cmpstr(script_await(reader), ==, "a=new");
    g_assert_cmpstr(script_await(writer), ==, "");
}

static void test_a_lost_reply_never_applies_twice(void)
{
    for (int failure = 0; failure < 3; failure++) {
        g_autoptr(Script) script = script_new((RigShape){ 0 });
        script_rule(script, PACKET_DROP, "* -> c1 vote-reply*");
        Job *job = script_start(script, script->c1, "add 0/n 1");
        world_run_for(script->world, 5 * SECONDS);
        if (failure == 1)
            rig_crash_node(script->n1, CRASH_PROCESS);
        if (failure == 2)
            restart_all(script, true);
        script_lift_rules(script);
        g_assert_cmpstr(script_await(job), ==, "");
        assert_answer(script, script->c2, "count 0/n", "n=1");
    }
}

static void test_a_frozen_client_learns_the_outcome_and_serves_nothing_stale(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c1, "get 0/cached", "cached=-");
    script_rule(script, PACKET_DROP, "* -> c1 decide-reply*");
    Job *job = script_start(script, script->c1, "add 0/n 1; add 1/n 1");
    world_run_for(script->world, 20 * HOP);
    host_pause(script->c1->host);
    script_lift_rules(script);

    Micros frozen_at = world_now(script->world);
    assert_answer(script, script->c2, "put 0/cached x", "");
    g_assert_cmpint(world_now(script->world) - frozen_at, <, 3 * SECONDS);
    world_run_for(script->world, 60 * HOP);

    host_resume(script->c1->host);
    assert_answer(script, script->c1, "get 0/cached", "cached=x");
    g_assert_cmpstr(script_await(job), ==, "");
    assert_answer(script, script->c1, "count 0/n; count 1/n", "n=1 n=1");
}

static void test_a_new_leader_waits_for_the_leases_of_the_old(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c2, "get 0/a", "a=-");
    world_isolate(script->world, script->c2->host);
    world_isolate(script->world, script->n1->host);
    Micros cut_at = world_now(script->world);
    rig_crash_node(script->n1, CRASH_PROCESS);
    world_reset_connections(script->world, script->n1->host, script->n2->host);
    world_reset_connections(script->world, script->n1->host, script->n3->host);

    assert_answer(script, script->c1, "put 0/a x", "");
    g_assert_cmpint(world_now(script->world) - cut_at, >, 2 * SECONDS);
    Job *reader = script_start(script, script->c2, "get 0/a");
    world_heal(script->world);
    g_assert_cmpstr(script_await(reader), ==, "a=x");
}

static void test_a_killed_leader_stalls_writers_briefly(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c2, "get 0/a", "a=-");
    Micros killed_at = world_now(script->world);
    rig_crash_node(script->n1, CRASH_PROCESS);
    assert_answer(script, script->c1, "put 0/a x", "");
    g_assert_cmpint(world_now(script->world) - killed_at, <, 450 * MILLISECONDS);
    assert_answer(script, script->c2, "get 0/a", "a=x");
}

static void test_a_reservation_outlives_a_leader_but_not_its_client(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    Key key = { 0, SCRIPT_GROUP, slice_of_string("a") };
    assert_answer(script, script->c1, "reserve 0/a", "");
    rig_crash_node(script->n1, CRASH_PROCESS);
    assert_answer(script, script->c2, "reserve 0/a", "EEXIST");
    g_assert_true(client_has_reserved(script->c1->client, key));

    host_pause(script->c1->host);
    assert_answer(script, script->c2, "reserve 0/a", "");
    rig_start_node(script->n1);
    world_run_for(script->world, 30 * SECONDS);
    host_resume(script->c1->host);
    assert_answer(script, script->c1, "insert 0/a x", "EEXIST");
    g_assert_false(client_has_reserved(script->c1->client, key));
}

static void test_a_sync_reports_commits_that_a_power_cut_took(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c1, "put 0/a x", "");
    restart_all(script, true);
    assert_answer(script, script->c1, "durable", "EIO");
    assert_answer(script, script->c1, "get 0/a", "a=-");
    assert_answer(script, script->c1, "durable", "");
}

static void test_a_sync_reports_a_decision_that_its_acceptors_forgot(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_DROP, "* report *heard=1*");
    script_rule(script, PACKET_DROP, "c1 -> n1 decide *");
    script_rule(script, PACKET_DROP, "c1 -> * decide shard=1 *");
    assert_answer(script, script->c1, BOTH, "");
    rig_cut_power(script->n2, POWER_CUT_LOSE_ALL);
    rig_cut_power(script->n3, POWER_CUT_LOSE_ALL);
    rig_start_node(script->n2);
    rig_start_node(script->n3);
    assert_answer(script, script->c1, "durable", "EIO");
    assert_answer(script, script->c2, READ_BOTH, ABORTED);
}

/* Shard 0 is on n1 to n3, and shard 1 on n4 to n6. Only n2 and n3 have accepted c1's commit. */
static Script *commit_on_two_replicas_alone(Durability durability)
{
    Script *script = script_new((RigShape){ .nodes = 6, .durability = durability });
    assert_answer(script, script->c1, "put 1/b old; durable", "");
    script_rule(script, PACKET_DROP, "* report *heard=1*");
    script_rule(script, PACKET_DROP, "c1 -> n1 decide *");
    script_rule(script, PACKET_DROP, "c1 -> * decide shard=1 *");
    assert_answer(script, script->c1, BOTH, "");
    return script;
}

static void cut_power_of_shard_0(Script *script)
{
    for (size_t i = 0; i < 3; i++) {
        rig_cut_power(&script->rig->nodes[i], POWER_CUT_LOSE_ALL);
        rig_start_node(&script->rig->nodes[i]);
    }
}

static void test_a_commit_that_a_power_cut_took_leaves_every_cache(void)
{
    for (Durability durability = 0; durability <= DURABILITY_MEMORY; durability++) {
        g_autoptr(Script) script = commit_on_two_replicas_alone(durability);
        cut_power_of_shard_0(script);
        world_run_for(script->world, 10 * SECONDS);
        assert_answer(script, script->c2, READ_BOTH, "a=- b=old");
        assert_answer(script, script->c1, READ_BOTH, "a=- b=old");
    }
}

static void test_nothing_builds_on_a_commit_that_a_power_cut_took(void)
{
    g_autoptr(Script) script = commit_on_two_replicas_alone(DURABILITY_SAFE);
    Job *job = script_start(script, script->c1, "get 1/b; put 1/c x");
    cut_power_of_shard_0(script);
    g_assert_cmpstr(script_await(job), ==, "b=old");
}

static void test_the_client_hears_of_a_recovery_only_once_it_is_synced(void)
{
    for (int commits = 0; commits < 2; commits++) {
        g_autoptr(Script) script = script_new((RigShape){ 0 });
        script_rule(script, PACKET_DROP, "c1 -> * decide *");
        script_rule(script, commits ? PACKET_PASS : PACKET_DROP, "c1 -> n1 decide txn*");
        script_rule(script, PACKET_HOLD, "* settle *");
        Job *job = script_start(script, script->c1, BOTH);
        world_run_for(script->world, 2 * SECONDS);

        for (size_t i = 0; i < 3; i++)
            host_stall_work(script->rig->nodes[i].host, WORK_JOURNAL, true);
        script_lift_rules(script);
        assert_answer(script, script->c2, READ_BOTH, commits ? COMMITTED : ABORTED);
        world_run_for(script->world, 2 * SECONDS);
        g_assert_nonnull(job->txn);
        g_assert_cmpuint(job->runs, ==, 1);
        for (size_t i = 0; i < 3; i++)
            host_stall_work(script->rig->nodes[i].host, WORK_JOURNAL, false);
        g_assert_cmpstr(script_await(job), ==, "");
        g_assert_cmpuint(job->runs, ==, commits ? 1 : 2);
    }
}

static void test_recovery_ends_however_slow_the_disks(void)
{
    g_autoptr(Script) script = script_new((RigShape){ .nodes = 6 });
    script_rule(script, PACKET_DROP, "c1 -> * decide *");
    script_start(script, script->c1, BOTH);
    world_run_for(script->world, 20 * HOP);
    rig_crash_client(script->c1, CRASH_PROCESS);
    for (size_t i = 0; i < 6; i++)
        host_set_work_time(script->rig->nodes[i].host, 2 * SECONDS, 2 * SECONDS);
    world_run_for(script->world, 40 * SECONDS);
    g_assert_cmpuint(rig_in_doubt(script->rig), ==, 0);
}

/* A prepare that outlasts the session is recovered afresh, to an ABORT that means nothing. */
static void test_a_very_late_prepare_does_not_repeat_a_commit(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script->c1->config.timeout = 3600 * SECONDS;
    rig_crash_client(script->c1, CRASH_PROCESS);
    rig_start_client(script->c1);
    script_rule(script, PACKET_DROP, "* decide-reply*");
    script_rule(script, PACKET_DROP, "* decide shard=1 *");
    script_rule(script, PACKET_HOLD, "* prepare *");
    Job *job = script_start(script, script->c1, "add 0/n 1; add 1/n 1");
    world_run_for(script->world, 3 * SECONDS);
    world_isolate(script->world, script->c1->host);
    g_array_set_size(script->rules, 0); /* What they held stays held. */
    world_run_for(script->world, 610 * SECONDS);

    script_rule(script, PACKET_DROP, "* decide *");
    world_heal(script->world);
    world_run_for(script->world, 3 * SECONDS);
    world_release(script->world, NULL, NULL);
    world_run_for(script->world, 5 * SECONDS);
    script_lift_rules(script);
    g_assert_cmpstr(script_await(job), ==, "EIO");
    assert_answer(script, script->c2, "count 0/n; count 1/n", "n=1 n=1");
}

static void test_without_a_majority_other_shards_go_on(void)
{
    g_autoptr(Script) script = script_new((RigShape){ .nodes = 6 });
    const Placement *lost = &script->rig->cluster->shards[0];
    RigNode *victims[2];
    for (size_t i = 0, count = 0; count < 2; i++) {
        g_assert_cmpuint(i, <, lost->count);
        if (placement_find(&script->rig->cluster->shards[1], lost->members[i].node) < 0 ||
            count == 1)
            victims[count++] = &script->rig->nodes[lost->members[i].node - 1];
    }
    rig_crash_node(victims[0], CRASH_PROCESS);
    rig_crash_node(victims[1], CRASH_PROCESS);

    Job *both = script_start(script, script->c1, BOTH);
    Job *cancelled = script_start(script, script->c1, "get 0/a");
    assert_answer(script, script->c2, "get 1/b; put 1/b other", "b=-");
    txn_cancel(cancelled->txn);
    g_assert_cmpstr(script_await(cancelled), ==, "EINTR");
    g_assert_cmpstr(script_await(both), ==, "EIO");

    Job *waiting = script_start(script, script->c1, READ_BOTH);
    rig_start_node(victims[0]);
    g_assert_cmpstr(script_await(waiting), ==, "a=- b=other");
}

static void test_a_session_that_expired_is_opened_again(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c1, "add 0/n 1", "");
    host_pause(script->c1->host);
    world_run_for(script->world, 700 * SECONDS);
    host_resume(script->c1->host);
    assert_answer(script, script->c1, "add 0/n 1; add 1/n 1; durable", "");
    assert_answer(script, script->c2, "count 0/n; count 1/n", "n=2 n=1");
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    rig_expect_warnings(false);
#define ADD(name) g_test_add_func("/" #name, test_##name)
    ADD(a_dead_client_at_each_step);
    ADD(accepted_is_not_chosen);
    ADD(a_decision_outlives_every_process);
    ADD(a_replica_that_may_have_forgotten_does_not_say_none);
    ADD(a_promise_fences_the_clients_decision);
    ADD(a_promise_bars_a_later_yes);
    ADD(an_outcome_is_kept_until_every_shard_has_it);
    ADD(a_new_leader_has_the_locks);
    ADD(a_lost_reply_never_applies_twice);
    ADD(a_frozen_client_learns_the_outcome_and_serves_nothing_stale);
    ADD(a_new_leader_waits_for_the_leases_of_the_old);
    ADD(a_killed_leader_stalls_writers_briefly);
    ADD(a_reservation_outlives_a_leader_but_not_its_client);
    ADD(a_sync_reports_commits_that_a_power_cut_took);
    ADD(a_sync_reports_a_decision_that_its_acceptors_forgot);
    ADD(a_commit_that_a_power_cut_took_leaves_every_cache);
    ADD(nothing_builds_on_a_commit_that_a_power_cut_took);
    ADD(the_client_hears_of_a_recovery_only_once_it_is_synced);
    ADD(recovery_ends_however_slow_the_disks);
    ADD(a_very_late_prepare_does_not_repeat_a_commit);
    ADD(without_a_majority_other_shards_go_on);
    ADD(a_session_that_expired_is_opened_again);
    return g_test_run();
}
