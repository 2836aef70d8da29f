/* net/loop.h: the seam for time, randomness and threads.
 *
 * Everything above this seam runs on one thread, and never reads a clock or a random source of its
 * own. Programs supply libevent (net/event_loop.h); the simulator supplies a seed. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

typedef int64_t Micros;
#define MILLISECONDS ((Micros)1000)
#define SECONDS (1000 * MILLISECONDS)

typedef struct Loop Loop;
typedef struct Timer Timer;
typedef void (*Callback)(void *context);

/* Jobs of one queue run one at a time and in order, except on WORK_BULK, which has several
 * threads. Separate queues keep a slow checkpoint from delaying a sync. */
typedef enum {
    WORK_JOURNAL,
    WORK_TABLE,
    WORK_BULK,
    WORK_QUEUES,
} WorkQueue;

/* Never goes back, and counts time spent suspended. Its rate is within 5% of true time. */
Micros loop_now(Loop *loop);
/* Nanoseconds since 1970. May jump either way, so no guarantee may rest on it. */
int64_t loop_wall_ns(Loop *loop);
uint64_t loop_random(Loop *loop);

/* Runs `work` on another thread, then `done` on the loop. */
void loop_offload(Loop *loop, WorkQueue queue, Callback work, Callback done, void *context);

/* A timer fires once each time it is started. Its callback may restart or free it. */
Timer *timer_new(Loop *loop, Callback fire, void *context);
void timer_free(Timer *timer);
/* Replaces any earlier start. */
void timer_start(Timer *timer, Micros delay);
/* Fires after all input that is ready has been handled, and before the messages of this turn are
 * written: the place to batch work. Timers started so fire in order; a repeat does nothing. */
void timer_start_at_turn_end(Timer *timer);
void timer_stop(Timer *timer);
bool timer_is_started(const Timer *timer);
