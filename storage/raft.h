/* storage/raft.h: one member's part in the replication of one shard. No I/O, and no clock.
 *
 * Events only change the state. raft_act() then derives what to write and to send, so that all the
 * events of a turn share one write and one message to each member.
 *
 * I1. Nothing is sent, and no election is won, while the term or the vote is not on disk.
 * I2. An index is committed once a majority has written it, and durable once a majority has synced
 *     it. Only an entry of the leader's own term is counted so; earlier ones follow.
 * I3. A recovering member counts for neither, nor for a lease, and votes only in a cold start.
 * I4. A cold start needs a majority that has kept what it synced, or else every member. So no
 *     durable entry is lost while one copy of it is left.
 * I5. For RAFT_PROMISE after an append, and after it starts, a member helps to elect nobody. A
 *     lease is shorter than the promises behind it, and a leader steps down before it hands over.
 */
#pragma once

#include "storage/raft_message.h"

#define RAFT_MEMBERS_MAX 5
#define RAFT_TICK (100 * MILLISECONDS)
#define RAFT_PROMISE (250 * MILLISECONDS)
/* The leader's clock may be 5% slow, and a follower's 5% fast. */
#define RAFT_LEASE (RAFT_PROMISE * 9 / 10)

/* What a member keeps on disk apart from its log. */
typedef struct {
    uint64_t term;
    uint32_t vote;
    Standing standing;
    uint64_t recovered_at; /* The index at which its last recovery ended. */
} Ballot;

typedef enum {
    ROLE_FOLLOWER,
    ROLE_HOPEFUL, /* Asks for pre-votes. */
    ROLE_CANDIDATE,
    ROLE_LEADER,
} Role;

/* What a leader knows of a follower. */
typedef struct {
    Ack ack;             /* The latest. */
    uint64_t next;       /* The next index to send. */
    uint64_t landed;     /* Entries in (landed, next) are in flight. */
    uint64_t rewound_at; /* Rejections of appends up to this sequence have been dealt with. */
    uint64_t force_sent;
    uint64_t goal;       /* Of its recovery: the last index... */
    uint64_t noticed_at; /* ...and the sequence when the leader learnt of it. */
    bool goal_sent;
    bool heartbeat_due;
    bool behind; /* It needs entries that the log no longer has. */
    unsigned silent_ticks;
} Progress;

typedef struct {
    uint32_t node;
    bool ask_due; /* For its vote. */
    bool answered;
    VoteReply answer;
    bool reply_due;
    VoteReply reply;
    bool term_due; /* It leads an earlier term. */
    Progress progress;
} RaftMember;

/* Others may read this. Only the functions below change it. */
typedef struct {
    RaftMember members[RAFT_MEMBERS_MAX]; /* In order of preference as leader. */
    size_t member_count;
    uint32_t self;
    size_t window; /* The most that is in flight to one follower, give or take an entry. */
    GRand *random;
    Micros now;

    Role role;
    uint32_t leader;
    Ballot ballot;
    Ballot saved;
    uint64_t recovery; /* As in Ack. */
    bool full, damaged, retiring;
    Fullness fullness;

    RaftLog log;
    uint64_t written;
    uint64_t syncing; /* What the sync that is under way covers. */
    uint64_t synced;
    uint64_t force;
    uint64_t commit;
    uint64_t durable;
    uint64_t everywhere;
    uint64_t contradicted; /* See raft_take_contradicted(). */

    struct {
        uint32_t awaited; /* The leader, or who has our vote. Until it fails us we seek no other. */
        unsigned patience; /* Ticks left for it, or for our own candidacy. */
        Micros promised_until;
        Micros campaign_at; /* 0 for not planned. */
        Micros cold_since;  /* Since when too many are recovering; 0 if not. */
        bool cold, handed_on;
        uint32_t successor; /* Is owed RAFT_HAND_OVER. */
    } election;

    struct {
        Ack ack; /* As far as it concerns this term's leader. */
        bool ack_due;
        uint64_t goal;
        uint64_t leader_commit;
    } following;

    struct {
        uint64_t first_index; /* Of this term. */
        uint64_t sequence;
        Micros lease_until;
        Micros renewed_at; /* When a heartbeat was last sent on demand. */
        uint32_t heir;     /* Who is being brought up to date in order to take over. */
        unsigned heir_ticks;
        int preferred_ticks; /* For how long the preferred leader has been fit. */
        int crowded_ticks;   /* For how long a majority has had more room than we have. */
    } leading;
} Raft;

