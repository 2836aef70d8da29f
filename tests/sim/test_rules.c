/* The finer points of HACommit's rules and of durability, which random faults seldom reach. */
#include "tests/sim/script.h"

#define BOTH "put 0/a new; put 1/b new"
#define READ_BOTH "get 0/a; get 1/b"
#define COMMITTED "a=new b=new"

static bool has_traced(void *script)
{
    return ((Script *)script)->trace->len > 0;
}

static void run_until_first(Script *script, const char *type)
{
    script_trace(script, type);
    g_assert_true(world_run_until(script->world, has_traced, script, 10 * SECONDS));
}

/* Each of these two acts on three nodes, from `first` on. */
static void stall_journals(RigNode *first, bool stalled)
{
    for (RigNode *node = first; node < first + 3; node++)
        host_stall_work(node->host, WORK_JOURNAL, stalled);
}

static void cut_power(RigNode *first)
{
    for (RigNode *node = first; node < first + 3; node++) {
        rig_cut_power(node, POWER_CUT_LOSE_ALL);
        rig_start_node(node);
    }
    stall_journals(first, false);
}

static void vote_and_die(Script *script)
{
    script_rule(script, PACKET_DROP, "c1 -> * decide *");
    script_start(script, script->c1, BOTH);
    world_run_for(script->world, 20 * HOP);
    rig_crash_client(script->c1, CRASH_PROCESS);
}

/* n2 and n3 accept for shard 0, and no leader hears of it until the rules are lifted. */
static void commit_unreported(Script *script)
{
    script_rule(script, PACKET_DROP, "* report *");
    script_rule(script, PACKET_DROP, "c1 -> n1 decide *");
    script_rule(script, PACKET_DROP, "c1 -> * decide shard=1 *");
    assert_answer(script, script->c1, BOTH, "");
}

static void test_one_acceptance_on_each_shard_is_no_success(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_DROP, "c1 -> * decide *");
    script_rule(script, PACKET_PASS, "c1 -> n3 decide *");
    Job *job = script_start(script, script->c1, BOTH);
    world_run_for(script->world, 500 * MILLISECONDS);
    g_assert_nonnull(job->txn);
}

static void test_a_leader_that_has_promised_ignores_ballot_zero(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    commit_unreported(script);
    run_until_first(script, "fence");
    script_lift_rules(script);
    script_rule(script, PACKET_HOLD, "* settle *");
    Job *reader = script_start(script, script->c2, "get 0/a");
    world_run_for(script->world, 500 * MILLISECONDS);
    g_assert_nonnull(reader->txn);
    script_lift_rules(script);
    g_assert_cmpstr(script_await(reader), ==, "a=new");
}

static void test_a_fence_binds_a_replica_that_has_not_applied_the_promise(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_HOLD, "c1 -> * decide *");
    Job *job = script_start(script, script->c1, BOTH);
    run_until_first(script, "fence");
    script_rule(script, PACKET_DROP, "* raft-append *");
    world_run_for(script->world, 5 * HOP);
    world_release(script->world, NULL, NULL);
    world_run_for(script->world, 5 * HOP);
    g_assert_nonnull(job->txn);
}

static void test_a_promise_waits_for_the_disk(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    vote_and_die(script);
    stall_journals(script->n1, true);
    script_trace(script, "fence settle");
    world_run_for(script->world, 3 * SECONDS);
    g_assert_cmpstr(script_traced(script), ==, "");
    stall_journals(script->n1, false);
    assert_answer(script, script->c2, READ_BOTH, "a=- b=-");
}

static void test_an_outbid_proposer_settles_nothing(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_HOLD, "* settle *");
    vote_and_die(script);
    run_until_first(script, "promise");
    world_run_for(script->world, 10 * HOP);
    g_assert_cmpuint(world_held_count(script->world), >, 0);

    script_rule(script, PACKET_DROP, "* settle *");
    run_until_first(script, "promise");
    world_run_for(script->world, 10 * HOP);
    world_release(script->world, NULL, NULL);
    world_run_for(script->world, 300 * MILLISECONDS);
    g_assert_cmpuint(rig_in_doubt(script->rig), ==, 6);
}

static void test_a_replica_accepts_nothing_until_it_has_recovered(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_DROP, "* -> n3 raft-append *");
    rig_crash_node(script->n3, CRASH_PROCESS);
    rig_cut_power(script->n3, POWER_CUT_LOSE_ALL);
    rig_start_node(script->n3);
    script_rule(script, PACKET_DROP, "c1 -> n1 decide *");
    Job *job = script_start(script, script->c1, BOTH);
    world_run_for(script->world, 800 * MILLISECONDS);
    g_assert_nonnull(job->txn);
    script_lift_rules(script);
    g_assert_cmpstr(script_await(job), ==, "");
}

