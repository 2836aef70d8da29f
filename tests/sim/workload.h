/* tests/sim/workload.h: random transactions from a rig's clients, recorded in a History.
 *
 * A set is stored in one of three ways, so that every kind of read and write is used: as one value
 * that is read and put back, as counters that are added to blindly, or as a range with a key for
 * each member. Clients also race to reserve a few keys, and no two may hold one at a time. */
#pragma once

#include "tests/sim/history.h"
#include "tests/sim/rig.h"

typedef struct Workload Workload;

Workload *workload_new(Rig *rig);
/* Call after freeing the rig. */
void workload_free(Workload *workload);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Workload, workload_free)

History *workload_history(Workload *workload);

/* Starts a transaction, unless the history is full. */
void workload_start(Workload *workload, RigClient *client);
/* Takes or gives up a reservation. */
void workload_reserve(Workload *workload, RigClient *client);
/* The client has crashed, so its transactions will never end. */
void workload_forget(Workload *workload, RigClient *client);
bool workload_is_idle(void *workload);

/* Reads everything through each client. Returns what is wrong with the history, or NULL. */
char *workload_check(Workload *workload);
void workload_print(const Workload *workload);
