/* fs/fuse/custody.h: which close of a draft is its last, and whether its writer came to a good end.
 *
 * The kernel sends FLUSH for every close, of a copy too, and RELEASE only after the last one has
 * returned. An error can be reported only from FLUSH, so that is where a draft is committed, once
 * /proc shows that nobody holds it any more. If in doubt, it is left to RELEASE. */
#pragma once

#include "fs/fuse/proc.h"

typedef struct {
    KernelFile file;
    pid_t opener;
    pid_t mark; /* Whoever has inherited the file started after this process. */
    bool opener_left;
    bool written;
    pid_t writer;     /* The last process to write, while it holds the file. */
    int writer_error; /* Why it did not finish. Whoever writes after it takes over. */
} Custody;

Custody custody_begin(Proc *proc, pid_t opener, KernelFile file);
/* Call for each close, also after the draft has been committed. */
void custody_note_close(const Custody *custody, Proc *proc);
void custody_note_write(Custody *custody, pid_t thread);

/* Judges a close of the draft, which has `size` bytes. Returns 1 to commit it, 0 to leave it, or a
 * negative errno to abandon it. */
int custody_judge_close(Custody *custody, Proc *proc, pid_t thread, uint64_t size);
