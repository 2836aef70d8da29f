/* commit/server/reads.h: a leader answers reads, and validates transactions that only read.
 *
 * I1. A read waits while a YES vote writes what it asks for, since that may have committed. */
#pragma once

#include "commit/server/shard.h"

void reads_on_read(Shard *shard, Message *request);
