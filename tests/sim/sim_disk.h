/* tests/sim/sim_disk.h: a Disk in memory that outlives its host's crashes. One thread only.
 *
 * A killed process needs no call here: free what it had open, and every write is kept. */
#pragma once

#include "storage/disk.h"

typedef struct SimDisk SimDisk;

/* Empty, with room for a terabyte. `seed` decides what each power cut keeps. */
SimDisk *sim_disk_new(uint64_t seed);
void sim_disk_free(SimDisk *sim);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(SimDisk, sim_disk_free)

Disk *sim_disk_as_disk(SimDisk *sim);

typedef enum {
    POWER_CUT_RANDOM,   /* Keeps any of the unsynced sectors, sizes and names. */
    POWER_CUT_LOSE_ALL, /* Keeps only what was synced. */
    POWER_CUT_KEEP_ALL, /* Changes only the boot id. */
} PowerCut;

/* Changes the boot id. Every file must be closed first. */
void sim_disk_cut_power(SimDisk *sim, PowerCut cut);

/* Calls that would use more than this in all fail with -ENOSPC. */
void sim_disk_set_capacity(SimDisk *sim, uint64_t bytes);
uint64_t sim_disk_used(const SimDisk *sim);

/* Makes syncs, or writes, fail with -EIO on paths that contain `pattern`; "" is all, NULL none.
 * A table file's commit is both. What a failed sync covered reads well until the next power cut,
 * and no later sync saves it. */
void sim_disk_fail_syncs(SimDisk *sim, const char *pattern);
void sim_disk_fail_writes(SimDisk *sim, const char *pattern);
/* The same for reads of plain files. */
void sim_disk_fail_reads(SimDisk *sim, const char *pattern);
/* Makes the syncs of all directories fail, and no others. */
void sim_disk_fail_directory_syncs(SimDisk *sim, bool fail);

/* Syncs of files and directories, and commits of table files, so far. */
uint64_t sim_disk_syncs(const SimDisk *sim);

/* The paths of the files that contain `pattern`, sorted, as strings that the array owns. */
GPtrArray *sim_disk_find(SimDisk *sim, const char *pattern);

/* Lasting damage. The file must exist. Flipping inverts the byte at `offset`, modulo the file's
 * size; in a table file it hits some row's value, and shows in snapshots taken afterwards. */
void sim_disk_flip(SimDisk *sim, const char *path, uint64_t offset);
void sim_disk_delete(SimDisk *sim, const char *path);
