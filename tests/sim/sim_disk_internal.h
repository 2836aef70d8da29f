/* tests/sim/sim_disk_internal.h: what the simulated disk's names, files and trees share. */
#pragma once

#include "storage/disk_driver.h"
#include "tests/sim/sim_disk.h"

/* A plain file's bytes, and what they have been since its last sync. */
typedef struct {
    GPtrArray *pages; /* NULL where nothing was ever written. */
    GArray *unsynced; /* Page numbers. */
    GArray *sizes;    /* The synced size first. */
} SimBytes;

/* A file, a tree or a directory. Reference-counted. */
typedef struct {
    SimDisk *sim;
    char *path; /* NULL once removed. */
    uint64_t size;
    bool is_directory;
    SimBytes bytes;
    GTree *records; /* Only a tree has them. Never changed: a commit replaces them. */
    unsigned views;

    GArray *places; /* Its synced name, then each later one. */
} SimNode;

struct SimDisk {
    Disk disk;
    GRand *random;
    GTree *nodes;     /* By path. */
    GPtrArray *moved; /* The nodes that have more than one place. */
    uint64_t moves;
    uint64_t capacity;
    uint64_t used;
    uint64_t syncs;
    unsigned open_count;
    char *failing_syncs;
    char *failing_writes;
    char *failing_reads;
    bool failing_directory_syncs;
};

/* A reference that counts as an open file. */
SimNode *sim_node_open(SimNode *node);
void sim_node_close(SimNode *node);

/* Returns 0, or -ENOSPC with nothing changed. */
int sim_node_resize(SimNode *node, uint64_t size);
/* Return 0, or the fault that was asked for. */
int sim_node_check_read(const SimNode *node);
int sim_node_check_write(const SimNode *node);
int sim_node_count_sync(const SimNode *node);

void sim_file_init(SimNode *node);
void sim_file_clear(SimNode *node);
DiskFile *sim_file_open(SimNode *node, DiskFlags flags);
void sim_file_cut_power(SimNode *node, PowerCut cut);
void sim_file_flip(SimNode *node, uint64_t offset);

void sim_tree_init(SimNode *node);
Tree *sim_tree_open(SimNode *node);
void sim_tree_flip(SimNode *node, uint64_t offset);
