/* Random transactions under random faults, with the history checked.
 *
 *     test_commit_faults [FIRST_SEED [COUNT]]
 *
 * With one seed, it prints the faults and the history. Set HACFS_TRACE to print every message. */
#include "tests/sim/workload.h"

#include <inttypes.h>

static uint64_t first_seed = 1;
static uint64_t seed_count = 60;

typedef struct {
    Rig *rig;
    World *world;
    Workload *workload;
    bool paused[RIG_NODES_MAX + RIG_CLIENTS_MAX];
    double fault_rate; /* For each step of the workload. */
    unsigned power_cuts;
} Trial;

static void tell(const Trial *trial, const char *what, const Host *host)
{
    if (seed_count == 1)
        g_printerr("%" PRId64 " us: %s %s\n", world_now(trial->world), what,
                   host ? host_name(host) : "");
}

static size_t pick(Trial *trial, size_t count)
{
    return (size_t)world_between(trial->world, 0, (int64_t)count - 1);
}

static size_t host_count(const Trial *trial)
{
    return trial->rig->shape.nodes + trial->rig->shape.clients;
}

static Host *host_at(Trial *trial, size_t i)
{
    Rig *rig = trial->rig;
    return i < rig->shape.nodes ? rig->nodes[i].host : rig->clients[i - rig->shape.nodes].host;
}

static void resume(Trial *trial, size_t i)
{
    if (trial->paused[i])
        host_resume(host_at(trial, i));
    trial->paused[i] = false;
}

static void crash_node(Trial *trial)
{
    size_t i = pick(trial, trial->rig->shape.nodes);
    RigNode *node = &trial->rig->nodes[i];
    if (!node->server)
        return;
    tell(trial, "crash", node->host);
    resume(trial, i);
    rig_crash_node(node, pick(trial, 2) ? CRASH_PROCESS : CRASH_SILENT);
}

/* Trials that do not allow losses get one cut of one node, which a majority always outlives. */
static void cut_power(Trial *trial)
{
    Rig *rig = trial->rig;
    History *history = workload_history(trial->workload);
    if (!history->may_lose && (trial->power_cuts > 0 || rig->shape.replicas == 1))
        return;
    trial->power_cuts++;
    bool all = history->may_lose && pick(trial, 2);
    size_t victim = pick(trial, rig->shape.nodes);
    for (size_t i = 0; i < rig->shape.nodes; i++) {
        if (!all && i != victim)
            continue;
        tell(trial, "cut the power of", rig->nodes[i].host);
        resume(trial, i);
        rig_cut_power(&rig->nodes[i], pick(trial, 2) ? POWER_CUT_RANDOM : POWER_CUT_LOSE_ALL);
    }
}

static void crash_client(Trial *trial)
{
    size_t i = pick(trial, trial->rig->shape.clients);
    RigClient *client = &trial->rig->clients[i];
    tell(trial, "replace", client->host);
    resume(trial, trial->rig->shape.nodes + i);
    rig_crash_client(client, pick(trial, 2) ? CRASH_PROCESS : CRASH_SILENT);
    workload_forget(trial->workload, client);
    rig_start_client(client);
}

static void pause_host(Trial *trial)
{
    size_t i = pick(trial, host_count(trial));
    if (trial->paused[i] || !host_is_up(host_at(trial, i)))
        return;
    tell(trial, "pause", host_at(trial, i));
    host_pause(host_at(trial, i));
    trial->paused[i] = true;
}

static void partition(Trial *trial)
{
    Host *from = host_at(trial, pick(trial, host_count(trial)));
    Host *to = host_at(trial, pick(trial, host_count(trial)));
    tell(trial, from == to ? "isolate" : "block a link from", from);
    if (from == to)
        world_isolate(trial->world, from);
    else
        world_block(trial->world, from, to, true);
}

static void disturb_clock(Trial *trial)
{
    Host *host = host_at(trial, pick(trial, host_count(trial)));
    tell(trial, "disturb the clock of", host);
    host_set_clock_rate(host, pick(trial, 2) ? 0.95 : 1.05);
    host_shift_wall_clock(host, world_between(trial->world, -100, 100) * 1000000000);
}

static void disturb_network(Trial *trial)
{
    double rate = (double)pick(trial, 60) / 1000;
    tell(trial, "disturb the network", NULL);
    world_set_faults(trial->world,
                     (NetworkFaults){ rate, 2 * rate, 4 * rate, rate / 10,
                                      pick(trial, 2) ? 5 * MILLISECONDS : 3 * SECONDS });
}

static void mend(Trial *trial)
{
    tell(trial, "mend everything", NULL);
    world_heal(trial->world);
    world_set_faults(trial->world, (NetworkFaults){ 0 });
    for (size_t i = 0; i < host_count(trial); i++)
        resume(trial, i);
    for (size_t i = 0; i < trial->rig->shape.nodes; i++)
        if (!trial->rig->nodes[i].server)
            rig_start_node(&trial->rig->nodes[i]);
}

