/* fs/commit.h: the moments at which a file is committed, as steps for other operations. */
#pragma once

#include "fs/file.h"

/* Commits what op->file, which the operation has entered, has buffered, if anything. A draft that
 * the volume refuses is salvaged. */
void commit_entered(Op *op, bool durable, OpThen then);

/* Commits the draft that the caller sees at `place`, if there is one. */
void commit_draft_at(Op *op, Place place, OpThen then);
