/* tests/unit/net/pair.h: a client "c" and a server "s" in a world with a fixed latency. */
#pragma once

#include "tests/sim/world.h"
#include "tests/unit/net/echo.h"

#define LATENCY ((Micros)100)

typedef struct {
    World *world;
    Host *c, *s;
    EchoNode *client, *server;
    Peer *peer;
} Fixture;

static inline void start_server(Fixture *f)
{
    f->server = echo_node_new(host_loop(f->s), host_network(f->s));
    g_assert_true(endpoint_listen(f->server->endpoint, host_address(f->s), NULL));
}

static inline void crash_server(Fixture *f, Crash how)
{
    host_crash(f->s, how);
    echo_node_free(g_steal_pointer(&f->server));
}

static inline void restart_server(Fixture *f)
{
    host_restart(f->s);
    start_server(f);
}

static inline void set_up(Fixture *f, const void *seed)
{
    f->world = world_new(GPOINTER_TO_UINT(seed));
    world_set_latency(f->world, LATENCY, LATENCY);
    f->c = world_add_host(f->world, "c");
    f->s = world_add_host(f->world, "s");
    f->client = echo_node_new(host_loop(f->c), host_network(f->c));
    f->peer = endpoint_peer(f->client->endpoint, host_address(f->s), LANE_CONTROL);
    start_server(f);
}

static inline void tear_down(Fixture *f, G_GNUC_UNUSED const void *seed)
{
    echo_node_free(f->client);
    echo_node_free(f->server);
    world_free(f->world);
}

static inline Call *begin_call(Fixture *f, const MessageType *type, Outcome *outcome)
{
    return peer_call(f->peer, type, &(Echo){ .number = 7 }, NULL, 2 * SECONDS, outcome_record,
                     outcome);
}

static inline int await(Fixture *f, Outcome *outcome)
{
    g_assert_true(world_run_until(f->world, outcome_is_known, outcome, 10 * SECONDS));
    return outcome->error;
}

static inline int call(Fixture *f, const MessageType *type)
{
    g_auto(Outcome) outcome = { 0 };
    begin_call(f, type, &outcome);
    g_assert_false(outcome_is_known(&outcome));
    return await(f, &outcome);
}

static inline int send_note(Fixture *f, uint64_t number)
{
    return peer_send(f->peer, &echo_note, &(Echo){ .number = number }, NULL);
}
