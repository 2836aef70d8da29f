/* The disk seam: both drivers behave alike, and the simulated one loses what a real one may. */
#include <errno.h>

#include "net/buffer.h"
#include "storage/disk_tree.h"
#include "storage/local_disk.h"
#include "tests/unit/storage/rig.h"

#define assert_ok(call) g_assert_cmpint((call), ==, 0)
#define SEEDS 200

static void write_file(Disk *disk, const char *path, const char *text, bool sync)
{
    g_autoptr(DiskFile) file = NULL;
    assert_ok(disk_open(disk, path, DISK_CREATE, &file));
    assert_ok(disk_write(file, slice_of_string(text), 0));
    if (sync)
        assert_ok(disk_sync(file));
}

/* Returns an interned string: "absent" if there is no such file. */
static const char *read_file(Disk *disk, const char *path)
{
    g_autoptr(DiskFile) file = NULL;
    char text[64] = { 0 };
    if (disk_open(disk, path, DISK_EXISTING, &file) == -ENOENT)
        return "absent";
    g_assert_cmpint(disk_read(file, text, sizeof text - 1, 0), >=, 0);
    return g_intern_string(text);
}

static void assert_names(Disk *disk, const char *path, const char *expected)
{
    g_autoptr(GPtrArray) names = NULL;
    assert_ok(disk_list(disk, path, &names));
    g_ptr_array_add(names, NULL);
    g_autofree char *joined = g_strjoinv(" ", (char **)names->pdata);
    g_assert_cmpstr(joined, ==, expected);
}

static void test_files_follow_posix(RigKind kind)
{
    g_autoptr(Rig) rig = rig_new(kind, 1);
    g_autoptr(DiskFile) file = NULL;
    DiskFile *other = NULL;
    g_assert_cmpint(disk_open(rig->disk, "f", DISK_EXISTING, &other), ==, -ENOENT);
    assert_ok(disk_open(rig->disk, "f", DISK_CREATE | DISK_EXCLUSIVE, &file));
    g_assert_cmpint(disk_open(rig->disk, "f", DISK_CREATE | DISK_EXCLUSIVE, &other), ==, -EEXIST);

    const Slice parts[] = { slice_of_string("ab"), { 0 }, slice_of_string("cd") };
    char bytes[16];
    assert_ok(disk_write_parts(file, parts, G_N_ELEMENTS(parts), 4094));
    g_assert_cmpint(disk_read(file, bytes, sizeof bytes, 4093), ==, 5);
    g_assert_cmpmem(bytes, 5, "\0abcd", 5);

    uint64_t size = 0;
    assert_ok(disk_truncate(file, 4095));
    assert_ok(disk_allocate(file, 8192));
    assert_ok(disk_allocate(file, 10));
    assert_ok(disk_size(file, &size));
    g_assert_cmpuint(size, ==, 8192);

    assert_ok(disk_remove(rig->disk, "f"));
    g_assert_cmpint(disk_read(file, bytes, 4, 4094), ==, 4);
    g_assert_cmpmem(bytes, 4, "a\0\0\0", 4);
}

static void test_direct_reads_stop_at_an_unaligned_end(RigKind kind)
{
    g_autoptr(Rig) rig = rig_new(kind, 1);
    g_autoptr(DiskFile) file = NULL;
    uint8_t *bytes = NULL;
    g_autoptr(GBytes) buffer = buffer_new(BUFFER_LARGE, &bytes);
    write_file(rig->disk, "f", "short", true);
    assert_ok(disk_open(rig->disk, "f", DISK_DIRECT, &file));
    g_assert_cmpint(disk_read(file, bytes, g_bytes_get_size(buffer), 0), ==, 5);
    g_assert_cmpmem(bytes, 5, "short", 5);
}

static void test_names_follow_posix(RigKind kind)
{
    g_autoptr(Rig) rig = rig_new(kind, 1);
    Disk *disk = rig->disk;
    g_assert_cmpint(disk_make_directory(disk, "d/e"), ==, -ENOENT);
    assert_ok(disk_make_directory(disk, "d"));
    assert_ok(disk_make_directory(disk, "d"));
    write_file(disk, "d/z", "old", false);
    write_file(disk, "d/a", "a", false);
    write_file(disk, "d.new", "new", false);
    assert_names(disk, ".", "d d.new");

    assert_ok(disk_rename(disk, "d.new", "d/z"));
    assert_ok(disk_sync_directory(disk, "d"));
    assert_names(disk, "d", "a z");
    g_assert_cmpstr(read_file(disk, "d/z"), ==, "new");
    g_assert_cmpint(disk_rename(disk, "d.new", "d/z"), ==, -ENOENT);
    g_assert_cmpint(disk_remove(disk, "d"), ==, -ENOTEMPTY);

    assert_ok(disk_remove(disk, "d/a"));
    assert_ok(disk_remove(disk, "d/z"));
    assert_ok(disk_remove(disk, "d"));
    assert_names(disk, ".", "");
}

