/* commit/key.h: keys, and the limits on what a transaction holds.
 *
 * A key belongs to one shard, and is a group and a name of any bytes. The group is the unit of
 * cache leases, and a range never spans two. */
#pragma once

#include "net/arena.h"
#include "net/loop.h"

#define KEY_NAME_MAX 400
#define VALUE_MAX (256u << 10)
#define TXN_SHARD_BYTES_MAX (8u << 20) /* Reads and writes of one transaction on one shard. */
#define COUNTERS_MAX 8                 /* In one value. */
#define BLOB_UPLOAD_GRACE                                                  \
    (300 * SECONDS) /* How long a blob is kept before its first reference. \
                     */

typedef struct {
    uint32_t shard;
    uint64_t group;
    Slice name;
} Key;

/* The names in [start, end). An empty `end` runs to the end of the group. */
typedef struct {
    uint32_t shard;
    uint64_t group;
    Slice start;
    Slice end;
} KeyRange;

typedef struct {
    Slice name;
    Slice value;
} Item;

/* The first name after `name`, for going on with a scan. */
Slice name_successor(Arena *arena, Slice name);

/* A value that txn_add() and txn_max() maintain is an array of counters. Missing ones are 0. */
static inline int64_t counter_get(Slice value, unsigned counter)
{
    size_t offset = counter * sizeof(int64_t);
    return offset + sizeof(int64_t) <= value.len ? (int64_t)load_be64(value.data + offset) : 0;
}
