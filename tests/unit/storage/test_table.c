/* The table's pruning, failures, damage and transfers. */
#include <errno.h>

#include "storage/table_format.h"
#include "storage/table_store.h"
#include "tests/unit/storage/rig.h"

#define assert_ok(call) g_assert_cmpint((call), ==, 0)

static Table *open_table(Rig *rig, const char *directory)
{
    g_autoptr(GError) error = NULL;
    assert_ok(disk_make_directory(rig->disk, directory));
    assert_ok(disk_sync_directory(rig->disk, "."));
    Table *table = table_open(rig->loop, rig->disk, directory, &error);
    g_assert_no_error(error);
    return table;
}

/* A NULL value deletes. */
static void put(Table *table, const char *key, const char *value, Timestamp time)
{
    Row row = { slice_of_string(key), slice_of_string(value ? value : ""), time, time, !value };
    table_put(table, SPACE_DATA, &row);
}

static void put_many(Table *table, unsigned count, const char *value, Timestamp time)
{
    for (unsigned i = 0; i < count; i++) {
        g_autofree char *key = g_strdup_printf("key%06u", i);
        put(table, key, value, time);
    }
}

static int get(Table *table, const char *key)
{
    Row row;
    return table_get(table, SPACE_DATA, slice_of_string(key), TIME_LATEST, &row);
}

static bool count_row(G_GNUC_UNUSED const Row *row, void *count)
{
    ++*(int *)count;
    return true;
}

/* Returns a count or an error. */
static int count_rows(Table *table, Slice start)
{
    int count = 0;
    int r = table_scan(table, SPACE_DATA, start, (Slice){ 0 }, TIME_LATEST, count_row, &count);
    return r < 0 ? r : count;
}

static int write_frozen(Rig *rig, Table *table)
{
    Outcome outcome = { .rig = rig };
    table_write(table, outcome_set, &outcome);
    return outcome_wait(&outcome);
}

static int checkpoint(Rig *rig, Table *table, uint64_t index)
{
    table_freeze(table, &(Checkpoint){ index, 7, slice_of_string("record") });
    return write_frozen(rig, table);
}

/* The table must be closed. Leaves out the header and the end. */
static unsigned count_records(Rig *rig)
{
    g_autoptr(Tree) tree = NULL;
    g_autoptr(TreeView) view = NULL;
    TreeRecord record;
    unsigned count = 0;
    assert_ok(tree_open(rig->disk, "a/table", DISK_EXISTING, &tree));
    assert_ok(tree_read(tree, &view));
    for (int r = tree_seek(view, slice_of("\1", 1), &record); r == 0; r = tree_next(view, &record))
        count++;
    return count - 1;
}

static void test_versions_behind_the_horizon_are_never_written(RigKind kind)
{
    g_autoptr(Rig) rig = rig_new(kind, 1);
    Table *table = open_table(rig, "a");
    for (Timestamp time = 1; time <= 100; time++) {
        put(table, "kept", "value", time);
        put(table, "gone", time < 100 ? "value" : NULL, time);
    }
    table_set_horizon(table, 100);
    assert_ok(checkpoint(rig, table, 1));
    g_assert_false(table_is_dirty(table));
    table_free(table);
    g_assert_cmpuint(count_records(rig), ==, 1);
}

static void test_an_idle_table_prunes_in_steps_and_then_rests(RigKind kind)
{
    g_autoptr(Rig) rig = rig_new(kind, 1);
    Table *table = open_table(rig, "a");
    put_many(table, 7000, "value", 10);
    put(table, "kept", "old", 10);
    assert_ok(checkpoint(rig, table, 1));
    put_many(table, 7000, NULL, 20);
    put(table, "kept", "new", 20);
    assert_ok(checkpoint(rig, table, 2));
    put_many(table, 7000, NULL, 30);
    assert_ok(checkpoint(rig, table, 3));

    table_set_horizon(table, 19);
    g_assert_false(table_is_dirty(table));
    table_set_horizon(table, 30);
    unsigned steps = 0;
    for (; table_is_dirty(table); steps++)
        assert_ok(checkpoint(rig, table, 3));
    g_assert_cmpuint(steps, >, 1);
    g_assert_cmpuint(table_memory(table), ==, 0);
    table_free(table);
    g_assert_cmpuint(count_records(rig), ==, 1);
}

