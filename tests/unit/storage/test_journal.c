/* The journal under kills, power cuts, damage and a full disk. Records are numbered from 1. */
#include <errno.h>

#include "net/checksum.h"
#include "storage/journal_internal.h"
#include "tests/unit/storage/rig.h"

#define SEGMENT 4096

typedef struct {
    uint64_t number;
    Slice padding;
} Numbered;

static const Schema numbered_schema =
    SCHEMA(Numbered, FIELD(Numbered, number), FIELD(Numbered, padding));

typedef struct {
    Rig *rig;
    Journal *journal;
    JournalAnchor anchor; /* As its owner would have saved it. */
    uint64_t first, last; /* The records that were replayed, or written since. */
} Bench;

static bool replay(Slice bytes, uint64_t position G_GNUC_UNUSED, void *context)
{
    Bench *bench = context;
    Numbered record;

    g_assert_cmpint(codec_decode(&numbered_schema, bytes, NULL, &record), ==, 0);
    if (bench->first)
        g_assert_cmpuint(record.number, ==, bench->last + 1);
    else
        bench->first = record.number;
    bench->last = record.number;
    return true;
}

static void close_journal(Bench *bench)
{
    host_crash(bench->rig->host, CRASH_PROCESS);
    g_clear_pointer(&bench->journal, journal_free);
    host_restart(bench->rig->host);
}

static Journal *try_open(Bench *bench, bool power_was_cut, JournalHealth *health, GError **error)
{
    JournalConfig config = { bench->rig->loop, bench->rig->disk, bench->anchor,
                             power_was_cut,    replay,           bench };
    bench->first = bench->last = 0;
    return journal_open(&config, health, error);
}

static JournalHealth reopen(Bench *bench, bool power_was_cut)
{
    JournalHealth health;

    close_journal(bench);
    bench->journal = try_open(bench, power_was_cut, &health, NULL);
    g_assert_nonnull(bench->journal);
    g_assert_cmpint(journal_resume(bench->journal), ==, 0);
    bench->anchor = journal_anchor(bench->journal);
    return health;
}

static JournalHealth cut_power(Bench *bench, PowerCut cut)
{
    close_journal(bench);
    sim_disk_cut_power(bench->rig->sim, cut);
    return reopen(bench, true);
}

static Bench *bench_new(uint64_t seed)
{
    Bench *bench = g_new(Bench, 1);
    *bench = (Bench){ .rig = rig_new(RIG_SIMULATED, seed),
                      .anchor = { .salt = seed, .segment_bytes = SEGMENT } };
    g_assert_cmpint(reopen(bench, false), ==, JOURNAL_INTACT);
    return bench;
}

static void bench_free(Bench *bench)
{
    close_journal(bench);
    rig_free(bench->rig);
    g_free(bench);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Bench, bench_free)

static int try_write(Bench *bench, size_t size)
{
    g_autofree uint8_t *padding = g_malloc0(size);
    journal_add(bench->journal, &numbered_schema,
                &(Numbered){ ++bench->last, slice_of(padding, size) });
    return journal_write(bench->journal);
}

/* Returns the frame's position. */
static uint64_t write_record(Bench *bench, size_t size)
{
    g_assert_cmpint(try_write(bench, size), ==, 0);
    return journal_last_frame(bench->journal);
}

static int sync_journal(Bench *bench)
{
    Outcome outcome = { .rig = bench->rig };
    journal_sync(bench->journal, outcome_set, &outcome);
    return outcome_wait(&outcome);
}

static void release(Bench *bench)
{
    g_assert_cmpint(sync_journal(bench), ==, 0);
    journal_release(bench->journal, journal_last_frame(bench->journal));
    bench->anchor = journal_anchor(bench->journal);
}

static size_t count_files(Bench *bench)
{
    g_autoptr(GPtrArray) files = sim_disk_find(bench->rig->sim, "journal/");
    return files->len;
}

/* `position` is in the first segment. */
static void flip(Bench *bench, uint64_t position)
{
    close_journal(bench);
    sim_disk_flip(bench->rig->sim, "journal/0", SEGMENT_HEADER_BYTES + position);
}

