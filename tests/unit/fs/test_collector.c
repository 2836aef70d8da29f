/* What is garbage goes, and what is open stays. */
#include "fs/records.h"
#include "tests/unit/fs/volume.h"

#define LONG_TIME (10 * 60 * SECONDS)
#define HOUR_NS (1000 * SECONDS * 3600)

static void replace(User *user, const char *name, const char *text)
{
    Open open = user_replace(user, name);
    open_write(&open, 0, slice_of_string(text));
    g_assert_cmpint(open_release(&open), ==, 0);
}

static void test_open_files_outlive_replacement_and_unlink(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GBytes) old = random_bytes(1, 9 * MEBIBYTE);
    user_put(&volume->a, "f", slice_of_bytes(old));
    Open first = user_open(&volume->b, "f", 0);
    replace(&volume->a, "f", "second");
    Open second = user_open(&volume->b, "f", 0);
    user_unlink(&volume->a, "f");

    volume_wait(volume, LONG_TIME);
    open_assert_contents(&first, slice_of_bytes(old));
    open_assert_contents(&second, slice_of_string("second"));
    g_assert_cmpuint(volume_count_blobs(volume), ==, 3);

    g_assert_cmpint(open_release(&first), ==, 0);
    g_assert_cmpint(open_release(&second), ==, 0);
    volume_assert_collected(volume);
    g_assert_cmpuint(volume_count_keys(volume, first.ref.ino), ==, 0);
}

static void test_truncation_frees_space_while_the_file_is_open(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GBytes) old = random_bytes(1, 9 * MEBIBYTE);
    user_put(&volume->a, "f", slice_of_bytes(old));
    Open open = user_open(&volume->a, "f", OPEN_WRITE | OPEN_TRUNCATE);
    g_assert_cmpint(open_commit(&open), ==, 0);
    volume_wait(volume, 120 * SECONDS);
    g_assert_cmpuint(volume_count_blobs(volume), ==, 0);
}

static void test_reader_that_was_cut_off_gets_an_error(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    user_put(&volume->b, "f", slice_of_string("old"));
    Open reader = user_open(&volume->a, "f", 0);
    replace(&volume->b, "f", "new");

    volume_wait(volume, 10 * SECONDS);
    host_pause(volume->a.client->host);
    volume_wait(volume, 50 * SECONDS);
    host_resume(volume->a.client->host);
    open_assert_contents(&reader, slice_of_string("old"));

    host_pause(volume->a.client->host);
    volume_wait(volume, LONG_TIME);
    host_resume(volume->a.client->host);
    g_assert_cmpint(open_try_read(&reader), ==, -ESTALE);
}

static void test_outage_does_not_count_against_a_mount(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    user_put(&volume->b, "f", slice_of_string("kept"));
    Open reader = user_open(&volume->a, "f", 0);
    user_unlink(&volume->b, "f");
    volume_wait(volume, 6 * SECONDS);

    rig_crash_node(&volume->rig->nodes[0], CRASH_PROCESS);
    volume_wait(volume, LONG_TIME);
    rig_start_node(&volume->rig->nodes[0]);
    volume_wait(volume, LONG_TIME);
    open_assert_contents(&reader, slice_of_string("kept"));
}

static void test_uncommitted_blobs_outlive_their_grace(const void *flags)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GBytes) contents = random_bytes(1, 9 * MEBIBYTE);
    Open open = user_create(&volume->a, "f", *(const unsigned *)flags);
    open_write(&open, 0, slice_of_bytes(contents));
    volume_wait(volume, 2 * BLOB_UPLOAD_GRACE);
    g_assert_cmpint(open_release(&open), ==, 0);

    volume_wait(volume, 120 * SECONDS);
    user_assert_contents(&volume->b, "f", slice_of_bytes(contents));
    user_unlink(&volume->b, "f");
    volume_assert_collected(volume);
}

static void test_dead_mount_leaves_nothing(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GBytes) contents = random_bytes(1, 5 * MEBIBYTE);
    Open open = user_create(&volume->a, "f", OPEN_DRAFT);
    open_write(&open, 0, slice_of_bytes(contents));
    for (uint64_t i = 0; i < 5000; i++)
        open_write(&open, 6 * MEBIBYTE + 2 * i, slice_of_string("x"));
    open_write(&open, 0, slice_of_bytes(contents));
    volume_wait(volume, 100 * SECONDS);
    user_crash(&volume->a);

    volume_wait(volume, 60 * SECONDS);
    volume_assert_collected(volume);
    g_assert_cmpuint(volume_count_keys(volume, open.ref.ino), ==, 0);
}