static void commit_record(Tree *tree, const char *key)
{
    TreeView *batch = NULL;
    assert_ok(tree_begin_batch(tree, &batch));
    assert_ok(tree_put(batch, slice_of_string(key), slice_of_string("value")));
    assert_ok(tree_delete(batch, slice_of_string("never there")));
    assert_ok(tree_commit(batch));
}

static void test_a_view_outlives_commits_and_its_file(RigKind kind)
{
    g_autoptr(Rig) rig = rig_new(kind, 1);
    g_autoptr(TreeView) view = NULL;
    Tree *tree = NULL;
    g_assert_cmpint(tree_open(rig->disk, "t", DISK_EXISTING, &tree), ==, -ENOENT);
    assert_ok(tree_open(rig->disk, "t", DISK_CREATE, &tree));
    commit_record(tree, "a");
    commit_record(tree, "c");
    assert_ok(tree_read(tree, &view));
    commit_record(tree, "b");
    tree_close(tree);
    assert_ok(disk_remove(rig->disk, "t"));
    assert_names(rig->disk, ".", "");

    TreeRecord first;
    TreeRecord last;
    assert_ok(tree_seek(view, slice_of_string("a"), &first));
    assert_ok(tree_seek(view, slice_of_string("b"), &last));
    g_assert_cmpmem(last.key.data, last.key.len, "c", 1);
    assert_ok(tree_next(view, &first));
    g_assert_cmpmem(first.key.data, first.key.len, "c", 1);
    g_assert_cmpint(tree_next(view, &last), ==, -ENOENT);
    assert_ok(tree_previous(view, &first));
    g_assert_cmpmem(first.key.data, first.key.len, "a", 1);
}

static void test_hundreds_of_trees_fit_in_a_process(void)
{
    g_autoptr(Rig) rig = rig_new(RIG_REAL, 1);
    Tree *trees[300];
    for (size_t i = 0; i < G_N_ELEMENTS(trees); i++) {
        g_autofree char *path = g_strdup_printf("t%zu", i);
        assert_ok(tree_open(rig->disk, path, DISK_CREATE, &trees[i]));
        assert_ok(disk_remove(rig->disk, path));
    }
    for (size_t i = 0; i < G_N_ELEMENTS(trees); i++)
        tree_close(trees[i]);
}

static void test_a_directory_has_one_owner(void)
{
    g_autoptr(Rig) rig = rig_new(RIG_REAL, 1);
    g_autofree char *path = g_build_filename(rig->path, "new", "node", NULL);
    g_assert_false(local_disk_is_held(path));
    Disk *disk = local_disk_open(path, NULL);
    g_assert_true(local_disk_is_held(path));

    g_autoptr(GError) error = NULL;
    g_assert_null(local_disk_open(path, &error));
    g_assert_error(error, G_FILE_ERROR, G_FILE_ERROR_EXIST);
    g_assert_nonnull(strstr(error->message, path));
    assert_names(disk, ".", "");

    local_disk_free(disk);
    g_assert_false(local_disk_is_held(path));
}

static void test_a_power_cut_never_loses_both_sides_of_a_rename(void)
{
    unsigned replaced = 0;
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        g_autoptr(SimDisk) sim = sim_disk_new(seed);
        Disk *disk = sim_disk_as_disk(sim);
        write_file(disk, "f", "old", true);
        assert_ok(disk_sync_directory(disk, "."));
        write_file(disk, "f.new", "new", true);
        assert_ok(disk_rename(disk, "f.new", "f"));

        uint64_t boot_id = disk_boot_id(disk);
        sim_disk_cut_power(sim, POWER_CUT_RANDOM);
        g_assert_cmpuint(disk_boot_id(disk), !=, boot_id);
        bool is_new = g_str_equal(read_file(disk, "f"), "new");
        g_assert_cmpstr(read_file(disk, is_new ? "f.new" : "f"), ==, is_new ? "absent" : "old");
        replaced += is_new;
    }
    g_assert_cmpuint(replaced, >, 0);
    g_assert_cmpuint(replaced, <, SEEDS);
}

