/* fs/numbering.h: which shard a new inode goes on, and which number it gets there.
 *
 * I1. A mount takes numbers in ranges, and uses a range only once its claim is on disk. So no
 *     number is given twice, even after a power cut. */
#pragma once

#include "fs/op.h"

typedef struct Numbering Numbering;

Numbering *numbering_new(Fs *fs);
void numbering_free(Numbering *numbering);

uint32_t numbering_place_directory(Numbering *numbering, Ino parent);

/* Sets op->new_ino, and calls `then`. A cancelled operation may finish instead. */
void numbering_take(Op *op, uint32_t shard, OpThen then);
