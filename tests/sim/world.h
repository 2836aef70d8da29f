/* tests/sim/world.h: many hosts in one thread, with virtual time and a network that misbehaves.
 *
 * I1. The same seed and the same calls give the same run, to the microsecond.
 * I2. Callbacks run only inside world_run_*(). What a test starts between runs begins in the next.
 * I3. Without faults, a connection delivers each message once and in order, after the latency.
 *     Connecting takes no time, so a first message is as fast as any other.
 *
 *     g_autoptr(World) world = world_new(seed);
 *     Host *n1 = world_add_host(world, "n1");
 *     Endpoint *endpoint = endpoint_new(host_loop(n1), host_network(n1));
 *     endpoint_listen(endpoint, host_address(n1), NULL);
 */
#pragma once

#include "net/rpc.h"

typedef struct World World;
typedef struct Host Host;

World *world_new(uint64_t seed);
/* Call after freeing the endpoints and timers of all hosts. */
void world_free(World *world);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(World, world_free)

/* True time, from 0. Each host's clock has an origin and a rate of its own. */
Micros world_now(const World *world);
void world_run_for(World *world, Micros duration);
/* Asks `done` at the start and after each turn of any host. False if `limit` passed first. */
bool world_run_until(World *world, bool (*done)(void *context), void *context, Micros limit);

uint64_t world_random(World *world);
/* From `low` to `high`, both included. */
int64_t world_between(World *world, int64_t low, int64_t high);
bool world_chance(World *world, double probability);

/* Covers the time, the ends and the bytes of every delivery so far. */
uint64_t world_digest(const World *world);

/* Hosts. The world owns them; a host's Loop and Network stay the same across its crashes. */

/* Its address is "NAME:1". It may listen on any other "NAME:PORT" too. */
Host *world_add_host(World *world, const char *name);
/* NULL if there is none. */
Host *world_host(World *world, const char *name);
const char *host_name(const Host *host);
const char *host_address(const Host *host);
Loop *host_loop(Host *host);
Network *host_network(Host *host);

typedef enum {
    CRASH_PROCESS, /* Peers see their connections close, and new ones are refused. */
    CRASH_SILENT,  /* Peers see nothing, until they send to the restarted host. */
} Crash;

/* Stops the host's timers, jobs and connections; none of its callbacks runs again. Messages on the
 * wire still arrive. Free the host's objects, call host_restart(), and make new ones. Not for use
 * inside a callback of that host; a filter may call it. */
void host_crash(Host *host, Crash how);
/* Forgets the jobs that the crash cut off. */
void host_restart(Host *host);
bool host_is_up(const Host *host);
/* Runs `work` and `done` of every unfinished job now, those cut off by a crash included: for
 * objects that free themselves in their last `done`. */
void host_finish_jobs(Host *host);

/* Like SIGSTOP: the clock goes on, and timers, messages and completions wait. */
void host_pause(Host *host);
void host_resume(Host *host);

/* From 0.95 to 1.05 of true time. The default is 1. */
void host_set_clock_rate(Host *host, double rate);
void host_shift_wall_clock(Host *host, int64_t nanoseconds);

/* How long an offloaded job takes; by default 50 to 500 microseconds. Its `work` runs at some
 * moment of that time and its `done` at the end, so a crash can fall between them. */
void host_set_work_time(Host *host, Micros min, Micros max);
/* A disk that never answers: no job of a stalled queue makes progress. */
void host_stall_work(Host *host, WorkQueue queue, bool stalled);

/* The network. */

typedef struct {
    /* Probabilities, for each message. */
    double loss;
    double duplication;
    double reordering; /* Late by up to `reorder_delay`, and overtaken meanwhile. */
    double reset;      /* Lost, and its connection with it. */
    Micros reorder_delay;
} NetworkFaults;

/* One way; by default 50 to 200 microseconds. With equal bounds a test can count message delays. */
void world_set_latency(World *world, Micros min, Micros max);
/* All zero by default. */
void world_set_faults(World *world, NetworkFaults faults);

/* Silently drops what `from` sends to `to`, in that direction only. */
void world_block(World *world, Host *from, Host *to, bool blocked);
/* Blocks both directions between `host` and every other host. */
void world_isolate(World *world, Host *host);
/* Lifts all blocks. */
void world_heal(World *world);
/* Ends every connection between the two. Both see it, blocked or not. */
void world_reset_connections(World *world, Host *a, Host *b);

/* Watching and steering messages. */

typedef struct {
    Host *from;
    Host *to;
    const MessageType *type;
    bool is_reply;
    const void *body; /* Decoded by type->body or type->reply. */
    GBytes *payload;
    Micros sent_at; /* As world_now(). */
} Packet;

typedef enum {
    PACKET_PASS,
    PACKET_DROP,
    PACKET_HOLD, /* Until world_release(). Later messages overtake it. */
} PacketFate;

/* Sees each message as it is sent, before blocks and faults act on it. NULL removes the filter. */
typedef PacketFate (*PacketFilter)(const Packet *packet, void *context);
void world_set_filter(World *world, PacketFilter filter, void *context);

/* Sees each message just before its receiver does. NULL removes the observer. */
typedef void (*PacketObserver)(const Packet *packet, void *context);
void world_set_observer(World *world, PacketObserver observer, void *context);

/* Asks `filter` again about each held message, oldest first. NULL passes them all. A message is
 * lost if its receiver has seen the connection close; CRASH_SILENT keeps it open. */
void world_release(World *world, PacketFilter filter, void *context);
size_t world_held_count(const World *world);

/* Appends "c -> n1 decide commit=true", or "n1 -> c decide-reply ...", without a newline. */
void packet_describe(GString *out, const Packet *packet);
