#include "fs/space.h"

#include "commit/survey.h"

#define SURVEY_TIMEOUT (1 * SECONDS)
#define FRESH_FOR (1 * SECONDS)

struct SpaceGauge {
    Capacity space; /* Zeros until a node has answered. */
    Micros fresh_until;
    Survey *survey;
    GQueue waiting;
};

SpaceGauge *space_gauge_new(void)
{
    return g_new0(SpaceGauge, 1);
}

void space_gauge_free(SpaceGauge *gauge)
{
    g_clear_pointer(&gauge->survey, survey_cancel);
    g_free(gauge);
}

/* Data spreads evenly, so the volume is full when its fullest node is. */
static void surveyed(const NodeReport *reports, void *context)
{
    Fs *fs = context;
    SpaceGauge *gauge = fs->space;
    const Cluster *cluster = client_cluster(fs->client);

    Capacity least = { UINT64_MAX, UINT64_MAX };
    for (size_t i = 0; i < cluster->node_count; i++) {
        if (!reports[i].status)
            continue;
        least.total_bytes = MIN(least.total_bytes, reports[i].status->total_bytes);
        least.free_bytes = MIN(least.free_bytes, reports[i].status->free_bytes);
    }
    if (least.total_bytes != UINT64_MAX) {
        size_t copies = cluster->shards[0].count;
        gauge->space = (Capacity){ least.total_bytes / copies * cluster->node_count,
                                   least.free_bytes / copies * cluster->node_count };
    }
    gauge->survey = NULL;
    gauge->fresh_until = loop_now(fs->loop) + FRESH_FOR;
    ops_wake(&gauge->waiting);
}

static void report(Op *op)
{
    op->outcome.space = op->fs->space->space;
    op_finish(op, op->outcome.space.total_bytes > 0 ? 0 : -EIO);
}

void fs_statfs(Op *op)
{
    Fs *fs = op->fs;
    SpaceGauge *gauge = fs->space;
    if (loop_now(fs->loop) < gauge->fresh_until) {
        report(op);
        return;
    }
    if (!gauge->survey)
        gauge->survey = survey_start(client_endpoint(fs->client), client_cluster(fs->client),
                                     SURVEY_TIMEOUT, surveyed, fs);
    op_wait(op, &gauge->waiting, report);
}
