/* fs/fuse/notifier.h: sends the invalidations that can block, from threads of their own.
 *
 * To drop an entry the kernel locks its directory, and to drop a page it locks the page. A request
 * that the loop has yet to answer may hold either lock. */
#pragma once

#include "fs/fuse/libfuse.h"
#include "net/loop.h"

typedef struct Notifier Notifier;

Notifier *notifier_new(Loop *loop, struct fuse_session *session, GError **error);
/* Waits for what is being sent. Calls `done` for all that is left. */
void notifier_free(Notifier *notifier);

/* `done` is called on the loop, once the kernel has returned. */
void notifier_drop_entry(Notifier *notifier, fuse_ino_t directory, const char *name, Callback done,
                         void *context);
void notifier_drop_pages(Notifier *notifier, fuse_ino_t node, Callback done, void *context);

bool notifier_is_idle(const Notifier *notifier);
