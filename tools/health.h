/* tools/health.h: a verdict on a cluster, from one survey or a few in a row. Does no I/O.
 *
 * A follower learns of a commit after its leader, so under load it is always a little behind. It
 * is current once it has applied what its leader had applied when that was first seen. */
#pragma once

#include "commit/survey.h"

typedef enum {
    COPY_DOWN,   /* Its node does not answer. */
    COPY_ABSENT, /* Its node answers, and does not have it. */
    COPY_RECOVERING,
    COPY_BEHIND,
    COPY_FETCHING, /* Lacks some blobs. */
    COPY_CURRENT,
} CopyState;

typedef struct {
    CopyState state;
    ReplicaStatus status; /* Zero if it is down or absent. Its failure is the one below. */
    char *failure;        /* Why it does not serve, or NULL. */
} CopyHealth;

typedef struct {
    uint32_t leader; /* 0 unless a node leads and a majority is up. */
    bool has_target;
    uint64_t target; /* The log index that makes a copy current. */
    uint32_t in_doubt;
    CopyHealth copies[REPLICAS_MAX]; /* In the order of the shard's members. */
} ShardHealth;

typedef struct {
    bool up;
    int error; /* As in NodeReport. */
    char *failure;
    uint64_t total_bytes;
    uint64_t free_bytes;
} NodeHealth;

typedef struct {
    const Cluster *cluster;
    NodeHealth *nodes;
    ShardHealth *shards;
    size_t nodes_up;
    size_t shards_serving;
    uint64_t in_doubt;
    bool settled; /* Waiting would change nothing, unless a node comes back. */
    bool healthy; /* Every node is up, every shard serves and every copy is current. */
} Health;

/* Borrows `cluster`. */
Health *health_new(const Cluster *cluster);
void health_free(Health *health);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Health, health_free)

void health_update(Health *health, const NodeReport *reports);
