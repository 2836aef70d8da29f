/* storage/fault_guard.h: survives a fault in code that reads a mapped file. Any thread.
 *
 * The map raises SIGBUS where the disk cannot be read or the file was cut short, and LMDB may
 * follow a damaged offset anywhere. A fault outside guard_run() ends the process as it always did.
 */
#pragma once

#include <stdbool.h>

/* Returns false if `work` was cut short by SIGBUS, SIGSEGV or guard_abandon(). Whatever it was
 * changing is then in an unknown state. Calls do not nest. */
bool guard_run(void (*work)(void *context), void *context);

/* Leaves the work that this thread is running. Returns if there is none. */
void guard_abandon(void);
