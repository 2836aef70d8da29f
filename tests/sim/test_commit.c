/* Transactions when nothing fails: their shape in messages, isolation, leases and blobs. */
#include "tests/sim/script.h"

#include <errno.h>

static void stall_disks(Script *script, bool stalled)
{
    for (size_t i = 0; i < script->rig->shape.nodes; i++)
        for (WorkQueue queue = 0; queue < WORK_QUEUES; queue++)
            host_stall_work(script->rig->nodes[i].host, queue, stalled);
}

static bool has_both_votes(void *context)
{
    const char *trace = ((Script *)context)->trace->str;
    return strstr(trace, "n1 -> c1 vote-reply") && strstr(trace, "n2 -> c1 vote-reply");
}

/* The paper's shape. */
static void test_one_round_trip_and_no_disk_after_the_votes(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_trace(script, "vote decide prepare");
    Job *job = script_start(script, script->c1, "put 0/a x; put 1/b y");
    g_assert_true(world_run_until(script->world, has_both_votes, script, SECONDS));
    g_assert_cmpstr(script_traced(script), ==,
                    "1 c1 -> n1 vote 0\n"
                    "1 c1 -> n2 vote 1\n"
                    "4 n1 -> c1 vote-reply\n"
                    "4 n2 -> c1 vote-reply\n");

    stall_disks(script, true);
    script_trace(script, "vote decide prepare");
    g_assert_cmpstr(script_await(job), ==, "");
    g_assert_cmpint(job->done_at - script->trace_start, ==, 2 * HOP);
    world_run_for(script->world, HOP);
    g_assert_cmpstr(script_traced(script), ==,
                    "1 c1 -> n1 decide 0\n"
                    "1 c1 -> n1 decide 1\n"
                    "1 c1 -> n2 decide 0\n"
                    "1 c1 -> n2 decide 1\n"
                    "1 c1 -> n3 decide 0\n"
                    "1 c1 -> n3 decide 1\n"
                    "2 n1 -> c1 decide-reply\n"
                    "2 n1 -> c1 decide-reply\n"
                    "2 n2 -> c1 decide-reply\n"
                    "2 n2 -> c1 decide-reply\n"
                    "2 n3 -> c1 decide-reply\n"
                    "2 n3 -> c1 decide-reply\n");
    assert_answer(script, script->c2, "get 0/a; get 1/b", "a=x b=y");
}

static void test_writes_show_two_delays_after_the_decision(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_trace(script, "vote");
    script_start(script, script->c1, "put 0/a x; put 1/b y");
    g_assert_true(world_run_until(script->world, has_both_votes, script, SECONDS));

    /* The reads wait at the leaders, and the outcome never gets into a follower's log. */
    script_rule(script, PACKET_HOLD, "* raft-append *entries=*");
    Micros decided_at = world_now(script->world);
    Job *reader = script_start(script, script->c2, "get 0/a; get 1/b");
    g_assert_cmpstr(script_await(reader), ==, "a=x b=y");
    g_assert_cmpint(reader->done_at - decided_at, ==, 2 * HOP + HOP);
}

static void test_one_participant_takes_one_round_and_no_disk(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    stall_disks(script, true);
    script_trace(script, "read vote decide revoke");
    assert_answer(script, script->c1, "put 0/a x; add 0/n 1", "");
    g_assert_cmpstr(script_traced(script), ==,
                    "1 c1 -> n1 vote 0\n"
                    "4 n1 -> c1 vote-reply\n");
}

static void test_who_waits_for_the_disk(void)
{
    static const struct {
        Durability durability;
        const char *text;
        bool waits;
    } cases[] = {
        { DURABILITY_SAFE, "put 0/a x", false },
        { DURABILITY_SAFE, "put 0/a x; put 1/b y", true },
        { DURABILITY_SAFE, "put 0/a x; durable", true },
        { DURABILITY_MEMORY, "put 0/a x", false },
        { DURABILITY_MEMORY, "put 0/a x; put 1/b y", false },
        { DURABILITY_MEMORY, "put 0/a x; put 1/b y; durable", true },
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(Script) script = script_new((RigShape){ .durability = cases[i].durability });
        stall_disks(script, true);
        Job *job = script_start(script, script->c1, cases[i].text);
        world_run_for(script->world, 5 * SECONDS);
        g_assert_cmpint(job->txn != NULL, ==, cases[i].waits);
        stall_disks(script, false);
        g_assert_cmpstr(script_await(job), ==, "");
    }
}

