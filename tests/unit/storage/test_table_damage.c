/* Damage to the structure of a real table's file: an error or the truth, and never a crash. */
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "storage/table_store.h"
#include "tests/unit/storage/rig.h"

#define assert_ok(call) g_assert_cmpint((call), ==, 0)
#define ROWS 150
#define PAGE_BYTES 4096
#define META_BYTES 152
#define HEADER_BYTES 20 /* With the offsets of two nodes. */
#define LAST_ROUND 4

typedef struct {
    Rig *rig;
    char *path;
    char *sound; /* The file's bytes. */
    size_t size;
    unsigned noticed;
} Sample;

/* Long, so that a few rows make a tree of three levels. */
static char *key_of(unsigned row)
{
    return g_strdup_printf("%0300u", row);
}

/* The last rounds change only a few rows, so that old pages lie about. */
static unsigned round_of(unsigned row, unsigned round)
{
    return row % 50 == 0 ? round : 1;
}

static char *value_of(unsigned row, unsigned round)
{
    return g_strnfill(row % 50 == 0 ? 5000 : 20, (char)('a' + round_of(row, round)));
}

static void put_rows(Table *table, unsigned round, unsigned stride, bool deleted)
{
    for (unsigned row = 0; row < ROWS; row += stride) {
        g_autofree char *key = key_of(row);
        g_autofree char *value = value_of(row, round);
        table_put(table, SPACE_STATE,
                  &(Row){ slice_of_string(key), slice_of_string(value), .deleted = deleted });
    }
}

static int checkpoint(Rig *rig, Table *table, uint64_t index)
{
    Outcome outcome = { .rig = rig };
    table_freeze(table, &(Checkpoint){ .index = index });
    table_write(table, outcome_set, &outcome);
    return outcome_wait(&outcome);
}

static Table *open_table(Rig *rig)
{
    g_autoptr(GError) error = NULL;
    Table *table = table_open(rig->loop, rig->disk, ".", &error);
    g_assert_no_error(error);
    return table;
}

static void sample_init(Sample *sample)
{
    Rig *rig = rig_new(RIG_REAL, 1);
    g_autoptr(Table) table = open_table(rig);
    for (unsigned round = 1; round <= LAST_ROUND; round++) {
        put_rows(table, round, round == 1 ? 1 : 50, false);
        assert_ok(checkpoint(rig, table, round));
    }
    *sample = (Sample){ .rig = rig, .path = g_build_filename(rig->path, "table", NULL) };
    g_assert_true(g_file_get_contents(sample->path, &sample->sound, &sample->size, NULL));
}

static void sample_clear(Sample *sample)
{
    g_free(sample->sound);
    g_free(sample->path);
    rig_free(sample->rig);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Sample, sample_clear)

static void write_at(const Sample *sample, const void *bytes, size_t length, size_t offset)
{
    int fd = open(sample->path, O_WRONLY | O_CLOEXEC);
    g_assert_cmpint(pwrite(fd, bytes, length, (off_t)offset), ==, length);
    close(fd);
}

static void flip(const Sample *sample, size_t offset, uint8_t mask)
{
    write_at(sample, &(uint8_t){ sample->sound[offset] ^ mask }, 1, offset);
}

static void restore(const Sample *sample)
{
    g_assert_no_errno(truncate(sample->path, (off_t)sample->size));
    write_at(sample, sample->sound, sample->size, 0);
}

static bool count_row(G_GNUC_UNUSED const Row *row, void *count)
{
    ++*(unsigned *)count;
    return true;
}

/* Returns whether all could be read. Whatever can is as of the table's checkpoint. */
static bool read_rows(Table *table)
{
    unsigned count = 0;
    int r = table_scan(table, SPACE_STATE, (Slice){ 0 }, (Slice){ 0 }, 0, count_row, &count);
    g_assert_true(r == -EUCLEAN || count == ROWS);
    bool whole = r == 0;

    for (unsigned row = 0; row < ROWS; row += 5) {
        g_autofree char *key = key_of(row);
        g_autofree char *value = value_of(row, table_checkpoint(table).index);
        Row found;
        r = table_get(table, SPACE_STATE, slice_of_string(key), 0, &found);
        g_assert_true(r == -EUCLEAN ||
                      (r == 0 && slice_equal(found.value, slice_of_string(value))));
        whole &= r == 0;
    }
    return whole;
}

