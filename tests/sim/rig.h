/* tests/sim/rig.h: real servers and clients in the simulated world. Nodes are n1, n2 and so on, and
 * clients c1, c2. Shard S prefers node S + 1 as its leader, while there are nodes enough. */
#pragma once

#include "commit/server.h"
#include "commit/txn.h"
#include "tests/sim/sim_disk.h"
#include "tests/sim/world.h"

#define RIG_NODES_MAX 7
#define RIG_CLIENTS_MAX 5

typedef struct Rig Rig;

typedef struct {
    size_t nodes;    /* 3 if zero. */
    size_t replicas; /* 3 if zero. */
    size_t shards;   /* 2 if zero. */
    size_t clients;  /* 2 if zero. */
    Durability durability;
    StoreLimits limits;
} RigShape;

typedef struct {
    Rig *rig;
    uint32_t id;
    Host *host;
    SimDisk *disk;
    Endpoint *endpoint;
    Server *server; /* NULL while down. */
} RigNode;

typedef struct {
    Rig *rig;
    Host *host;
    ClientConfig config;
    Endpoint *endpoint;
    Client *client; /* NULL while down. */
    uint64_t losses_taken;
} RigClient;

struct Rig {
    World *world;
    RigShape shape;
    Cluster *cluster;
    RigNode nodes[RIG_NODES_MAX];
    RigClient clients[RIG_CLIENTS_MAX];
};

/* Starts everything, and runs until each shard has its preferred leader. */
Rig *rig_new(uint64_t seed, RigShape shape);
void rig_free(Rig *rig);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Rig, rig_free)

void rig_start_node(RigNode *node);
void rig_crash_node(RigNode *node, Crash how);
void rig_cut_power(RigNode *node, PowerCut cut);
void rig_start_client(RigClient *client);
void rig_crash_client(RigClient *client, Crash how);

/* Whether the client has counted a loss since this was last asked. */
bool rig_take_losses(RigClient *client);

/* A node that believes that it leads the shard, or NULL. */
RigNode *rig_leader(Rig *rig, uint32_t shard);

/* The transactions in doubt on all replicas, by a survey from a host of its own. */
unsigned rig_in_doubt(Rig *rig);

/* Lets the product's warnings about faults pass, silently unless `verbose`. */
void rig_expect_warnings(bool verbose);
