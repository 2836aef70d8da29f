/* fs/fuse/proc.h: what /proc says about those who call the mount. A request names a thread.
 *
 * I1. Nothing here waits for a process that may itself be waiting for the mount. One that closes
 *     files in execve() holds a lock that its `stat`, and on some kernels its `fd` links, need. */
#pragma once

#include "fs/types.h"

#include <sys/types.h>

typedef struct Proc Proc;

Proc *proc_new(GError **error);
void proc_free(Proc *proc);

bool proc_is_thread_of(pid_t thread, pid_t process);
/* The thread itself if that cannot be told. */
pid_t proc_process_of(pid_t thread);
/* Whether the thread is in that process or in one of its descendants. */
bool proc_descends_from(pid_t thread, pid_t ancestor);

/* False if the only signals pending are such as programs get in the normal course of things. */
bool proc_is_asked_to_stop(pid_t thread);

typedef enum {
    FATE_RUNNING,
    FATE_EXITING,
    FATE_KILLED,
} Fate;

Fate proc_fate(pid_t thread);

/* Whether RLIMIT_FSIZE has that value. */
bool proc_limits_files_to(pid_t thread, uint64_t size);

/* A file as the kernel knows it. */
typedef struct {
    Ino ino;
    uint64_t node;
    uint32_t mount_tag; /* The generation number that this mount gives to all its nodes. */
} KernelFile;

typedef enum {
    HOLDING_YES,
    HOLDING_NO,
    HOLDING_UNKNOWN, /* It has no descriptors at all, as when it exits, or they cannot be read. */
} Holding;

/* Whether the thread has the file open O_WRONLY. */
Holding proc_holds(Proc *proc, pid_t thread, const KernelFile *file);

/* For a process with many drafts open, each close would look at them all. But a descriptor that was
 * seen to be a watched inode's still is, until a close of that inode ends the watch. */
void proc_watch(Proc *proc, Ino ino);
void proc_unwatch(Proc *proc, Ino ino);

/* The last process id given out, which marks a moment for the function below. */
pid_t proc_last_pid(Proc *proc);
/* Whether a process that started after `mark`, and so may have inherited the file, holds it. */
bool proc_newcomer_holds(Proc *proc, pid_t mark, const KernelFile *file);
