#include "commit/cluster.h"

#define NODES 12

static Cluster *make(size_t nodes, size_t shards, size_t replicas)
{
    const char *addresses[NODES];
    for (size_t i = 0; i < NODES; i++)
        addresses[i] = "host:1";
    return cluster_new("test", DURABILITY_SAFE, addresses, nodes, shards, replicas);
}

static void assert_even(const Cluster *cluster)
{
    size_t least_held = SIZE_MAX, most_held = 0, least_led = SIZE_MAX, most_led = 0, total = 0;
    for (uint32_t node = 1; node <= cluster->node_count; node++) {
        size_t held = 0, led = 0;
        for (size_t shard = 0; shard < cluster->shard_count; shard++) {
            int position = placement_find(&cluster->shards[shard], node);
            held += position >= 0;
            led += position == 0;
        }
        least_held = MIN(least_held, held);
        most_held = MAX(most_held, held);
        least_led = MIN(least_led, led);
        most_led = MAX(most_led, led);
        total += held;
    }
    g_assert_cmpuint(total, ==, cluster->shard_count * cluster->shards[0].count);
    g_assert_cmpuint(most_held - least_held, <=, 1);
    g_assert_cmpuint(most_led - least_led, <=, 1);
}

static void test_placement_is_even(void)
{
    for (size_t replicas = 1; replicas <= REPLICAS_MAX; replicas += 2) {
        for (size_t nodes = replicas; nodes <= NODES; nodes++) {
            for (size_t shards = 1; shards <= 3 * nodes; shards++) {
                g_autoptr(Cluster) cluster = make(nodes, shards, replicas);
                assert_even(cluster);
            }
        }
    }
}

/* Stored data depends on it. */
static void test_placement_never_changes(void)
{
    static const uint32_t expected[][3] = { { 1, 2, 3 }, { 2, 3, 4 }, { 3, 4, 5 }, { 4, 5, 1 },
                                            { 5, 1, 2 }, { 1, 2, 3 }, { 3, 4, 5 } };
    g_autoptr(Cluster) cluster = make(5, G_N_ELEMENTS(expected), 3);
    for (size_t shard = 0; shard < cluster->shard_count; shard++)
        for (size_t i = 0; i < 3; i++)
            g_assert_cmpuint(cluster->shards[shard].members[i].node, ==, expected[shard][i]);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/cluster/placement-is-even", test_placement_is_even);
    g_test_add_func("/cluster/placement-never-changes", test_placement_never_changes);
    return g_test_run();
}