static void step(Trial *trial)
{
    static void (*const faults[])(Trial *) = {
        crash_node, crash_node,    cut_power,       crash_client,    pause_host, partition,
        partition,  disturb_clock, disturb_network, disturb_network, mend,       mend,
        mend,       mend,
    };
    if (world_chance(trial->world, trial->fault_rate))
        faults[pick(trial, G_N_ELEMENTS(faults))](trial);

    size_t i = pick(trial, trial->rig->shape.clients);
    if (!trial->paused[trial->rig->shape.nodes + i]) {
        workload_start(trial->workload, &trial->rig->clients[i]);
        if (world_chance(trial->world, 0.2))
            workload_reserve(trial->workload, &trial->rig->clients[i]);
    }
    /* Bursts, in which transactions meet and faults strike between their messages, and lulls. */
    Micros longest = world_chance(trial->world, 0.08) ? 2 * SECONDS : MILLISECONDS;
    world_run_for(trial->world, world_between(trial->world, 0, longest));
}

static RigShape shape_for(uint64_t seed)
{
    static const size_t sizes[][2] = { { 3, 3 }, { 3, 3 }, { 4, 3 }, { 5, 5 },
                                       { 6, 3 }, { 2, 1 }, { 3, 3 } };
    RigShape shape = {
        .nodes = sizes[seed % G_N_ELEMENTS(sizes)][0],
        .replicas = sizes[seed % G_N_ELEMENTS(sizes)][1],
        .shards = 2 + seed % 3,
        .clients = 2 + seed % 4,
        .durability = seed % 5 == 0 ? DURABILITY_MEMORY : DURABILITY_SAFE,
    };
    if (seed % 11 < 5) /* Small enough for snapshots and back-pressure. */
        shape.limits =
            (StoreLimits){ .checkpoint = 8 << 10, .memory = 96 << 10, .catch_up = 4 << 10 };
    return shape;
}

static void print_packet(const Packet *packet, void *world)
{
    g_autoptr(GString) line = g_string_new("");
    packet_describe(line, packet);
    g_printerr("%" PRId64 " us: %s\n", world_now(world), line->str);
}

static char *finish(Trial *trial)
{
    mend(trial);
    if (!world_run_until(trial->world, workload_is_idle, trial->workload, 30 * SECONDS))
        return g_strdup("transactions made no progress after the faults ended");
    world_run_for(trial->world, 8 * SECONDS);
    if (rig_in_doubt(trial->rig) > 0)
        return g_strdup("transactions stayed in doubt");
    return workload_check(trial->workload);
}

/* Returns the world's digest. */
static uint64_t run_seed(uint64_t seed, unsigned *successes)
{
    RigShape shape = shape_for(seed);
    Rig *rig = rig_new(seed, shape);
    g_autoptr(Workload) workload = workload_new(rig);
    History *history = workload_history(workload);
    Trial trial = { rig, rig->world, workload, .fault_rate = (double)(seed % 13) / 100 };
    history->may_lose = shape.durability == DURABILITY_SAFE && world_chance(rig->world, 0.4);
    if (g_getenv("HACFS_TRACE"))
        world_set_observer(rig->world, print_packet, rig->world);

    for (size_t i = 0; i < shape.clients; i++) {
        static const size_t caches[] = { 1 << 20, 1 << 20, 3000 };
        rig->clients[i].config = (ClientConfig){ pick(&trial, 3) ? 60 * SECONDS : 3 * SECONDS,
                                                 caches[pick(&trial, G_N_ELEMENTS(caches))] };
        rig_crash_client(&rig->clients[i], CRASH_PROCESS);
        rig_start_client(&rig->clients[i]);
    }
    while (history->count < EVENTS_MAX)
        step(&trial);

    g_autofree char *problem = finish(&trial);
    if (seed_count == 1)
        workload_print(workload);
    if (problem)
        g_error("seed %" PRIu64 ": %s", seed, problem);
    for (unsigned i = 0; i < history->count; i++)
        *successes += history->events[i].end == END_SUCCESS;
    uint64_t digest = world_digest(rig->world);
    rig_free(rig);
    return digest;
}

static void test_histories_are_strictly_serializable(void)
{
    unsigned successes = 0;
    for (uint64_t seed = first_seed; seed < first_seed + seed_count; seed++) {
        g_test_message("seed %" PRIu64, seed);
        run_seed(seed, &successes);
    }
    g_test_message("%u transactions succeeded", successes);
    if (seed_count > 10)
        g_assert_cmpuint(successes, >, seed_count * EVENTS_MAX / 2);
}

static void test_a_seed_replays_exactly(void)
{
    unsigned successes = 0;
    uint64_t digest = run_seed(12, &successes);
    g_assert_cmpuint(run_seed(12, &successes), ==, digest);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    if (argc > 1) {
        first_seed = g_ascii_strtoull(argv[1], NULL, 10);
        seed_count = argc > 2 ? g_ascii_strtoull(argv[2], NULL, 10) : 1;
    }
    rig_expect_warnings(seed_count == 1);
    g_test_add_func("/histories-are-strictly-serializable",
                    test_histories_are_strictly_serializable);
    if (argc == 1)
        g_test_add_func("/a-seed-replays-exactly", test_a_seed_replays_exactly);
    return g_test_run();
}
