#include "fs/fuse/custody.h"

Custody custody_begin(Proc *proc, pid_t opener, KernelFile file)
{
    proc_watch(proc, file.ino);
    return (
        Custody){ .file = file, .opener = opener, .mark = proc_last_pid(proc), .writer = opener };
}

void custody_note_close(const Custody *custody, Proc *proc)
{
    proc_unwatch(proc, custody->file.ino);
}

static pid_t process_of(const Custody *custody, pid_t thread)
{
    if (thread == custody->writer || proc_is_thread_of(thread, custody->writer))
        return custody->writer;
    return proc_process_of(thread);
}

void custody_note_write(Custody *custody, pid_t thread)
{
    custody->writer = process_of(custody, thread);
    custody->writer_error = 0;
    custody->written = true;
}

/* The kernel refuses a write past RLIMIT_FSIZE without asking, so a file that has reached the limit
 * is taken to have been cut short. */
static void writer_leaves(Custody *custody, pid_t thread, Fate fate, uint64_t size)
{
    if (fate == FATE_KILLED)
        custody->writer_error = -EIO;
    else if (proc_limits_files_to(thread, size))
        custody->writer_error = -EFBIG;
    custody->writer = 0;
}

static bool others_hold(Custody *custody, Proc *proc)
{
    if (custody->writer) {
        if (proc_holds(proc, custody->writer, &custody->file) == HOLDING_YES)
            return true;
        /* Its own close is still on its way, and will tell how it ended. */
        if (proc_fate(custody->writer) != FATE_RUNNING)
            return true;
    }
    return proc_newcomer_holds(proc, custody->mark, &custody->file);
}

int custody_judge_close(Custody *custody, Proc *proc, pid_t thread, uint64_t size)
{
    pid_t closer = process_of(custody, thread);
    if (closer != custody->opener && closer != custody->writer && !custody->opener_left)
        return 0;

    Holding holding = proc_holds(proc, thread, &custody->file);
    Fate fate = holding == HOLDING_UNKNOWN ? proc_fate(thread) : FATE_RUNNING;
    /* A close before any write is most likely that of a descriptor that has just been copied. */
    if (holding == HOLDING_YES ||
        (holding == HOLDING_UNKNOWN && fate == FATE_RUNNING && !custody->written))
        return 0;

    if (closer == custody->writer)
        writer_leaves(custody, thread, fate, size);
    if (closer == custody->opener && !custody->opener_left) {
        if (fate == FATE_KILLED)
            return -EIO;
        custody->opener_left = true;
    }
    if (!custody->opener_left || others_hold(custody, proc))
        return 0;
    return custody->writer_error ? custody->writer_error : 1;
}
