/* commit/wire.h: the messages of HACommit, and the times that both sides must agree on. */
#pragma once

#include "commit/part.h"

/* A client's cache lease, as its leader counts it. */
#define LEASE_TIME (2 * SECONDS)
#define RENEW_INTERVAL (400 * MILLISECONDS)
/* Two clocks may each be 5% off, in opposite directions. */
#define DRIFT_MARGIN(time) ((time) / 8)
/* A silent session is forgotten after this long. */
#define SESSION_TIME (600 * SECONDS)
/* A tombstone shows a delete to validation for at least this long. */
#define TOMBSTONE_TIME (4 * SECONDS)

#define QUERIES_MAX 256
#define QUERY_BYTES_MAX (1u << 20)

/* A session runs one transaction at a time in each slot, with rising serials, so that a shard need
 * only remember the last of each. */
#define SLOTS 1024

typedef struct {
    uint64_t session;
    uint64_t serial; /* Its slot is serial % SLOTS. */
} TxnId;

extern const Schema txn_id_schema;
guint txn_id_hash(gconstpointer id);
gboolean txn_id_equal(gconstpointer a, gconstpointer b);

typedef LIST(uint32_t) ShardList;

typedef enum {
    OUTCOME_NONE,
    OUTCOME_COMMIT,
    OUTCOME_ABORT,
} Outcome;

/*
 * From a client to a leader. Each request starts with a Caller, and each reply with an Answer.
 */

typedef struct {
    uint32_t shard;
    uint64_t term; /* Only this term's leader acts, so a late copy cannot surprise a later one. */
    uint64_t session;
    Timestamp opened; /* Tells this life of the session on this shard from any other. */
    uint64_t lease;   /* Rises each time the client empties its cache. 0 if it has none. */
    uint64_t tick;    /* Orders the client's actions, however its messages arrive. */
} Caller;

typedef enum {
    STATUS_OK,
    /* Nothing was done, and the request may be sent again. */
    STATUS_NOT_LEADER,
    STATUS_OTHER_TERM,
    STATUS_LATER,
    /* Final. For a vote, each is a NO. */
    STATUS_NO_SESSION,
    STATUS_LAPSED,
    STATUS_CONFLICT,
    STATUS_BUSY,
    STATUS_RESERVED,
    STATUS_NO_BLOB,
    STATUS_NO_SPACE,
    STATUS_FAILED,
} Status;

typedef struct {
    Status status;
    uint32_t leader; /* With STATUS_NOT_LEADER: a node to try, or 0. */
    uint64_t term;
} Answer;

typedef struct {
    uint64_t group;
    uint64_t tick; /* A lease that was asked for after this stays. */
} Release;

/* Opens the session if need be, and starts or extends its lease. */
typedef struct {
    Caller caller;
    LIST(Release) released;
    LIST(uint64_t) reserved; /* Groups in which the client has reserved keys. */
    LIST(uint64_t) voting;   /* Serials that it is yet to decide: no need to recover them. */
} RenewRequest;

/* What a leader knows of whether a session's commits will survive a power cut. */
typedef struct {
    bool complete;
    /* The last vote that recovery aborted while a replica could not say what it had accepted. */
    uint64_t overruled;
} SyncState;

typedef struct {
    Answer answer;
    Timestamp opened;
    uint64_t epoch;        /* The term of the shard's last cold start. */
    uint64_t lapsed_index; /* Changes before any write goes ahead without this client. */
    SyncState sync;
} RenewReply;

typedef struct {
    Span span;
    uint32_t rows;
    uint32_t bytes;
    bool hint; /* Skip it rather than wait for it. */
} Query;

/* Queries are answered, and checks validated, at one instant. */
typedef struct {
    Caller caller;
    uint64_t epoch;
    LIST(Query) queries;
    LIST(Check) checks;
} ReadRequest;

typedef struct {
    bool answered;
    bool leased;
    Slice end; /* `items` are all the rows from the query's start to here. */
    LIST(Item) items;
} QueryResult;

typedef struct {
    Answer answer;
    uint64_t index;
    LIST(QueryResult) results;
} ReadReply;

