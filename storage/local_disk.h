/* storage/local_disk.h: the Disk of real programs, in a directory of a local filesystem. */
#pragma once

#include "storage/disk.h"

/* Creates the directory if needed, and holds an flock() on the directory itself until the disk is
 * freed or the process ends. Sets a G_FILE_ERROR whose message names the directory:
 * G_FILE_ERROR_EXIST, with nothing changed, if someone else holds it. */
Disk *local_disk_open(const char *path, GError **error);

/* Every file must be closed first. */
void local_disk_free(Disk *disk);

/* Whether a process holds `path` now. Creates nothing, and cannot make local_disk_open() fail. */
bool local_disk_is_held(const char *path);
