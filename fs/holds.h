/* fs/holds.h: tells the collector what this mount has open.
 *
 * I1. Whatever has been open for HOLD_WITHIN is listed in this mount's holds on its shard, if that
 *     shard can be reached. The collector waits much longer before it touches any garbage.
 * I2. The holds are rewritten every HOLD_BEAT, so ones that stay the same are a dead mount's.
 * I3. With nothing open, nothing is written and no timer runs. */
#pragma once

#include "fs/op.h"

#define HOLD_WITHIN (4 * SECONDS)
#define HOLD_BEAT (10 * SECONDS)

typedef struct Holder Holder;

Holder *holder_new(Fs *fs);
void holder_free(Holder *holder);
/* Call when something has been opened. */
void holder_wake(Holder *holder);
