/* fs/spool.h: takes written bytes into chunks, and sends full chunks out as blobs.
 *
 * I1. The bytes in memory are bounded, give or take one write for each writer: writers wait.
 * I2. A blob gets a reference well within BLOB_UPLOAD_GRACE, if need be from a pin: an extent in
 *     contents that are garbage from the start, and held for as long as they are needed. */
#pragma once

#include "fs/file.h"

typedef struct Spooler Spooler;

Spooler *spooler_new(void);
/* For fs_free(): lets go of the files that uploads refer to. */
void spooler_drop_uploads(Spooler *spooler);
void spooler_free(Spooler *spooler);

/* `offset` may be AT_END. A failed upload sets file->error. */
void spool_write(File *file, uint64_t offset, Slice data);
/* Returns true if a writer of op->file need not wait. Otherwise `again` is called later. */
bool spool_has_room(Op *op, OpStep again);

/* Sends out the open chunk, unless it is small enough to go inline. */
void spool_finish(File *file);
/* Call every few seconds. */
void spool_pin_if_due(File *file);
/* Before layers are dropped uncommitted: lets their blobs go without waiting out the grace. */
void spool_disown(File *file);
/* Once the layers are gone. */
void spool_reset(File *file);
