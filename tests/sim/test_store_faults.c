/* Stores under random faults. tests/sim/store_fleet.h says what is checked.
 *
 *     test_store_faults [FIRST_SEED [COUNT]] */
#include <inttypes.h>

#include "tests/sim/store_fleet.h"

#define DEFAULT_SEEDS 36
#define FAULTS_PER_RUN 40

static uint64_t first_seed = 1;
static uint64_t seed_count = DEFAULT_SEEDS;

typedef struct {
    Fleet *fleet;
    World *world;
    bool forgetful; /* Whether nodes may lose what they have written. */
    bool paused[REPLICAS_MAX];
} Run;

static FleetNode *any_node(Run *run)
{
    return &run->fleet->nodes[world_between(run->world, 0, (int64_t)run->fleet->node_count - 1)];
}

static Copy *any_copy(Run *run)
{
    return &any_node(run)
                ->copies[world_between(run->world, 0, (int64_t)run->fleet->shard_count - 1)];
}

static void work(Run *run, Micros duration)
{
    Micros end = world_now(run->world) + duration;

    while (world_now(run->world) < end) {
        Copy *copy = any_copy(run);
        bool running = copy->replica && !run->paused[copy->node->id - 1];
        uint64_t index;

        for (int64_t n = world_between(run->world, 1, 6); running && copy->leading && n > 0; n--) {
            size_t size =
                world_between(run->world, 0, world_chance(run->world, 0.03) ? 20000 : 300);
            if (copy_append(copy, size, &index) == 0 && world_chance(run->world, 0.05))
                replica_force(copy->replica, index);
        }
        if (running && world_chance(run->world, 0.1))
            copy_note(copy);
        world_run_for(
            run->world,
            world_between(run->world, 0, world_chance(run->world, 0.3) ? 500 : 20 * MILLISECONDS));
        fleet_check_leases(run->fleet);
    }
}

/* Faults. */

static void resume(Run *run, FleetNode *node)
{
    if (run->paused[node->id - 1])
        host_resume(node->host);
    run->paused[node->id - 1] = false;
}

static void kill_node(Run *run, FleetNode *node)
{
    resume(run, node);
    if (node->store)
        node_crash(node, world_chance(run->world, 0.7) ? CRASH_PROCESS : CRASH_SILENT);
}

static void revive(Run *run, FleetNode *node)
{
    resume(run, node);
    sim_disk_fail_syncs(node->disk, NULL);
    sim_disk_fail_writes(node->disk, NULL);
    sim_disk_set_capacity(node->disk, (uint64_t)1 << 40);
    if (node->store && store_failure(node->store))
        kill_node(run, node);
    if (!node->store)
        node_start(node);
}

static void revive_all(Run *run, FleetNode *node G_GNUC_UNUSED)
{
    for (size_t n = 0; n < run->fleet->node_count; n++)
        revive(run, &run->fleet->nodes[n]);
}

static void bounce(Run *run, FleetNode *node)
{
    kill_node(run, node);
    revive(run, node);
}

static void stop_node(Run *run, FleetNode *node)
{
    resume(run, node);
    if (node->store)
        node_stop(node);
}

static void pause_node(Run *run, FleetNode *node)
{
    if (!node->store || run->paused[node->id - 1])
        return;
    host_pause(node->host);
    run->paused[node->id - 1] = true;
}

static void isolate(Run *run, FleetNode *node)
{
    world_isolate(run->world, node->host);
}

/* The others notice at once, and campaign as early as they may. */
static void unplug(Run *run, FleetNode *node)
{
    isolate(run, node);
    for (size_t n = 0; n < run->fleet->node_count; n++)
        if (&run->fleet->nodes[n] != node)
            world_reset_connections(run->world, node->host, run->fleet->nodes[n].host);
}

static void block_one_way(Run *run, FleetNode *node)
{
    FleetNode *to = any_node(run);
    if (to != node)
        world_block(run->world, node->host, to->host, true);
}