static void test_an_outcome_is_kept_until_every_shard_has_synced_it(void)
{
    g_autoptr(Script) script = script_new((RigShape){ .nodes = 6 });
    RigNode *shard_1 = &script->rig->nodes[3];
    Job *job = script_start(script, script->c1, BOTH);
    run_until_first(script, "decide");
    stall_journals(shard_1, true);
    g_assert_cmpstr(script_await(job), ==, "");
    assert_answer(script, script->c1, "put 0/other x", ""); /* It takes over the slot. */
    world_run_for(script->world, 3 * SECONDS);
    cut_power(shard_1);
    assert_answer(script, script->c2, READ_BOTH, COMMITTED);
}

static void test_a_late_copy_of_a_vote_is_refused(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_HOLD, "* vote *");
    Job *job = script_start(script, script->c1, "add 0/n 1");
    world_run_for(script->world, 10 * HOP);
    script_rule(script, PACKET_PASS, "* vote *");
    g_assert_cmpstr(script_await(job), ==, "");
    assert_answer(script, script->c1, "add 0/n 10", "");
    script_lift_rules(script);
    world_run_for(script->world, 10 * HOP);
    assert_answer(script, script->c2, "count 0/n", "n=11");
}

static void test_a_client_that_times_out_does_not_take_its_decision_back(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script->c1->config.timeout = 500 * MILLISECONDS;
    rig_crash_client(script->c1, CRASH_PROCESS);
    rig_start_client(script->c1);
    script_rule(script, PACKET_DROP, "* decide-reply*");
    script_rule(script, PACKET_DROP, "* decide shard=1 *");
    assert_answer(script, script->c1, BOTH, "EIO");
    assert_answer(script, script->c2, READ_BOTH, COMMITTED);
}

static void test_a_sync_waits_for_the_outcome(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    commit_unreported(script);
    Job *sync = script_start(script, script->c1, "durable");
    world_run_for(script->world, 100 * HOP);
    g_assert_nonnull(sync->txn);
    script_lift_rules(script);
    g_assert_cmpstr(script_await(sync), ==, "");
    cut_power(script->n1);
    assert_answer(script, script->c2, READ_BOTH, COMMITTED);
}

static void test_a_read_from_before_a_cold_start_is_a_conflict(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c1, "put 0/a old; durable", "");
    stall_journals(script->n1, true);
    assert_answer(script, script->c1, "put 0/a lost", "");
    Job *job = script_start(script, script->c1, "get 0/a; put 0/b x");
    cut_power(script->n1);
    g_assert_cmpstr(script_await(job), ==, "a=old");
}

static void note_upload(int error, void *uploaded)
{
    g_assert_cmpint(error, ==, 0);
    *(bool *)uploaded = true;
}

static bool is_set(void *flag)
{
    return *(bool *)flag;
}

static void test_only_a_safe_upload_waits_for_the_disk(void)
{
    g_autoptr(GBytes) data = g_bytes_new_static("contents", 8);
    for (Durability durability = 0; durability <= DURABILITY_MEMORY; durability++) {
        g_autoptr(Script) script = script_new((RigShape){ .durability = durability });
        stall_journals(script->n1, true);
        bool uploaded = false;
        BlobAddress blob = client_put_blob(script->c1->client, 0, data, note_upload, &uploaded);
        g_assert_true(world_run_until(script->world, is_set, &uploaded, SECONDS));

        g_autofree char *name = g_strdup_printf("%016" G_GINT64_MODIFIER "x", blob.id.origin);
        size_t copies = 0;
        for (RigNode *node = script->n1; node <= script->n3; node++) {
            rig_cut_power(node, POWER_CUT_LOSE_ALL);
            g_autoptr(GPtrArray) files = sim_disk_find(node->disk, name);
            copies += files->len;
        }
        g_assert_cmpint(copies >= 2, ==, durability == DURABILITY_SAFE);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    rig_expect_warnings(false);
#define ADD(name) g_test_add_func("/" #name, test_##name)
    ADD(one_acceptance_on_each_shard_is_no_success);
    ADD(a_leader_that_has_promised_ignores_ballot_zero);
    ADD(a_fence_binds_a_replica_that_has_not_applied_the_promise);
    ADD(a_promise_waits_for_the_disk);
    ADD(an_outbid_proposer_settles_nothing);
    ADD(a_replica_accepts_nothing_until_it_has_recovered);
    ADD(an_outcome_is_kept_until_every_shard_has_synced_it);
    ADD(a_late_copy_of_a_vote_is_refused);
    ADD(a_client_that_times_out_does_not_take_its_decision_back);
    ADD(a_sync_waits_for_the_outcome);
    ADD(a_read_from_before_a_cold_start_is_a_conflict);
    ADD(only_a_safe_upload_waits_for_the_disk);
    return g_test_run();
}
