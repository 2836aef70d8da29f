/* tools/process.h: finding, signalling and awaiting other processes. */
#pragma once

#include <sys/types.h>

#include "net/loop.h"
#include "tools/problem.h"

/* Holds a pidfd, so that a pid that has been reused is never signalled. */
typedef struct {
    pid_t pid;
    int fd;
    char *name;
} Process;

/* Returns NULL if the process is gone. */
Process *process_open(pid_t pid);
void process_free(Process *process);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Process, process_free)

/* Whether it has ended, or does so by `deadline`, in the time of g_get_monotonic_time(). */
bool process_ends_by(const Process *process, Micros deadline);

/* An array that owns its Processes. */
GPtrArray *processes_new(void);
void processes_signal(const GPtrArray *processes, int signal);
/* Returns NULL once all have ended, or else one that has not within `limit`. */
const Process *processes_await(const GPtrArray *processes, Micros limit);

/* These two see only what this user may inspect. They never call into a filesystem, which might
 * hang. Paths are absolute, and without symbolic links. */

/* Adds each process called `name` that has `path` open. */
void processes_add_holders(GPtrArray *processes, const char *name, const char *path);
/* A process that has a file open, or its working directory, at or below `directory`. */
Process *process_find_user(const char *directory);

/* Looks beside this program's own executable, then on PATH. */
char *find_program(const char *name, GError **error);

/* Runs a program to its end. If that fails, so does this, with the program's last line. */
bool run_program(const char *const *argv, GError **error);

/* Collects what is written to standard error between the two calls, by children too. */
typedef struct {
    int file;
    int original;
} Capture;

Capture capture_begin(void);
char *capture_end(Capture capture);

/* Reads until the end, and closes `fd`. */
char *read_to_end(int fd);
