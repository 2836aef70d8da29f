/* commit/server/forgetting.h: leaders drop the outcomes that nobody can ask for any more.
 *
 * I1. An outcome is kept until it is on disk here, and every other participant has it on disk or
 *     holds no vote. After that the session's slot refuses late messages. */
#pragma once

#include "commit/server/shard.h"

void forgetting_on_ask(Shard *shard, Message *question);
void forgetting_on_finished(Shard *shard, Message *answer);
void forgetting_tick(Shard *shard);
