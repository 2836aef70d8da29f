/* fs/lock_table.h: the flock() and fcntl() locks of one mount, by inode. The kernel cannot keep
 * them, since it knows each generation of an inode as a file of its own. */
#pragma once

#include "fs/op.h"

#define LOCKS_PER_FILE_MAX 16384

typedef struct LockTable LockTable;

LockTable *lock_table_new(void);
void lock_table_free(LockTable *table);

/* A lock of another owner that stands in the way, or NULL. */
const Lock *lock_table_conflict(LockTable *table, Ino ino, const Lock *lock);

/* Sets or clears a range for its owner, who meets no conflict. Returns 0 or -ENOLCK. */
int lock_table_set(LockTable *table, Ino ino, const Lock *lock, const Handle *through);
void lock_table_drop_handle(LockTable *table, Ino ino, const Handle *handle);

/* Whether the owner of `blocker` waits, directly or not, for the owner of `lock`. */
bool lock_table_would_deadlock(LockTable *table, const Lock *lock, const Lock *blocker);
/* For op->lock on op->file. Calls `again` when the file's locks have changed. */
void lock_table_wait(LockTable *table, Op *op, OpStep again);
