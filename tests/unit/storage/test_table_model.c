/* The table against a model that keeps every version, under seeded random operations. */
#include <errno.h>

#include "storage/table_store.h"
#include "tests/unit/storage/rig.h"

#define KEYS 15
#define VERSIONS_MAX 512
#define STEPS 1500

typedef struct {
    Timestamp time;
    uint64_t revision;
    uint64_t value;
    bool deleted;
} ModelVersion;

typedef struct {
    ModelVersion versions[VERSIONS_MAX]; /* Oldest first. */
    size_t count;
} History;

typedef struct {
    History keys[SPACES][KEYS];
    Timestamp horizon;
    uint64_t index;
} Model;

typedef struct {
    Rig *rig;
    GRand *random;
    Table *table;
    Outcome write;
    Timestamp clock;
    uint64_t revision;
    char *keys[KEYS];
    Model live, frozen, stored, exported;
    TableExport *export;
} Run;

/* In order, with an empty key, keys that are prefixes of others, and the longest there is. */
static void make_keys(Run *run)
{
    static const char *const keys[KEYS - 1] = {
        "", "\1", "a", "a\1", "aa", "aaa", "ab", "a\xff", "b", "ba", "c", "d", "\xff", "\xff\xff",
    };
    for (size_t i = 0; i < KEYS - 1; i++)
        run->keys[i] = g_strdup(keys[i]);
    run->keys[KEYS - 1] = g_strnfill(TABLE_KEY_MAX, '\xff');
}

static unsigned pick(Run *run, uint64_t choices)
{
    return (unsigned)g_rand_int_range(run->random, 0, (gint32)choices);
}

static Slice key_of(const Run *run, size_t key)
{
    return slice_of_string(run->keys[key]);
}

/* The number, and then a filler whose length follows from it and may exceed a page. */
static void encode_value(GByteArray *bytes, uint64_t value)
{
    g_byte_array_set_size(bytes, 8 + (value % 16 == 0 ? 5000 : value % 16));
    memset(bytes->data, (int)(value & 0xff), bytes->len);
    store_be64(bytes->data, value);
}

static void add_to_value(GByteArray *value, const void *amount)
{
    encode_value(value, (value->len ? load_be64(value->data) : 0) + *(const uint64_t *)amount);
}

static void insert_version(History *history, size_t at, ModelVersion version)
{
    g_assert_cmpuint(history->count, <, VERSIONS_MAX);
    memmove(&history->versions[at + 1], &history->versions[at],
            (history->count++ - at) * sizeof version);
    history->versions[at] = version;
}

static size_t count_until(const History *history, Timestamp at)
{
    size_t count = history->count;
    while (count > 0 && history->versions[count - 1].time > at)
        count--;
    return count;
}

static const ModelVersion *model_read(const Run *run, Space space, size_t key, Timestamp at)
{
    const History *history = &run->live.keys[space][key];
    size_t count = count_until(history, space == SPACE_DATA ? at : TIME_LATEST);
    return count ? &history->versions[count - 1] : NULL;
}

static void do_put(Run *run)
{
    Space space = pick(run, 2) ? SPACE_DATA : pick(run, SPACES);
    size_t key = pick(run, KEYS);
    ModelVersion version = { ++run->clock, ++run->revision, 0, pick(run, 3) == 0 };
    version.value = version.deleted ? 0 : pick(run, 1000);

    g_autoptr(GByteArray) value = g_byte_array_new();
    encode_value(value, version.value);
    Row row = { key_of(run, key), slice_of_array(value), version.time, version.revision,
                version.deleted };
    table_put(run->table, space, &row);
    insert_version(&run->live.keys[space][key], run->live.keys[space][key].count, version);
}

