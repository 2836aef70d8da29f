/* storage/table_store.h: a table as its replica manages it: checkpoints, rewinds and snapshots.
 *
 *     changes --table_freeze()--> frozen --table_write()--> file
 *
 * Reads see all three. Callbacks come from the loop, never inside a call, and never after their
 * object is freed.
 *
 * I1. A crash or a failure at any point leaves the file at one whole checkpoint.
 * I2. A failed write loses nothing: its changes stay frozen until a write succeeds. */
#pragma once

#include "net/loop.h"
#include "storage/disk_tree.h"
#include "storage/table.h"

#define CHECKPOINT_RECORD_MAX 4096
#define TABLE_CHUNK_BYTES (1u << 20) /* A chunk ends with the first row that passes this size. */

/* All zero for a new table. */
typedef struct {
    uint64_t index;
    uint64_t term;
    Slice record; /* The replica's own, stored in the same transaction. Calls copy it. */
} Checkpoint;

typedef void (*TableDone)(int error, void *context);

/* Opens or creates the files "table*" in `directory`, which must exist. An unknown format or an
 * I/O error is a G_FILE_ERROR. A damaged file is not: see table_is_damaged(). */
Table *table_open(Loop *loop, Disk *disk, const char *directory, GError **error);

/* Writes nothing, and frees its exports and import. Offloaded work must be over, or never run. */
void table_free(Table *table);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Table, table_free)

/* The file could not be opened. The checkpoint is zero, and reads, writes and exports fail with
 * -EUCLEAN, until an import succeeds. */
bool table_is_damaged(const Table *table);

/* Someone else has removed or replaced the file, so the next start would not find it. */
bool table_was_removed(const Table *table);

TreeSpace table_space(const Table *table);

/* What the file holds. The record is valid until the checkpoint next changes. */
Checkpoint table_checkpoint(const Table *table);

/* Bytes held by changes, frozen ones included. */
size_t table_memory(const Table *table);

/* How many keys they are of. A checkpoint may need a new page for each. */
size_t table_changed_keys(const Table *table);

/* Whether the file holds versions to drop; and whether the horizon has passed any of them. */
bool table_has_old_versions(const Table *table);
bool table_can_prune(const Table *table);

/* Whether a checkpoint has work to do: changes, or old versions that the horizon has passed. */
bool table_is_dirty(const Table *table);

/* Whether the key has a change that the file does not hold yet. */
bool table_has_changed(const Table *table, Space space, Slice key);

/* From table_freeze() until a write succeeds, or the changes are dropped. */
bool table_is_frozen(const Table *table);

/* While table_write() or table_import_finish() is under way. Neither of these, nor a freeze or
 * a rewind, may be called meanwhile. */
bool table_is_busy(const Table *table);

/* Sets aside the changes so far as `checkpoint`, whose index may be the same as the last one's.
 * The table must not be frozen already. */
void table_freeze(Table *table, const Checkpoint *checkpoint);

/* Writes and syncs the frozen changes on WORK_TABLE. `done` gets 0; -ENOSPC or -EIO, after which
 * it may be called again; or -EUCLEAN. */
void table_write(Table *table, TableDone done, void *context);

/* Pruning needs new pages too. From now on a write prunes about this many records at most; 0 is no
 * such limit. Not while the table is busy. */
void table_limit_pruning(Table *table, size_t records);

/* Makes the next write that succeeds also copy the file, so as to give its spare space back. If
 * that fails the file stays as it is. Not while the table is busy. */
void table_compact_with_next_write(Table *table);

/* A place in the file. All zero at its start. */
typedef struct {
    uint8_t key[TREE_KEY_MAX];
    size_t key_length;
    bool at_end;
} TableCursor;

/* Checks about a chunk of the file's records, and moves `cursor` past them. One call at a time, and
 * not while the table is busy. `done` gets the bytes read, -EUCLEAN, or a passing error. */
typedef void (*TableChecked)(ssize_t result, void *context);
void table_check(Table *table, TableCursor *cursor, TableChecked done, void *context);

/* Drops all changes, frozen ones too. The horizon returns to the checkpoint's. */
void table_rewind(Table *table);

/* The file as of one checkpoint, whatever happens to the table later. The file cannot reuse space
 * while an export lives, so free one that has stalled. */
typedef struct TableExport TableExport;

/* Returns 0, -EUCLEAN, or -EAGAIN if there are too many, or an import is being finished. */
int table_export_new(Table *table, TableExport **ret);
void table_export_free(TableExport *export); /* At any time. Accepts NULL. */
Checkpoint table_export_checkpoint(const TableExport *export);

/* Reads the next chunk, one call at a time. Take a reference to keep it. There is at least one.
 * `error` is 0, -EUCLEAN or -EIO. */
typedef void (*ChunkHandler)(int error, GBytes *chunk, bool last, void *context);
void table_export_read(TableExport *export, ChunkHandler handler, void *context);

/* Gathers an export in a side file, while the table goes on as usual. One call at a time, and one
 * import to a table. After an error, free it and start again. */
typedef struct TableImport TableImport;

TableImport *table_import_new(Table *table);
/* Accepts NULL. At any time but during table_import_finish(), and also after it. */
void table_import_free(TableImport *import);

/* `done` gets 0, -ENOSPC, -EIO, or -EBADMSG for a chunk that is damaged or out of order. */
void table_import_add(TableImport *import, GBytes *chunk, TableDone done, void *context);

/* Durably makes the import the table's file, at `checkpoint`, and drops all changes just before
 * `done`. `done` gets 0, -ENOSPC, -EIO, or -EBADMSG if chunks are missing. After an error the table
 * is as it was, or else damaged. */
void table_import_finish(TableImport *import, const Checkpoint *checkpoint, TableDone done,
                         void *context);
