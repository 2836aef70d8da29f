/* Damaged and full disks under running nodes: scrubs, repairs, and the room kept for deletes. */
#include <errno.h>

#include "commit/cluster_scrub.h"
#include "tests/sim/script.h"

#define BLOB_BYTES (200u << 10)

static const RigShape small = { .shards = 1, .limits = { .segment = 64 << 10 } };

typedef struct {
    Script *script;
    BlobAddress blob;
    bool done;
    int error;
} Wait;

static bool is_over(void *wait)
{
    return ((Wait *)wait)->done;
}

static int await(Wait *wait)
{
    g_assert_true(world_run_until(wait->script->world, is_over, wait, 60 * SECONDS));
    wait->done = false;
    return wait->error;
}

static void end_wait(int error, void *context)
{
    Wait *wait = context;
    wait->done = true;
    wait->error = error;
}

static int refer(Txn *txn, void *wait)
{
    txn_reference_blob(txn, ((Wait *)wait)->blob, 1);
    return 0;
}

static void referred(G_GNUC_UNUSED Txn *txn, int result, void *wait)
{
    end_wait(result, wait);
}

static int add_blob(Script *script)
{
    g_autoptr(GBytes) data = g_bytes_new_take(g_strnfill(BLOB_BYTES, 'b'), BLOB_BYTES);
    Wait wait = { .script = script };
    wait.blob = client_put_blob(script->c1->client, 0, data, end_wait, &wait);
    if (await(&wait) < 0)
        return wait.error;
    txn_start(txn_new(script->c1->client, refer, referred, &wait));
    return await(&wait);
}

/* With a row and two blobs, all checkpointed. */
static Script *stocked_script(RigShape shape)
{
    Script *script = script_new(shape);
    assert_answer(script, script->c1, "put 0/a kept", "");
    g_assert_cmpint(add_blob(script), ==, 0);
    g_assert_cmpint(add_blob(script), ==, 0);
    world_run_for(script->world, 5 * SECONDS);
    return script;
}

static char *first_file(RigNode *node, const char *pattern)
{
    g_autoptr(GPtrArray) paths = sim_disk_find(node->disk, pattern);
    return paths->len > 0 ? g_strdup(paths->pdata[0]) : NULL;
}

static void flip(RigNode *node, const char *pattern, uint64_t offset)
{
    g_autofree char *path = first_file(node, pattern);
    sim_disk_flip(node->disk, path, offset);
}

static void scrubbed(void *wait)
{
    end_wait(0, wait);
}

static void describe_node(GString *out, uint32_t node, NodeScrub scrub)
{
    if (scrub.failure) {
        g_string_append_printf(out, "n%u:silent ", node);
        return;
    }
    const ReplicaScrub *replica = &scrub.report->replicas.items[0];
    const struct {
        const char *name;
        uint64_t count;
    } findings[] = {
        { "file", scrub.report->files_damaged },    { "table", replica->table_damaged },
        { "blob", replica->blobs_damaged },         { "lost", replica->blobs_lost },
        { "stuck", replica->state != SCRUB_SOUND },
    };
    for (size_t i = 0; i < G_N_ELEMENTS(findings); i++)
        for (uint64_t n = 0; n < findings[i].count; n++)
            g_string_append_printf(out, "n%u:%s ", node, findings[i].name);
}

/* Returns an interned string, with a word for each finding. */
static const char *scrub(Script *script)
{
    Wait wait = { .script = script };
    g_autoptr(GString) findings = g_string_new("");
    g_autoptr(ClusterScrub) all =
        cluster_scrub_new(script->c2->endpoint, script->rig->cluster, scrubbed, &wait);
    await(&wait);
    for (uint32_t node = 1; node <= script->rig->cluster->node_count; node++)
        describe_node(findings, node, cluster_scrub_node(all, node));
    return g_intern_string(g_strchomp(findings->str));
}

#define assert_scrub(script, expected) g_assert_cmpstr(scrub(script), ==, expected)

static void damage_one_of_each(RigNode *node)
{
    g_autofree char *missing = first_file(node, "blobs/");
    sim_disk_delete(node->disk, missing);
    flip(node, "blobs/", BLOB_BYTES / 2);
    flip(node, "table", 1);
    flip(node, "manifest.1", 40);
    flip(node, "identity", 33);
    flip(node, "journal/0", 600);
}

/* With only one other node up, a node that had anything to recover could not make a majority. */
static void assert_whole_after_restart(Script *script, RigNode *node)
{
    rig_crash_node(script->n3, CRASH_PROCESS);
    rig_crash_node(script->n1, CRASH_PROCESS);
    rig_crash_node(script->n2, CRASH_PROCESS);
    rig_start_node(node);
    rig_start_node(script->n3);
    assert_answer(script, script->c2, "get 0/a; put 0/b new", "a=kept");
}