static void do_amend(Run *run)
{
    size_t key = pick(run, KEYS);
    Timestamp time = ++run->clock - pick(run, 60);
    uint64_t amount = pick(run, 100);
    int r = table_amend(run->table, key_of(run, key), time, ++run->revision, add_to_value, &amount);
    g_assert_cmpint(r, ==, 0);

    History *history = &run->live.keys[SPACE_DATA][key];
    size_t at = count_until(history, time);
    if (at > 0 && history->versions[at - 1].time == time)
        at--;
    else
        insert_version(history, at,
                       (ModelVersion){ time, .value = at ? history->versions[at - 1].value : 0 });
    for (; at < history->count; at++) {
        ModelVersion *version = &history->versions[at];
        *version = (ModelVersion){ version->time, run->revision, version->value + amount, false };
    }
}

static void do_raise_horizon(Run *run)
{
    Timestamp horizon = run->clock - pick(run, 100);
    table_set_horizon(run->table, horizon);
    run->live.horizon = MAX(run->live.horizon, horizon);
}

static void check_row(const Run *run, const Row *row, size_t key, const ModelVersion *expected)
{
    g_autoptr(GByteArray) value = g_byte_array_new();
    if (!expected->deleted)
        encode_value(value, expected->value);
    g_assert_true(slice_equal(row->key, key_of(run, key)));
    g_assert_true(slice_equal(row->value, slice_of_array(value)));
    g_assert_cmpint(row->deleted, ==, expected->deleted);
    g_assert_cmpuint(row->revision, ==, expected->revision);
    /* No read can tell two times behind the horizon apart. */
    g_assert_cmpuint(MAX(row->time, run->live.horizon), ==, MAX(expected->time, run->live.horizon));
}

static void check_get(Run *run, Space space, size_t key, Timestamp at)
{
    Row row;
    const ModelVersion *expected = model_read(run, space, key, at);
    int r = table_get(run->table, space, key_of(run, key), at, &row);
    if (space == SPACE_DATA && at < run->live.horizon) {
        g_assert_cmpint(r, ==, -ERANGE);
    } else if (!expected || expected->deleted) {
        g_assert_cmpint(r, ==, -ENOENT);
    } else {
        g_assert_cmpint(r, ==, 0);
        check_row(run, &row, key, expected);
    }
}

typedef struct {
    Run *run;
    Space space;
    Timestamp at;
    size_t next;
    size_t end;
} Walk;

static const ModelVersion *next_visible(Walk *walk)
{
    for (; walk->next < walk->end; walk->next++) {
        const ModelVersion *version = model_read(walk->run, walk->space, walk->next, walk->at);
        if (version && (!version->deleted ||
                        (walk->space == SPACE_DATA && version->time > walk->run->live.horizon)))
            return version;
    }
    return NULL;
}

static bool check_visit(const Row *row, void *context)
{
    Walk *walk = context;
    const ModelVersion *expected = next_visible(walk);
    g_assert_nonnull(expected);
    check_get(walk->run, walk->space, pick(walk->run, KEYS), walk->at);
    check_row(walk->run, row, walk->next++, expected);
    return true;
}

static void do_read(Run *run)
{
    Timestamp at = pick(run, 4) ? run->clock - pick(run, 120) : TIME_LATEST;
    Space space = pick(run, 2) ? SPACE_DATA : pick(run, SPACES);
    check_get(run, space, pick(run, KEYS), at);

    Walk walk = { run, space, MAX(at, run->live.horizon), pick(run, KEYS), KEYS };
    walk.end = pick(run, 2) ? KEYS : 1 + pick(run, KEYS);
    Slice end = walk.end < KEYS ? key_of(run, walk.end) : (Slice){ 0 };
    int r = table_scan(run->table, space, key_of(run, walk.next), end, walk.at, check_visit, &walk);
    g_assert_cmpint(r, ==, 0);
    g_assert_null(next_visible(&walk));
}

static void finish_write(Run *run)
{
    if (!table_is_busy(run->table))
        return;
    int r = outcome_wait(&run->write);
    g_assert_cmpint(table_is_frozen(run->table), ==, r < 0);
    if (r == 0)
        run->stored = run->frozen;
    else
        g_assert_nonnull(run->rig->sim);
    if (run->rig->sim)
        sim_disk_fail_syncs(run->rig->sim, NULL);
    g_assert_cmpuint(table_checkpoint(run->table).index, ==, run->stored.index);
}

