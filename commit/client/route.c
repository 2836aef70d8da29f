#include "commit/client/route.h"

#include "commit/client/state.h"
#include "commit/client/sync.h"

#include <errno.h>

#define PROBE_TIMEOUT (1 * SECONDS)
/* A leader that takes longer than this may have been replaced. */
#define PROBE_SLOW (300 * MILLISECONDS)
#define SEARCH_DELAY_MIN (4 * MILLISECONDS)
#define SEARCH_DELAY_MAX (50 * MILLISECONDS)
#define ERRAND_TIMEOUT (1 * SECONDS)
#define ERRAND_TIMEOUT_MAX (16 * SECONDS)
#define RESEND_DELAY (20 * MILLISECONDS)

static Micros now(const Route *route)
{
    return loop_now(route->client->loop);
}

bool route_is_usable(const Route *route)
{
    return route->ready && (route->lease == 0 || now(route) < route->lease_until);
}

Peer *route_peer(const Route *route, size_t member, Lane lane)
{
    return endpoint_peer(route->client->endpoint, route->placement->members[member].address, lane);
}

Caller route_caller(const Route *route)
{
    return (Caller){ route->shard,  route->term,  route->client->id,
                     route->opened, route->lease, cache_next_tick(route->client->cache) };
}

void route_doubt(Route *route)
{
    if (!route->ready)
        return;
    route->ready = false;
    route->renew_at = 0;
    route->search_delay = SEARCH_DELAY_MIN;
    timer_start(route->renew, SEARCH_DELAY_MIN);
}

void route_rouse(Route *route)
{
    if (!timer_is_started(route->renew))
        timer_start(route->renew, route->ready ? RENEW_INTERVAL : 0);
}

/*
 * Errands.
 */

static void errand_replied(int error, Message *reply, void *context)
{
    Errand *errand = context;
    Route *route = errand->route;
    errand->call = NULL;

    Status status = error < 0 ? STATUS_LATER : ((const Answer *)reply->body)->status;
    if (status == STATUS_NOT_LEADER || status == STATUS_OTHER_TERM || status == STATUS_NO_SESSION)
        route_doubt(route);
    if (status != STATUS_NOT_LEADER && status != STATUS_OTHER_TERM && status != STATUS_LATER) {
        errand_withdraw(errand);
        errand->answered(reply, errand->context);
        return;
    }
    if (error == -ETIMEDOUT)
        errand->timeout = MIN(2 * errand->timeout, ERRAND_TIMEOUT_MAX);
    if (!timer_is_started(route->resend))
        timer_start(route->resend, RESEND_DELAY);
}

static void dispatch(Errand *errand)
{
    Route *route = errand->route;
    if (errand->call || !route->ready)
        return;
    Timestamp opened = errand->request->opened;
    *errand->request = route_caller(route);
    if (opened != 0)
        errand->request->opened = opened;
    Peer *leader = route_peer(route, route->leader, errand->payload ? LANE_BULK : LANE_CONTROL);
    errand->call = peer_call(leader, errand->type, errand->request, errand->payload,
                             errand->timeout, errand_replied, errand);
}

static void dispatch_all(void *context)
{
    Route *route = context;
    for (GList *link = route->errands.head; link; link = link->next)
        dispatch(link->data);
}

void route_send(Route *route, Errand *errand)
{
    errand->route = route;
    errand->call = NULL;
    /* Sending a blob again only adds to the load that made it slow. */
    errand->timeout = errand->payload ? ERRAND_TIMEOUT_MAX : ERRAND_TIMEOUT;
    errand->link = (GList){ .data = errand };
    *errand->request = (Caller){ 0 };
    g_queue_push_tail_link(&route->errands, &errand->link);
    dispatch(errand);
    route_rouse(route);
}

void errand_withdraw(Errand *errand)
{
    if (!errand->route)
        return;
    g_clear_pointer(&errand->call, call_cancel);
    g_queue_unlink(&errand->route->errands, &errand->link);
    errand->route = NULL;
}

/*
 * Waiters.
 */

void route_wait(Route *route, Waiter *waiter)
{
    waiter->route = route;
    waiter->link = (GList){ .data = waiter };
    g_queue_push_tail_link(&route->waiters, &waiter->link);
    route_rouse(route);
}

void waiter_withdraw(Waiter *waiter)
{
    if (waiter->route)
        g_queue_unlink(&waiter->route->waiters, &waiter->link);
    waiter->route = NULL;
}

void route_wake(Route *route)
{
    if (route->waiters.length > 0)
        timer_start_at_turn_end(route->wake);
}

static void wake_waiters(void *context)
{
    Route *route = context;
    for (guint left = route->waiters.length; left > 0 && route->waiters.head; left--) {
        Waiter *waiter = route->waiters.head->data;
        waiter_withdraw(waiter);
        waiter->wake(waiter->context);
    }
}

/*
 * Renewals.
 */

static void cancel_probes(Route *route)
{
    for (size_t i = 0; i < route->placement->count; i++)
        g_clear_pointer(&route->probes[i].call, call_cancel);
}

static void start_afresh(Route *route)
{
    cancel_probes(route);
    for (GList *link = route->errands.head; link; link = link->next)
        g_clear_pointer(&((Errand *)link->data)->call, call_cancel);
    route->ready = false;
    route->lease += route->lease > 0;
    route->lease_until = 0;
    route->renew_at = cache_empty_shard(route->client->cache, route->shard);
    route->search_delay = SEARCH_DELAY_MIN;
    timer_start(route->renew, 0);
}

