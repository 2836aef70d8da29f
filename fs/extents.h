/* fs/extents.h: a file's contents as keys in a transaction.
 *
 * I1. The extents of one Contents never overlap. Each is keyed by where it ends, so the first key
 *     after an offset is the extent that holds it, if any does.
 * I2. Each extent that lies in a blob counts as one reference to it, until it is split. Its pieces
 *     then share that reference, and are counted beside the extents. So a write into the middle of
 *     a blob's extent does not involve the blob's shard. */
#pragma once

#include "fs/records.h"

#define INLINE_EXTENT_MAX (64u << 10)

/* What one transaction may still take on, in bytes: a share of TXN_SHARD_BYTES_MAX. */
typedef int64_t Budget;
#define TXN_BUDGET ((Budget)TXN_SHARD_BYTES_MAX / 2)
/* Returned, in place of 0, by work that stopped for lack of budget and can be resumed. */
#define UNFINISHED 1

typedef struct {
    uint64_t start;
    uint32_t length;
    Slice data;         /* The bytes themselves, or... */
    uint32_t blob_size; /* ...if this is not 0, where they are. */
    uint32_t blob_offset;
    BlobAddress blob;
    bool is_piece; /* See I2. */
} Extent;

static inline uint64_t extent_end(const Extent *extent)
{
    return extent->start + extent->length;
}

/* The part that lies in [from, to), which must not be empty. */
Extent extent_clip(const Extent *extent, uint64_t from, uint64_t to);

/* Visits, in order and unclipped, the extents that overlap [from, to), until `visit` returns other
 * than 0. Reads `batch` at a time. Returns what `visit` did, 0, -EAGAIN or -EUCLEAN. */
typedef int (*ExtentVisitor)(const Extent *extent, void *context);
int extents_visit(Txn *txn, Contents contents, uint64_t from, uint64_t to, size_t batch,
                  ExtentVisitor visit, void *context);

/* The functions below keep inode->stored right, and leave the size to their caller. */

/* Makes a hole of [from, to). Returns 0, UNFINISHED, -EAGAIN or -EUCLEAN. */
int extents_punch(Txn *txn, Inode *inode, uint64_t from, uint64_t to, Budget *budget);

/* Fills a hole. Inline data may be of any length. */
void extents_add(Txn *txn, Inode *inode, const Extent *extent, Budget *budget);

/* As extents_add(), but joins a few bytes to the extent before them, so that a log does not become
 * an extent for each line. Returns 0, -EAGAIN or -EUCLEAN. */
int extents_append(Txn *txn, Inode *inode, const Extent *extent, Budget *budget);

/* Adds what `source` has in [*from, to), and advances *from. Returns as extents_punch(). */
int extents_copy(Txn *txn, Inode *inode, Contents source, uint64_t *from, uint64_t to,
                 Budget *budget);

/* Removes up to `limit` extents. Returns as extents_punch(). */
int extents_discard(Txn *txn, Contents contents, size_t limit);
