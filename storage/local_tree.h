/* storage/local_tree.h: storage/disk_tree.h on LMDB, for storage/local_disk.c. */
#pragma once

#include "storage/disk_driver.h"

/* The caller must keep other processes away from `path`. */
int local_tree_open(const char *path, DiskFlags flags, Tree **ret);
