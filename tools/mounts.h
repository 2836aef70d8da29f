/* tools/mounts.h: the kernel's table of mounts, and what it takes to add to it or remove from it.
 * Every path is as path_resolve() gives it. */
#pragma once

#include "tools/problem.h"

typedef struct {
    char *point;
    char *type;
    char *source; /* Of a hacfs mount: its cluster.conf. */
} MountEntry;

/* This process's MountEntries, oldest first. */
GPtrArray *mounts_read(void);
/* The same, from text in the form of /proc/self/mountinfo. */
GPtrArray *mounts_parse(const char *mountinfo);

/* The mount that `path` is on, and the one whose root it is. Either may be NULL. */
const MountEntry *mounts_find_holding(const GPtrArray *mounts, const char *path);
const MountEntry *mounts_find_at(const GPtrArray *mounts, const char *point);

/* With a NULL `conf_path`, any cluster will do. `entry` may be NULL. */
bool mount_entry_is_hacfs(const MountEntry *entry, const char *conf_path);
/* Whether it is a FUSE mount whose daemon is gone. Takes a second at most. */
bool mount_entry_is_dead(const MountEntry *entry);

bool check_fuse_device(GError **error);
/* Checks that `point` is a directory where the cluster of `conf_path` can be mounted. */
bool check_mount_point(const char *point, const char *conf_path, GError **error);
/* The part of that which applies to a directory that is yet to be made. */
bool check_mount_hides_nothing(const char *point, const char *conf_path, GError **error);

/* With `detach`, also while it is in use. The error has no hint. */
bool unmount(const char *point, bool detach, GError **error);
