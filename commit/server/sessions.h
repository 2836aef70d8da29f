/* commit/server/sessions.h: a leader opens, renews, syncs and closes its clients' sessions. */
#pragma once

#include "commit/server/shard.h"

#define SESSIONS_MAX 16384 /* On one shard. */

void sessions_on_renew(Shard *shard, Message *request);
void sessions_on_sync(Shard *shard, Message *request);
void sessions_on_close(Shard *shard, Message *request);

/* Logs which leases have run out, and closes silent sessions. */
void sessions_tick(Shard *shard);
