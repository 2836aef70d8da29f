/* commit/server.h: one node of the cluster: a participant in transactions for each of its shards.
 */
#pragma once

#include "commit/cluster.h"

typedef struct Server Server;

/* Opens the node's store and serves on `endpoint`, which the caller makes listen. Borrows all.
 * `limits` may be NULL for the defaults. */
Server *server_new(Endpoint *endpoint, Disk *disk, const Cluster *cluster, uint32_t node,
                   const StoreLimits *limits, GError **error);

/* As store_failure(), store_stop() and store_free(). */
const char *server_failure(const Server *server);
void server_stop(Server *server, Callback stopped, void *context);
void server_free(Server *server);

bool server_leads(const Server *server, uint32_t shard);
