/* commit/part.h: what one transaction reads and writes on one shard. */
#pragma once

#include "commit/key.h"
#include "storage/replica.h"

/* A KeyRange within a shard. */
typedef struct {
    uint64_t group;
    Slice start;
    Slice end; /* Empty for the end of the group. */
} Span;

/* A read, to be validated. It holds if the span still has `count` rows, and nothing in it has
 * changed after the log index `since`. */
typedef struct {
    Span span;
    uint32_t count;
    uint64_t since;
    bool creates; /* The span is a whole new group, on which the client wants a lease. */
} Check;

typedef enum {
    WRITE_PUT,
    WRITE_INSERT,
    WRITE_DELETE,
    WRITE_MERGE,   /* The value is a merge: see below. */
    WRITE_RESERVE, /* Revokes leases as an insert does, and stores nothing. */
    WRITE_KINDS,
} WriteKind;

typedef struct {
    uint64_t group;
    Slice name;
    WriteKind kind;
    Slice value;
} Write;

typedef struct {
    BlobId id;
    int64_t change;
} BlobChange;

typedef struct {
    LIST(Check) checks;
    LIST(Write) writes; /* In write_compare() order, one for each key. */
    LIST(BlobChange) blobs;
} Part;

extern const Schema span_schema, check_schema, write_schema, part_schema;

/* Whether `name` comes before `end`, where an empty `end` is no limit. */
static inline bool before_end(Slice name, Slice end)
{
    return end.len == 0 || slice_compare(name, end) < 0;
}

static inline Slice earlier_end(Slice a, Slice b)
{
    return a.len > 0 && before_end(a, b) ? a : b;
}

bool span_is_valid(const Span *span);
int write_compare(const Write *a, const Write *b);
/* Its keys are Write, which it borrows. */
GTree *write_tree_new(void);

/* Whether a part from the network keeps the limits and the order that this module relies on. */
bool part_is_valid(const Part *part);

/* At least what the part takes when encoded. */
size_t part_size(const Part *part);

/* A part that deletes, and adds little, is taken to free space: if not now, then once what it has
 * let go of is collected. */
Growth part_growth(const Part *part);

typedef struct {
    const Write *items;
    size_t count;
} Writes;

Writes part_writes_in(const Part *part, const Span *span);
const Write *part_find_write(const Part *part, uint64_t group, Slice name);

/* Whether `writer` changes anything that `reader` read. */
bool part_changes_reads(const Part *writer, const Part *reader);
/* Whether both write one key in a way that makes their order matter. */
bool part_writes_clash(const Part *a, const Part *b);

/* A merge has, for each counter in turn, a MergeKind byte and a big-endian operand. */
typedef enum {
    MERGE_NOTHING,
    MERGE_ADD,
    MERGE_MAX,
} MergeKind;

/* `merge` followed by one more command. */
Slice merge_extend(Arena *arena, Slice merge, unsigned counter, MergeKind kind, int64_t operand);
void merge_apply(GByteArray *value, Slice merge);
Slice merge_result(Arena *arena, Slice value, Slice merge);

/* Applies `writes`, which are all of one group, to an ordered array of Item. */
void items_apply(GArray *items, Writes writes, Arena *arena);
