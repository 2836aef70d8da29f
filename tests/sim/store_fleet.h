/* tests/sim/store_fleet.h: real stores in the simulated world, under a machine that checks them.
 *
 * Every state that any replica reaches is a point in one tree for its shard. At all times:
 *
 * C1. The tree branches only at a cold start: replicas agree, and no committed entry is lost.
 * C2. All durable points lie on one path, and a new leader is on it.
 * C3. No lease is held once a later leader has been announced.
 * C4. A table that is loaded holds exactly the rows of its point.
 * C5. A replica has every note that it claims to remember. */
#pragma once

#include "storage/store.h"
#include "tests/sim/sim_disk.h"
#include "tests/sim/world.h"

#define FLEET_SHARDS_MAX 4

typedef struct Fleet Fleet;
typedef struct FleetNode FleetNode;
typedef struct Point Point;

struct Point {
    uint64_t hash;
    uint64_t index;
    uint64_t rows_digest;
    Point *parent;
    Point *command; /* The one child that is not a cold start. */
};

/* One replica's machine. */
typedef struct {
    FleetNode *node;
    uint32_t shard;
    Replica *replica;
    Point *point;
    bool leading;
    bool fail_applies;
    unsigned loads, progresses; /* Since the node started. */

    GArray *notes; /* Their serial numbers. Outlives crashes. */
    uint64_t notes_remembered_after;
} Copy;

struct FleetNode {
    Fleet *fleet;
    uint32_t id;
    Host *host;
    SimDisk *disk;
    Endpoint *endpoint;
    Store *store; /* NULL while down. */
    bool stopped;
    Copy copies[FLEET_SHARDS_MAX];
};

typedef struct {
    GHashTable *points;
    Point *durable;
    uint64_t durable_term;
    uint64_t led_term;
    unsigned cold_starts;
} History;

/* Every node has every shard. Shard N prefers nodes[N % node_count]. */
struct Fleet {
    World *world;
    StoreLimits limits;
    FleetNode nodes[REPLICAS_MAX];
    size_t node_count;
    History histories[FLEET_SHARDS_MAX];
    size_t shard_count;
    uint64_t serial;
};

/* Starts every node. */
Fleet *fleet_new(uint64_t seed, size_t nodes, size_t shards, StoreLimits limits);
void fleet_free(Fleet *fleet);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Fleet, fleet_free)

bool node_try_start(FleetNode *node, GError **error);
void node_start(FleetNode *node);
void node_crash(FleetNode *node, Crash how);
void node_cut_power(FleetNode *node, PowerCut cut);
/* Runs the world until the node has stopped cleanly. */
void node_stop(FleetNode *node);
/* The node must be down. */
void node_wipe(FleetNode *node);

/* The leader of the latest term, or NULL. */
Copy *fleet_leader(Fleet *fleet, uint32_t shard);
Copy *fleet_await_leader(Fleet *fleet, uint32_t shard);

/* Appends a new command of about `size` bytes. Returns what replica_append() does. */
int copy_append(Copy *copy, size_t size, uint64_t *ret_index);
/* Puts a new note, and drops the oldest of more than a few. */
void copy_note(Copy *copy);

/* Appends a command at the leader, and runs the world until it is applied there. */
Point *fleet_commit(Fleet *fleet, uint32_t shard, size_t size);

/* Runs until each shard has a leader, and all running replicas are whole and at its point. */
void fleet_settle(Fleet *fleet);
void fleet_check_leases(Fleet *fleet);

bool point_includes(const Point *point, const Point *ancestor);
