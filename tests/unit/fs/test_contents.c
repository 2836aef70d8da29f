/* What a file holds, against an array of bytes. */
#include "fs/records.h"
#include "tests/unit/fs/volume.h"

static void model_resize(GByteArray *model, size_t size)
{
    size_t old = model->len;
    g_byte_array_set_size(model, size);
    if (size > old)
        memset(model->data + old, 0, size - old);
}

static void write_both(Open *open, GByteArray *model, uint64_t offset, Slice data)
{
    open_write(open, offset, data);
    if (offset == FS_APPEND)
        offset = model->len;
    model_resize(model, MAX(model->len, offset + data.len));
    g_assert(model->data && data.data);
    memcpy(model->data + offset, data.data, data.len);
}

static void edit_at_random(Open *open, GByteArray *model, Slice noise)
{
    static const int64_t lengths[] = { 3, 300, 5000, 100000, 1500000 };
    World *world = open->user->volume->rig->world;
    size_t offset = world_between(world, 0, 3 * MEBIBYTE);
    size_t length = world_between(world, 1, lengths[world_random(world) % G_N_ELEMENTS(lengths)]);
    Slice data = slice_of(noise.data + world_random(world) % (noise.len - length), length);

    if (world_chance(world, 0.1)) {
        offset = world_chance(world, 0.2) ? 0 : offset;
        open_truncate(open, offset);
        model_resize(model, offset);
    } else {
        write_both(open, model, world_chance(world, 0.2) ? FS_APPEND : offset, data);
    }
    open_assert_range(open, world_between(world, 0, model->len), 200000, slice_of_array(model));
}

static void remove_and_assert_nothing_is_left(Volume *volume, Open *open)
{
    g_assert_cmpint(open_release(open), ==, 0);
    user_unlink(&volume->a, "f");
    volume_assert_collected(volume);
    g_assert_cmpuint(volume_count_keys(volume, open->ref.ino), ==, 0);
}

static void test_random_edits_match_the_model(const void *flags)
{
    g_autoptr(GBytes) noise = random_bytes(1, 2 * MEBIBYTE);
    for (uint64_t seed = 1; seed <= 2; seed++) {
        g_autoptr(Volume) volume = volume_new(seed);
        g_autoptr(GByteArray) model = g_byte_array_new();
        Open open = user_create(&volume->a, "f", *(const unsigned *)flags);
        for (int commit = 0; commit < 15; commit++) {
            for (int64_t edits = world_between(volume->rig->world, 1, 30); edits > 0; edits--)
                edit_at_random(&open, model, slice_of_bytes(noise));
            g_assert_cmpint(open_commit(&open), ==, 0);
            user_assert_contents(&volume->b, "f", slice_of_array(model));
        }
        remove_and_assert_nothing_is_left(volume, &open);
    }
}

static void scatter(Open *open, GByteArray *model, size_t count, uint8_t value)
{
    for (size_t i = 0; i < count; i++)
        write_both(open, model, 3 * (i * 7919 % count) + 1, slice_of(&value, 1));
}

typedef struct {
    size_t old_size;
    size_t pieces;
} Scattering;

static void test_update_of_any_size_is_all_or_nothing(const void *data)
{
    const Scattering *scattering = data;
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GBytes) old = random_bytes(1, scattering->old_size);
    g_autoptr(GByteArray) model = g_bytes_unref_to_array(g_bytes_ref(old));
    user_put(&volume->a, "f", slice_of_bytes(old));
    Open reader = user_open(&volume->b, "f", 0);
    Open open = user_open(&volume->a, "f", OPEN_WRITE);

    scatter(&open, model, scattering->pieces, 'x');
    open_assert_range(&open, 1000, 5000, slice_of_array(model));
    open_assert_contents(&reader, slice_of_bytes(old));

    g_assert_cmpint(open_commit(&open), ==, 0);
    g_assert_cmpuint(volume_count_keys(volume, INO(0, GROUP_GARBAGE)), ==, 1); /* The old copy. */
    for (size_t at = 0; at < model->len; at += model->len / 8)
        open_assert_range(&reader, at, 3000, slice_of_array(model));
    g_assert_cmpint(open_release(&reader), ==, 0);
    if (scattering->old_size > MEBIBYTE)
        remove_and_assert_nothing_is_left(volume, &open);
}

