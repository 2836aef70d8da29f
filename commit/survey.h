/* commit/survey.h: asks every node how it is. */
#pragma once

#include "commit/cluster.h"

typedef struct {
    uint32_t shard;
    uint64_t term;
    bool leading;
    bool recovering;
    uint64_t applied;
    uint64_t missing_blobs;
    uint32_t in_doubt; /* Transactions with a YES vote here and no outcome. */
    Slice failure;     /* Why this copy does not serve. Empty if it does. */
} ReplicaStatus;

typedef struct {
    uint32_t node;
    uint64_t total_bytes;
    uint64_t free_bytes;
    LIST(ReplicaStatus) replicas;
} NodeStatus;

typedef struct {
    uint32_t node; /* The node that the sender expects at this address. */
} StatusRequest;

extern const MessageType message_status;

typedef struct {
    const NodeStatus *status; /* NULL if the node did not answer. */
    int error;                /* Then why, as in ReplyHandler... */
    const char *failure;      /* ...and in words. */
} NodeReport;

/* reports[N - 1] is node N's, and is valid during the call. */
typedef void (*SurveyDone)(const NodeReport *reports, void *context);

typedef struct Survey Survey;

/* Calls `done` once, never inside this call, when each node has answered, failed or run out of
 * time. The result is valid until then. */
Survey *survey_start(Endpoint *endpoint, const Cluster *cluster, Micros timeout, SurveyDone done,
                     void *context);
void survey_cancel(Survey *survey);