static void test_a_scrub_finds_and_repairs_each_kind_of_file(void)
{
    for (size_t n = 0; n < 2; n++) {
        g_autoptr(Script) script = stocked_script(small);
        assert_scrub(script, "");
        damage_one_of_each(&script->rig->nodes[n]);
        g_autofree char *expected = g_strdup("n#:file n#:file n#:file n#:table n#:blob n#:blob");
        assert_scrub(script, g_strdelimit(expected, "#", (char)('1' + n)));
        assert_scrub(script, "");
        assert_whole_after_restart(script, &script->rig->nodes[n]);
    }
}

static void test_a_slow_scrub_runs_by_itself(void)
{
    g_autoptr(Script) script = stocked_script(small);
    rig_crash_client(script->c1, CRASH_PROCESS);
    damage_one_of_each(script->n2);
    world_run_for(script->world, 620 * SECONDS);
    assert_scrub(script, "");
}

static void test_files_removed_under_a_node_come_back_unasked(void)
{
    for (size_t n = 0; n < 2; n++) {
        g_autoptr(Script) script = stocked_script(small);
        RigNode *node = &script->rig->nodes[n];
        g_autoptr(GPtrArray) paths = sim_disk_find(node->disk, "");
        assert_answer(script, script->c1, "put 0/recent x", "");
        for (size_t i = 0; i < paths->len; i++)
            sim_disk_delete(node->disk, paths->pdata[i]);

        world_run_for(script->world, 8 * SECONDS);
        g_autoptr(GPtrArray) restored = sim_disk_find(node->disk, "");
        g_assert_cmpuint(restored->len, ==, paths->len);
        assert_whole_after_restart(script, node);
    }
}

static void test_a_damaged_blob_is_not_forgotten_when_the_table_is_replaced(void)
{
    g_autoptr(Script) script = stocked_script(small);
    flip(script->n2, "blobs/", BLOB_BYTES / 2);
    sim_disk_fail_writes(script->n2->disk, "blobs/");
    assert_scrub(script, "n2:blob n2:stuck");

    sim_disk_delete(script->n2->disk, "shard0/table");
    world_run_for(script->world, 5 * SECONDS);
    sim_disk_fail_writes(script->n2->disk, NULL);
    world_run_for(script->world, 5 * SECONDS);
    assert_scrub(script, "");
}

static void test_a_scrub_ends_when_repair_cannot(void)
{
    g_autoptr(Script) script = stocked_script(small);
    for (size_t n = 0; n < 3; n++)
        flip(&script->rig->nodes[n], "blobs/", BLOB_BYTES / 2);
    assert_scrub(script,
                 "n1:blob n1:lost n1:stuck n2:blob n2:lost n2:stuck n3:blob n3:lost n3:stuck");

    /* The node that is down may have a good copy. */
    rig_crash_node(script->n3, CRASH_SILENT);
    assert_scrub(script, "n1:blob n1:stuck n2:blob n2:stuck n3:silent");

    flip(script->n1, "table", 1);
    flip(script->n2, "table", 1);
    g_assert_nonnull(strstr(scrub(script), "n2:stuck"));
}

static void test_a_scrub_leaves_an_only_copy_in_service(void)
{
    g_autoptr(Script) script = stocked_script((RigShape){ 1, 1, 1, .limits = small.limits });
    flip(script->n1, "table", 1);
    assert_scrub(script, "n1:table n1:stuck");
    g_assert_nonnull(rig_leader(script->rig, 0));
}

static void test_a_node_that_has_lost_its_name_starts_unless_a_table_objects(void)
{
    static const char *const names[] = { "identity", "manifest.0", "manifest.1" };
    g_autoptr(Script) script = stocked_script(small);
    RigNode *node = script->n2;
    rig_crash_node(node, CRASH_PROCESS);
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
        flip(node, names[i], 33);

    g_autoptr(GError) error = NULL;
    Cluster stranger = *script->rig->cluster;
    stranger.id = "other";
    g_assert_null(server_new(script->c2->endpoint, sim_disk_as_disk(node->disk), &stranger, 2,
                             &small.limits, &error));
    g_assert_nonnull(strstr(error->message, "not to shard 0 of cluster other"));

    rig_start_node(node);
    assert_scrub(script, "");
}

static void test_a_file_that_cannot_be_read_does_not_keep_a_node_from_starting(void)
{
    static const char *const patterns[] = { "incoming/", "journal/", "manifest" };
    for (size_t i = 0; i < G_N_ELEMENTS(patterns); i++) {
        RigShape shape = small;
        shape.durability = DURABILITY_MEMORY; /* Which leaves a blob in incoming/ for a while. */
        g_autoptr(Script) script = stocked_script(shape);
        RigNode *node = script->n2;
        g_assert_cmpint(add_blob(script), ==, 0);
        rig_crash_node(node, CRASH_PROCESS);

        sim_disk_fail_reads(node->disk, patterns[i]);
        rig_start_node(node);
        world_run_for(script->world, 3 * SECONDS);
        g_assert_null(server_failure(node->server));
        sim_disk_fail_reads(node->disk, NULL);
        assert_scrub(script, "");
    }
}

