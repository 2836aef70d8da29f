/* tests/unit/storage/rig.h: a disk and a loop for a test, either real or simulated. */
#pragma once

#include "storage/disk.h"
#include "tests/sim/sim_disk.h"
#include "tests/sim/world.h"

typedef enum {
    RIG_SIMULATED,
    RIG_REAL, /* A temporary directory, LMDB and threads. */
} RigKind;

typedef struct {
    Loop *loop;
    Disk *disk;
    World *world; /* These three are for RIG_SIMULATED, */
    Host *host;
    SimDisk *sim;
    char *path; /* and this for RIG_REAL. */
} Rig;

Rig *rig_new(RigKind kind, uint64_t seed);
void rig_free(Rig *rig);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Rig, rig_free)

/* Registers `test` as /simulated`name` and /real`name`. */
void rig_add_test(const char *name, void (*test)(RigKind kind));

/* The result of an asynchronous call. */
typedef struct {
    Rig *rig;
    bool done;
    int error;
} Outcome;

/* A callback, whose context is an Outcome. */
void outcome_set(int error, void *context);
/* Runs the loop until the outcome is set, returns it, and makes it ready for another call. */
int outcome_wait(Outcome *outcome);