static void heal(Run *run, FleetNode *node G_GNUC_UNUSED)
{
    world_heal(run->world);
    world_set_faults(run->world, (NetworkFaults){ 0 });
}

static void spoil_network(Run *run, FleetNode *node G_GNUC_UNUSED)
{
    world_set_faults(
        run->world,
        (NetworkFaults){
            .loss = (double)world_between(run->world, 0, 20) / 100,
            .duplication = (double)world_between(run->world, 0, 10) / 100,
            .reordering = (double)world_between(run->world, 0, 30) / 100,
            .reset = (double)world_between(run->world, 0, 5) / 1000,
            .reorder_delay = world_between(
                run->world, 1, world_chance(run->world, 0.5) ? 5 * MILLISECONDS : 2 * SECONDS),
        });
}

static void change_speeds(Run *run, FleetNode *node)
{
    host_set_clock_rate(node->host, world_chance(run->world, 0.5) ? 0.95 : 1.05);
    host_set_work_time(node->host, 50, world_chance(run->world, 0.5) ? 500 : 200 * MILLISECONDS);
}

static void cut_power(Run *run, FleetNode *node)
{
    resume(run, node);
    node_cut_power(node, world_chance(run->world, 0.5) ? POWER_CUT_RANDOM : POWER_CUT_LOSE_ALL);
}

static void cut_power_widely(Run *run, FleetNode *spared)
{
    bool spare = world_chance(run->world, 0.6);

    for (size_t n = 0; n < run->fleet->node_count; n++)
        if (!spare || &run->fleet->nodes[n] != spared)
            cut_power(run, &run->fleet->nodes[n]);
    if (spare)
        isolate(run, spared);
    revive_all(run, NULL);
    if (spare && world_chance(run->world, 0.7))
        work(run, 4 * SECONDS);
}

static void fail_disk(Run *run, FleetNode *node)
{
    static const char *const patterns[] = { "journal", "manifest", "table" };
    const char *pattern = patterns[world_between(run->world, 0, G_N_ELEMENTS(patterns) - 1)];

    if (world_chance(run->world, 0.5))
        sim_disk_fail_syncs(node->disk, pattern);
    else
        sim_disk_fail_writes(node->disk, pattern);
}

static void fill_disk(Run *run G_GNUC_UNUSED, FleetNode *node)
{
    sim_disk_set_capacity(node->disk, sim_disk_used(node->disk));
}

/* Damage is survived only while the other copies are sound. */
static bool may_damage(Run *run)
{
    Fleet *fleet = run->fleet;

    for (size_t n = 0; n < fleet->node_count; n++)
        for (size_t s = 0; s < fleet->shard_count; s++)
            if (!fleet->nodes[n].store ||
                replica_state(fleet->nodes[n].copies[s].replica).recovering)
                return false;
    return fleet->node_count > 1;
}

static void wipe(Run *run, FleetNode *node)
{
    if (!may_damage(run))
        return;
    kill_node(run, node);
    node_wipe(node);
    revive(run, node);
}

static void fail_replica(Run *run, FleetNode *node)
{
    if (may_damage(run))
        replica_fail(node->copies[any_copy(run)->shard].replica, "the test says so");
}

static void damage_file(Run *run, FleetNode *node)
{
    if (!may_damage(run))
        return;
    kill_node(run, node);
    g_autoptr(GPtrArray) paths = sim_disk_find(node->disk, "");
    const char *path = paths->pdata[world_between(run->world, 0, paths->len - 1)];
    if (world_chance(run->world, 0.7))
        sim_disk_flip(node->disk, path, world_random(run->world));
    else
        sim_disk_delete(node->disk, path);
    revive(run, node);
}