static void test_large_update_starts_again_when_overtaken(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GByteArray) model = g_byte_array_new();
    Open open = user_create(&volume->a, "f", 0);
    Open other = user_open(&volume->b, "f", OPEN_WRITE);
    scatter(&open, model, 20000, 'x');
    write_both(&other, model, 70000, slice_of_string("meanwhile"));

    g_auto(Result) result;
    fs_commit(result_op(&result, &volume->a), open.handle, false);
    while (volume_count_keys(volume, INO(0, GROUP_GARBAGE)) == 0)
        volume_wait(volume, 100);
    g_assert_cmpint(open_commit(&other), ==, 0);
    g_assert_cmpint(result_wait(&result), ==, 0);
    open_assert_contents(&other, slice_of_array(model));
}

static void test_staged_draft_that_meets_a_file_keeps_its_number(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GByteArray) model = g_byte_array_new();
    Open open = user_create(&volume->a, "f", OPEN_DRAFT);
    scatter(&open, model, 10000, 'x');
    g_assert_cmpuint(volume_count_keys(volume, open.ref.ino), >, 4096);
    volume_wait(volume, 100 * SECONDS);
    open_assert_contents(&open, slice_of_array(model));

    Attr before, after;
    user_put(&volume->b, "f", slice_of_string("first"));
    g_assert_cmpint(user_lookup(&volume->b, "f", &before), ==, 0);
    g_assert_cmpint(open_commit(&open), ==, 0);
    g_assert_cmpint(user_lookup(&volume->b, "f", &after), ==, 0);
    g_assert_cmpuint(after.ino, ==, before.ino);
    g_assert_cmpuint(after.stored, ==, 10000);
    user_assert_contents(&volume->b, "f", slice_of_array(model));
    remove_and_assert_nothing_is_left(volume, &open);
}

static void test_short_appends_share_extents(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GByteArray) model = g_byte_array_new();
    Open open = user_create(&volume->a, "f", 0);
    for (int i = 0; i < 200; i++) {
        write_both(&open, model, FS_APPEND, slice_of_string("one more line in the log\n"));
        volume_wait(volume, SECONDS);
    }
    user_assert_contents(&volume->b, "f", slice_of_array(model));
    g_assert_cmpuint(volume_count_keys(volume, open.ref.ino), ==, 3);
}

static PacketFate drop_votes(const Packet *packet, G_GNUC_UNUSED void *context)
{
    return strcmp(packet->type->name, "vote") == 0 ? PACKET_DROP : PACKET_PASS;
}

static void test_append_that_fails_in_the_background_is_reported(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    user_put(&volume->a, "f", slice_of_string("old"));
    Open open = user_open(&volume->a, "f", OPEN_WRITE);
    world_set_filter(volume->rig->world, drop_votes, NULL);
    open_write(&open, FS_APPEND, slice_of_string(" lost"));
    volume_wait(volume, 70 * SECONDS);

    g_assert_cmpint(open_commit(&open), ==, -EIO);
    g_assert_cmpint(open_commit(&open), ==, -EIO);
    user_assert_contents(&volume->b, "f", slice_of_string("old"));
}

static int open_sync(Open *open)
{
    g_auto(Result) result;
    fs_commit(result_op(&result, open->user), open->handle, true);
    return result_wait(&result);
}

static void test_each_open_file_hears_once_of_a_power_cut(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    Open opens[] = { user_create(&volume->a, "f", 0), user_create(&volume->a, "g", 0) };
    g_assert_cmpint(open_sync(&opens[0]), ==, 0);
    for (size_t i = 0; i < G_N_ELEMENTS(opens); i++) {
        open_write(&opens[i], 0, slice_of_string("unsynced"));
        g_assert_cmpint(open_commit(&opens[i]), ==, 0);
    }
    for (size_t i = 0; i < volume->rig->shape.nodes; i++) {
        rig_cut_power(&volume->rig->nodes[i], POWER_CUT_LOSE_ALL);
        rig_start_node(&volume->rig->nodes[i]);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(opens); i++) {
        g_assert_cmpint(open_sync(&opens[i]), ==, -EIO);
        g_assert_cmpint(open_sync(&opens[i]), ==, 0);
        open_assert_contents(&opens[i], (Slice){ 0 });
    }
}

