/* commit/client/cache.h: the groups that a client watches, and what it knows of each.
 *
 * Replies and recalls may arrive in any order. So the client counts its own actions in ticks, and a
 * reply is cached only if nothing has happened to its group since the request's tick.
 *
 * I1. While the shard's lease is valid, a cached key is current, unless one of the group's writers
 *     is about to change it.
 * I2. A group is given up only when nothing is under way in it, nothing in it is reserved, and it
 *     has not been used for CLIENT_TRUST. */
#pragma once

#include "commit/client/range_map.h"
#include "commit/wire.h"

typedef enum {
    RESERVATION_NONE,
    RESERVATION_ASKED,
    RESERVATION_SPOILED, /* Asked for, but another client wrote the key before the answer. */
    RESERVATION_HELD,
} Reservation;

typedef struct {
    uint64_t id;
    uint32_t shard;
    RangeMap map;
    uint64_t since; /* A log index at which all of `map` was current. */
    bool owned;     /* This client may reserve keys here without asking. */

    /* Ticks. */
    uint64_t disturbed;   /* Another client wrote here, or the lease was new. */
    uint64_t overwritten; /* This client wrote here, and could not cache the result. */
    uint64_t filled;      /* `map` last gained something. */

    Micros used_at;
    unsigned pins;
    GPtrArray *writers;       /* The Part of each of this client's commits under way. */
    GHashTable *reservations; /* GBytes name to Reservation. NULL if there are none. */
    GQueue *queue;
    GList link;
} Group;

typedef struct Cache Cache;

Cache *cache_new(Loop *loop, size_t shard_count, size_t max_bytes);
void cache_free(Cache *cache);

uint64_t cache_next_tick(Cache *cache);

Group *cache_find(const Cache *cache, uint32_t shard, uint64_t id);
/* Finds or adds the group, and keeps it until it is unpinned. Take the request's tick afterwards.
 */
Group *cache_pin(Cache *cache, uint32_t shard, uint64_t id);
void cache_unpin(Cache *cache, Group *group);
/* Something was read from the group, and may be relied on for CLIENT_TRUST. */
void cache_use(Cache *cache, Group *group);

/* Takes the leased result of a query that was sent at tick `sent`, and answered at `index`. */
void cache_learn(Cache *cache, Group *group, Slice start, const QueryResult *result, uint64_t sent,
                 uint64_t index);

/* Takes what one of this client's commits did to the group. Returns whether it could be cached. */
bool cache_commit(Cache *cache, Group *group, const Part *part, bool created, const VoteReply *vote,
                  uint64_t sent);

/* Another client is about to write the key. */
void cache_revoke(Cache *cache, Group *group, Slice name);
/* Gives up the group if I2 allows, and returns whether it did. */
bool cache_drop_if_idle(Cache *cache, Group *group);

/* Forgets all that the shard's lease covered. Returns when the last trust in it runs out. */
Micros cache_empty_shard(Cache *cache, uint32_t shard);

/* Takes the Release of each group that was given up for room. The caller frees the array. */
GArray *cache_take_released(Cache *cache, uint32_t shard);

Reservation group_reservation(const Group *group, Slice name);
void cache_set_reservation(Cache *cache, Group *group, Slice name, Reservation state);
void cache_drop_reservations(Cache *cache, uint32_t shard);
/* The ids of the shard's groups that have reservations. The caller frees the array. */
GArray *cache_reserved_groups(const Cache *cache, uint32_t shard);