static void test_aborted_draft_is_kept_for_a_day(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GBytes) contents = random_bytes(1, 5 * MEBIBYTE);
    Open open = user_create(&volume->a, "f", OPEN_DRAFT);
    open_write(&open, 0, slice_of_bytes(contents));
    handle_spoil(open.handle, -EIO);
    g_assert_cmpint(open_release(&open), ==, -EIO);

    const int64_t hours[] = { 23, 1 };
    for (size_t i = 0; i < G_N_ELEMENTS(hours); i++) {
        host_shift_wall_clock(volume->rig->clients[2].host, hours[i] * HOUR_NS);
        volume_wait(volume, 2 * LONG_TIME);
        g_auto(Result) result;
        fs_list(result_op(&result, &volume->b), ABORTED_INO, (Slice){ 0 });
        g_assert_cmpint(result_wait(&result), ==, 0);
        g_assert_cmpuint(result.entries, ==, 1 - i);
    }
    volume_assert_collected(volume);
}

static void test_writer_that_fills_the_volume_leaves_nothing(const void *flags)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GBytes) block = random_bytes(1, FS_WRITE_MAX);
    Open open = user_create(&volume->a, "f", *(const unsigned *)flags);
    for (size_t i = 0; i < 8; i++)
        open_write(&open, i * FS_WRITE_MAX, slice_of_bytes(block));
    volume_wait(volume, SECONDS);
    g_assert_cmpuint(volume_count_blobs(volume), ==, 2);

    SimDisk *disk = volume->rig->nodes[0].disk;
    sim_disk_set_capacity(disk, sim_disk_used(disk) + 3 * MEBIBYTE);
    for (size_t i = 8; i < 12; i++)
        open_write(&open, i * FS_WRITE_MAX, slice_of_bytes(block));
    g_assert_cmpint(open_release(&open), ==, -ENOSPC);
    volume_assert_collected(volume);
}

static void count_sent(const Packet *packet, void *context)
{
    *(unsigned *)context +=
        strcmp(packet->type->name, "vote") == 0 && strcmp(host_name(packet->from), "c1") == 0;
}

static void test_idle_mount_writes_nothing(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    unsigned sent = 0;
    world_set_observer(volume->rig->world, count_sent, &sent);
    Open open = user_create(&volume->a, "f", 0);
    volume_wait(volume, 20 * SECONDS);
    g_assert_cmpint(open_release(&open), ==, 0);
    volume_wait(volume, 60 * SECONDS);
    g_assert_cmpuint(sent, >, 0);

    sent = 0;
    volume_wait(volume, 60 * SECONDS);
    world_set_observer(volume->rig->world, NULL, NULL);
    g_assert_cmpuint(sent, ==, 0);
}

int main(int argc, char **argv)
{
    static const unsigned update = 0, draft = OPEN_DRAFT;
    g_test_init(&argc, &argv, NULL);
    rig_expect_warnings(g_test_verbose());
    g_test_add_func("/collector/open-files-outlive-replacement-and-unlink",
                    test_open_files_outlive_replacement_and_unlink);
    g_test_add_func("/collector/truncation-frees-space-while-the-file-is-open",
                    test_truncation_frees_space_while_the_file_is_open);
    g_test_add_func("/collector/reader-that-was-cut-off-gets-an-error",
                    test_reader_that_was_cut_off_gets_an_error);
    g_test_add_func("/collector/outage-does-not-count-against-a-mount",
                    test_outage_does_not_count_against_a_mount);
    g_test_add_data_func("/collector/blobs-of-an-update-outlive-their-grace", &update,
                         test_uncommitted_blobs_outlive_their_grace);
    g_test_add_data_func("/collector/blobs-of-a-draft-outlive-their-grace", &draft,
                         test_uncommitted_blobs_outlive_their_grace);
    g_test_add_func("/collector/dead-mount-leaves-nothing", test_dead_mount_leaves_nothing);
    g_test_add_func("/collector/aborted-draft-is-kept-for-a-day",
                    test_aborted_draft_is_kept_for_a_day);
    g_test_add_data_func("/collector/update-that-fills-the-volume-leaves-nothing", &update,
                         test_writer_that_fills_the_volume_leaves_nothing);
    g_test_add_data_func("/collector/draft-that-fills-the-volume-leaves-nothing", &draft,
                         test_writer_that_fills_the_volume_leaves_nothing);
    g_test_add_func("/collector/idle-mount-writes-nothing", test_idle_mount_writes_nothing);
    return g_test_run();
}
