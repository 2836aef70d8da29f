/* storage/scrub.h: a node reads all that it stores, and repairs what is damaged or missing.
 *
 * A slow pass runs by itself. The message below asks for one at full speed, and reports on it.
 *
 * I1. A replica is reported sound only after each record of its table and each byte of its blobs
 *     has been read since the request, and every repair has ended.
 * I2. Every replica ends as sound or stuck, so that whoever waits for a scrub does not wait for
 *     ever. A stuck one goes on trying. */
#pragma once

#include "net/rpc.h"

typedef enum {
    SCRUB_CHECKING,
    SCRUB_REPAIRING,
    SCRUB_SOUND,
    SCRUB_STUCK,
} ScrubState;

typedef struct {
    uint32_t shard;
    ScrubState state;
    bool table_damaged;
    uint64_t blobs_damaged; /* Or missing. */
    uint64_t blobs_lost;    /* No member has a good copy. */
    Slice trouble;          /* Why it is stuck, in words. */
} ReplicaScrub;

typedef struct {
    uint32_t node;
    bool finished;
    uint64_t bytes;
    uint32_t files_damaged; /* The identity, the manifests, and the journal as one. */
    LIST(ReplicaScrub) replicas;
} ScrubReport;

typedef struct {
    bool start; /* Else it only asks, unless the node has restarted since. */
} ScrubRequest;

/* Answered at once, with a ScrubReport. */
extern const MessageType message_scrub;
