/* commit/server/participant.h: a Shard's life: the state machine of its replica, and its upkeep. */
#pragma once

#include "commit/server/shard.h"

#define TICK_INTERVAL (100 * MILLISECONDS)

/* Adds the shard's replica to `store`. */
Shard *participant_new(Store *store, Endpoint *endpoint, const Cluster *cluster, uint32_t node,
                       uint32_t id, GError **error);
/* Call after freeing the store. */
void participant_free(Shard *shard);

void participant_tick(Shard *shard);
