#include "net/loop_backend.h"

#define DELAY_MAX (SECONDS * 86400 * 365 * 100) /* Keeps sums of times from overflowing. */

struct Timer {
    Loop *loop;
    Callback fire;
    void *context;

    bool is_delayed;
    Micros due;
    uint64_t start_number;

    GQueue *queue; /* One of the loop's, if it waits for the end of the turn. */
    GList node;
};

static int compare_timers(const void *left, const void *right)
{
    const Timer *a = left, *b = right;
    if (a->due != b->due)
        return a->due < b->due ? -1 : 1;
    return (a->start_number > b->start_number) - (a->start_number < b->start_number);
}

void loop_init(Loop *loop, const LoopOps *ops)
{
    *loop = (Loop){ .ops = ops, .delayed = g_tree_new(compare_timers) };
}

void loop_destroy(Loop *loop)
{
    loop_stop_timers(loop);
    g_tree_unref(loop->delayed);
}

Micros loop_now(Loop *loop)
{
    return loop->ops->now(loop);
}

int64_t loop_wall_ns(Loop *loop)
{
    return loop->ops->wall_ns(loop);
}

uint64_t loop_random(Loop *loop)
{
    return loop->ops->random(loop);
}

void loop_offload(Loop *loop, WorkQueue queue, Callback work, Callback done, void *context)
{
    g_assert(queue < WORK_QUEUES);
    loop->ops->offload(loop, queue, work, done, context);
}

static Timer *first_delayed(Loop *loop)
{
    GTreeNode *node = g_tree_node_first(loop->delayed);
    return node ? g_tree_node_key(node) : NULL;
}

static Timer *first_at_turn_end(const Loop *loop)
{
    GList *node = loop->at_turn_end.head ? loop->at_turn_end.head : loop->at_output.head;
    return node ? node->data : NULL;
}

static void fire_timer(Timer *timer)
{
    timer_stop(timer);
    timer->fire(timer->context);
}

void loop_stop_timers(Loop *loop)
{
    for (Timer *timer; (timer = first_delayed(loop));)
        timer_stop(timer);
    for (Timer *timer; (timer = first_at_turn_end(loop));)
        timer_stop(timer);
}

Micros loop_next_due(Loop *loop)
{
    Timer *timer = first_delayed(loop);
    return timer ? timer->due : NEVER;
}

void loop_fire_due(Loop *loop)
{
    Micros now = loop_now(loop);
    uint64_t starts = loop->starts;
    for (Timer *timer; (timer = first_delayed(loop));) {
        if (timer->due > now || timer->start_number >= starts)
            break;
        fire_timer(timer);
    }
}

bool loop_has_turn_end_work(const Loop *loop)
{
    return first_at_turn_end(loop) != NULL;
}

void loop_end_turn(Loop *loop)
{
    for (Timer *timer; (timer = first_at_turn_end(loop));)
        fire_timer(timer);
}

Timer *timer_new(Loop *loop, Callback fire, void *context)
{
    Timer *timer = g_new(Timer, 1);
    *timer = (Timer){ .loop = loop, .fire = fire, .context = context, .node.data = timer };
    return timer;
}

void timer_free(Timer *timer)
{
    if (!timer)
        return;
    timer_stop(timer);
    g_free(timer);
}

void timer_start(Timer *timer, Micros delay)
{
    timer_stop(timer);
    timer->is_delayed = true;
    timer->due = loop_now(timer->loop) + CLAMP(delay, 0, DELAY_MAX);
    timer->start_number = timer->loop->starts++;
    g_tree_insert(timer->loop->delayed, timer, timer);
}

static void enqueue(Timer *timer, GQueue *queue)
{
    if (timer->queue == queue)
        return;
    timer_stop(timer);
    timer->queue = queue;
    g_queue_push_tail_link(queue, &timer->node);
}

void timer_start_at_turn_end(Timer *timer)
{
    enqueue(timer, &timer->loop->at_turn_end);
}

void timer_start_at_output(Timer *timer)
{
    enqueue(timer, &timer->loop->at_output);
}

void timer_stop(Timer *timer)
{
    if (timer->is_delayed)
        g_tree_remove(timer->loop->delayed, timer);
    if (timer->queue)
        g_queue_unlink(timer->queue, &timer->node);
    timer->is_delayed = false;
    timer->queue = NULL;
}

bool timer_is_started(const Timer *timer)
{
    return timer->is_delayed || timer->queue;
}
