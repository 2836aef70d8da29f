/* No cache is stale, however messages overtake each other, clocks drift and leaders change. */
#include "tests/sim/script.h"

static void restart_client(RigClient *client)
{
    rig_crash_client(client, CRASH_PROCESS);
    rig_start_client(client);
}

/* c2 has 0/a in its cache. Frozen, it hears no recall, and has only its clock to go by. */
static void assert_c2_gives_up_before_a_write(Script *script)
{
    host_pause(script->c2->host);
    assert_answer(script, script->c1, "put 0/a x", "");
    g_assert_nonnull(script_start(script, script->c2, "get 0/a")->txn);
}

static void cut_off_from_other_nodes(Script *script, RigNode *node)
{
    for (RigNode *other = script->n1; other <= script->n3; other++) {
        world_block(script->world, node->host, other->host, other != node);
        world_block(script->world, other->host, node->host, other != node);
    }
}

static void test_a_reply_that_a_recall_overtook_is_not_cached(void)
{
    static const char *const slow[] = { "get 0/a", "put 0/a old" };
    for (size_t i = 0; i < G_N_ELEMENTS(slow); i++) {
        g_autoptr(Script) script = script_new((RigShape){ 0 });
        script_rule(script, PACKET_HOLD, "n1 -> c2 *-reply*");
        Job *job = script_start(script, script->c2, slow[i]);
        world_run_for(script->world, 10 * HOP);
        assert_answer(script, script->c1, "put 0/a new", "");
        script_lift_rules(script);
        script_await(job);
        g_assert_cmpint(job->trusted_for, ==, 0);
        assert_answer(script, script->c2, "get 0/a", "a=new");
    }
}

static void test_a_late_release_leaves_a_newer_lease_alone(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c2, "get 0/a", "a=-");
    world_run_for(script->world, CLIENT_TRUST);
    script_rule(script, PACKET_HOLD, "* revoke-reply*");
    Job *writer = script_start(script, script->c1, "put 0/a x");
    world_run_for(script->world, 10 * HOP);
    assert_answer(script, script->c2, "get 0/b", "b=-");
    script_lift_rules(script);
    g_assert_cmpstr(script_await(writer), ==, "");

    assert_answer(script, script->c1, "put 0/b y", "");
    assert_answer(script, script->c2, "get 0/b", "b=y");
}

static void test_a_slow_client_gives_up_before_a_fast_leader(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    host_set_clock_rate(script->c2->host, 0.95);
    host_set_clock_rate(script->n1->host, 1.05);
    world_run_for(script->world, SECONDS);
    assert_answer(script, script->c2, "get 0/a", "a=-");
    assert_c2_gives_up_before_a_write(script);
}

static bool holds_a_message(void *world)
{
    return world_held_count(world) > 0;
}

static void test_a_lease_runs_from_the_request(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c2, "get 0/a", "a=-");
    script_rule(script, PACKET_HOLD, "n1 -> c2 renew-reply*");
    g_assert_true(world_run_until(script->world, holds_a_message, script->world, SECONDS));
    script_rule(script, PACKET_DROP, "c2 -> *");
    world_run_for(script->world, 900 * MILLISECONDS);
    world_release(script->world, NULL, NULL);
    world_run_for(script->world, 2 * HOP);
    assert_c2_gives_up_before_a_write(script);
}

static void test_a_new_leader_allows_no_write_while_a_read_is_trusted(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c2, "get 0/a", "a=-");
    rig_crash_node(script->n1, CRASH_SILENT);
    Job *writer = script_start(script, script->c1, "put 0/a x");

    Micros trusted_until = 0;
    for (Job *reader; !(reader = script_start(script, script->c2, "get 0/a"))->txn;) {
        trusted_until = reader->done_at + reader->trusted_for;
        world_run_for(script->world, 10 * HOP);
    }
    g_assert_cmpint(trusted_until, >, world_now(script->world));
    g_assert_cmpstr(script_await(writer), ==, "");
    g_assert_cmpint(writer->done_at, >=, trusted_until);
}

static void test_a_cold_start_waits_for_leases_that_its_log_has_lost(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    restart_client(script->c2);
    world_run_for(script->world, 5 * SECONDS);
    for (RigNode *node = script->n1; node <= script->n3; node++)
        host_stall_work(node->host, WORK_JOURNAL, true);
    assert_answer(script, script->c2, "get 0/a", "a=-");

    world_isolate(script->world, script->c2->host);
    for (RigNode *node = script->n1; node <= script->n3; node++) {
        rig_cut_power(node, POWER_CUT_LOSE_ALL);
        rig_start_node(node);
        host_stall_work(node->host, WORK_JOURNAL, false);
    }
    assert_c2_gives_up_before_a_write(script);
}

static void test_a_deposed_leader_answers_no_read(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script->c2->config.cache_bytes = 0;
    restart_client(script->c2);
    assert_answer(script, script->c2, "get 0/a", "a=-");
    world_run_for(script->world, SECONDS);
    cut_off_from_other_nodes(script, script->n1);
    script_rule(script, PACKET_DROP, "c1 -> n1 *"); /* A read would wait for that write. */
    host_pause(script->n1->host);
    assert_answer(script, script->c1, "put 0/a x", "");
    host_resume(script->n1->host);
    assert_answer(script, script->c2, "get 0/a", "a=x");
}

static void test_a_leader_that_is_cut_off_renews_no_lease(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c2, "get 0/a", "a=-");
    cut_off_from_other_nodes(script, script->n1);
    world_run_for(script->world, 250 * MILLISECONDS);
    script_rule(script, PACKET_HOLD, "n1 -> c2 renew-reply*opened=*");
    world_run_for(script->world, 2 * SECONDS);
    g_assert_cmpuint(world_held_count(script->world), ==, 0);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    rig_expect_warnings(false);
#define ADD(name) g_test_add_func("/" #name, test_##name)
    ADD(a_reply_that_a_recall_overtook_is_not_cached);
    ADD(a_late_release_leaves_a_newer_lease_alone);
    ADD(a_slow_client_gives_up_before_a_fast_leader);
    ADD(a_lease_runs_from_the_request);
    ADD(a_new_leader_allows_no_write_while_a_read_is_trusted);
    ADD(a_cold_start_waits_for_leases_that_its_log_has_lost);
    ADD(a_deposed_leader_answers_no_read);
    ADD(a_leader_that_is_cut_off_renews_no_lease);
    return g_test_run();
}
