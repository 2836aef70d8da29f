/* Parts and merges, against plain loops over a few keys. */
#include "commit/part.h"

#define ROUNDS 3000
#define COUNTERS 3

static const uint64_t groups[] = { 0, 1, UINT64_MAX };
static const char *const names[] = { "", "a", "aa", "b", "c" };
#define NAMES G_N_ELEMENTS(names)
#define KEYS (G_N_ELEMENTS(groups) * NAMES)

static size_t pick(GRand *random, size_t count)
{
    return (size_t)g_rand_int_range(random, 0, (int)count);
}

static Span random_span(GRand *random)
{
    size_t start = pick(random, NAMES);
    size_t end = start + 1 + pick(random, NAMES - start);
    return (Span){ groups[pick(random, G_N_ELEMENTS(groups))], slice_of_string(names[start]),
                   slice_of_string(end < NAMES ? names[end] : "") };
}

static Write random_write(GRand *random, size_t key, Arena *arena)
{
    static const WriteKind kinds[] = { WRITE_PUT, WRITE_INSERT, WRITE_DELETE, WRITE_MERGE,
                                       WRITE_MERGE };
    Write write = { groups[key / NAMES], slice_of_string(names[key % NAMES]),
                    .kind = kinds[pick(random, G_N_ELEMENTS(kinds))] };
    if (write.kind == WRITE_MERGE)
        write.value =
            merge_extend(arena, write.value, (unsigned)pick(random, 2),
                         pick(random, 2) ? MERGE_ADD : MERGE_MAX, 1 + (int64_t)pick(random, 1000));
    else if (write.kind != WRITE_DELETE)
        write.value = slice_of_string(names[pick(random, NAMES)]);
    return write;
}

static Part random_part(GRand *random, Arena *arena)
{
    Part part = {
        .checks = { arena_alloc(arena, 2 * sizeof(Check)), pick(random, 3) },
        .writes.items = arena_alloc(arena, KEYS * sizeof(Write)),
    };
    for (size_t i = 0; i < part.checks.count; i++)
        part.checks.items[i].span = random_span(random);
    for (size_t key = 0; key < KEYS; key++)
        if (pick(random, 4) == 0)
            part.writes.items[part.writes.count++] = random_write(random, key, arena);
    g_assert_true(part_is_valid(&part));
    return part;
}

static bool is_within(const Write *write, const Span *span)
{
    return write->group == span->group && slice_compare(write->name, span->start) >= 0 &&
           (span->end.len == 0 || slice_compare(write->name, span->end) < 0);
}

static void test_a_span_finds_the_writes_within_it(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < ROUNDS; round++) {
        g_autoptr(Arena) arena = arena_new();
        Part part = random_part(random, arena);
        Span span = random_span(random);
        Writes found = part_writes_in(&part, &span);
        const Write *at_start = NULL;
        size_t count = 0;
        for (size_t i = 0; i < part.writes.count; i++) {
            const Write *write = &part.writes.items[i];
            if (!is_within(write, &span))
                continue;
            g_assert_true(count < found.count && write == &found.items[count]);
            count++;
            at_start = slice_equal(write->name, span.start) ? write : at_start;
        }
        g_assert_cmpuint(found.count, ==, count);
        g_assert_true(part_find_write(&part, span.group, span.start) == at_start);
    }
}

static bool order_matters(const Write *a, const Write *b, Arena *arena)
{
    if (a->kind != WRITE_MERGE || b->kind != WRITE_MERGE)
        return true;
    Slice none = { 0 };
    return !slice_equal(merge_result(arena, merge_result(arena, none, a->value), b->value),
                        merge_result(arena, merge_result(arena, none, b->value), a->value));
}

static void test_parts_collide_when_their_order_matters(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    for (int round = 0; round < ROUNDS; round++) {
        g_autoptr(Arena) arena = arena_new();
        Part a = random_part(random, arena);
        Part b = random_part(random, arena);
        bool changes_reads = false;
        bool clash = false;
        for (const Write *write = a.writes.items; write < a.writes.items + a.writes.count;
             write++) {
            for (size_t i = 0; i < b.checks.count; i++)
                changes_reads |= is_within(write, &b.checks.items[i].span);
            for (size_t i = 0; i < b.writes.count; i++)
                clash |= write_compare(write, &b.writes.items[i]) == 0 &&
                         order_matters(write, &b.writes.items[i], arena);
        }
        g_assert_cmpint(part_changes_reads(&a, &b), ==, changes_reads);
        g_assert_cmpint(part_writes_clash(&a, &b), ==, clash);
        g_assert_cmpint(part_writes_clash(&b, &a), ==, clash);
    }
}

