#include "net/thread.h"

#include <signal.h>

GThread *thread_start(const char *name, GThreadFunc run, void *context, GError **error)
{
    sigset_t blocked, before;
    sigfillset(&blocked);
    /* Blocking these would not stop them: it would only skip their handlers. */
    sigdelset(&blocked, SIGBUS);
    sigdelset(&blocked, SIGFPE);
    sigdelset(&blocked, SIGILL);
    sigdelset(&blocked, SIGSEGV);

    pthread_sigmask(SIG_SETMASK, &blocked, &before);
    GThread *thread = g_thread_try_new(name, run, context, error);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return thread;
}
