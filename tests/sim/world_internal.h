/* tests/sim/world_internal.h: what the world's clock, jobs and network share. */
#pragma once

#include "net/loop_backend.h"
#include "net/network.h"
#include "tests/sim/world.h"

/* Something that reaches a host at a set time. The first member of a larger struct. */
typedef struct Event Event;
struct Event {
    Micros at;
    uint64_t number;
    void (*happen)(Event *event); /* Either of these takes the event over. */
    void (*discard)(Event *event);
};

typedef struct {
    GQueue jobs; /* Unfinished, oldest first. */
    unsigned started;
    bool is_stalled;
} JobQueue;

struct Host {
    Loop loop;
    Network network;
    World *world;
    char *name;
    char *address;

    bool is_up;
    bool is_silent; /* Down, and its kernel with it. */
    bool is_paused;
    GTree *inbox; /* Events, by time and number. */
    Micros last_turn;

    /* The clock read `clock_base` at true time `clock_set_at`. */
    Micros clock_base;
    Micros clock_set_at;
    double clock_rate;
    int64_t wall_offset_ns;

    JobQueue work[WORK_QUEUES];
    Micros work_min, work_max;

    GQueue outbox; /* What leaves at the end of the turn. */
    GPtrArray *listeners;
    GPtrArray *blocked; /* Hosts that do not hear this one. */
};

struct World {
    GRand *random;
    Micros now;
    uint64_t events;
    uint64_t digest;
    GPtrArray *hosts;

    Micros latency_min, latency_max;
    NetworkFaults faults;
    GQueue connections;
    GQueue held;
    PacketFilter filter;
    void *filter_context;
    PacketObserver observer;
    void *observer_context;
};

/* world.c */
void host_post(Host *host, Event *event, Micros at);

/* world_jobs.c */
void jobs_offload(Loop *loop, WorkQueue queue, Callback work, Callback done, void *context);
void jobs_forget(Host *host);

/* world_network.c */
extern const NetworkOps world_network_ops;
void network_transmit(Host *host);
void network_crash(Host *host);
/* For the end of the world: drops what the host has queued, and all held messages. */
void network_forget(Host *host);
