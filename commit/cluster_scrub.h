/* commit/cluster_scrub.h: has every node scrub at full speed, and waits for them all. */
#pragma once

#include "commit/cluster.h"
#include "storage/scrub.h"

typedef struct {
    const ScrubReport *report; /* The latest, or NULL. It is finished unless the node has... */
    const char *failure;       /* ...stopped answering, for this reason. */
} NodeScrub;

typedef struct ClusterScrub ClusterScrub;

/* Calls `done` once, never inside this call, when each node has finished or failed. Borrows the
 * endpoint and the cluster. */
ClusterScrub *cluster_scrub_new(Endpoint *endpoint, const Cluster *cluster, Callback done,
                                void *context);
/* At any time. The nodes finish their passes all the same. */
void cluster_scrub_free(ClusterScrub *scrub);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ClusterScrub, cluster_scrub_free)

/* Valid until the loop next runs. Nodes count from 1. */
NodeScrub cluster_scrub_node(const ClusterScrub *scrub, uint32_t node);