static void test_compaction_gives_back_the_space_of_deleted_rows(void)
{
    g_autoptr(Rig) rig = rig_new(RIG_REAL, 1);
    g_autofree char *value = g_strnfill(3000, 'v');
    Table *table = open_table(rig, "a");
    put_many(table, 1000, value, 1);
    assert_ok(checkpoint(rig, table, 1));
    put_many(table, 990, NULL, 2);
    table_set_horizon(table, 2);
    assert_ok(checkpoint(rig, table, 2));
    g_assert_cmpuint(table_space(table).spare_bytes, >, 3000000);

    TableExport *export = NULL;
    assert_ok(table_export_new(table, &export));
    table_compact_with_next_write(table);
    put(table, "during", "x", 3);
    assert_ok(checkpoint(rig, table, 3));
    g_assert_false(table_was_removed(table));
    g_assert_cmpuint(table_export_checkpoint(export).index, ==, 2);
    put(table, "after", "x", 4);
    assert_ok(checkpoint(rig, table, 4));
    table_free(table);

    table = open_table(rig, "a");
    g_assert_cmpuint(table_space(table).used_bytes + table_space(table).spare_bytes, <, 100000);
    g_assert_cmpuint(table_checkpoint(table).index, ==, 4);
    g_assert_cmpint(count_rows(table, (Slice){ 0 }), ==, 12);
    table_free(table);
}

static void test_a_failed_compaction_loses_nothing(void)
{
    g_autoptr(Rig) rig = rig_new(RIG_SIMULATED, 1);
    g_autoptr(Table) table = open_table(rig, "a");
    put_many(table, 100, "value", 1);
    sim_disk_fail_writes(rig->sim, "table.new");
    table_compact_with_next_write(table);
    assert_ok(checkpoint(rig, table, 1));

    g_autoptr(GPtrArray) files = sim_disk_find(rig->sim, "table");
    g_assert_cmpuint(files->len, ==, 1);
    g_assert_cmpint(count_rows(table, (Slice){ 0 }), ==, 100);
}

static void test_deletes_that_do_not_fit_do_once_the_horizon_has_passed(void)
{
    g_autoptr(Rig) rig = rig_new(RIG_SIMULATED, 1);
    g_autoptr(Table) table = open_table(rig, "a");
    put_many(table, 1000, "value", 1);
    assert_ok(checkpoint(rig, table, 1));
    sim_disk_set_capacity(rig->sim, sim_disk_used(rig->sim));
    put_many(table, 1000, NULL, 2);
    g_assert_cmpint(checkpoint(rig, table, 2), ==, -ENOSPC);

    table_set_horizon(table, 5);
    assert_ok(write_frozen(rig, table));
    g_assert_cmpint(count_rows(table, (Slice){ 0 }), ==, 0);
}

static void test_a_scan_may_start_after_the_longest_key(RigKind kind)
{
    g_autoptr(Rig) rig = rig_new(kind, 1);
    g_autoptr(Table) table = open_table(rig, "a");
    g_autofree char *longest = g_strnfill(TABLE_KEY_MAX, 'k');
    put(table, longest, "value", 1);
    put(table, "z", "value", 1);
    assert_ok(checkpoint(rig, table, 1));
    g_assert_cmpint(count_rows(table, slice_of(longest, TABLE_KEY_MAX)), ==, 2);
    g_assert_cmpint(count_rows(table, slice_of(longest, TABLE_KEY_MAX + 1)), ==, 1);
}

static void test_a_failed_checkpoint_loses_nothing(void)
{
    g_autoptr(Rig) rig = rig_new(RIG_SIMULATED, 1);
    g_autoptr(Table) table = open_table(rig, "a");
    put_many(table, 100, "value", 1);
    sim_disk_set_capacity(rig->sim, 1000);
    g_assert_cmpint(checkpoint(rig, table, 5), ==, -ENOSPC);
    g_assert_cmpuint(table_checkpoint(table).index, ==, 0);
    g_assert_cmpint(count_rows(table, (Slice){ 0 }), ==, 100);

    sim_disk_set_capacity(rig->sim, 1 << 20);
    assert_ok(write_frozen(rig, table));
    table_free(table);
    table = open_table(rig, "a");
    Checkpoint stored = table_checkpoint(table);
    g_assert_cmpuint(stored.index, ==, 5);
    g_assert_cmpuint(stored.term, ==, 7);
    g_assert_true(slice_equal(stored.record, slice_of_string("record")));
    g_assert_cmpint(count_rows(table, (Slice){ 0 }), ==, 100);
}