/* The last operation. With one shard it is the decision too. */
typedef struct {
    Caller caller;
    uint64_t serial;
    ShardList shards;
    Part part;
    uint64_t epoch;  /* In which the reads were made. */
    Timestamp born;  /* Kept across retries: the older of two transactions may wait. */
    Timestamp after; /* The latest commit that the client knows of. */
    bool durable;
    uint64_t overruled; /* As in the last SyncState before the reads. */
} VoteRequest;

typedef struct {
    Answer answer;
    Timestamp time;
    uint64_t index;
    bool leased; /* On every group that the part writes or creates. */
    bool owner;  /* And no other client has a reservation in one, or may make one unasked. */
} VoteReply;

typedef struct {
    Caller caller;
    uint64_t index; /* Of the last vote to wait for. */
} SyncRequest;

typedef struct {
    Answer answer;
    SyncState sync;
} SyncReply;

typedef struct {
    Caller caller;
    BlobId id;
} UploadRequest;

typedef struct {
    Caller caller;
} CloseRequest;

typedef struct {
    Answer answer;
} PlainReply;

extern const MessageType message_renew, message_read, message_vote, message_sync, message_upload,
    message_close;

/* Replies to any request above with an Answer alone. */
void wire_answer(Message *request, Answer answer);

/*
 * From a leader to a client.
 */

typedef struct {
    uint32_t shard;
    LIST(Write) writes; /* Without values. */
} RevokeRequest;

typedef struct {
    bool objects;   /* The client has reserved a key that is to be inserted or reserved. */
    bool reserving; /* It has reserved some key in these groups. */
    LIST(Release) released;
} RevokeReply;

extern const MessageType message_revoke;

/*
 * The decision. These and all below start with the shard that they are for.
 */

/* Paxos phase 2 at ballot 0, for COMMIT, from the client to every replica. */
typedef struct {
    uint32_t shard;
    TxnId txn;
    uint64_t index; /* Of this shard's vote. */
    Timestamp time;
} DecideRequest;

typedef enum {
    VERDICT_REFUSED, /* Recovery has begun, or this replica cannot accept just now. */
    VERDICT_ACCEPTED,
    VERDICT_COMMITTED,
    VERDICT_ABORTED,
    VERDICT_FORGOTTEN,
} Verdict;

typedef struct {
    Verdict verdict;
} DecideReply;

/* From the client to leaders. If it never proposes COMMIT nobody can, so this needs no quorum. */
typedef struct {
    uint32_t shard;
    TxnId txn;
} AbortNotice;

extern const MessageType message_decide, message_abort;

/*
 * Between nodes, all one-way: whoever misses an answer asks again.
 */

/* From a leader to its followers: refuse ballot 0 from now on, and report. */
typedef struct {
    uint32_t shard;
    TxnId txn;
    uint64_t index;
} Fence;

typedef enum {
    HEARD_NOTHING,
    HEARD_COMMIT,
    HEARD_UNKNOWN,
    HEARD_KINDS,
} Heard;

/* What a replica holds of ballot 0, for its leader. */
typedef struct {
    uint32_t shard;
    TxnId txn;
    uint32_t node;
    Heard heard;
    Timestamp time;
} Report;

/* Paxos phase 1, from a recovery proposer. */
typedef struct {
    uint32_t shard;
    TxnId txn;
    uint32_t proposer; /* A shard. */
    uint64_t ballot;
    ShardList shards;
} Prepare;

typedef struct {
    Outcome outcome;
    Timestamp time;
    bool chosen;   /* A shard has it on disk, so it holds at any ballot. */
    bool doubtful; /* A replica may have forgotten a COMMIT. */
} Decision;

typedef struct {
    uint32_t shard;
    TxnId txn;
    uint32_t from;
    uint64_t ballot;
    uint64_t outbid_by; /* 0 if this is a promise. */
    Decision known;
} Promise;

/* Paxos phase 2, and the log entry that holds any outcome. */
typedef struct {
    uint32_t shard;
    TxnId txn;
    uint64_t ballot;
    Decision decision;
} Settle;

/* Asked: which of these are safely over on your shard? Answered: these are. */
typedef struct {
    uint32_t shard;
    uint32_t from;
    LIST(TxnId) txns;
} Finished;

extern const Schema decision_schema, settle_schema;
extern const MessageType message_fence, message_report, message_prepare, message_promise,
    message_settle, message_ask_finished, message_finished;