/* Other operations fall between its three steps. */
static void do_checkpoint_step(Run *run)
{
    if (table_is_busy(run->table)) {
        finish_write(run);
    } else if (table_is_frozen(run->table)) {
        if (run->rig->sim && pick(run, 5) == 0)
            sim_disk_fail_syncs(run->rig->sim, "table");
        table_write(run->table, outcome_set, &run->write);
    } else {
        run->frozen = run->live;
        run->frozen.index = run->revision;
        table_freeze(run->table, &(Checkpoint){ .index = run->revision });
    }
}

static void do_rewind(Run *run)
{
    finish_write(run);
    table_rewind(run->table);
    run->live = run->stored;
}

static void do_restart(Run *run)
{
    finish_write(run);
    table_free(run->table);
    if (run->rig->sim)
        sim_disk_cut_power(run->rig->sim, POWER_CUT_RANDOM);
    run->table = table_open(run->rig->loop, run->rig->disk, ".", NULL);
    run->export = NULL;
    run->live = run->stored;
    g_assert_cmpuint(table_checkpoint(run->table).index, ==, run->stored.index);
}

typedef struct {
    TableImport *import;
    Outcome added;
    bool last;
} Transfer;

static void forward_chunk(int error, GBytes *chunk, bool last, void *context)
{
    Transfer *transfer = context;
    g_assert_cmpint(error, ==, 0);
    transfer->last = last;
    table_import_add(transfer->import, chunk, outcome_set, &transfer->added);
}

/* Takes an export, or puts the table back to the one taken earlier. */
static void do_transfer_step(Run *run)
{
    finish_write(run);
    if (!run->export) {
        g_assert_cmpint(table_export_new(run->table, &run->export), ==, 0);
        run->exported = run->stored;
        return;
    }

    Transfer transfer = { table_import_new(run->table), { .rig = run->rig }, false };
    while (!transfer.last) {
        table_export_read(run->export, forward_chunk, &transfer);
        g_assert_cmpint(outcome_wait(&transfer.added), ==, 0);
    }
    Checkpoint checkpoint = table_export_checkpoint(run->export);
    g_assert_cmpuint(checkpoint.index, ==, run->exported.index);
    table_import_finish(transfer.import, &checkpoint, outcome_set, &transfer.added);
    g_clear_pointer(&run->export, table_export_free);
    do_read(run);
    g_assert_cmpint(outcome_wait(&transfer.added), ==, 0);
    table_import_free(transfer.import);
    run->live = run->stored = run->exported;
}

static void take_step(Run *run)
{
    static const struct {
        unsigned per_thousand;
        void (*action)(Run *run);
    } actions[] = {
        { 320, do_put },          { 150, do_amend },           { 370, do_read },
        { 40, do_raise_horizon }, { 100, do_checkpoint_step }, { 5, do_rewind },
        { 5, do_restart },        { 10, do_transfer_step },
    };
    unsigned lot = pick(run, 1000);
    size_t i = 0;
    for (; lot >= actions[i].per_thousand; i++)
        lot -= actions[i].per_thousand;
    actions[i].action(run);
}

static void run_seed(RigKind kind, guint32 seed)
{
    g_test_message("seed %u", seed);
    g_autoptr(Rig) rig = rig_new(kind, seed);
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    g_autofree Run *run = g_new0(Run, 1);
    run->rig = run->write.rig = rig;
    run->random = random;
    run->clock = 1000;
    run->table = table_open(rig->loop, rig->disk, ".", NULL);
    make_keys(run);

    for (unsigned step = 0; step < STEPS; step++)
        take_step(run);

    finish_write(run);
    table_free(run->table);
    for (size_t i = 0; i < KEYS; i++)
        g_free(run->keys[i]);
}

static void test_table_matches_the_model(RigKind kind)
{
    guint32 seeds = (kind == RIG_REAL ? 4 : 20) * (g_test_thorough() ? 50 : 1);
    for (guint32 seed = 1; seed <= seeds; seed++)
        run_seed(kind, seed);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    rig_add_test("/table-matches-the-model", test_table_matches_the_model);
    return g_test_run();
}
