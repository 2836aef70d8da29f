/* fs/fuse/mount.h: the volume as a FUSE filesystem. */
#pragma once

#include "commit/client.h"

typedef struct Mount Mount;

typedef struct {
    const char *source;       /* Shown in the mount table: the absolute path of cluster.conf. */
    const char *point;        /* Absolute. */
    const char *fuse_options; /* Comma-separated, such as "ro,noexec". May be empty. */
    bool atomic;              /* Whether an open can be a replacement. */
} MountConfig;

/* Mounts, with type fuse.hacfs, and serves on the client's loop, which is from event_loop_new().
 * Calls `ended` once it has been unmounted and all that was written is committed or has failed.
 * Starts threads, so a daemon forks before this. */
Mount *mount_new(Client *client, const MountConfig *config, Callback ended, void *context,
                 GError **error);
/* Unmounts, as for a signal. `ended` follows. */
void mount_stop(Mount *mount);
/* Call right after client_free(). */
void mount_free(Mount *mount);
