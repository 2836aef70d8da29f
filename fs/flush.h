/* fs/flush.h: commits what a File has buffered.
 *
 * I1. Others see all of it or none. What fits one transaction takes one. More goes into hidden
 *     contents, a batch at a time, and the last transaction puts those in place.
 * I2. When updates fail they are dropped, and each writer's handle is told. When a draft fails it
 *     keeps what it has, and its error, until it is salvaged. */
#pragma once

#include "fs/file.h"

typedef enum {
    FLUSH_STAGE, /* Only move the layers into the hidden contents, to free their memory. */
    FLUSH_COMMIT,
    FLUSH_DURABLY, /* Commit, and wait for the disks. */
    FLUSH_SALVAGE, /* Commit a draft as op->new_ino, in /.hacfs/aborted. */
} FlushGoal;

/* Flushes op->file, which is dirty and which the operation has just entered. Calls `then` before
 * any operation that has waited goes on. */
void flush_start(Op *op, FlushGoal goal, OpThen then);

/* Goes on with a flush that waits for readers or uploads, if there is one and it now can. */
void flush_proceed(File *file);