/* Full disks. */

#define CAPACITY (4u << 20)

static const char *put_row(Script *script, unsigned number, size_t bytes)
{
    g_autofree char *value = g_strnfill(bytes, 'v');
    g_autofree char *text = g_strdup_printf("put 0/%u %s", number, value);
    return script_do(script, script->c1, text);
}

/* Returns the number after that of the last row which fitted. */
static unsigned fill(Script *script, unsigned number, size_t bytes)
{
    const char *answer;
    for (; !*(answer = put_row(script, number, bytes)); number++)
        g_assert_cmpuint(number, <, 2000);
    g_assert_cmpstr(answer, ==, "ENOSPC");
    return number;
}

static void delete_rows(Script *script, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        g_autofree char *text = g_strdup_printf("delete 0/%u; add 0/deleted 1", i);
        assert_answer(script, script->c2, text, "");
    }
}

static void test_full_disks_refuse_data_and_take_sessions_and_deletes(void)
{
    g_autoptr(Script) script = stocked_script(small);
    for (size_t n = 0; n < 3; n++)
        sim_disk_set_capacity(script->rig->nodes[n].disk, 8 * CAPACITY);
    while (add_blob(script) == 0)
        continue;
    unsigned rows = fill(script, 0, 50000);
    for (size_t n = 0; n < 3; n++) {
        SimDisk *disk = script->rig->nodes[n].disk;
        g_assert_cmpuint(sim_disk_used(disk), <, 7.2 * CAPACITY);
    }
    g_assert_cmpstr(put_row(script, rows, 10), ==, "");

    rig_crash_client(script->c2, CRASH_PROCESS);
    rig_start_client(script->c2);
    assert_answer(script, script->c2, "get 0/a", "a=kept");
    delete_rows(script, rows);
    world_run_for(script->world, 15 * SECONDS);
    g_assert_cmpuint(fill(script, 0, 50000), >, rows / 2);
}

static void test_deletes_free_a_disk_that_another_program_has_filled(void)
{
    g_autoptr(Script) script = stocked_script(small);
    uint64_t full[3];
    for (unsigned i = 0; i < 200; i++)
        put_row(script, i, 50000);
    world_run_for(script->world, 15 * SECONDS);
    for (size_t n = 0; n < 3; n++) {
        SimDisk *disk = script->rig->nodes[n].disk;
        full[n] = sim_disk_used(disk);
        sim_disk_set_capacity(disk, full[n]);
    }
    delete_rows(script, 200);
    world_run_for(script->world, 15 * SECONDS);
    for (size_t n = 0; n < 3; n++)
        g_assert_cmpuint(sim_disk_used(script->rig->nodes[n].disk), <, full[n] - 150 * 50000);
}

static void test_one_full_node_of_three_stops_nothing_and_two_refuse_data(void)
{
    g_autoptr(Script) script = stocked_script(small);
    sim_disk_set_capacity(script->n1->disk, CAPACITY);
    for (unsigned i = 0; i < 200; i++)
        g_assert_cmpstr(put_row(script, i, 50000), ==, "");
    g_assert_cmpint(add_blob(script), ==, 0);
    world_run_for(script->world, 20 * SECONDS);
    g_assert_true(rig_leader(script->rig, 0) != script->n1);
    g_assert_null(server_failure(script->n1->server));

    sim_disk_set_capacity(script->n3->disk, sim_disk_used(script->n3->disk) + 2 * CAPACITY);
    fill(script, 200, 50000);
    delete_rows(script, 10);

    sim_disk_set_capacity(script->n1->disk, 100 * CAPACITY);
    world_run_for(script->world, 20 * SECONDS);
    g_assert_cmpstr(put_row(script, 0, 50000), ==, "");
    g_assert_true(rig_leader(script->rig, 0) == script->n1);
}

#define ADD(name) g_test_add_func("/" #name, test_##name)

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    rig_expect_warnings(g_test_verbose());
    ADD(a_scrub_finds_and_repairs_each_kind_of_file);
    ADD(a_slow_scrub_runs_by_itself);
    ADD(files_removed_under_a_node_come_back_unasked);
    ADD(a_damaged_blob_is_not_forgotten_when_the_table_is_replaced);
    ADD(a_scrub_ends_when_repair_cannot);
    ADD(a_scrub_leaves_an_only_copy_in_service);
    ADD(a_node_that_has_lost_its_name_starts_unless_a_table_objects);
    ADD(a_file_that_cannot_be_read_does_not_keep_a_node_from_starting);
    ADD(full_disks_refuse_data_and_take_sessions_and_deletes);
    ADD(deletes_free_a_disk_that_another_program_has_filled);
    ADD(one_full_node_of_three_stops_nothing_and_two_refuse_data);
    return g_test_run();
}
