/* Time and hosts. The host with the earliest thing to do takes a whole turn, and then the next. */
#include "tests/sim/world_internal.h"

#define WALL_EPOCH_NS ((int64_t)1700000000 * 1000000000)

/* Clocks */

static Micros host_clock_at(const Host *host, Micros true_time)
{
    return host->clock_base + (Micros)((double)(true_time - host->clock_set_at) * host->clock_rate);
}

/* The first true time from now at which the host's clock shows `reading`. */
static Micros true_time_of(const Host *host, Micros reading)
{
    Micros time =
        host->clock_set_at + (Micros)((double)(reading - host->clock_base) / host->clock_rate);
    time = MAX(time, host->world->now);
    while (host_clock_at(host, time) < reading)
        time++;
    return time;
}

static Micros host_now(Loop *loop)
{
    Host *host = (Host *)loop;
    return host_clock_at(host, host->world->now);
}

static int64_t host_wall_ns(Loop *loop)
{
    return host_now(loop) * 1000 + ((Host *)loop)->wall_offset_ns;
}

static uint64_t host_random(Loop *loop)
{
    return world_random(((Host *)loop)->world);
}

static const LoopOps host_loop_ops = { host_now, host_wall_ns, host_random, jobs_offload };

void host_set_clock_rate(Host *host, double rate)
{
    g_assert(rate >= 0.9499 && rate <= 1.0501);
    host->clock_base = host_now(&host->loop);
    host->clock_set_at = host->world->now;
    host->clock_rate = rate;
}

void host_shift_wall_clock(Host *host, int64_t nanoseconds)
{
    host->wall_offset_ns += nanoseconds;
}

/* Events */

static int compare_events(const void *left, const void *right)
{
    const Event *a = left, *b = right;
    if (a->at != b->at)
        return a->at < b->at ? -1 : 1;
    return (a->number > b->number) - (a->number < b->number);
}

void host_post(Host *host, Event *event, Micros at)
{
    event->at = at;
    event->number = host->world->events++;
    g_tree_insert(host->inbox, event, event);
}

static Event *first_event(const Host *host)
{
    GTreeNode *node = g_tree_node_first(host->inbox);
    return node ? g_tree_node_key(node) : NULL;
}

static Event *take_event(Host *host, Micros until)
{
    Event *event = first_event(host);
    if (!event || event->at > until)
        return NULL;
    g_tree_remove(host->inbox, event);
    return event;
}

static void discard_events(Host *host)
{
    for (Event *event; (event = take_event(host, NEVER));)
        event->discard(event);
}

/* Hosts */

Host *world_add_host(World *world, const char *name)
{
    g_assert(!world_host(world, name));
    Host *host = g_new(Host, 1);
    *host = (Host){
        .network.ops = &world_network_ops,
        .world = world,
        .name = g_strdup(name),
        .address = g_strconcat(name, ":1", NULL),
        .is_up = true,
        .inbox = g_tree_new(compare_events),
        .last_turn = -1,
        .clock_base = world_between(world, 100 * SECONDS, 100000 * SECONDS),
        .clock_set_at = world->now,
        .clock_rate = 1,
        .work_min = 50,
        .work_max = 500,
        .listeners = g_ptr_array_new(),
        .blocked = g_ptr_array_new(),
    };
    host->wall_offset_ns = WALL_EPOCH_NS + (world->now - host->clock_base) * 1000;
    loop_init(&host->loop, &host_loop_ops);
    g_ptr_array_add(world->hosts, host);
    return host;
}

static void host_free(void *data)
{
    Host *host = data;
    g_assert(host->listeners->len == 0);
    loop_destroy(&host->loop);
    g_tree_unref(host->inbox);
    g_ptr_array_unref(host->listeners);
    g_ptr_array_unref(host->blocked);
    g_free(host->name);
    g_free(host->address);
    g_free(host);
}

Host *world_host(World *world, const char *name)
{
    for (guint i = 0; i < world->hosts->len; i++) {
        Host *host = world->hosts->pdata[i];
        if (g_str_equal(host->name, name))
            return host;
    }
    return NULL;
}

const char *host_name(const Host *host)
{
    return host->name;
}

const char *host_address(const Host *host)
{
    return host->address;
}