static void test_a_kill_loses_nothing_of_any_size(void)
{
    g_autoptr(Bench) bench = bench_new(1);

    for (uint64_t n = 1; n <= 150; n++) {
        write_record(bench, n % 50 == 0 ? 3 * SEGMENT : n);
        g_assert_cmpint(reopen(bench, false), ==, JOURNAL_INTACT);
        g_assert_cmpuint(bench->last, ==, n);
    }
}

static void test_power_cuts_keep_what_was_synced_and_bring_back_nothing_stale(void)
{
    for (uint64_t seed = 1; seed <= 20; seed++) {
        g_autoptr(Bench) bench = bench_new(seed);
        World *world = bench->rig->world;
        write_record(bench, 0);

        for (int cut = 0; cut < 30; cut++) {
            release(bench);
            uint64_t synced = bench->last;
            /* Frames of one size, so that stale ones lie just where new ones are expected. */
            for (int64_t n = world_between(world, 0, 12); n > 0; n--)
                write_record(bench, 450);
            uint64_t written = bench->last;

            g_assert_cmpint(cut_power(bench, POWER_CUT_RANDOM), !=, JOURNAL_DAMAGED);
            g_assert_cmpuint(bench->last, >=, synced);
            g_assert_cmpuint(bench->last, <=, written);
            uint64_t kept = bench->last;
            g_assert_cmpint(reopen(bench, false), ==, JOURNAL_INTACT);
            g_assert_cmpuint(bench->last, ==, kept);
            write_record(bench, 450);
        }
    }
}

static void test_a_frame_cut_short_by_a_kill_is_torn(void)
{
    g_autoptr(Bench) bench = bench_new(1);

    write_record(bench, 10);
    uint64_t position = write_record(bench, 100);
    uint64_t end_mark = journal_end(bench->journal);
    flip(bench, position + 100);
    flip(bench, end_mark);
    g_assert_cmpint(reopen(bench, false), ==, JOURNAL_TORN);
    g_assert_cmpuint(bench->last, ==, 1);
}

static void test_any_flipped_byte_of_a_frame_is_damage(void)
{
    for (uint64_t at = 0; at < FRAME_HEADER_BYTES + 16; at++) {
        g_autoptr(Bench) bench = bench_new(1);
        write_record(bench, 10);
        flip(bench, write_record(bench, 10) + at);
        g_assert_cmpint(reopen(bench, false), ==, JOURNAL_DAMAGED);
        g_assert_cmpuint(bench->last, ==, 1);

        /* What lay beyond the damage stays dead. */
        write_record(bench, 10);
        g_assert_cmpint(reopen(bench, false), ==, JOURNAL_INTACT);
    }
}

static void test_after_a_power_cut_only_a_synced_frame_counts_as_damaged(void)
{
    for (int synced = 0; synced <= 1; synced++) {
        g_autoptr(Bench) bench = bench_new(1);
        uint64_t position = write_record(bench, 10);
        if (synced)
            g_assert_cmpint(sync_journal(bench), ==, 0);
        write_record(bench, 10);
        flip(bench, position + FRAME_HEADER_BYTES);
        g_assert_cmpint(cut_power(bench, POWER_CUT_KEEP_ALL), ==,
                        synced ? JOURNAL_DAMAGED : JOURNAL_TORN);
    }
}

static void test_a_missing_file_is_damage(void)
{
    static const char *const paths[] = { "journal/0", "journal/1", "journal/2" };

    for (size_t i = 0; i < G_N_ELEMENTS(paths); i++) {
        g_autoptr(Bench) bench = bench_new(1);
        while (count_files(bench) < G_N_ELEMENTS(paths))
            write_record(bench, 500);
        close_journal(bench);
        sim_disk_delete(bench->rig->sim, paths[i]);
        g_assert_cmpint(reopen(bench, false), ==, JOURNAL_DAMAGED);
        g_assert_cmpint(reopen(bench, false), ==, JOURNAL_INTACT);
    }
}

