/* commit/client/route.h: a client's line to one shard: its leader, its session and its lease.
 *
 * One message does it all. A renewal goes to the leader, or to every member while the leader is
 * unknown or slow, and whoever grants it is the leader.
 *
 * I1. The cache is emptied, and all trust in it has run out, before a new lease is asked for.
 * I2. The lease is counted from when its renewal was sent, less a margin for drift.
 * I3. News that a power cut may have undone a finished commit empties the cache of its writes. */
#pragma once

#include "commit/client.h"
#include "commit/wire.h"

typedef struct Route Route;

/* A request that is sent to each leader in turn until one gives a final answer. */
typedef struct {
    const MessageType *type;
    Caller *request; /* The whole body, borrowed. The route fills in its Caller. */
    GBytes *payload;
    void (*answered)(Message *reply, void *context);
    void *context;

    Route *route; /* NULL unless it is under way. */
    Call *call;
    Micros timeout;
    GList link;
} Errand;

typedef struct {
    Callback wake;
    void *context;
    Route *route; /* NULL unless it is waiting. */
    GList link;
} Waiter;

/* A renewal to one member. */
typedef struct {
    Route *route;
    Call *call;
    Micros sent_at;
    uint64_t commits; /* The route's count when it was sent. */
} Probe;

/* Which of this client's finished commits a power cut could still take. See sync.h. */
typedef struct {
    uint64_t commits;
    uint64_t synced;
    uint64_t last_index;
    uint64_t last_shared;        /* The last of `commits` that had several participants. */
    uint64_t first_shared_index; /* No unsynced one of those has an earlier vote. */
    SyncRequest request;
    uint64_t requested; /* The count that `request` covers. */
    Errand errand;
} Unsynced;

struct Route {
    Client *client;
    uint32_t shard;
    const Placement *placement;

    uint64_t term;
    uint64_t epoch;
    Timestamp opened;
    uint64_t lease;
    uint64_t lapsed_index;
    uint64_t overruled;
    size_t leader; /* A position in the placement. */
    bool ready;    /* The leader has answered, and nothing has gone wrong since. */
    Micros lease_until;

    Probe probes[REPLICAS_MAX];
    Timer *renew;
    Micros renew_at;
    Micros search_delay;
    GQueue errands;
    Timer *resend;
    GQueue waiters;
    Timer *wake;

    GArray *voting; /* Serials, as in RenewRequest. */
    unsigned commits_under_way;
    Unsynced unsynced;
    size_t blob_source; /* The member that last served a blob. */
};

Route *route_new(Client *client, uint32_t shard);
/* Its errands and waiters must be gone. */
void route_free(Route *route);

/* Whether there is a leader to ask, and the cache may be read. */
bool route_is_usable(const Route *route);

Peer *route_peer(const Route *route, size_t member, Lane lane);
Caller route_caller(const Route *route);

/* A route starts on first use, and one without a lease rests while nothing needs it. */
void route_rouse(Route *route);
/* The leader, or the session, may be gone: look into it before going on. */
void route_doubt(Route *route);
/* Stops renewing, for good. */
void route_stop(Route *route);

/* `answered` is never called inside this. The errand keeps the `opened` of its first sending. */
void route_send(Route *route, Errand *errand);
void errand_withdraw(Errand *errand);

/* The waiter is woken once, when the route becomes usable or at route_wake(). */
void route_wait(Route *route, Waiter *waiter);
void waiter_withdraw(Waiter *waiter);
void route_wake(Route *route);
