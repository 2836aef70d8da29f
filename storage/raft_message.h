/* storage/raft_message.h: what the members of a shard say to each other. All are one-way. */
#pragma once

#include "net/rpc.h"
#include "storage/raft_log.h"

/* What a member may have forgotten. Stored, too. */
typedef enum {
    STANDING_WHOLE,    /* Nothing. */
    STANDING_UNSYNCED, /* What it had not synced: the power was cut. */
    STANDING_BLANK,    /* Anything: it is new, or was damaged. */
    STANDINGS,
} Standing;

/* Of a member's disk. */
typedef enum {
    FULLNESS_NONE,
    FULLNESS_NEARLY, /* It has room only for small changes... */
    FULLNESS_FULL,   /* ...or only for those that make room. */
} Fullness;

typedef struct {
    uint64_t last_index;
    uint64_t last_term;
    bool trial;     /* A pre-vote for the message's term, which nobody enters yet. */
    bool cold;      /* Recovering members may vote. */
    bool handed_on; /* The last leader has stepped down, and its lease binds nobody. */
    bool eligible;  /* The sender could win an ordinary election. */
} VoteRequest;

typedef struct {
    uint64_t asked_term;
    bool trial;
    bool granted;
    bool better; /* The sender would make the better leader. */
    Standing standing;
} VoteReply;

typedef struct {
    uint64_t sequence; /* Rises with each append of this leader. */
    Micros sent_at;    /* On the leader's clock. */
    uint64_t prev_index;
    uint64_t prev_term;
    uint64_t commit;
    uint64_t durable;
    uint64_t everywhere; /* Every member has synced this much. */
    uint64_t force;      /* Sync this much at once. */
    uint64_t recovery;   /* This recovery of the receiver is over... */
    uint64_t goal;       /* ...when it has synced this much. */
    LIST(RaftEntry) entries;
} Append;

/* A follower's whole state, so that any ack makes up for the loss of earlier ones. */
typedef struct {
    uint64_t sequence; /* Of the latest append received. */
    Micros sent_at;
    uint64_t match;    /* Written, and compared with this leader's log. */
    uint64_t synced;   /* At most `match`. */
    uint64_t rejected; /* The latest append's prev_index, if the log lacks that entry. */
    uint64_t hint;     /* Then the prev_index to try next. */
    uint64_t recovery; /* Names the recovery that is under way; 0 if whole. */
    bool voted;        /* For this leader, in this term. */
    bool full;         /* Takes no entries for now. */
    bool damaged;      /* Needs a snapshot, whatever its log holds. */
    bool retiring;
    Fullness fullness;
} Ack;

typedef enum {
    RAFT_VOTE_REQUEST,
    RAFT_VOTE_REPLY,
    RAFT_APPEND,
    RAFT_ACK,
    RAFT_HAND_OVER, /* The leader has stepped down: campaign now. */
    RAFT_MESSAGE_KINDS,
} RaftMessageKind;

typedef struct {
    RaftMessageKind kind; /* Travels as the message's type. */
    uint32_t shard;
    uint32_t from;
    uint32_t to;
    uint64_t term;
    union {
        VoteRequest request;
        VoteReply reply;
        Append append;
        Ack ack;
    };
} RaftMessage;

/* By kind. Each body is a RaftMessage. */
extern const MessageType raft_message_types[RAFT_MESSAGE_KINDS];
