#include "net/arena.h"
#include "net/buffer.h"
#include "net/checksum.h"
#include "tests/unit/net/echo.h"

static void test_arena_pieces_are_zeroed_aligned_and_apart(void)
{
    g_autoptr(Arena) arena = arena_new();
    for (int round = 0; round < 2; round++) {
        uint8_t *pieces[300];
        for (size_t i = 0; i < G_N_ELEMENTS(pieces); i++) {
            pieces[i] = arena_alloc(arena, i * i);
            g_assert_cmpuint((uintptr_t)pieces[i] % 16, ==, 0);
            for (size_t at = 0; at < i * i; at += 7)
                g_assert_cmpuint(pieces[i][at], ==, 0);
            memset(pieces[i], (int)i, i * i);
        }
        for (size_t i = 1; i < G_N_ELEMENTS(pieces); i++)
            g_assert_true(pieces[i][0] == (uint8_t)i && pieces[i][i * i - 1] == (uint8_t)i);
        arena_clear(arena);
    }
    g_assert_cmpuint(arena_copy(arena, (Slice){ 0 }).len, ==, 0);
    g_assert_true(slice_equal(arena_copy(arena, slice_of_string("ab")), slice_of_string("ab")));
}

/* Enough of each size to overflow a pool, twice, so that the second round reuses dirty blocks. */
static void test_large_buffers_suit_direct_io(void)
{
    static const size_t sizes[] = { BUFFER_LARGE + 1, 1 << 20,         (1 << 20) - 100,
                                    4 << 20,          (4 << 20) - 100, (4 << 20) + 1 };
    for (size_t round = 0; round < 2 * G_N_ELEMENTS(sizes); round++) {
        size_t size = sizes[round % G_N_ELEMENTS(sizes)];
        g_autoptr(GPtrArray) held = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
        while (held->len < 30) {
            uint8_t *data = NULL;
            GBytes *bytes = buffer_new(size, &data);
            g_assert_true(slice_of_bytes(bytes).data == data);
            g_assert_cmpuint(g_bytes_get_size(bytes), ==, size);
            g_assert_cmpuint((uintptr_t)data % BUFFER_ALIGNMENT, ==, 0);
            for (size_t i = size; i % BUFFER_ALIGNMENT != 0; i++)
                g_assert_cmpuint(data[i], ==, 0);
            g_ptr_array_add(held, bytes);
            memset(data, (int)held->len, size);
        }
        for (guint i = 0; i < held->len; i++) {
            const uint8_t *bytes = g_bytes_get_data(held->pdata[i], NULL);
            g_assert_true(bytes[0] == i + 1 && bytes[size - 1] == i + 1);
        }
    }
}

/* Stored data depends on it. */
static void test_checksum_is_xxh3(void)
{
    g_assert_cmphex(checksum((Slice){ 0 }, 0), ==, 0x2D06800538D394C2);
    g_assert_cmphex(checksum(slice_of_string("abc"), 0), ==, 0x78AF5F94892F3950);
    g_assert_cmphex(checksum(slice_of_string("abc"), 1), !=, 0x78AF5F94892F3950);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD_TEST("memory", arena_pieces_are_zeroed_aligned_and_apart);
    ADD_TEST("memory", large_buffers_suit_direct_io);
    ADD_TEST("memory", checksum_is_xxh3);
    return g_test_run();
}
