/* The range map, against an array with a cell for each of a few names. */
#include "commit/client/range_map.h"

/* In order, with the empty name, successors and prefixes among them. */
static const Slice names[] = {
#define NAME(text)                                \
    {                                             \
        (const uint8_t *)(text), sizeof(text) - 1 \
    }
    NAME(""),  NAME("\0"),  NAME("a"),  NAME("a\0"), NAME("a\0\0"), NAME("ab"),
    NAME("b"), NAME("b\0"), NAME("bz"), NAME("c"),   NAME("\xff"),  NAME("\xff\xff"),
};
#define NAMES G_N_ELEMENTS(names)

typedef struct {
    bool known;
    bool has_row;
    uint8_t value;
} Cell;

static Slice end_at(size_t position)
{
    return position < NAMES ? names[position] : (Slice){ 0 };
}

static void fill(RangeMap *map, Cell *cells, size_t start, size_t end, GRand *random)
{
    Item items[NAMES];
    size_t count = 0;
    for (size_t i = start; i < end; i++) {
        cells[i] = (Cell){ true, g_rand_int_range(random, 0, 3) == 0, (uint8_t)g_rand_int(random) };
        if (cells[i].has_row)
            items[count++] = (Item){ names[i], { &cells[i].value, 1 } };
    }
    range_map_fill(map, names[start], end_at(end), items, count);
}

static void assert_agree(const RangeMap *map, const Cell *cells)
{
    for (size_t i = 0; i < NAMES; i++) {
        const Segment *segment = range_map_find(map, names[i]);
        g_assert_cmpint(segment != NULL, ==, cells[i].known);
        if (!segment)
            continue;
        g_assert_cmpint(segment_holds(segment, names[i]), ==, cells[i].has_row);
        if (cells[i].has_row)
            g_assert_cmpmem(segment->value.data, segment->value.len, &cells[i].value, 1);
        /* A scan believes the whole segment. */
        for (size_t j = i + 1; j < NAMES && before_end(names[j], segment->end); j++)
            g_assert_true(cells[j].known && !cells[j].has_row);
    }
}

static void test_it_knows_what_was_filled_and_not_forgotten(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    RangeMap map = { 0 };
    Cell cells[NAMES] = { 0 };
    for (int step = 0; step < 20000; step++) {
        size_t start = (size_t)g_rand_int_range(random, 0, NAMES);
        size_t end = (size_t)g_rand_int_range(random, (int)start + 1, NAMES + 1);
        if (g_rand_int_range(random, 0, 3) > 0) {
            fill(&map, cells, start, end, random);
        } else {
            range_map_forget(&map, names[start], end_at(end));
            memset(&cells[start], 0, (end - start) * sizeof(Cell));
        }
        assert_agree(&map, cells);
    }
    range_map_forget(&map, (Slice){ 0 }, (Slice){ 0 });
    g_assert_cmpuint(map.bytes, ==, 0);
    range_map_clear(&map);
}

static void test_a_deleted_row_leaves_nothing_behind(void)
{
    g_autoptr(Arena) arena = arena_new();
    RangeMap map = { 0 };
    range_map_fill(&map, (Slice){ 0 }, (Slice){ 0 }, NULL, 0);
    size_t empty = map.bytes;
    for (size_t rows = 2; rows-- > 0;) {
        for (size_t i = 0; i < NAMES; i++) {
            Item item = { names[i], names[i] };
            range_map_fill(&map, item.name, name_successor(arena, item.name), &item, rows);
        }
        g_assert_cmpint(map.bytes > empty, ==, rows > 0);
    }
    g_assert_cmpint(g_tree_nnodes(map.segments), ==, 1);
    range_map_clear(&map);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
#define ADD(name) g_test_add_func("/" #name, test_##name)
    ADD(it_knows_what_was_filled_and_not_forgotten);
    ADD(a_deleted_row_leaves_nothing_behind);
    return g_test_run();
}
