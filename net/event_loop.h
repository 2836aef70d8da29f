/* net/event_loop.h: the Loop of real programs, on libevent. */
#pragma once

#include "net/loop.h"

struct event_base;

Loop *event_loop_new(void);
/* Waits for offloaded work that has started, and drops the rest. Objects that have offloaded work
 * can then be freed. The loop must not run again. */
void event_loop_end_work(Loop *loop);
/* Ends the work too, and calls no more callbacks. */
void event_loop_free(Loop *loop);

/* For a program's own descriptors and signals. */
struct event_base *event_loop_base(Loop *loop);

/* Runs until event_loop_quit(), and may be called again afterwards. */
void event_loop_run(Loop *loop);
/* The current turn is finished first. Outside a run, it makes the next run write what is queued and
 * return at once. */
void event_loop_quit(Loop *loop);
