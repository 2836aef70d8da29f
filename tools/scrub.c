/* hacfsctl scrub */

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "commit/cluster_scrub.h"
#include "tools/commands.h"
#include "tools/runtime.h"

#define SURVEY_TIMEOUT (1500 * MILLISECONDS)
#define PROGRESS_INTERVAL (5 * SECONDS)

typedef struct {
    uint64_t faults;
    size_t stuck;  /* Replicas. */
    size_t silent; /* Nodes. */
} Tally;

static double mebibytes(uint64_t bytes)
{
    return (double)bytes / (1 << 20);
}

static void print_progress(const ClusterScrub *scrub, const Cluster *cluster)
{
    uint64_t bytes = 0;
    size_t repairing = 0;
    for (uint32_t node = 1; node <= cluster->node_count; node++) {
        const ScrubReport *report = cluster_scrub_node(scrub, node).report;
        bytes += report ? report->bytes : 0;
        for (size_t i = 0; report && i < report->replicas.count; i++)
            repairing += report->replicas.items[i].state == SCRUB_REPAIRING;
    }
    fprintf(stderr, "%.0f MiB checked, replicas being repaired: %zu\n", mebibytes(bytes),
            repairing);
}

static void print_replica(uint32_t node, const ReplicaScrub *replica, Tally *tally)
{
    bool stuck = replica->state == SCRUB_STUCK;
    uint64_t faults = replica->table_damaged + replica->blobs_damaged;
    tally->faults += faults;
    tally->stuck += stuck;
    if (faults == 0 && !stuck)
        return;

    printf("node %u, shard %u: ", node, replica->shard);
    if (replica->table_damaged)
        printf("table damaged; ");
    if (replica->blobs_damaged)
        printf("blobs damaged or missing: %" PRIu64 "; ", replica->blobs_damaged);
    if (replica->blobs_lost)
        printf("blobs LOST: %" PRIu64 "; ", replica->blobs_lost);
    if (stuck)
        printf("NOT REPAIRED: %.*s\n", (int)replica->trouble.len,
               (const char *)replica->trouble.data);
    else
        printf("%s\n", replica->state == SCRUB_SOUND ? "repaired" : "unfinished");
}

static void print_node(uint32_t node, NodeScrub scrub, Tally *tally)
{
    const ScrubReport *report = scrub.report;
    tally->silent += scrub.failure != NULL;
    if (scrub.failure)
        printf("node %u: NOT CHECKED: %s\n", node, scrub.failure);
    else
        printf("node %u: checked %.1f MiB in %zu replicas\n", node, mebibytes(report->bytes),
               report->replicas.count);
    if (!report)
        return;

    tally->faults += report->files_damaged;
    if (report->files_damaged)
        printf("node %u: journal or manifests damaged: %u; %s\n", node, report->files_damaged,
               report->finished ? "repaired" : "unfinished");
    for (size_t i = 0; i < report->replicas.count; i++)
        print_replica(node, &report->replicas.items[i], tally);
}

static bool print_result(const ClusterScrub *scrub, const Cluster *cluster, GError **error)
{
    Tally tally = { 0 };
    for (uint32_t node = 1; node <= cluster->node_count; node++)
        print_node(node, cluster_scrub_node(scrub, node), &tally);

    if (tally.silent)
        return fail(error, "%zu of %zu nodes did not answer" HINT "start them, and scrub again",
                    tally.silent, cluster->node_count);
    if (tally.stuck)
        return fail(error,
                    "replicas that could not be repaired: %zu" HINT
                    "mend the cause shown above; a file that has no good copy gives EIO, and "
                    "must be restored or removed",
                    tally.stuck);
    if (tally.faults)
        printf("Faults found and repaired: %" PRIu64 ".\n", tally.faults);
    else
        printf("No damage found.\n");
    return true;
}

static int run(const Arguments *arguments, GError **error)
{
    g_autoptr(Conf) conf = load_chosen_cluster(arguments, error);
    if (!conf)
        return EXIT_FAILURE;
    g_autoptr(Runtime) runtime = runtime_new(conf);
    g_autoptr(Health) health = health_new(conf->cluster);
    /* For its word on a wrong key. */
    if (!runtime_survey(runtime, SURVEY_TIMEOUT, health, error))
        return EXIT_FAILURE;

    g_autoptr(ClusterScrub) scrub =
        cluster_scrub_new(runtime->endpoint, conf->cluster, runtime_quit, runtime);
    while (!runtime_run_for(runtime, PROGRESS_INTERVAL))
        if (isatty(STDERR_FILENO))
            print_progress(scrub, conf->cluster);
    bool sound = print_result(scrub, conf->cluster, error);
    fflush(stdout);
    return sound ? EXIT_SUCCESS : EXIT_FAILURE;
}

const Command command_scrub = {
    .name = "scrub",
    .summary = "Check all that the nodes store, and repair it",
    .details = "Reads every replica at full speed, and returns when all is checked and repaired.\n"
               "Exits with 0 unless something could not be repaired, or a node did not answer.",
    .run = run,
};