/* Replaces text in the real file of a closed table. */
static void overwrite(Rig *rig, const char *old, const char *new)
{
    g_autofree char *path = g_build_filename(rig->path, "a", "table", NULL);
    g_autofree char *bytes = NULL;
    size_t size = 0;
    size_t length = strlen(old);
    g_assert_true(g_file_get_contents(path, &bytes, &size, NULL));
    g_assert_nonnull(memmem(bytes, size, old, length));
    for (char *found; (found = memmem(bytes, size, old, length));)
        memcpy(found, new, length);
    g_assert_true(g_file_set_contents_full(path, bytes, (gssize)size, 0, 0600, NULL));
}

static Table *open_with_damage(Rig *rig, const char *old, const char *new)
{
    Table *table = open_table(rig, "a");
    put_many(table, 200, "value", 1);
    put(table, "key000077", "precious", 2);
    assert_ok(checkpoint(rig, table, 1));
    table_free(table);
    overwrite(rig, old, new);
    return open_table(rig, "a");
}

static void test_a_damaged_value_is_an_error(void)
{
    g_autoptr(Rig) rig = rig_new(RIG_REAL, 1);
    g_autoptr(Table) table = open_with_damage(rig, "precious", "precioux");
    g_assert_cmpint(get(table, "key000077"), ==, -EUCLEAN);
    g_assert_cmpint(count_rows(table, (Slice){ 0 }), ==, -EUCLEAN);
    assert_ok(get(table, "key000078"));

    put(table, "key000077", "later", 3);
    g_assert_cmpint(checkpoint(rig, table, 2), ==, -EUCLEAN);
}

static void test_a_damaged_key_never_makes_a_row_absent(void)
{
    static const char *const damaged[] = { "key000007", "key000078", "key900077" };
    for (size_t i = 0; i < G_N_ELEMENTS(damaged); i++) {
        g_autoptr(Rig) rig = rig_new(RIG_REAL, 1);
        g_autoptr(Table) table = open_with_damage(rig, "key000077", damaged[i]);
        g_assert_cmpint(get(table, "key000077"), ==, -EUCLEAN);
        g_assert_cmpint(count_rows(table, (Slice){ 0 }), ==, -EUCLEAN);
        for (unsigned k = 0; k < 200; k++) {
            g_autofree char *key = g_strdup_printf("key%06u", k);
            g_assert_cmpint(get(table, key), !=, -ENOENT);
        }
    }
}

static void test_a_ruined_file_opens_as_damaged(RigKind kind)
{
    static const char *const contents[] = { "", "not a table at all" };
    for (size_t i = 0; i < G_N_ELEMENTS(contents); i++) {
        g_autoptr(Rig) rig = rig_new(kind, 1);
        DiskFile *file = NULL;
        assert_ok(disk_make_directory(rig->disk, "a"));
        assert_ok(disk_open(rig->disk, "a/table", DISK_CREATE, &file));
        assert_ok(disk_write(file, slice_of_string(contents[i]), 0));
        disk_close(file);

        g_autoptr(Table) table = open_table(rig, "a");
        TableExport *export = NULL;
        g_assert_true(table_is_damaged(table));
        g_assert_cmpint(get(table, "key"), ==, -EUCLEAN);
        g_assert_cmpint(table_export_new(table, &export), ==, -EUCLEAN);
        g_assert_cmpint(checkpoint(rig, table, 1), ==, -EUCLEAN);
    }
}

static void test_an_unknown_format_is_refused_by_name(RigKind kind)
{
    g_autoptr(Rig) rig = rig_new(kind, 1);
    Tree *tree = NULL;
    TreeView *batch = NULL;
    assert_ok(tree_open(rig->disk, "table", DISK_CREATE, &tree));
    assert_ok(tree_begin_batch(tree, &batch));
    assert_ok(header_write(batch, &(TableHeader){ .format = 99 }));
    assert_ok(tree_commit(batch));
    tree_close(tree);

    g_autoptr(GError) error = NULL;
    g_assert_null(table_open(rig->loop, rig->disk, ".", &error));
    g_assert_nonnull(strstr(error->message, "format version 99"));
}

typedef struct {
    Outcome outcome;
    GPtrArray *chunks;
    bool last;
} Gathering;