static void test_a_durable_commit_covers_earlier_ones_on_other_shards(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c1, "put 1/b y", "");
    assert_answer(script, script->c1, "put 0/a x; durable", "");
    for (size_t i = 0; i < 3; i++)
        rig_cut_power(&script->rig->nodes[i], POWER_CUT_LOSE_ALL);
    for (size_t i = 0; i < 3; i++)
        rig_start_node(&script->rig->nodes[i]);
    assert_answer(script, script->c2, "get 0/a; get 1/b", "a=x b=y");
}

static void test_warm_reads_send_nothing(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c1, "scan 0; get 1/b", "b=-");
    assert_answer(script, script->c1, "put 0/a x; put 1/b y", "");
    world_run_for(script->world, 60 * SECONDS);

    script_trace(script, "read");
    Job *job = script_start(script, script->c1, "scan 0; get 0/absent; get 1/b");
    g_assert_null(job->txn);
    g_assert_cmpstr(job->answer->str, ==, "a=x absent=- b=y");
    g_assert_cmpint(job->trusted_for, ==, CLIENT_TRUST);
    g_assert_cmpstr(script_traced(script), ==, "");
}

static void test_a_lease_is_recalled_before_the_vote(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c2, "get 0/a", "a=-");
    script_trace(script, "vote revoke");
    assert_answer(script, script->c1, "put 0/a x", "");
    g_assert_cmpstr(script_traced(script), ==,
                    "1 c1 -> n1 vote 0\n"
                    "2 n1 -> c2 revoke 0\n"
                    "3 c2 -> n1 revoke-reply\n"
                    "6 n1 -> c1 vote-reply\n");
    assert_answer(script, script->c2, "get 0/a", "a=x");
}

static void test_an_idle_reader_is_recalled_only_once(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c2, "scan 0", "");
    world_run_for(script->world, CLIENT_TRUST);
    assert_answer(script, script->c1, "put 0/a x", "");
    script_trace(script, "revoke");
    assert_answer(script, script->c1, "put 0/b y", "");
    g_assert_cmpstr(script_traced(script), ==, "");
    assert_answer(script, script->c2, "scan 0", "a=x b=y");
}

static void hold_revocation(Key key G_GNUC_UNUSED, Revocation *revocation, void *held)
{
    revocation_hold(revocation);
    *(Revocation **)held = revocation;
}

static void test_a_writer_waits_for_a_held_revocation(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    Revocation *held = NULL;
    client_on_revoke(script->c2->client, hold_revocation, &held);
    assert_answer(script, script->c2, "get 0/a", "a=-");
    Job *writer = script_start(script, script->c1, "put 0/a x");
    world_run_for(script->world, CLIENT_TRUST);
    g_assert_nonnull(writer->txn);

    /* The old value is still right, but nobody may keep it. */
    Job *reader = script_start(script, script->c2, "get 0/a");
    g_assert_cmpstr(script_await(reader), ==, "a=-");
    g_assert_cmpint(reader->trusted_for, ==, 0);
    revocation_release(held);
    g_assert_cmpstr(script_await(writer), ==, "");
    assert_answer(script, script->c2, "get 0/a", "a=x");
}

static void test_a_closed_client_delays_nobody(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c2, "get 0/a", "a=-");
    client_close(script->c2->client, g_free, NULL);
    world_run_for(script->world, 10 * HOP);
    rig_crash_client(script->c2, CRASH_PROCESS);

    Micros start = world_now(script->world);
    assert_answer(script, script->c1, "put 0/a x", "");
    g_assert_cmpint(world_now(script->world) - start, ==, 4 * HOP);
}