static const struct {
    void (*strike)(Run *run, FleetNode *node);
    int64_t weight;
    bool forgetful;
} faults[] = {
    { kill_node, 4, false },     { bounce, 4, false },        { stop_node, 2, false },
    { pause_node, 3, false },    { isolate, 2, false },       { unplug, 3, false },
    { block_one_way, 3, false }, { spoil_network, 3, false }, { change_speeds, 3, false },
    { fill_disk, 1, false },     { revive, 8, false },        { revive_all, 10, false },
    { heal, 10, false },         { cut_power, 4, true },      { cut_power_widely, 2, true },
    { fail_disk, 2, true },      { wipe, 2, true },           { fail_replica, 2, true },
    { damage_file, 4, true },
};

static void strike(Run *run)
{
    for (;;) {
        size_t i = world_between(run->world, 0, G_N_ELEMENTS(faults) - 1);
        if (world_between(run->world, 1, 10) <= faults[i].weight &&
            (run->forgetful || !faults[i].forgetful)) {
            faults[i].strike(run, any_node(run));
            return;
        }
    }
}

static uint64_t run_seed(uint64_t seed)
{
    static const size_t node_counts[] = { 3, 3, 5, 3, 5, 3, 1 };
    const StoreLimits small = {
        .segment = 16 << 10,
        .window = 8 << 10,
        .checkpoint = 32 << 10,
        .memory = 96 << 10,
        .catch_up = 16 << 10,
    };
    g_autoptr(Fleet) fleet =
        fleet_new(seed, node_counts[seed % G_N_ELEMENTS(node_counts)], 1 + seed % 2,
                  seed % 5 ? small : (StoreLimits){ .segment = 64 << 10 });
    Run run = { .fleet = fleet, .world = fleet->world, .forgetful = seed % 3 != 0 };

    /* Otherwise the faults may also meet a cluster that is still being born. */
    if (!run.forgetful) {
        fleet_settle(fleet);
        world_run_for(run.world, 100 * MILLISECONDS);
    }
    for (int i = 0; i < FAULTS_PER_RUN; i++) {
        work(&run, world_between(run.world, 0,
                                 world_chance(run.world, 0.4) ? 30 * MILLISECONDS : 2 * SECONDS));
        strike(&run);
    }

    heal(&run, NULL);
    revive_all(&run, NULL);
    /* A disk that had failed may say so only now. */
    work(&run, 1 * SECONDS);
    revive_all(&run, NULL);
    for (uint32_t s = 0; s < fleet->shard_count; s++) {
        fleet_commit(fleet, s, 10);
        if (!run.forgetful)
            g_assert_cmpuint(fleet->histories[s].cold_starts, ==, 1);
    }
    fleet_settle(fleet);
    return world_digest(run.world);
}

static void test_stores_survive_random_faults(void)
{
    for (uint64_t seed = first_seed; seed < first_seed + seed_count; seed++) {
        g_test_message("seed %" PRIu64, seed);
        run_seed(seed);
    }
}

static void test_a_seed_replays_exactly(void)
{
    uint64_t digest = run_seed(first_seed);
    g_assert_cmpuint(run_seed(first_seed), ==, digest);
}

static void ignore(const char *domain G_GNUC_UNUSED, GLogLevelFlags level G_GNUC_UNUSED,
                   const char *text G_GNUC_UNUSED, void *context G_GNUC_UNUSED)
{
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    if (argc > 1) {
        first_seed = g_ascii_strtoull(argv[1], NULL, 10);
        seed_count = argc > 2 ? g_ascii_strtoull(argv[2], NULL, 10) : 1;
    }
    /* Stores warn of the faults that they meet. */
    g_log_set_always_fatal(G_LOG_LEVEL_CRITICAL);
    if (seed_count > 1)
        g_log_set_handler(NULL, G_LOG_LEVEL_WARNING | G_LOG_LEVEL_MESSAGE | G_LOG_LEVEL_DEBUG,
                          ignore, NULL);

    g_test_add_func("/stores-survive-random-faults", test_stores_survive_random_faults);
    g_test_add_func("/a-seed-replays-exactly", test_a_seed_replays_exactly);
    return g_test_run();
}