static void test_a_power_cut_tears_unsynced_writes_by_sector(void)
{
    unsigned reordered = 0;
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        g_autoptr(SimDisk) sim = sim_disk_new(seed);
        Disk *disk = sim_disk_as_disk(sim);
        g_autofree char *old = g_strnfill(1024, 'o');
        g_autofree char *new = g_strnfill(1024, 'n');
        write_file(disk, "f", old, true);
        assert_ok(disk_sync_directory(disk, "."));
        write_file(disk, "f", new, false);
        sim_disk_cut_power(sim, POWER_CUT_RANDOM);

        g_autoptr(DiskFile) file = NULL;
        char bytes[1024];
        assert_ok(disk_open(disk, "f", DISK_EXISTING, &file));
        g_assert_cmpint(disk_read(file, bytes, sizeof bytes, 0), ==, sizeof bytes);
        for (size_t at = 0; at < sizeof bytes; at += 512)
            g_assert_cmpmem(bytes + at, 512, bytes[at] == 'n' ? new : old, 512);
        reordered += bytes[0] == 'o' && bytes[512] == 'n';
    }
    g_assert_cmpuint(reordered, >, 0);
}

static void test_a_file_needs_every_name_above_it_synced(void)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    Disk *disk = sim_disk_as_disk(sim);
    assert_ok(disk_make_directory(disk, "d"));
    write_file(disk, "d/f", "text", true);
    assert_ok(disk_sync_directory(disk, "d"));
    sim_disk_cut_power(sim, POWER_CUT_LOSE_ALL);
    g_assert_cmpstr(read_file(disk, "d/f"), ==, "absent");
    g_assert_cmpuint(sim_disk_used(sim), ==, 0);
}

static void test_a_later_sync_does_not_save_what_a_failed_one_lost(void)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    Disk *disk = sim_disk_as_disk(sim);
    DiskFile *file = NULL;
    write_file(disk, "f", "old", true);
    assert_ok(disk_sync_directory(disk, "."));
    write_file(disk, "f", "new", false);

    assert_ok(disk_open(disk, "f", DISK_EXISTING, &file));
    sim_disk_fail_syncs(sim, "f");
    g_assert_cmpint(disk_sync(file), ==, -EIO);
    sim_disk_fail_syncs(sim, NULL);
    assert_ok(disk_sync(file));
    disk_close(file);

    g_assert_cmpstr(read_file(disk, "f"), ==, "new");
    sim_disk_cut_power(sim, POWER_CUT_RANDOM);
    g_assert_cmpstr(read_file(disk, "f"), ==, "old");
    g_assert_cmpuint(sim_disk_syncs(sim), ==, 4);
}

static void test_a_full_disk_takes_writes_to_allocated_space(void)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    g_autoptr(DiskFile) file = NULL;
    sim_disk_set_capacity(sim, 1 << 30);
    assert_ok(disk_open(sim_disk_as_disk(sim), "f", DISK_CREATE, &file));
    assert_ok(disk_allocate(file, 1 << 30));
    assert_ok(disk_write(file, slice_of_string("x"), 12345));
    g_assert_cmpint(disk_write(file, slice_of_string("x"), 1 << 30), ==, -ENOSPC);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    rig_add_test("/files-follow-posix", test_files_follow_posix);
    rig_add_test("/direct-reads-stop-at-an-unaligned-end",
                 test_direct_reads_stop_at_an_unaligned_end);
    rig_add_test("/names-follow-posix", test_names_follow_posix);
    rig_add_test("/a-view-outlives-commits-and-its-file",
                 test_a_view_outlives_commits_and_its_file);
    g_test_add_func("/real/hundreds-of-trees-fit-in-a-process",
                    test_hundreds_of_trees_fit_in_a_process);
    g_test_add_func("/real/a-directory-has-one-owner", test_a_directory_has_one_owner);
    g_test_add_func("/simulated/a-power-cut-never-loses-both-sides-of-a-rename",
                    test_a_power_cut_never_loses_both_sides_of_a_rename);
    g_test_add_func("/simulated/a-power-cut-tears-unsynced-writes-by-sector",
                    test_a_power_cut_tears_unsynced_writes_by_sector);
    g_test_add_func("/simulated/a-file-needs-every-name-above-it-synced",
                    test_a_file_needs_every_name_above_it_synced);
    g_test_add_func("/simulated/a-later-sync-does-not-save-what-a-failed-one-lost",
                    test_a_later_sync_does_not_save_what_a_failed_one_lost);
    g_test_add_func("/simulated/a-full-disk-takes-writes-to-allocated-space",
                    test_a_full_disk_takes_writes_to_allocated_space);
    return g_test_run();
}