typedef struct {
    uint32_t self;
    const uint32_t *nodes;
    size_t node_count;
    size_t window;
    uint64_t seed;
    Micros now;

    /* What the disk holds. Entries past `durable` count as synced only after the next sync. */
    Ballot ballot;
    RaftLog log; /* Taken over. */
    uint64_t commit;
    uint64_t durable;
} RaftConfig;

Raft *raft_new(const RaftConfig *config);
void raft_free(Raft *raft);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Raft, raft_free)

typedef enum {
    RAFT_RECEIVED,     /* `message`, which may hold anything. */
    RAFT_TICKED,       /* Every RAFT_TICK. Timeouts count ticks, so our own stall expires none. */
    RAFT_DISCONNECTED, /* A connection with `node` has closed. */
    RAFT_BALLOT_SAVED, /* `ballot` is on disk. */
    RAFT_WRITTEN,      /* The whole log is written. */
    RAFT_SYNC_BEGAN,
    RAFT_SYNC_ENDED,
    RAFT_FULL, /* Take no entries until RAFT_ROOMY. */
    RAFT_ROOMY,
    RAFT_FILLED,   /* The disk's `fullness` has changed. */
    RAFT_DAMAGED,  /* The table is useless until RAFT_RESTORED. */
    RAFT_RESTORED, /* The table is now `snapshot`, which is not before the log's base. */
    RAFT_RETIRE,   /* Hand over, and never lead again. */
} RaftEventKind;

typedef struct {
    RaftEventKind kind;
    Micros now;
    union {
        const RaftMessage *message;
        uint32_t node;
        Ballot ballot;
        Fullness fullness;
        struct {
            uint64_t index;
            uint64_t term;
        } snapshot;
    };
} RaftEvent;

void raft_step(Raft *raft, const RaftEvent *event);

typedef struct {
    bool write;       /* The entries after `written`. Report RAFT_WRITTEN, and only then send. */
    bool save_ballot; /* Repeated until it is reported. */
    bool sync;        /* Now, not in the background. Repeated too. */
    Micros wake_at;   /* When to call raft_act() even if nothing happens; 0 for never. */
    GArray *messages; /* The caller's array, added to. Entries in them point into the log. */
} RaftActions;

void raft_act(Raft *raft, Micros now, RaftActions *actions);

/* Whether this is a leader that is not handing over. */
bool raft_accepts_entries(const Raft *raft);
/* Only if it does. Returns the index. */
uint64_t raft_append(Raft *raft, GBytes *command);

/* Leader only. The least that a majority of members in touch does not exceed. A leader that is
 * fuller hands over. */
Fullness raft_shard_fullness(const Raft *raft);

/* Leader only. Has every member sync up to `index` now. */
void raft_force(Raft *raft, uint64_t index);

/* If it returns false on a leader, heartbeats go out to renew the lease. */
bool raft_demand_lease(Raft *raft, Micros now);

/* The lowest committed index that a cold start has overwritten since the last call, or 0. */
uint64_t raft_take_contradicted(Raft *raft);

/* Forgets the entries up to `index`, which a checkpoint holds. */
void raft_compact(Raft *raft, uint64_t index);

/* Whether we lead, and members[member] is in touch and cannot be caught up from the log. */
bool raft_needs_snapshot(const Raft *raft, size_t member);
