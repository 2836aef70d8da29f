/* commit/server/shard.h: one replica's share of the protocol, and what its parts have in common.
 *
 * A leader's work on a request is a Job: a step that is tried at once, and again after anything
 * that could help it, until it is finished. Jobs end with the term. */
#pragma once

#include "commit/cluster.h"
#include "commit/server/ledger.h"

#define JOBS_MAX 8192
#define JOB_BYTES_MAX (64u << 20)
/* A job that has put nothing in the log gives up after this long. Its client will ask again. */
#define JOB_PATIENCE (10 * SECONDS)
/* After waiting this long for locks, a job bars new ones. */
#define STARVATION_TIME (20 * MILLISECONDS)

typedef struct Shard Shard;
typedef struct Job Job;
typedef struct Acceptor Acceptor;
typedef struct Leases Leases;
typedef struct Uploads Uploads;

typedef struct {
    size_t size;             /* Of a struct that starts with a Job. */
    bool (*step)(Job *job);  /* Returns whether it is finished. */
    void (*clear)(Job *job); /* Optional. */
} JobKind;

struct Job {
    const JobKind *kind;
    Shard *shard;
    Message *request;
    Micros started;
    uint64_t index; /* The log entry that it waits for, or 0. */
    size_t bytes;
    GList link;
};

struct Shard {
    uint32_t id;
    uint32_t node;
    const Cluster *cluster;
    const Placement *placement;
    Endpoint *endpoint;
    Loop *loop;
    Replica *replica;
    Ledger *ledger;
    Acceptor *acceptor;
    Uploads *uploads;
    Arena *scratch; /* For one step. */
    Timestamp next_horizon;
    Micros horizon_due;

    bool leading; /* The rest is for a leader alone. */
    Micros led_since;
    Timestamp clock;
    GQueue jobs;
    size_t job_bytes;
    Timer *wake;
    Leases *leases;
    GHashTable *votes; /* TxnId to the job that works on it. */
    /* The last entry of each kind of upkeep, so that only one is under way at a time. */
    uint64_t quieting_index;
    uint64_t forgetting_index;
    uint64_t unlisting_index;
};

/* The job starts as zeros, and takes a reference to `request`. `bytes` is about what that keeps in
 * memory. Past the bounds, the answer is STATUS_LATER. */
void shard_start_job(Shard *shard, const JobKind *kind, Message *request, size_t bytes);
/* Steps the jobs at the end of this turn. */
void shard_wake(Shard *shard);
/* For the timer that shard_wake() starts. */
void shard_step_jobs(void *shard);
/* With `answer`, their clients are told to look for the leader. */
void shard_drop_jobs(Shard *shard, bool answer);

Micros job_age(const Job *job);
/* Each replies, and returns true for the step to return. */
bool job_answer(Job *job, Status status);
bool job_fail_replica(Job *job);

/* As replica_append(). */
int shard_append(Shard *shard, const Entry *entry, uint64_t *ret_index);
/* Appends an outcome for `intent`. */
int shard_settle(Shard *shard, Intent *intent, const Settle *settle);
bool shard_has_applied(const Shard *shard, uint64_t index);
/* If not, asks the members to sync, and the jobs are stepped when they have. */
bool shard_make_durable(Shard *shard, uint64_t index);

/* Whether `shards` are shards of the cluster, in order, and this is one of them. */
bool shard_is_among(const Shard *shard, ShardList shards);

/* A time later than `after` and than all that this shard has used or seen. */
Timestamp shard_next_time(Shard *shard, Timestamp after);

/* One-way messages, whose loss the protocol bears. */
void shard_send_to_node(Shard *shard, uint32_t node, const MessageType *type, const void *body);
/* To every member of shard `to`, since any of them may be its leader. */
void shard_send_to_shard(Shard *shard, uint32_t to, const MessageType *type, const void *body);