static void test_a_merge_does_what_its_commands_do_in_turn(void)
{
    static const int64_t operands[] = { 0, 1, -1, 77, INT64_MAX, INT64_MIN };
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    g_autoptr(GByteArray) value = g_byte_array_new();
    int64_t counters[COUNTERS] = { 0 };
    for (int round = 0; round < ROUNDS; round++) {
        g_autoptr(Arena) arena = arena_new();
        Slice merge = { 0 };
        for (size_t left = 1 + pick(random, 4); left > 0; left--) {
            unsigned i = (unsigned)pick(random, COUNTERS);
            int64_t operand = operands[pick(random, G_N_ELEMENTS(operands))];
            MergeKind kind = (i + round) % 3 == 0 ? MERGE_MAX : MERGE_ADD;
            merge = merge_extend(arena, merge, i, kind, operand);
            counters[i] = kind == MERGE_MAX ? MAX(counters[i], operand)
                                            : (int64_t)((uint64_t)counters[i] + (uint64_t)operand);
        }
        Slice result = merge_result(arena, slice_of_array(value), merge);
        merge_apply(value, merge);
        g_assert_true(slice_equal(result, slice_of_array(value)));
        for (unsigned i = 0; i < COUNTERS; i++)
            g_assert_cmpint(counter_get(result, i), ==, counters[i]);
    }
}

static void test_writes_change_a_listing_as_they_change_each_key(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(4);
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) items = g_array_new(false, false, sizeof(Item));
    bool present[NAMES] = { 0 };
    Slice values[NAMES] = { 0 };
    for (int round = 0; round < ROUNDS; round++) {
        Part part = random_part(random, arena);
        items_apply(items, part_writes_in(&part, &(Span){ .group = 1 }), arena);
        guint count = 0;
        for (size_t i = 0; i < NAMES; i++) {
            const Write *write = part_find_write(&part, 1, slice_of_string(names[i]));
            if (write) {
                present[i] = write->kind != WRITE_DELETE;
                values[i] = write->kind == WRITE_MERGE
                                ? merge_result(arena, values[i], write->value)
                                : write->value;
            }
            if (!present[i])
                continue;
            g_assert_cmpuint(count, <, items->len);
            Item item = g_array_index(items, Item, count++);
            g_assert_true(slice_equal(item.name, slice_of_string(names[i])));
            g_assert_true(slice_equal(item.value, values[i]));
        }
        g_assert_cmpuint(items->len, ==, count);
    }
}

static void test_a_part_that_breaks_a_limit_or_the_order_is_invalid(void)
{
    static const uint8_t zeros[VALUE_MAX + 1];
    static const uint8_t unknown_step[9] = { MERGE_MAX + 1 };
    const Slice a = slice_of_string("a");
    const Write last = { 9, .kind = WRITE_PUT };
    Write pairs[][2] = {
        { { 9, .kind = WRITE_PUT }, last },
        { { 9, a, .kind = WRITE_PUT }, last },
        { { 1, .kind = WRITE_KINDS }, last },
        { { 1, .kind = WRITE_RESERVE }, last },
        { { 1, { zeros, KEY_NAME_MAX + 1 }, .kind = WRITE_PUT }, last },
        { { 1, a, WRITE_PUT, { zeros, VALUE_MAX + 1 } }, last },
        { { 1, a, WRITE_MERGE, { zeros, 8 } }, last },
        { { 1, a, WRITE_MERGE, { zeros, (COUNTERS_MAX + 1) * sizeof unknown_step } }, last },
        { { 1, a, WRITE_MERGE, { unknown_step, sizeof unknown_step } }, last },
    };
    for (size_t i = 0; i < G_N_ELEMENTS(pairs); i++)
        g_assert_false(part_is_valid(&(Part){ .writes = { pairs[i], 2 } }));

    Check checks[] = { { .span = { 1, a, a } },
                       { .span = { 1, .start = { zeros, KEY_NAME_MAX + 2 } } },
                       { .span = { 1, .end = { zeros, KEY_NAME_MAX + 2 } } } };
    for (size_t i = 0; i < G_N_ELEMENTS(checks); i++)
        g_assert_false(part_is_valid(&(Part){ .checks = { &checks[i], 1 } }));
}

static void test_the_size_covers_the_longest_encoding(void)
{
    static const uint8_t zeros[VALUE_MAX];
    const Slice name = { zeros, KEY_NAME_MAX };
    Check check = { { UINT64_MAX, name, name }, UINT32_MAX, UINT64_MAX, true };
    Write write = { UINT64_MAX, name, WRITE_INSERT, { zeros, VALUE_MAX } };
    BlobChange blob = { { UINT64_MAX, UINT64_MAX }, INT64_MIN };
    const Part parts[] = { { .checks = { &check, 1 } },
                           { .writes = { &write, 1 } },
                           { .blobs = { &blob, 1 } } };
    for (size_t i = 0; i < G_N_ELEMENTS(parts); i++) {
        g_autoptr(GBytes) encoded = codec_encode(&part_schema, &parts[i]);
        g_assert_cmpuint(g_bytes_get_size(encoded), <=, part_size(&parts[i]));
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
#define ADD(name) g_test_add_func("/" #name, test_##name)
    ADD(a_span_finds_the_writes_within_it);
    ADD(parts_collide_when_their_order_matters);
    ADD(a_merge_does_what_its_commands_do_in_turn);
    ADD(writes_change_a_listing_as_they_change_each_key);
    ADD(a_part_that_breaks_a_limit_or_the_order_is_invalid);
    ADD(the_size_covers_the_longest_encoding);
    return g_test_run();
}
