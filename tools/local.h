/* tools/local.h: a cluster whose nodes all run on this machine, out of one directory.
 *
 * I1. A node runs exactly when its directory is locked. Its pid file is for people: a pid may be
 *     stale, reused, or a zombie's.
 * I2. One "local" command at a time works on a directory. */
#pragma once

#include "tools/conf.h"
#include "tools/process.h"

typedef struct {
    char *directory; /* Resolved, as is the next. Neither need exist. */
    char *conf_path;
    int lock;
} Local;

Local *local_new(const char *directory);
void local_free(Local *local);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Local, local_free)

/* Waits for any other command to finish (I2). */
bool local_lock(Local *local, GError **error);

char *local_node_directory(const char *directory, size_t node);
char *local_node_log(const Local *local, size_t node);
bool local_node_runs(const Local *local, size_t node);

/* An address on loopback for each of `count` new nodes. */
char **local_choose_addresses(size_t count, GError **error);

/* Starts a detached hacfsd, and returns when it has its port and its store, or has failed. */
Process *local_start_node(const Local *local, size_t node, GError **error);
/* Returns when they are gone. One that will not stop cleanly is killed. */
bool local_stop_nodes(const GPtrArray *nodes, GError **error);
