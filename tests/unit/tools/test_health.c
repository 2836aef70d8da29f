#include <errno.h>

#include "tools/health.h"

#define NODES 3

/* One shard on three nodes, and what each node will say. Node 1 leads. */
typedef struct {
    Cluster *cluster;
    Health *health;
    ReplicaStatus replicas[NODES];
    bool down[NODES];
} Scene;

static Scene scene_new(void)
{
    static const char *const addresses[NODES] = { "a:1", "b:1", "c:1" };
    Scene scene = { .cluster = cluster_new("test", DURABILITY_SAFE, addresses, NODES, 1, NODES) };
    scene.health = health_new(scene.cluster);
    for (size_t i = 0; i < NODES; i++)
        scene.replicas[i] = (ReplicaStatus){ .term = 2, .leading = i == 0, .applied = 10 };
    return scene;
}

static void scene_clear(Scene *scene)
{
    health_free(scene->health);
    cluster_free(scene->cluster);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Scene, scene_clear)

static const Health *survey(Scene *scene)
{
    NodeStatus statuses[NODES];
    NodeReport reports[NODES];
    for (size_t i = 0; i < NODES; i++) {
        statuses[i] = (NodeStatus){ .node = i + 1, .replicas = { &scene->replicas[i], 1 } };
        reports[i] = scene->down[i] ? (NodeReport){ NULL, -ECONNREFUSED, "refused" }
                                    : (NodeReport){ .status = &statuses[i] };
    }
    health_update(scene->health, reports);
    return scene->health;
}

static void test_follower_need_not_chase_a_busy_leader(void)
{
    g_auto(Scene) scene = scene_new();
    scene.replicas[2].applied = 9;
    g_assert_false(survey(&scene)->healthy);
    g_assert_cmpint(scene.health->shards[0].copies[2].state, ==, COPY_BEHIND);

    scene.replicas[0].applied = 500;
    scene.replicas[1].missing_blobs = 1;
    scene.replicas[2].applied = 10;
    g_assert_true(survey(&scene)->healthy);
}

static void test_incomplete_copy_is_not_current(void)
{
    g_auto(Scene) scene = scene_new();
    scene.replicas[1].recovering = true;
    scene.replicas[2].missing_blobs = 4;
    const Health *health = survey(&scene);
    g_assert_false(health->healthy || health->settled);
    g_assert_cmpint(health->shards[0].copies[1].state, ==, COPY_RECOVERING);
    g_assert_cmpint(health->shards[0].copies[2].state, ==, COPY_FETCHING);

    scene.replicas[1].shard = 7;
    g_assert_cmpint(survey(&scene)->shards[0].copies[1].state, ==, COPY_ABSENT);
}

static void test_shard_serves_only_with_a_majority(void)
{
    g_auto(Scene) scene = scene_new();
    scene.down[1] = true;
    const Health *health = survey(&scene);
    g_assert_true(!health->healthy && health->settled && health->shards_serving == 1);

    scene.down[2] = true;
    health = survey(&scene);
    g_assert_true(health->settled && health->shards_serving == 0);
    g_assert_cmpuint(health->shards[0].leader, ==, 0);
}

static void test_election_is_worth_waiting_for(void)
{
    g_auto(Scene) scene = scene_new();
    scene.replicas[0].leading = false;
    const Health *health = survey(&scene);
    g_assert_false(health->healthy || health->settled);
}

static void test_latest_leader_speaks_for_the_shard(void)
{
    g_auto(Scene) scene = scene_new();
    scene.replicas[0].in_doubt = 5;
    scene.replicas[1] = (ReplicaStatus){ .term = 3, .leading = true, .applied = 10, .in_doubt = 2 };
    g_assert_cmpuint(survey(&scene)->shards[0].leader, ==, 2);
    g_assert_cmpuint(scene.health->in_doubt, ==, 2);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/health/follower-need-not-chase-a-busy-leader",
                    test_follower_need_not_chase_a_busy_leader);
    g_test_add_func("/health/incomplete-copy-is-not-current", test_incomplete_copy_is_not_current);
    g_test_add_func("/health/shard-serves-only-with-a-majority",
                    test_shard_serves_only_with_a_majority);
    g_test_add_func("/health/election-is-worth-waiting-for", test_election_is_worth_waiting_for);
    g_test_add_func("/health/latest-leader-speaks-for-the-shard",
                    test_latest_leader_speaks_for_the_shard);
    return g_test_run();
}
