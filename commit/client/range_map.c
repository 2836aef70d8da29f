#include "commit/client/range_map.h"

/* The tree's node and the allocator's headers. */
#define SEGMENT_OVERHEAD 96

static size_t segment_bytes(const Segment *segment)
{
    return SEGMENT_OVERHEAD + sizeof *segment + segment->start.len + segment->end.len +
           segment->value.len;
}

static void segment_free(void *pointer)
{
    Segment *segment = pointer;
    g_free((void *)segment->end.data);
    g_free(segment);
}

static int compare_names(gconstpointer a, gconstpointer b, void *context G_GNUC_UNUSED)
{
    return slice_compare(*(const Slice *)a, *(const Slice *)b);
}

static void set_end(RangeMap *map, Segment *segment, Slice end)
{
    Slice old = segment->end;
    segment->end = slice_of(g_memdup2(end.data, end.len), end.len);
    map->bytes += end.len - old.len;
    g_free((void *)old.data);
}

static Slice copy_to(uint8_t *to, Slice bytes)
{
    if (bytes.len > 0)
        memcpy(to, bytes.data, bytes.len);
    return slice_of(to, bytes.len);
}

/* `value` is NULL for a stretch without a row. */
static Segment *add(RangeMap *map, Slice start, Slice end, const Slice *value)
{
    Segment *segment = g_malloc(sizeof *segment + start.len + (value ? value->len : 0));
    uint8_t *bytes = (uint8_t *)(segment + 1);
    *segment = (Segment){ .start = copy_to(bytes, start), .has_row = value != NULL };
    if (value)
        segment->value = copy_to(bytes + start.len, *value);
    map->bytes += segment_bytes(segment);
    set_end(map, segment, end);

    if (!map->segments)
        map->segments = g_tree_new_full(compare_names, NULL, NULL, segment_free);
    g_tree_insert(map->segments, &segment->start, segment);
    return segment;
}

static void drop(RangeMap *map, const Segment *segment)
{
    map->bytes -= segment_bytes(segment);
    g_tree_remove(map->segments, &segment->start);
}

/* The last segment that starts before `bound`, which is the first node that does not. */
static Segment *last_before(const RangeMap *map, GTreeNode *bound)
{
    if (bound) {
        GTreeNode *node = g_tree_node_previous(bound);
        return node ? g_tree_node_value(node) : NULL;
    }
    GTreeNode *node = g_tree_node_last(map->segments);
    return node ? g_tree_node_value(node) : NULL;
}

static Segment *last_starting_before(const RangeMap *map, Slice end)
{
    if (!map->segments)
        return NULL;
    return last_before(map, end.len > 0 ? g_tree_lower_bound(map->segments, &end) : NULL);
}

void range_map_clear(RangeMap *map)
{
    g_clear_pointer(&map->segments, g_tree_unref);
    map->bytes = 0;
}

const Segment *range_map_find(const RangeMap *map, Slice name)
{
    if (!map->segments)
        return NULL;
    const Segment *segment = last_before(map, g_tree_upper_bound(map->segments, &name));
    return segment && before_end(name, segment->end) ? segment : NULL;
}

void range_map_forget(RangeMap *map, Slice start, Slice end)
{
    Segment *segment = last_starting_before(map, end);
    if (segment && end.len > 0 && before_end(end, segment->end))
        add(map, end, segment->end, NULL);

    while (segment && slice_compare(segment->start, start) >= 0) {
        drop(map, segment);
        segment = last_starting_before(map, end);
    }
    if (segment && before_end(start, segment->end))
        set_end(map, segment, start);
}

/* A segment without a row joins the one that it follows, so deletes leave nothing behind. */
static void join_at(RangeMap *map, Slice boundary)
{
    if (boundary.len == 0)
        return;
    Segment *before = last_starting_before(map, boundary);
    const Segment *after = g_tree_lookup(map->segments, &boundary);
    if (before && after && !after->has_row && slice_equal(before->end, boundary)) {
        set_end(map, before, after->end);
        drop(map, after);
    }
}

void range_map_fill(RangeMap *map, Slice start, Slice end, const Item *items, size_t count)
{
    range_map_forget(map, start, end);
    if (count == 0 || !slice_equal(items[0].name, start))
        add(map, start, count > 0 ? items[0].name : end, NULL);
    for (size_t i = 0; i < count; i++)
        add(map, items[i].name, i + 1 < count ? items[i + 1].name : end, &items[i].value);
    join_at(map, end);
    join_at(map, start);
}