static void test_files_are_reused_and_removed_when_calm(void)
{
    g_autoptr(Bench) bench = bench_new(1);

    for (int round = 0; round < 10; round++) {
        write_record(bench, 5 * SEGMENT);
        write_record(bench, 0);
        release(bench);
    }
    g_assert_cmpuint(count_files(bench), <=, 7);
    for (int i = 0; i < 200; i++)
        journal_tend(bench->journal, false);
    g_assert_cmpuint(count_files(bench), ==, 2);
    g_assert_cmpint(cut_power(bench, POWER_CUT_LOSE_ALL), ==, JOURNAL_INTACT);
    g_assert_cmpuint(bench->first, ==, 20);
}

static void test_a_full_disk_refuses_room_and_fails_no_write(void)
{
    g_autoptr(Bench) bench = bench_new(1);
    int r;

    sim_disk_set_capacity(bench->rig->sim, 4 * SEGMENT);
    while ((r = journal_make_room(bench->journal, 520)) == 0)
        write_record(bench, 500);
    g_assert_cmpint(r, ==, -ENOSPC);
    release(bench);
    g_assert_cmpint(journal_make_room(bench->journal, 520), ==, 0);
}

static void test_a_failed_sync_is_final_and_the_next_run_rewrites_its_bytes(void)
{
    g_autoptr(Bench) bench = bench_new(1);

    write_record(bench, 2 * SEGMENT);
    sim_disk_fail_syncs(bench->rig->sim, "journal/");
    g_assert_cmpint(sync_journal(bench), ==, -EIO);
    sim_disk_fail_syncs(bench->rig->sim, NULL);
    g_assert_cmpint(sync_journal(bench), ==, -EIO);
    g_assert_cmpint(try_write(bench, 1), ==, -EIO);

    reopen(bench, true);
    g_assert_cmpint(cut_power(bench, POWER_CUT_LOSE_ALL), ==, JOURNAL_INTACT);
    g_assert_cmpuint(bench->last, ==, 1);
}

static void test_an_unknown_version_is_refused_by_name(void)
{
    g_autoptr(Bench) bench = bench_new(1);
    g_autoptr(DiskFile) file = NULL;
    g_autoptr(GError) error = NULL;
    uint8_t label[40] = "hacfsjnl";
    JournalHealth health;

    close_journal(bench);
    store_be64(label + 8, 7);
    store_be64(label + 32, checksum(slice_of(label, 32), 0));
    g_assert_cmpint(disk_open(bench->rig->disk, "journal/0", DISK_EXISTING, &file), ==, 0);
    g_assert_cmpint(disk_write(file, slice_of(label, sizeof label), 0), ==, 0);
    g_assert_null(try_open(bench, false, &health, &error));
    g_assert_nonnull(strstr(error->message, "journal format 7"));
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/a-kill-loses-nothing-of-any-size", test_a_kill_loses_nothing_of_any_size);
    g_test_add_func("/power-cuts-keep-what-was-synced-and-bring-back-nothing-stale",
                    test_power_cuts_keep_what_was_synced_and_bring_back_nothing_stale);
    g_test_add_func("/a-frame-cut-short-by-a-kill-is-torn",
                    test_a_frame_cut_short_by_a_kill_is_torn);
    g_test_add_func("/any-flipped-byte-of-a-frame-is-damage",
                    test_any_flipped_byte_of_a_frame_is_damage);
    g_test_add_func("/after-a-power-cut-only-a-synced-frame-counts-as-damaged",
                    test_after_a_power_cut_only_a_synced_frame_counts_as_damaged);
    g_test_add_func("/a-missing-file-is-damage", test_a_missing_file_is_damage);
    g_test_add_func("/files-are-reused-and-removed-when-calm",
                    test_files_are_reused_and_removed_when_calm);
    g_test_add_func("/a-full-disk-refuses-room-and-fails-no-write",
                    test_a_full_disk_refuses_room_and_fails_no_write);
    g_test_add_func("/a-failed-sync-is-final-and-the-next-run-rewrites-its-bytes",
                    test_a_failed_sync_is_final_and_the_next_run_rewrites_its_bytes);
    g_test_add_func("/an-unknown-version-is-refused-by-name",
                    test_an_unknown_version_is_refused_by_name);
    return g_test_run();
}
