#include "storage/fault_guard.h"

#include <glib.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>

static const int faults[] = { SIGBUS, SIGSEGV };
static struct sigaction earlier_actions[G_N_ELEMENTS(faults)];

static _Thread_local sigjmp_buf *volatile way_out;
static _Thread_local bool thread_is_ready;

void guard_abandon(void)
{
    if (way_out)
        siglongjmp(*way_out, 1);
}

static void on_fault(int number, siginfo_t *info, G_GNUC_UNUSED void *context)
{
    bool was_sent = info->si_code <= 0;
    if (!was_sent)
        guard_abandon();

    /* Not ours. The instruction faults again when this returns. */
    sigaction(number, &earlier_actions[number == faults[1]], NULL);
    if (was_sent)
        raise(number);
}

static void install_handlers(void)
{
    /* The signal is not blocked meanwhile, so a jump has no mask to restore, nor a call to save. */
    struct sigaction action = { .sa_sigaction = on_fault,
                                .sa_flags = SA_SIGINFO | SA_NODEFER | SA_ONSTACK };
    for (size_t i = 0; i < G_N_ELEMENTS(faults); i++)
        sigaction(faults[i], &action, &earlier_actions[i]);
}

/* Workers start with all signals blocked, and a blocked fault kills. */
static void prepare_thread(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    sigset_t set;

    pthread_once(&once, install_handlers);
    sigemptyset(&set);
    for (size_t i = 0; i < G_N_ELEMENTS(faults); i++)
        sigaddset(&set, faults[i]);
    pthread_sigmask(SIG_UNBLOCK, &set, NULL);
    thread_is_ready = true;
}

bool guard_run(void (*work)(void *context), void *context)
{
    sigjmp_buf here;

    if (!thread_is_ready)
        prepare_thread();
    if (sigsetjmp(here, 0) != 0) {
        way_out = NULL;
        return false;
    }
    way_out = &here;
    work(context);
    way_out = NULL;
    return true;
}
