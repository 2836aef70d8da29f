/* storage/table_format.h: how a table's rows lie in its file. Any thread.
 *
 * Keys, in order; numbers are big-endian:
 *
 *     0x00                          the header: format version, checkpoint and horizon
 *     0x10+space key                the latest version of a key
 *     0x20 length:2 key ~time:8     an older version of a SPACE_DATA key, newest first
 *     0x30 time:8 key               once the horizon reaches `time`, `key` has versions to drop
 *     0xff                          the end
 *
 * Every value is
 *
 *     key checksum:4  checksum:8  time:8  revision:8  deleted:1  bytes
 *
 * where the second checksum covers the key and all that follows it.
 *
 * I1. Every key that is looked up lies between two records, so an absence is proved by two sound
 *     neighbours. A damaged key cannot make a row seem absent. */
#pragma once

#include "storage/disk_tree.h"
#include "storage/table.h"

#define TABLE_FORMAT 1

typedef enum {
    RECORD_HEADER = 0x00,
    RECORD_LATEST = 0x10,
    RECORD_HISTORY = 0x20,
    RECORD_EXPIRY = 0x30,
    RECORD_END = 0xff,
} RecordKind;

typedef struct {
    uint32_t format;
    uint64_t index;
    uint64_t term;
    Timestamp horizon;
    Slice record;
} TableHeader;

typedef struct {
    uint8_t bytes[TREE_KEY_MAX];
} KeyBuffer;

/* Each builds a record's key in `buffer`. */
Slice latest_key(KeyBuffer *buffer, Space space, Slice key);
Slice history_key(KeyBuffer *buffer, Slice key, Timestamp time);
Slice expiry_key(KeyBuffer *buffer, Timestamp time, Slice key);

/* Like tree_seek() and tree_next(), with the keys and their order checked. They never return
 * -ENOENT: stop at the RECORD_END. */
int record_seek(TreeView *view, Slice key, TreeRecord *ret);
int record_next(TreeView *view, TreeRecord *record);

/* Checks the whole record. The row's key is the record's, less the first byte. */
int record_decode(TreeRecord record, Row *ret);

/* Stores `row`, whose own key is ignored, and whose value may point into the batch. */
int record_put(TreeView *batch, Slice key, const Row *row);

/* These find tombstones too. They return 0, -ENOENT or -EUCLEAN. */
int stored_latest(TreeView *view, Space space, Slice key, Row *ret);
/* The newest of the older versions that is not later than `at`. */
int stored_history(TreeView *view, Slice key, Timestamp at, Row *ret);
/* The key, and the time, of the earliest expiry. */
int stored_first_expiry(TreeView *view, Row *ret);

/* Returns 0, -EUCLEAN, or -EPROTONOSUPPORT with only ret->format set. */
int header_read(TreeView *view, TableHeader *ret);
/* Writes the end record too. */
int header_write(TreeView *batch, const TableHeader *header);
