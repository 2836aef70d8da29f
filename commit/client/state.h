/* commit/client/state.h: the Client, as its own modules see it. */
#pragma once

#include "commit/client/cache.h"
#include "commit/client/route.h"

/* Work under way, which client_free() abandons. The first member of its own struct. */
typedef struct Activity {
    void (*free)(struct Activity *activity);
    GList link;
} Activity;

struct Client {
    Endpoint *endpoint;
    Loop *loop;
    const Cluster *cluster;
    ClientConfig config;
    uint64_t id;
    Cache *cache;
    Route **routes; /* By shard. */
    GQueue activities;
    unsigned reporting; /* Calls of a TxnDone that have not returned. */
    bool closing;

    GArray *free_serials; /* The next serial of each slot that is not in use. */
    Timestamp clock;      /* The latest commit that it knows of. */
    uint64_t blob_serial;

    GQueue syncs;
    uint64_t losses;

    RevokeHook revoke_hook;
    void *revoke_context;
};

static inline void activity_begin(Client *client, Activity *activity, void (*free)(Activity *))
{
    *activity = (Activity){ free, { .data = activity } };
    g_queue_push_tail_link(&client->activities, &activity->link);
}

static inline void activity_end(Client *client, Activity *activity)
{
    g_queue_unlink(&client->activities, &activity->link);
}

static inline Route *client_route(const Client *client, uint32_t shard)
{
    g_assert(shard < client->cluster->shard_count);
    return client->routes[shard];
}
