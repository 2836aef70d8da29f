/* tools/conf.h: cluster.conf, and the key file that it names. tools/README.md has the format.
 *
 * I1. A cluster's id ends in its shape: the numbers of nodes, shards and replicas, which decide
 *     where data lives. Connections and data directories check the id, so two processes that would
 *     place data differently never work together. */
#pragma once

#include "commit/cluster.h"
#include "net/tcp.h"
#include "tools/problem.h"

#define CONF_NAME "cluster.conf"

typedef struct {
    size_t nodes;
    size_t shards;
    size_t replicas;
} Shape;

typedef struct {
    char *path; /* Absolute, without symbolic links. */
    char *key_path;
    ClusterKey key;
    Shape shape;
    Cluster *cluster;
} Conf;

Conf *conf_load(const char *path, GError **error);
void conf_free(Conf *conf);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Conf, conf_free)

/* Durably writes the conf of a new cluster, and a key beside it unless one is there. */
bool conf_create(const char *path, Shape shape, Durability durability, char *const *addresses,
                 GError **error);

bool parse_replicas(const char *text, size_t *ret);
bool parse_durability(const char *text, Durability *ret);
const char *durability_name(Durability durability);
