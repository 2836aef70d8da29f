/* tools/daemon.h: going into the background, without hiding a failure to start. */
#pragma once

#include "tools/problem.h"

typedef struct {
    int to_parent;
} Daemon;

/* Call before any thread or loop exists. Returns only in the child, which has a session of its own,
 * "/" as its directory, and no inherited descriptor but the standard three. The parent exits with 0
 * at daemon_ready(), or with the child's status if that ends first. */
bool daemon_fork(Daemon *daemon, GError **error);

/* Gives up the standard streams for syslog, and lets the parent go. */
void daemon_ready(Daemon *daemon);
