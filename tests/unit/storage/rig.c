#include "tests/unit/storage/rig.h"

#include <ftw.h>
#include <stdio.h>

#include "net/event_loop.h"
#include "storage/local_disk.h"

Rig *rig_new(RigKind kind, uint64_t seed)
{
    Rig *rig = g_new0(Rig, 1);
    if (kind == RIG_REAL) {
        rig->path = g_dir_make_tmp("hacfs-disk-XXXXXX", NULL);
        rig->disk = local_disk_open(rig->path, NULL);
        rig->loop = event_loop_new();
    } else {
        rig->world = world_new(seed);
        rig->host = world_add_host(rig->world, "n1");
        rig->sim = sim_disk_new(seed);
        rig->disk = sim_disk_as_disk(rig->sim);
        rig->loop = host_loop(rig->host);
    }
    g_assert_nonnull(rig->disk);
    return rig;
}

static int remove_entry(const char *path, G_GNUC_UNUSED const struct stat *status,
                        G_GNUC_UNUSED int type, G_GNUC_UNUSED struct FTW *walk)
{
    return remove(path);
}

void rig_free(Rig *rig)
{
    if (rig->world) {
        world_free(rig->world);
        sim_disk_free(rig->sim);
    } else {
        event_loop_free(rig->loop);
        local_disk_free(rig->disk);
        g_assert_no_errno(nftw(rig->path, remove_entry, 8, FTW_DEPTH | FTW_PHYS));
        g_free(rig->path);
    }
    g_free(rig);
}

typedef struct {
    void (*test)(RigKind kind);
    RigKind kind;
} Case;

static void run_case(const void *data)
{
    const Case *test_case = data;
    test_case->test(test_case->kind);
}

void rig_add_test(const char *name, void (*test)(RigKind kind))
{
    for (RigKind kind = RIG_SIMULATED; kind <= RIG_REAL; kind++) {
        g_autofree char *path = g_strconcat(kind == RIG_REAL ? "/real" : "/simulated", name, NULL);
        Case test_case = { test, kind };
        g_test_add_data_func_full(path, g_memdup2(&test_case, sizeof test_case), run_case, g_free);
    }
}

void outcome_set(int error, void *context)
{
    Outcome *outcome = context;
    g_assert_false(outcome->done);
    outcome->done = true;
    outcome->error = error;
    if (!outcome->rig->world)
        event_loop_quit(outcome->rig->loop);
}

static bool is_set(void *outcome)
{
    return ((Outcome *)outcome)->done;
}

int outcome_wait(Outcome *outcome)
{
    if (outcome->rig->world)
        g_assert_true(world_run_until(outcome->rig->world, is_set, outcome, 60 * SECONDS));
    while (!outcome->done)
        event_loop_run(outcome->rig->loop);
    outcome->done = false;
    return outcome->error;
}
