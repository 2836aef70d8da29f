/* commit/client/range_map.h: the stretches of a group whose contents are known, absent names too.
 */
#pragma once

#include "commit/part.h"

/* [start, end) is known: it holds a row at `start`, or nothing at all. */
typedef struct {
    Slice start;
    Slice end; /* Empty for the end of the group. */
    bool has_row;
    Slice value;
} Segment;

/* Starts as zeros. */
typedef struct {
    GTree *segments; /* They never overlap. */
    size_t bytes;
} RangeMap;

void range_map_clear(RangeMap *map);

/* Records that `items` are all the rows in [start, end). */
void range_map_fill(RangeMap *map, Slice start, Slice end, const Item *items, size_t count);
void range_map_forget(RangeMap *map, Slice start, Slice end);

/* The segment that covers `name`, or NULL. Valid until the map changes. */
const Segment *range_map_find(const RangeMap *map, Slice name);

static inline bool segment_holds(const Segment *segment, Slice name)
{
    return segment->has_row && slice_equal(segment->start, name);
}