Loop *host_loop(Host *host)
{
    return &host->loop;
}

Network *host_network(Host *host)
{
    return &host->network;
}

void host_crash(Host *host, Crash how)
{
    host->is_up = false;
    host->is_silent = how == CRASH_SILENT;
    host->is_paused = false;
    loop_stop_timers(&host->loop);
    discard_events(host);
    network_crash(host);
}

void host_restart(Host *host)
{
    g_assert(!host->is_up);
    jobs_forget(host);
    host->is_up = true;
    host->is_silent = false;
}

bool host_is_up(const Host *host)
{
    return host->is_up;
}

void host_pause(Host *host)
{
    host->is_paused = true;
}

void host_resume(Host *host)
{
    host->is_paused = false;
}

/* Running */

static Micros next_turn(Host *host)
{
    Micros now = host->world->now;
    if (host->is_paused)
        return NEVER;

    Event *event = first_event(host);
    Micros next = event ? MAX(event->at, now) : NEVER;
    if (!host->is_up)
        return next;
    if (host->outbox.length || loop_has_turn_end_work(&host->loop))
        return now;

    Micros due = loop_next_due(&host->loop);
    if (due == NEVER)
        return next;
    /* Time passes even if a timer keeps restarting itself with no delay. */
    Micros timer = true_time_of(host, due);
    timer = MAX(timer, host->last_turn + 1);
    return MIN(next, timer);
}

/* A host that is down takes turns too, in which its kernel turns messages away. */
static void take_turn(Host *host)
{
    host->last_turn = host->world->now;
    for (Event *event; !host->is_paused && (event = take_event(host, host->world->now));)
        event->happen(event);
    if (!host->is_up || host->is_paused)
        return;
    loop_fire_due(&host->loop);
    loop_end_turn(&host->loop);
    network_transmit(host);
}

static bool step(World *world, Micros until)
{
    Host *first = NULL;
    Micros first_at = NEVER;
    for (guint i = 0; i < world->hosts->len; i++) {
        Micros at = next_turn(world->hosts->pdata[i]);
        if (at < first_at) {
            first = world->hosts->pdata[i];
            first_at = at;
        }
    }
    if (!first || first_at > until)
        return false;
    world->now = first_at;
    take_turn(first);
    return true;
}

bool world_run_until(World *world, bool (*done)(void *context), void *context, Micros limit)
{
    g_assert(limit >= 0);
    Micros until = world->now + limit;
    while (!done(context)) {
        if (!step(world, until)) {
            world->now = until;
            return done(context);
        }
    }
    return true;
}

static bool never(G_GNUC_UNUSED void *context)
{
    return false;
}

void world_run_for(World *world, Micros duration)
{
    world_run_until(world, never, NULL, duration);
}

World *world_new(uint64_t seed)
{
    const guint32 words[] = { (guint32)seed, (guint32)(seed >> 32) };
    World *world = g_new0(World, 1);
    world->random = g_rand_new_with_seed_array(words, G_N_ELEMENTS(words));
    world->hosts = g_ptr_array_new_with_free_func(host_free);
    world_set_latency(world, 50, 200);
    return world;
}

void world_free(World *world)
{
    if (!world)
        return;
    for (guint i = 0; i < world->hosts->len; i++) {
        Host *host = world->hosts->pdata[i];
        discard_events(host);
        jobs_forget(host);
        network_forget(host);
    }
    g_assert(world->connections.length == 0); /* Else an endpoint is still alive. */
    g_ptr_array_unref(world->hosts);
    g_rand_free(world->random);
    g_free(world);
}

Micros world_now(const World *world)
{
    return world->now;
}

uint64_t world_random(World *world)
{
    uint64_t high = g_rand_int(world->random);
    return high << 32 | g_rand_int(world->random);
}

int64_t world_between(World *world, int64_t low, int64_t high)
{
    g_assert(low <= high);
    uint64_t span = (uint64_t)high - (uint64_t)low + 1;
    uint64_t value = world_random(world);
    return (int64_t)((uint64_t)low + (span ? value % span : value));
}

bool world_chance(World *world, double probability)
{
    return probability > 0 && g_rand_double(world->random) < probability;
}

uint64_t world_digest(const World *world)
{
    return world->digest;
}
