#include "net/codec.h"
#include "tests/unit/net/echo.h"

#include <errno.h>

#define BYTES(literal) slice_of(literal, sizeof(literal) - 1)

typedef struct {
    Slice name;
    LIST(uint32_t) shards;
} Part;

typedef struct {
    bool flag;
    uint8_t small;
    uint16_t medium;
    uint64_t large;
    int32_t negative;
    int64_t lowest;
    Part first;
    LIST(Part) parts;
    uint32_t last;
} Whole;

typedef struct Tree Tree;
struct Tree {
    LIST(Tree) children;
    uint8_t ballast[1000];
};

static const Schema part_schema =
    SCHEMA(Part, FIELD(Part, name), FIELD_LIST(Part, shards, schema_u32));
static const Schema whole_schema = SCHEMA(
    Whole, FIELD(Whole, flag), FIELD(Whole, small), FIELD(Whole, medium), FIELD(Whole, large),
    FIELD(Whole, negative), FIELD(Whole, lowest), FIELD_STRUCT(Whole, first, part_schema),
    FIELD_LIST(Whole, parts, part_schema), FIELD(Whole, last));
static const Schema tree_schema = SCHEMA(Tree, FIELD_LIST(Tree, children, tree_schema));

/* The same two structs, as an earlier version had them. */
static const Schema old_part_schema = SCHEMA(Part, FIELD(Part, name));
static const Schema old_whole_schema =
    SCHEMA(Whole, FIELD(Whole, flag), FIELD(Whole, small), FIELD(Whole, medium),
           FIELD(Whole, large), FIELD(Whole, negative), FIELD(Whole, lowest),
           FIELD_STRUCT(Whole, first, old_part_schema), FIELD_LIST(Whole, parts, old_part_schema));

#define SCALARS                                                                         \
    "flag=true small=255 medium=65535 large=18446744073709551615 negative=-2147483648 " \
    "lowest=-9223372036854775808 "

static GBytes *encode_sample(const Schema *schema)
{
    uint32_t shards[] = { 0, 300, UINT32_MAX };
    Part parts[] = { { BYTES("a\0\"\xff"), { shards, 3 } }, { .name = { 0 } } };
    Whole whole = { true,
                    UINT8_MAX,
                    UINT16_MAX,
                    UINT64_MAX,
                    INT32_MIN,
                    INT64_MIN,
                    { BYTES("x"), { shards, 1 } },
                    { parts, 2 },
                    7 };
    return codec_encode(schema, &whole);
}

static void expect_sample(const Schema *writer, const Schema *reader, const char *expected)
{
    g_autoptr(GBytes) bytes = encode_sample(writer);
    g_autoptr(Arena) arena = arena_new();
    Whole whole;
    memset(&whole, 0xee, sizeof whole);
    g_assert_cmpint(codec_decode(reader, slice_of_bytes(bytes), arena, &whole), ==, 0);
    g_autoptr(GString) text = g_string_new(NULL);
    codec_describe(text, &whole_schema, &whole);
    g_assert_cmpstr(text->str, ==, expected);
}

static int decode(const Schema *schema, Slice input)
{
    g_autoptr(Arena) arena = arena_new();
    /* An exact copy, so that the sanitizer sees a read past the end. */
    g_autofree void *copy = g_memdup2(input.data, input.len);
    return codec_decode(schema, slice_of(copy, input.len), arena, arena_alloc(arena, schema->size));
}

static void test_values_survive_a_round_trip(void)
{
    expect_sample(&whole_schema, &whole_schema,
                  SCALARS
                  "first={name=\"x\" shards=[0]} "
                  "parts=[{name=\"a\\x00\\x22\\xff\" shards=[0 300 4294967295]} {}] last=7");
}

static void test_slices_of_any_size_point_into_the_input(void)
{
    static uint8_t name[70000] = { 1, 2, 3 };
    for (size_t size = 1; size < sizeof name; size += size < 600 ? 1 : 9000) {
        g_autoptr(GBytes) bytes = codec_encode(&old_part_schema, &(Part){ .name = { name, size } });
        Slice input = slice_of_bytes(bytes);
        Part part;
        g_assert_cmpint(codec_decode(&old_part_schema, input, NULL, &part), ==, 0);
        g_assert_true(slice_equal(part.name, slice_of(name, size)));
        g_assert_true(part.name.data == input.data + input.len - size);
    }
}

static void test_format_is_a_msgpack_array(void)
{
    uint32_t shards[] = { 1, 256 };
    g_autoptr(GBytes) bytes = codec_encode(&part_schema, &(Part){ BYTES("hi"), { shards, 2 } });
    g_assert_true(slice_equal(slice_of_bytes(bytes), BYTES("\x92\xc4\x02hi\x92\x01\xcd\x01\x00")));
}

