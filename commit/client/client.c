#include "commit/client/revoke.h"
#include "commit/client/state.h"

#define CLOSE_TIMEOUT (1 * SECONDS)

/* A closed connection is the first news of a dead leader. */
static void peer_lost(Peer *peer, void *context)
{
    Client *client = context;
    for (size_t shard = 0; shard < client->cluster->shard_count; shard++) {
        Route *route = client->routes[shard];
        if (route->ready && route_peer(route, route->leader, LANE_CONTROL) == peer)
            route_doubt(route);
    }
}

Client *client_new(Endpoint *endpoint, const Cluster *cluster, const ClientConfig *config)
{
    Loop *loop = endpoint_loop(endpoint);
    Client *client = g_new(Client, 1);
    *client = (Client){
        .endpoint = endpoint,
        .loop = loop,
        .cluster = cluster,
        .config = *config,
        .id = loop_random(loop) | 1,
        .cache = cache_new(loop, cluster->shard_count, config->cache_bytes),
        .routes = g_new(Route *, cluster->shard_count),
        .free_serials = g_array_sized_new(false, false, sizeof(uint64_t), SLOTS),
    };
    for (uint32_t shard = 0; shard < cluster->shard_count; shard++)
        client->routes[shard] = route_new(client, shard);
    /* Taken from the end, so that shards need to remember only the first few slots. */
    for (uint64_t serial = 2 * SLOTS - 1; serial >= SLOTS; serial--)
        g_array_append_val(client->free_serials, serial);

    endpoint_handle(endpoint, &message_revoke, revoke_on_request, client);
    endpoint_watch(endpoint, peer_lost, client);
    return client;
}

void client_free(Client *client)
{
    g_assert(client->reporting == 0);
    endpoint_handle(client->endpoint, &message_revoke, NULL, NULL);
    endpoint_unwatch(client->endpoint, peer_lost, client);
    while (client->activities.head) {
        Activity *activity = client->activities.head->data;
        activity->free(activity);
    }
    for (size_t shard = 0; shard < client->cluster->shard_count; shard++)
        route_free(client->routes[shard]);
    cache_free(client->cache);
    g_array_unref(client->free_serials);
    g_free(client->routes);
    g_free(client);
}

typedef struct Closing Closing;

typedef struct {
    Closing *closing;
    Call *call;
} Farewell;

struct Closing {
    Activity activity;
    Client *client;
    Callback closed;
    void *context;
    Timer *finish;
    size_t unanswered;
    Farewell farewells[]; /* By shard. */
};

static void closing_free(Activity *activity)
{
    Closing *closing = (Closing *)activity;
    for (size_t shard = 0; shard < closing->client->cluster->shard_count; shard++)
        g_clear_pointer(&closing->farewells[shard].call, call_cancel);
    activity_end(closing->client, activity);
    timer_free(closing->finish);
    g_free(closing);
}

static void finish_closing(void *context)
{
    Closing *closing = context;
    Callback closed = closing->closed;
    void *closed_context = closing->context;
    closing_free(&closing->activity);
    closed(closed_context);
}

static void farewell_answered(int error G_GNUC_UNUSED, Message *reply G_GNUC_UNUSED, void *context)
{
    Farewell *farewell = context;
    farewell->call = NULL;
    if (--farewell->closing->unanswered == 0)
        finish_closing(farewell->closing);
}

void client_close(Client *client, Callback closed, void *context)
{
    size_t shard_count = client->cluster->shard_count;
    Closing *closing = g_malloc0(sizeof *closing + shard_count * sizeof(Farewell));
    activity_begin(client, &closing->activity, closing_free);
    closing->client = client;
    closing->closed = closed;
    closing->context = context;
    closing->finish = timer_new(client->loop, finish_closing, closing);
    client->closing = true;

    for (size_t shard = 0; shard < shard_count; shard++) {
        Route *route = client->routes[shard];
        Farewell *farewell = &closing->farewells[shard];
        route_stop(route);
        if (route->opened == 0)
            continue;
        farewell->closing = closing;
        farewell->call = peer_call(route_peer(route, route->leader, LANE_CONTROL), &message_close,
                                   &(CloseRequest){ route_caller(route) }, NULL, CLOSE_TIMEOUT,
                                   farewell_answered, farewell);
        closing->unanswered++;
    }
    if (closing->unanswered == 0)
        timer_start(closing->finish, 0);
}

Loop *client_loop(const Client *client)
{
    return client->loop;
}

Endpoint *client_endpoint(const Client *client)
{
    return client->endpoint;
}

const Cluster *client_cluster(const Client *client)
{
    return client->cluster;
}

uint64_t client_id(const Client *client)
{
    return client->id;
}
