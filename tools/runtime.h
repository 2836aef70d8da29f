/* tools/runtime.h: what every program needs to talk to a cluster: a loop and an endpoint. */
#pragma once

#include "net/event_loop.h"
#include "tools/conf.h"
#include "tools/health.h"

#define STOP_SIGNALS 3

typedef struct {
    const Conf *conf;
    Loop *loop;
    Network *network;
    Endpoint *endpoint;
    struct event *signals[STOP_SIGNALS];
    Callback stop;
    void *stop_context;
    bool has_quit;
} Runtime;

/* Borrows `conf`. */
Runtime *runtime_new(const Conf *conf);
void runtime_free(Runtime *runtime);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Runtime, runtime_free)

/* Makes `endpoint` listen at the node's address. */
bool runtime_listen(const Runtime *runtime, Endpoint *endpoint, uint32_t node, GError **error);

/* The first SIGTERM, SIGINT or SIGHUP calls `stop`, from the loop. */
void runtime_on_stop_signal(Runtime *runtime, Callback stop, void *context);
/* Makes those signals wait for that call. */
void runtime_defer_stop_signals(void);

/* A Callback whose context is the runtime. */
void runtime_quit(void *context);
/* Runs the loop until runtime_quit(). */
void runtime_run(Runtime *runtime);
/* The same, but false if the time is up first. */
bool runtime_run_for(Runtime *runtime, Micros limit);

/* Asks every node once, and updates `health`. Fails if the nodes refuse this conf's key. */
bool runtime_survey(Runtime *runtime, Micros timeout, Health *health, GError **error);
