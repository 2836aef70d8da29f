/* net/thread.h: threads that leave signals to the thread of the loop. */
#pragma once

#include <glib.h>

/* As g_thread_try_new(), but the thread blocks every signal except those of its own faults. */
GThread *thread_start(const char *name, GThreadFunc run, void *context, GError **error);