static void count_requests(const Packet *packet, void *context)
{
    unsigned *requests = context;
    *requests += !packet->is_reply && host_name(packet->from)[0] == 'c';
}

static void test_small_file_takes_one_round_each_way(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_autoptr(GBytes) contents = random_bytes(1, 60000);
    user_put(&volume->a, "warm-up", slice_of_string("x"));
    unsigned requests = 0;
    world_set_observer(volume->rig->world, count_requests, &requests);

    Attr attr;
    g_assert_cmpint(user_lookup(&volume->a, "f", &attr), ==, -ENOENT);
    Open open = user_create(&volume->a, "f", OPEN_DRAFT | OPEN_EXCLUSIVE);
    open_write(&open, 0, slice_of_bytes(contents));
    g_auto(Result) result;
    fs_setattr(result_op(&result, &volume->a), open.ref, NULL,
               &(AttrChange){ .fields = SET_MODE | SET_MTIME, .mode = 0600 });
    g_assert_cmpint(result_wait(&result), ==, 0);
    g_assert_cmpint(open_release(&open), ==, 0);
    g_assert_cmpuint(requests, ==, 1);

    g_assert_cmpint(user_lookup(&volume->b, "warm-up", &attr), ==, 0);
    requests = 0;
    user_assert_contents(&volume->b, "f", slice_of_bytes(contents));
    g_assert_cmpuint(requests, ==, 1);
    world_set_observer(volume->rig->world, NULL, NULL);
}

static int put_next_format(Txn *txn, G_GNUC_UNUSED void *context)
{
    value_put(txn, format_key(), &format_schema, &(Format){ FORMAT_VERSION + 1 });
    return 0;
}

static void test_unknown_format_is_refused(void)
{
    g_autoptr(Volume) volume = volume_new(1);
    g_assert_cmpint(volume_transact(volume, put_next_format, NULL), ==, 0);
    g_auto(Result) result;
    fs_attach(result_op(&result, &volume->a));
    g_assert_cmpint(result_wait(&result), ==, -EPROTONOSUPPORT);
    g_assert_cmpuint(result.outcome.format, ==, FORMAT_VERSION + 1);
}

int main(int argc, char **argv)
{
    static const unsigned update = 0, draft = OPEN_DRAFT;
    static const Scattering past_a_transaction = { 5 * MEBIBYTE, 6000 },
                            past_memory = { 100, 66000 };
    g_test_init(&argc, &argv, NULL);
    rig_expect_warnings(g_test_verbose());
    g_test_add_data_func("/contents/random-updates-match-the-model", &update,
                         test_random_edits_match_the_model);
    g_test_add_data_func("/contents/random-draft-matches-the-model", &draft,
                         test_random_edits_match_the_model);
    g_test_add_data_func("/contents/update-past-a-transaction-is-all-or-nothing",
                         &past_a_transaction, test_update_of_any_size_is_all_or_nothing);
    g_test_add_data_func("/contents/update-past-memory-is-all-or-nothing", &past_memory,
                         test_update_of_any_size_is_all_or_nothing);
    g_test_add_func("/contents/large-update-starts-again-when-overtaken",
                    test_large_update_starts_again_when_overtaken);
    g_test_add_func("/contents/staged-draft-that-meets-a-file-keeps-its-number",
                    test_staged_draft_that_meets_a_file_keeps_its_number);
    g_test_add_func("/contents/short-appends-share-extents", test_short_appends_share_extents);
    g_test_add_func("/contents/append-that-fails-in-the-background-is-reported",
                    test_append_that_fails_in_the_background_is_reported);
    g_test_add_func("/contents/each-open-file-hears-once-of-a-power-cut",
                    test_each_open_file_hears_once_of_a_power_cut);
    g_test_add_func("/contents/small-file-takes-one-round-each-way",
                    test_small_file_takes_one_round_each_way);
    g_test_add_func("/contents/unknown-format-is-refused", test_unknown_format_is_refused);
    return g_test_run();
}