static void open_and_read(Sample *sample)
{
    g_autoptr(Table) table = open_table(sample->rig);
    sample->noticed += !read_rows(table);
}

static void test_no_flip_in_a_header_hides_or_ages_a_row(void)
{
    g_auto(Sample) sample;
    sample_init(&sample);
    for (size_t at = 0; at < sample.size; at++) {
        if (at % PAGE_BYTES >= (at < 2 * PAGE_BYTES ? META_BYTES : HEADER_BYTES))
            continue;
        flip(&sample, at, 0x02);
        open_and_read(&sample);
        flip(&sample, at, 0);
    }
    g_assert_cmpuint(sample.noticed, >, 100);
}

/* An old page has sound records, and may well have the right keys. */
static void test_a_link_to_an_old_page_is_an_error(void)
{
    g_auto(Sample) sample;
    sample_init(&sample);
    for (size_t page = 2 * PAGE_BYTES; page < sample.size; page += PAGE_BYTES) {
        const uint16_t *header = (const uint16_t *)(sample.sound + page);
        if (header[5] != 1) /* Not a branch. */
            continue;
        size_t link = page + header[8];
        for (size_t target = 2; target < sample.size / PAGE_BYTES; target++) {
            write_at(&sample, &(uint8_t){ target }, 1, link);
            open_and_read(&sample);
        }
        flip(&sample, link, 0);
    }
    g_assert_cmpuint(sample.noticed, >, 100);
}

static void test_a_checkpoint_on_a_damaged_file_fails_or_is_right(void)
{
    g_auto(Sample) sample;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    sample_init(&sample);
    for (int i = 0; i < 120; i++) {
        g_autoptr(Table) table = open_table(sample.rig);
        size_t page = g_rand_int_range(random, 0, (int)(sample.size / PAGE_BYTES));
        size_t at = g_rand_int_range(random, 0, page < 2 ? META_BYTES : HEADER_BYTES);
        flip(&sample, page * PAGE_BYTES + at, g_rand_int_range(random, 1, 256));

        put_rows(table, 0, 1 + i % 3, true);
        int r = checkpoint(sample.rig, table, LAST_ROUND + 1);
        if (r == 0) {
            put_rows(table, LAST_ROUND + 2, 1 + i % 3, false);
            r = checkpoint(sample.rig, table, LAST_ROUND + 2);
        }
        g_assert_true(r == 0 || r == -EUCLEAN);
        if (r == 0 && i % 3 != 2)
            read_rows(table);
        sample.noticed += r < 0;
        restore(&sample);
    }
    g_assert_cmpuint(sample.noticed, >, 20);
}

static void test_an_open_file_may_be_cut_short_anywhere(void)
{
    g_auto(Sample) sample;
    sample_init(&sample);
    for (size_t size = 0; size < sample.size; size += PAGE_BYTES * 3 / 4) {
        g_autoptr(Table) table = open_table(sample.rig);
        g_assert_true(read_rows(table));
        g_assert_no_errno(truncate(sample.path, (off_t)size));
        sample.noticed += !read_rows(table);

        put_rows(table, LAST_ROUND + 1, 1, false);
        int r = checkpoint(sample.rig, table, LAST_ROUND + 1);
        g_assert_true(r == 0 || r == -EUCLEAN);
        g_clear_pointer(&table, table_free);
        open_and_read(&sample);
        restore(&sample);
    }
    g_assert_cmpuint(sample.noticed, >, sample.size / PAGE_BYTES / 2);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/no-flip-in-a-header-hides-or-ages-a-row",
                    test_no_flip_in_a_header_hides_or_ages_a_row);
    g_test_add_func("/a-link-to-an-old-page-is-an-error", test_a_link_to_an_old_page_is_an_error);
    g_test_add_func("/a-checkpoint-on-a-damaged-file-fails-or-is-right",
                    test_a_checkpoint_on_a_damaged_file_fails_or_is_right);
    g_test_add_func("/an-open-file-may-be-cut-short-anywhere",
                    test_an_open_file_may_be_cut_short_anywhere);
    return g_test_run();
}