/* c1 has read, and its vote is on the way, when c2 commits. */
static void test_what_conflicts(void)
{
    static const struct {
        const char *slow, *fast, *answer;
        unsigned runs;
    } cases[] = {
        { "get 0/a; put 0/z 1", "put 0/a new", "a=new", 2 },
        { "get 0/a; put 1/z 1", "delete 0/a", "a=-", 2 },
        { "get 0/b; put 0/z 1", "put 0/b new", "b=new", 2 },
        { "scan 0; put 1/z 1", "put 0/b new", "a=old b=new", 2 },
        { "get 0/a; put 0/z 1", "put 0/b new", "a=old", 1 },
        { "put 0/a mine", "put 0/a new", "", 1 },
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(Script) script = script_new((RigShape){ 0 });
        assert_answer(script, script->c1, "put 0/a old", "");
        script_rule(script, PACKET_HOLD, "c1 -> n1 vote *");
        Job *slow = script_start(script, script->c1, cases[i].slow);
        world_run_for(script->world, 10 * HOP);
        assert_answer(script, script->c2, cases[i].fast, "");
        script_lift_rules(script);
        g_assert_cmpstr(script_await(slow), ==, cases[i].answer);
        g_assert_cmpuint(slow->runs, ==, cases[i].runs);
    }
}

static void test_adds_and_maxes_commute(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    script_rule(script, PACKET_HOLD, "c1 -> * decide *");
    Job *slow = script_start(script, script->c1, "add 0/n 5; max 1/m 30");
    world_run_for(script->world, 10 * HOP);

    Job *fast = script_start(script, script->c2, "add 0/n -2; max 1/m 20; add 0/n 10");
    g_assert_cmpstr(script_await(fast), ==, "");
    g_assert_cmpuint(fast->runs, ==, 1);
    g_assert_nonnull(slow->txn);
    script_lift_rules(script);
    g_assert_cmpstr(script_await(slow), ==, "");
    assert_answer(script, script->c1, "count 0/n; count 1/m", "n=13 m=30");
    assert_answer(script, script->c2, "count 0/n; count 1/m", "n=13 m=30");
}

static void test_a_transaction_reads_its_own_writes(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c1, "put 0/a 1; put 0/b 2; put 0/d 4; add 1/n 3", "");
    assert_answer(script, script->c2, "delete 0/a; put 0/b 3; put 0/c 5; scan 0; get 0/a",
                  "b=3 c=5 d=4 a=-");
    assert_answer(script, script->c2, "add 1/n 4; count 1/n; delete 1/n; add 1/n 1; count 1/n",
                  "n=7 n=1");
}

static void test_a_reservation_has_one_holder(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    Job *first = script_start(script, script->c1, "get 0/a; reserve 0/a");
    Job *second = script_start(script, script->c2, "get 0/a; reserve 0/a");
    g_assert_cmpstr(script_await(first), ==, "a=-");
    g_assert_cmpstr(script_await(second), ==, "EEXIST");
    assert_answer(script, script->c1, "reserve 0/a", "EEXIST");
    assert_answer(script, script->c2, "insert 0/a x", "EEXIST");

    /* Writing next to it does not let c2 take it unasked. */
    assert_answer(script, script->c2, "insert 0/b x", "");
    assert_answer(script, script->c2, "reserve 0/a", "EEXIST");

    client_unreserve(script->c1->client, (Key){ 0, SCRIPT_GROUP, slice_of_string("a") });
    assert_answer(script, script->c2, "insert 0/a x", "");
}

static void test_the_last_writer_reserves_without_a_message(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    assert_answer(script, script->c1, "scan 0; put 0/first x", "");
    Job *job = script_start(script, script->c1, "get 0/a; reserve 0/a");
    g_assert_null(job->txn);
    g_assert_cmpstr(job->answer->str, ==, "a=-");
    assert_answer(script, script->c2, "reserve 0/a", "EEXIST");
}

static void test_past_the_limits_nothing_changes(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    g_autofree char *value = g_strnfill(VALUE_MAX, 'v');
    g_autoptr(GString) text = g_string_new("put 1/b y");
    g_string_append_printf(text, "; put 0/a %sv", value);
    assert_answer(script, script->c1, text->str, "E2BIG");

    g_string_assign(text, "put 1/b y");
    for (unsigned i = 0; i < TXN_SHARD_BYTES_MAX / VALUE_MAX; i++)
        g_string_append_printf(text, "; put 0/%u %s", i, value);
    assert_answer(script, script->c1, text->str, "E2BIG");
    assert_answer(script, script->c2, "scan 0; scan 1", "");
}