static void keep_chunk(int error, GBytes *chunk, bool last, void *context)
{
    Gathering *gathering = context;
    gathering->last = last;
    if (error == 0)
        g_ptr_array_add(gathering->chunks, g_bytes_ref(chunk));
    outcome_set(error, &gathering->outcome);
}

/* NULL if the table is damaged. */
static GPtrArray *export_chunks(Rig *rig, Table *table)
{
    g_autoptr(GPtrArray) chunks = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    Gathering gathering = { { .rig = rig }, chunks, false };
    TableExport *export = NULL;
    int r = table_export_new(table, &export);
    while (r == 0 && !gathering.last) {
        table_export_read(export, keep_chunk, &gathering);
        r = outcome_wait(&gathering.outcome);
    }
    table_export_free(export);
    g_assert_true(r == 0 || r == -EUCLEAN);
    return r == 0 ? g_steal_pointer(&chunks) : NULL;
}

#define EXPORTED_ROWS 25

static GPtrArray *export_three_chunks(Rig *rig)
{
    g_autoptr(Table) table = open_table(rig, "source");
    g_autofree char *value = g_strnfill(100000, 'v');
    put_many(table, EXPORTED_ROWS, value, 1);
    assert_ok(checkpoint(rig, table, 9));
    GPtrArray *chunks = export_chunks(rig, table);
    g_assert_cmpuint(chunks->len, ==, 3);
    return chunks;
}

/* Imports the chunks whose numbers are the digits of `order`, and returns the first error. */
static int import_chunks(Rig *rig, Table *table, GPtrArray *chunks, const char *order)
{
    Outcome outcome = { .rig = rig };
    TableImport *import = table_import_new(table);
    int r = 0;
    for (; *order && r == 0; order++) {
        table_import_add(import, chunks->pdata[*order - '0'], outcome_set, &outcome);
        r = outcome_wait(&outcome);
    }
    if (r == 0) {
        table_import_finish(import, &(Checkpoint){ .index = 9 }, outcome_set, &outcome);
        r = outcome_wait(&outcome);
    }
    table_import_free(import);
    return r;
}

static void assert_no_side_file(Rig *rig)
{
    g_autoptr(GPtrArray) names = NULL;
    assert_ok(disk_list(rig->disk, "a", &names));
    g_assert_cmpuint(names->len, ==, 1);
}

static void test_an_import_takes_only_a_whole_sound_export(RigKind kind)
{
    g_autoptr(Rig) rig = rig_new(kind, 1);
    g_autoptr(GPtrArray) chunks = export_three_chunks(rig);
    Slice sound = slice_of_bytes(chunks->pdata[1]);
    uint8_t *damaged = g_memdup2(sound.data, sound.len);
    damaged[sound.len / 2] ^= 1;
    g_ptr_array_add(chunks, g_bytes_new_take(damaged, sound.len));

    g_autoptr(Table) table = open_table(rig, "a");
    put(table, "mine", "value", 1);
    static const char *const orders[] = { "", "01", "02", "1", "00", "032", "0122" };
    for (size_t i = 0; i < G_N_ELEMENTS(orders); i++) {
        g_assert_cmpint(import_chunks(rig, table, chunks, orders[i]), ==, -EBADMSG);
        g_assert_cmpint(count_rows(table, (Slice){ 0 }), ==, 1);
        assert_no_side_file(rig);
    }
    assert_ok(import_chunks(rig, table, chunks, "012"));
    g_assert_cmpint(count_rows(table, (Slice){ 0 }), ==, EXPORTED_ROWS);
    g_assert_cmpuint(table_checkpoint(table).index, ==, 9);
    assert_no_side_file(rig);
}