static void test_structs_may_grow_at_their_end(void)
{
    const char *shared = SCALARS "first={name=\"x\"} parts=[{name=\"a\\x00\\x22\\xff\"} {}]";
    expect_sample(&old_whole_schema, &whole_schema, shared);
    expect_sample(&whole_schema, &old_whole_schema, shared);
}

static void test_truncated_or_padded_input_is_refused(void)
{
    g_autoptr(GByteArray) bytes = g_bytes_unref_to_array(encode_sample(&whole_schema));
    for (size_t size = 0; size < bytes->len; size++)
        g_assert_cmpint(decode(&whole_schema, slice_of(bytes->data, size)), ==, -EBADMSG);
    g_byte_array_append(bytes, (const uint8_t *)"", 1);
    g_assert_cmpint(decode(&whole_schema, slice_of_array(bytes)), ==, -EBADMSG);
}

static void test_wrong_types_and_ranges_are_refused(void)
{
    g_assert_cmpint(decode(&schema_u8, BYTES("\xcd\x00\xff")), ==, 0);
    g_assert_cmpint(decode(&schema_u8, BYTES("\xcd\x01\x00")), ==, -EBADMSG);
    g_assert_cmpint(decode(&schema_u64, BYTES("\xff")), ==, -EBADMSG);
    g_assert_cmpint(decode(&schema_i32, BYTES("\xce\x80\0\0\0")), ==, -EBADMSG);
    g_assert_cmpint(decode(&schema_i32, BYTES("\xd3\xff\xff\xff\xff\x7f\xff\xff\xff")), ==,
                    -EBADMSG);
    g_assert_cmpint(decode(&schema_i64, BYTES("\xcf\x80\0\0\0\0\0\0\0")), ==, -EBADMSG);
    g_assert_cmpint(decode(&schema_bool, BYTES("\x01")), ==, -EBADMSG);
    g_assert_cmpint(decode(&schema_slice, BYTES("\x90")), ==, -EBADMSG);
    g_assert_cmpint(decode(&part_schema, BYTES("\x92\xc4\x00\x01")), ==, -EBADMSG);
    g_assert_cmpint(decode(&part_schema, BYTES("\x80")), ==, -EBADMSG);
}

static void test_declared_sizes_are_not_believed(void)
{
    g_assert_cmpint(decode(&part_schema, BYTES("\xdd\xff\xff\xff\xff")), ==, -EBADMSG);
    g_assert_cmpint(decode(&part_schema, BYTES("\x92\xc4\x00\xdd\xff\xff\xff\xff")), ==, -EBADMSG);
    g_assert_cmpint(decode(&part_schema, BYTES("\x91\xc6\xff\xff\xff\xff")), ==, -EBADMSG);
}

static void test_depth_and_memory_are_bounded(void)
{
    static uint8_t input[4 + 0x4000];
    memset(input, 0x91, sizeof input);
    input[9] = 0x90;
    g_assert_cmpint(decode(&tree_schema, slice_of(input, 10)), ==, 0);
    input[9] = 0x91;
    input[999] = 0x90;
    g_assert_cmpint(decode(&tree_schema, slice_of(input, 1000)), ==, -EBADMSG);

    /* One byte for each struct of a kilobyte. */
    const uint8_t start[] = { 0x91, 0xdc, 0x40, 0x00 };
    memset(input, 0x90, sizeof input);
    memcpy(input, start, sizeof start);
    g_assert_cmpint(decode(&tree_schema, slice_of(input, sizeof input)), ==, -EBADMSG);
}

static void test_any_changed_byte_is_decoded_or_refused(void)
{
    g_autoptr(GByteArray) bytes = g_bytes_unref_to_array(encode_sample(&whole_schema));
    for (size_t at = 0; at < bytes->len; at++) {
        for (int step = 0; step < 256; step++) {
            bytes->data[at]++;
            int r = decode(&whole_schema, slice_of_array(bytes));
            g_assert_true(r == 0 || r == -EBADMSG);
        }
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD_TEST("codec", values_survive_a_round_trip);
    ADD_TEST("codec", slices_of_any_size_point_into_the_input);
    ADD_TEST("codec", format_is_a_msgpack_array);
    ADD_TEST("codec", structs_may_grow_at_their_end);
    ADD_TEST("codec", truncated_or_padded_input_is_refused);
    ADD_TEST("codec", wrong_types_and_ranges_are_refused);
    ADD_TEST("codec", declared_sizes_are_not_believed);
    ADD_TEST("codec", depth_and_memory_are_bounded);
    ADD_TEST("codec", any_changed_byte_is_decoded_or_refused);
    return g_test_run();
}