typedef struct {
    Script *script;
    BlobAddress blob;
    int64_t change;
    bool done;
    int result;
    GBytes *data;
} BlobJob;

static bool blob_job_is_done(void *job)
{
    return ((BlobJob *)job)->done;
}

static int await_blob_job(BlobJob *job)
{
    g_assert_true(world_run_until(job->script->world, blob_job_is_done, job, 120 * SECONDS));
    job->done = false;
    return job->result;
}

static void blob_job_done(int error, void *context)
{
    BlobJob *job = context;
    job->done = true;
    job->result = error;
}

static int reference(Txn *txn, void *context)
{
    const BlobJob *job = context;
    txn_reference_blob(txn, job->blob, job->change);
    txn_put(txn, (Key){ 0, SCRIPT_GROUP, slice_of_string("extent") }, slice_of_string("x"));
    return 0;
}

static void referenced(Txn *txn G_GNUC_UNUSED, int result, void *job)
{
    blob_job_done(result, job);
}

static int change_references(BlobJob *job, int64_t change)
{
    job->change = change;
    txn_start(txn_new(job->script->c1->client, reference, referenced, job));
    return await_blob_job(job);
}

static void blob_read(int error, GBytes *data, void *context)
{
    const BlobJob *job = context;
    g_assert_true(error < 0 || g_bytes_equal(data, job->data));
    blob_job_done(error, context);
}

static int read_blob(BlobJob *job)
{
    client_get_blob(job->script->c2->client, job->blob, 0, (uint32_t)g_bytes_get_size(job->data),
                    blob_read, job);
    return await_blob_job(job);
}

static void test_a_blob_lasts_as_long_as_its_references(void)
{
    g_autoptr(Script) script = script_new((RigShape){ 0 });
    g_autoptr(GBytes) data = g_bytes_new_static("contents", 8);
    BlobJob job = { script, { 1, { 1, 1 } }, .data = data };
    g_assert_cmpint(change_references(&job, 1), ==, -ESTALE);
    assert_answer(script, script->c2, "scan 0", "");

    job.blob = client_put_blob(script->c1->client, 1, data, blob_job_done, &job);
    g_assert_cmpint(await_blob_job(&job), ==, 0);
    g_assert_cmpint(change_references(&job, 2), ==, 0);
    g_assert_cmpint(change_references(&job, -1), ==, 0);
    world_run_for(script->world, 2 * BLOB_UPLOAD_GRACE);
    rig_crash_node(script->n2, CRASH_PROCESS);
    g_assert_cmpint(read_blob(&job), ==, 0);
    rig_start_node(script->n2);

    g_assert_cmpint(change_references(&job, -1), ==, 0);
    world_run_for(script->world, 60 * SECONDS);
    g_assert_cmpint(read_blob(&job), ==, -EIO);
    g_assert_cmpint(change_references(&job, 1), ==, -ESTALE);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    rig_expect_warnings(false);
#define ADD(name) g_test_add_func("/" #name, test_##name)
    ADD(one_round_trip_and_no_disk_after_the_votes);
    ADD(writes_show_two_delays_after_the_decision);
    ADD(one_participant_takes_one_round_and_no_disk);
    ADD(who_waits_for_the_disk);
    ADD(a_durable_commit_covers_earlier_ones_on_other_shards);
    ADD(warm_reads_send_nothing);
    ADD(a_lease_is_recalled_before_the_vote);
    ADD(an_idle_reader_is_recalled_only_once);
    ADD(a_writer_waits_for_a_held_revocation);
    ADD(a_closed_client_delays_nobody);
    ADD(what_conflicts);
    ADD(adds_and_maxes_commute);
    ADD(a_transaction_reads_its_own_writes);
    ADD(a_reservation_has_one_holder);
    ADD(the_last_writer_reserves_without_a_message);
    ADD(past_the_limits_nothing_changes);
    ADD(a_blob_lasts_as_long_as_its_references);
    return g_test_run();
}
