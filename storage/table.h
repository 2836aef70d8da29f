/* storage/table.h: a replica's ordered, versioned rows. Event loop only.
 *
 * Changes gather in memory, and a checkpoint moves them to LMDB on another thread.
 *
 * I1. The file holds the effect of exactly the log entries up to its checkpoint index.
 * I2. A read at or after the horizon sees the newest version that is not later than it.
 * I3. Every stored row has a checksum, and a damaged one is an error, never a result. */
#pragma once

#include "net/slice.h"

#define TABLE_KEY_MAX 480

/* Nanoseconds on the cluster's hybrid logical clock. */
typedef uint64_t Timestamp;
#define TIME_LATEST UINT64_MAX

typedef struct Table Table;

typedef enum {
    SPACE_DATA,  /* Users' keys. Only this space keeps versions and tombstones. */
    SPACE_STATE, /* The state machine's own records. */
    SPACE_BLOBS, /* The blob catalogue: see storage/blobs.h. */
    SPACES,
} Space;

/* Slices in a row that was read stay valid until the table changes or the callback returns to the
 * loop, whichever is first. */
typedef struct {
    Slice key;
    Slice value;
    Timestamp time;
    uint64_t revision; /* The log index that carried the change. */
    bool deleted;
} Row;

/* Returns 0, -ENOENT (also for a tombstone), -ERANGE if `at` is before the horizon, or -EUCLEAN
 * for damage. */
int table_get(Table *table, Space space, Slice key, Timestamp at, Row *ret);

/* Visits [start, end) in order until `visit` returns false, with the SPACE_DATA tombstones that are
 * later than the horizon. An empty `end` is no limit. The visitor may read the table, and must not
 * change it. Returns 0, -ERANGE or -EUCLEAN. */
typedef bool (*RowVisitor)(const Row *row, void *context);
int table_scan(Table *table, Space space, Slice start, Slice end, Timestamp at, RowVisitor visit,
               void *context);

/* Copies in a new version, later than any that the key has. Set `deleted` to delete. */
void table_put(Table *table, Space space, const Row *row);

/* Applies a commuting change to a SPACE_DATA key, even if later versions exist: it makes the
 * version at `time` and amends every later one. Revisions only grow. `amend` edits a copy of the
 * value, which is empty for an absent key. Returns 0 or -EUCLEAN. */
typedef void (*Amend)(GByteArray *value, const void *context);
int table_amend(Table *table, Slice key, Timestamp time, uint64_t revision, Amend amend,
                const void *context);

/* Lets checkpoints drop the versions and tombstones that no read at `horizon` or later needs.
 * The horizon never moves back. */
void table_set_horizon(Table *table, Timestamp horizon);