static void test_an_import_is_all_or_nothing_across_a_power_cut(void)
{
    unsigned imported = 0;
    for (uint64_t seed = 0; seed < 12; seed++) {
        g_autoptr(Rig) rig = rig_new(RIG_SIMULATED, seed);
        g_autoptr(Table) table = open_table(rig, "a");
        put_many(table, 3, "value", 1);
        assert_ok(checkpoint(rig, table, 9));
        g_autoptr(GPtrArray) chunks = export_chunks(rig, table);
        put(table, "later", "value", 2);
        assert_ok(checkpoint(rig, table, 10));

        /* The power goes between the rename and the directory's sync. */
        Outcome outcome = { .rig = rig };
        TableImport *import = table_import_new(table);
        table_import_add(import, chunks->pdata[0], outcome_set, &outcome);
        assert_ok(outcome_wait(&outcome));
        sim_disk_fail_directory_syncs(rig->sim, true);
        table_import_finish(import, &(Checkpoint){ .index = 9 }, outcome_set, &outcome);
        g_assert_cmpint(outcome_wait(&outcome), ==, -EIO);
        g_assert_true(table_is_damaged(table));
        sim_disk_fail_directory_syncs(rig->sim, false);
        table_free(table);
        sim_disk_cut_power(rig->sim, POWER_CUT_RANDOM);

        table = open_table(rig, "a");
        bool is_import = table_checkpoint(table).index == 9;
        g_assert_cmpint(count_rows(table, (Slice){ 0 }), ==, is_import ? 3 : 4);
        assert_no_side_file(rig);
        imported += is_import;
    }
    g_assert_cmpuint(imported, >, 0);
    g_assert_cmpuint(imported, <, 12);
}

static void test_damage_is_never_exported(void)
{
    for (uint64_t offset = 0; offset < 150; offset++) {
        g_autoptr(Rig) rig = rig_new(RIG_SIMULATED, 1);
        g_autoptr(Table) table = open_table(rig, "a");
        put_many(table, 3, "value", 1);
        assert_ok(checkpoint(rig, table, 1));
        sim_disk_flip(rig->sim, "a/table", offset);
        g_assert_null(export_chunks(rig, table));
    }
}

static void test_transfers_can_be_dropped_in_mid_call(void)
{
    g_autoptr(Rig) rig = rig_new(RIG_SIMULATED, 1);
    g_autoptr(Table) table = open_table(rig, "a");
    g_autoptr(GPtrArray) chunks = export_chunks(rig, table);
    for (int i = 0; i < TREE_VIEWS_MAX; i++) {
        TableExport *export = NULL;
        assert_ok(table_export_new(table, &export));
        table_export_read(export, NULL, NULL);
        table_export_free(export);
        TableImport *import = table_import_new(table);
        table_import_add(import, chunks->pdata[0], NULL, NULL);
        table_import_free(import);
        world_run_for(rig->world, SECONDS);
    }
    assert_no_side_file(rig);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    rig_add_test("/versions-behind-the-horizon-are-never-written",
                 test_versions_behind_the_horizon_are_never_written);
    rig_add_test("/an-idle-table-prunes-in-steps-and-then-rests",
                 test_an_idle_table_prunes_in_steps_and_then_rests);
    rig_add_test("/a-scan-may-start-after-the-longest-key",
                 test_a_scan_may_start_after_the_longest_key);
    rig_add_test("/a-ruined-file-opens-as-damaged", test_a_ruined_file_opens_as_damaged);
    rig_add_test("/an-unknown-format-is-refused-by-name",
                 test_an_unknown_format_is_refused_by_name);
    rig_add_test("/an-import-takes-only-a-whole-sound-export",
                 test_an_import_takes_only_a_whole_sound_export);
    g_test_add_func("/real/a-damaged-value-is-an-error", test_a_damaged_value_is_an_error);
    g_test_add_func("/real/a-damaged-key-never-makes-a-row-absent",
                    test_a_damaged_key_never_makes_a_row_absent);
    g_test_add_func("/simulated/a-failed-checkpoint-loses-nothing",
                    test_a_failed_checkpoint_loses_nothing);
    g_test_add_func("/simulated/an-import-is-all-or-nothing-across-a-power-cut",
                    test_an_import_is_all_or_nothing_across_a_power_cut);
    g_test_add_func("/simulated/damage-is-never-exported", test_damage_is_never_exported);
    g_test_add_func("/simulated/transfers-can-be-dropped-in-mid-call",
                    test_transfers_can_be_dropped_in_mid_call);
    g_test_add_func("/real/compaction-gives-back-the-space-of-deleted-rows",
                    test_compaction_gives_back_the_space_of_deleted_rows);
    g_test_add_func("/simulated/a-failed-compaction-loses-nothing",
                    test_a_failed_compaction_loses_nothing);
    g_test_add_func("/simulated/deletes-that-do-not-fit-do-once-the-horizon-has-passed",
                    test_deletes_that_do_not_fit_do_once_the_horizon_has_passed);
    return g_test_run();
}
