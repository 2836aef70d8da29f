/* net/loop_backend.h: what an implementation of Loop supplies, and what it gets. Timers are common
 * to all, so the simulator orders them as real programs do.
 *
 * A turn is: handle the input that is ready, loop_fire_due(), loop_end_turn(). */
#pragma once

#include "net/loop.h"

#define NEVER INT64_MAX

typedef struct {
    Micros (*now)(Loop *loop);
    int64_t (*wall_ns)(Loop *loop);
    uint64_t (*random)(Loop *loop);
    void (*offload)(Loop *loop, WorkQueue queue, Callback work, Callback done, void *context);
} LoopOps;

/* The first member of an implementation's own struct. */
struct Loop {
    const LoopOps *ops;
    GTree *delayed; /* Timers, by due time and then by order of starting. */
    uint64_t starts;
    GQueue at_turn_end;
    GQueue at_output;
};

void loop_init(Loop *loop, const LoopOps *ops);
/* Timers that outlive this may only be freed. */
void loop_destroy(Loop *loop);
void loop_stop_timers(Loop *loop);

/* When the first delayed timer is due, as loop_now(), or NEVER. */
Micros loop_next_due(Loop *loop);
/* Leaves timers that these callbacks start for the next turn, so that they cannot starve input. */
void loop_fire_due(Loop *loop);

bool loop_has_turn_end_work(const Loop *loop);
void loop_end_turn(Loop *loop);

/* Fires once no turn-end timer is left: the moment for a Network to write. */
void timer_start_at_output(Timer *timer);