/* With votes that wait for no disk, a cold start of one shard may abort commits on any other. */
static void start_others_afresh(const Route *route)
{
    const Client *client = route->client;
    for (size_t shard = 0; shard < client->cluster->shard_count; shard++)
        if (shard != route->shard && client->routes[shard]->opened != 0)
            start_afresh(client->routes[shard]);
}

static void renewed(Route *route, const Probe *probe, const RenewReply *reply)
{
    if (reply->opened != route->opened || reply->epoch != route->epoch ||
        reply->lapsed_index != route->lapsed_index)
        cache_drop_reservations(route->client->cache, route->shard);
    if (reply->epoch != route->epoch)
        sync_note_cold_start(route);
    if (reply->epoch != route->epoch && route->epoch != 0 &&
        route->client->cluster->durability == DURABILITY_MEMORY)
        start_others_afresh(route);
    sync_note_state(route, probe->commits, reply->sync);

    route->leader = (size_t)(probe - route->probes);
    route->epoch = reply->epoch;
    route->opened = reply->opened;
    route->lapsed_index = reply->lapsed_index;
    if (reply->sync.overruled != route->overruled) { /* I3 */
        route->overruled = reply->sync.overruled;
        start_afresh(route);
        return;
    }

    route->ready = true;
    route->lease_until = probe->sent_at + LEASE_TIME - DRIFT_MARGIN(LEASE_TIME);
    route->renew_at = probe->sent_at + RENEW_INTERVAL;
    route->search_delay = SEARCH_DELAY_MIN;
    timer_start(route->renew, MAX(route->renew_at - now(route), 0));
    dispatch_all(route);
    route_wake(route);
}

static void probe_replied(int error, Message *message, void *context)
{
    Probe *probe = context;
    Route *route = probe->route;
    probe->call = NULL;
    const RenewReply *reply = error == 0 ? message->body : NULL;
    Status status = reply ? reply->answer.status : STATUS_LATER;

    if (status == STATUS_OK) {
        renewed(route, probe, reply);
    } else if (status == STATUS_OTHER_TERM && reply->answer.term > route->term) {
        route->term = reply->answer.term;
        start_afresh(route);
    } else if (status == STATUS_LAPSED || status == STATUS_NO_SESSION) {
        if (status == STATUS_NO_SESSION)
            route->opened = 0;
        start_afresh(route);
    } else if (probe == &route->probes[route->leader]) {
        route_doubt(route);
    }
}

static void send_probe(Route *route, size_t member)
{
    Probe *probe = &route->probes[member];
    if (probe->call)
        return;
    Cache *cache = route->client->cache;
    g_autoptr(GArray) reserved = cache_reserved_groups(cache, route->shard);
    g_autoptr(GArray) released = NULL;
    RenewRequest request = {
        .caller = route_caller(route),
        .reserved = { (uint64_t *)reserved->data, reserved->len },
        .voting = { (uint64_t *)route->voting->data, route->voting->len },
    };
    if (route->ready && member == route->leader) {
        released = cache_take_released(cache, route->shard);
        request.released.items = (Release *)released->data;
        request.released.count = released->len;
    }
    *probe = (Probe){ route, NULL, now(route), route->unsynced.commits };
    probe->call = peer_call(route_peer(route, member, LANE_CONTROL), &message_renew, &request, NULL,
                            PROBE_TIMEOUT, probe_replied, probe);
}

static bool is_needed(const Route *route)
{
    return route->lease > 0 || route->errands.length > 0 || route->waiters.length > 0 ||
           route->commits_under_way > 0;
}

static void renew(void *context)
{
    Route *route = context;
    if (route->client->closing || !is_needed(route))
        return;
    if (now(route) < route->renew_at) {
        timer_start(route->renew, route->renew_at - now(route));
    } else if (route->ready && !route->probes[route->leader].call) {
        send_probe(route, route->leader);
        timer_start(route->renew, PROBE_SLOW);
    } else {
        for (size_t i = 0; i < route->placement->count; i++)
            send_probe(route, i);
        timer_start(route->renew, route->search_delay);
        route->search_delay = MIN(2 * route->search_delay, SEARCH_DELAY_MAX);
    }
}

Route *route_new(Client *client, uint32_t shard)
{
    Route *route = g_new(Route, 1);
    *route = (Route){
        .client = client,
        .shard = shard,
        .placement = &client->cluster->shards[shard],
        .lease = client->config.cache_bytes > 0,
        .renew = timer_new(client->loop, renew, route),
        .search_delay = SEARCH_DELAY_MIN,
        .resend = timer_new(client->loop, dispatch_all, route),
        .wake = timer_new(client->loop, wake_waiters, route),
        .voting = g_array_new(false, false, sizeof(uint64_t)),
    };
    return route;
}

void route_stop(Route *route)
{
    cancel_probes(route);
    timer_stop(route->renew);
    route->ready = false;
}

void route_free(Route *route)
{
    cancel_probes(route);
    errand_withdraw(&route->unsynced.errand);
    timer_free(route->renew);
    timer_free(route->resend);
    timer_free(route->wake);
    g_array_unref(route->voting);
    g_free(route);
}
