#include "commit/client/sync.h"

#include "commit/client/state.h"

struct Sync {
    Client *client;
    Timer *changed; /* Set once it has had to wait. */
    GList link;
    uint64_t commits[]; /* By shard. */
};

static void wake_syncs(Client *client)
{
    for (GList *link = client->syncs.head; link; link = link->next) {
        Sync *sync = link->data;
        if (sync->changed)
            timer_start_at_turn_end(sync->changed);
    }
}

uint64_t client_losses(const Client *client)
{
    return client->losses;
}

static bool has_unsynced_shared(const Unsynced *unsynced)
{
    return unsynced->last_shared > unsynced->synced;
}

static void advance(Route *route, uint64_t commits)
{
    if (commits <= route->unsynced.synced)
        return;
    route->unsynced.synced = commits;
    wake_syncs(route->client);
}

void sync_note_commit(Route *route, uint64_t index, uint64_t epoch, bool shared)
{
    Unsynced *unsynced = &route->unsynced;
    if (epoch != route->epoch) {
        route->client->losses++;
        return;
    }
    if (shared && (!has_unsynced_shared(unsynced) || index < unsynced->first_shared_index))
        unsynced->first_shared_index = index;
    unsynced->commits++;
    unsynced->last_index = MAX(unsynced->last_index, index);
    if (shared)
        unsynced->last_shared = unsynced->commits;
}

void sync_note_durable_commit(Route *route, uint64_t commits)
{
    /* The outcome of a shared commit may come later in the log. */
    if (!has_unsynced_shared(&route->unsynced))
        advance(route, commits);
}

void sync_note_state(Route *route, uint64_t commits, SyncState state)
{
    Unsynced *unsynced = &route->unsynced;
    if (has_unsynced_shared(unsynced) && state.overruled >= unsynced->first_shared_index) {
        route->client->losses++;
        unsynced->first_shared_index = state.overruled + 1;
    }
    if (state.complete)
        advance(route, commits);
}

void sync_note_cold_start(Route *route)
{
    if (route->unsynced.commits > route->unsynced.synced)
        route->client->losses++;
    route->unsynced.last_index = 0;
    advance(route, route->unsynced.commits);
}

static void sync_answered(Message *message, void *context)
{
    Route *route = context;
    const SyncReply *reply = message->body;
    sync_note_state(route, route->unsynced.requested, reply->sync);
    wake_syncs(route->client); /* Those that began after this request need another. */
}

/* Returns whether the route has synced `commits`, and asks it to if not. */
static bool reach(Route *route, uint64_t commits)
{
    Unsynced *unsynced = &route->unsynced;
    if (unsynced->synced >= commits)
        return true;
    if (!unsynced->errand.route) {
        unsynced->requested = unsynced->commits;
        unsynced->request.index = unsynced->last_index;
        unsynced->errand = (Errand){ &message_sync, &unsynced->request.caller,
                                     .answered = sync_answered, .context = route };
        route_send(route, &unsynced->errand);
    }
    return false;
}

Sync *sync_new(Client *client, const Route *except)
{
    Sync *sync = g_malloc(sizeof *sync + client->cluster->shard_count * sizeof(uint64_t));
    *sync = (Sync){ client, .link.data = sync };
    g_queue_push_tail_link(&client->syncs, &sync->link);
    for (size_t shard = 0; shard < client->cluster->shard_count; shard++) {
        Route *route = client->routes[shard];
        sync->commits[shard] = route->unsynced.commits;
        if (route != except || has_unsynced_shared(&route->unsynced))
            reach(route, sync->commits[shard]);
    }
    return sync;
}

void sync_free(Sync *sync)
{
    g_queue_unlink(&sync->client->syncs, &sync->link);
    g_clear_pointer(&sync->changed, timer_free);
    g_free(sync);
}

bool sync_poll(Sync *sync, Callback changed, void *context)
{
    Client *client = sync->client;
    bool reached = true;
    for (size_t shard = 0; shard < client->cluster->shard_count; shard++)
        reached &= reach(client->routes[shard], sync->commits[shard]);
    if (!reached && !sync->changed)
        sync->changed = timer_new(client->loop, changed, context);
    return reached;
}
