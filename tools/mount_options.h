/* tools/mount_options.h: the words after -o, from a person, from mount(8) or from fstab. */
#pragma once

#include "net/loop.h"
#include "tools/problem.h"

#define MOUNT_OPTIONS_HELP                                                                    \
    "Mount options:\n"                                                                        \
    "  timeout=SECONDS  How long a call waits for a shard before it fails with EIO (60)\n"    \
    "  atomic=on|off    Whether a file that is being replaced stays hidden until its close\n" \
    "  ro, noexec, allow_other, _netdev, nofail and the other usual ones"

typedef struct {
    Micros timeout;
    bool atomic;
    GString *fuse; /* Those that libfuse and the kernel act on. */
} MountOptions;

void mount_options_init(MountOptions *options);
void mount_options_clear(MountOptions *options);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(MountOptions, mount_options_clear)

/* Applies a comma-separated list. With `sloppy`, unknown options are skipped. */
bool mount_options_parse(MountOptions *options, const char *list, bool sloppy, GError **error);
