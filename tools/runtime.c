#include "tools/runtime.h"

#include <errno.h>
#include <event2/event.h>
#include <signal.h>
#include <sys/resource.h>

#include "net/buffer.h"

static const int stop_signals[STOP_SIGNALS] = { SIGTERM, SIGINT, SIGHUP };

static void raise_descriptor_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

Runtime *runtime_new(const Conf *conf)
{
    /* Both then show as errors, where they would have killed the process. */
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    raise_descriptor_limit();
    buffer_tune_allocator();

    Runtime *runtime = g_new0(Runtime, 1);
    runtime->conf = conf;
    runtime->loop = event_loop_new();
    runtime->network = tcp_network_new(runtime->loop, conf->cluster->id, &conf->key);
    runtime->endpoint = endpoint_new(runtime->loop, runtime->network);
    return runtime;
}

void runtime_free(Runtime *runtime)
{
    for (size_t i = 0; i < STOP_SIGNALS; i++)
        g_clear_pointer(&runtime->signals[i], event_free);
    endpoint_free(runtime->endpoint);
    tcp_network_free(runtime->network);
    event_loop_free(runtime->loop);
    g_free(runtime);
}

bool runtime_listen(const Runtime *runtime, Endpoint *endpoint, uint32_t node, GError **error)
{
    const Conf *conf = runtime->conf;
    if (endpoint_listen(endpoint, conf->cluster->nodes[node - 1].address, error))
        return true;
    problem_add_hint(error,
                     "stop whatever uses that port (\"ss -ltnp\" shows it), or give node %u "
                     "another address in \"%s\"",
                     node, conf->path);
    return false;
}

static void signalled(evutil_socket_t number, short what, void *context)
{
    (void)what;
    Runtime *runtime = context;
    Callback stop = runtime->stop;
    if (!stop)
        return;
    runtime->stop = NULL;
    g_message("stopping on SIG%s", sigabbrev_np(number));
    stop(runtime->stop_context);
}

static bool is_under_nohup(void)
{
    struct sigaction action;
    return sigaction(SIGHUP, NULL, &action) == 0 && action.sa_handler == SIG_IGN;
}

static void mask_stop_signals(int how)
{
    sigset_t set;
    sigemptyset(&set);
    for (size_t i = 0; i < STOP_SIGNALS; i++)
        sigaddset(&set, stop_signals[i]);
    pthread_sigmask(how, &set, NULL);
}

void runtime_defer_stop_signals(void)
{
    mask_stop_signals(SIG_BLOCK);
}

void runtime_on_stop_signal(Runtime *runtime, Callback stop, void *context)
{
    runtime->stop = stop;
    runtime->stop_context = context;
    for (size_t i = 0; i < STOP_SIGNALS; i++) {
        if (stop_signals[i] == SIGHUP && is_under_nohup())
            continue;
        runtime->signals[i] =
            evsignal_new(event_loop_base(runtime->loop), stop_signals[i], signalled, runtime);
        evsignal_add(runtime->signals[i], NULL);
    }
    mask_stop_signals(SIG_UNBLOCK);
}

void runtime_quit(void *context)
{
    Runtime *runtime = context;
    runtime->has_quit = true;
    event_loop_quit(runtime->loop);
}

void runtime_run(Runtime *runtime)
{
    event_loop_run(runtime->loop);
    runtime->has_quit = false;
}

static void time_is_up(void *loop)
{
    event_loop_quit(loop);
}

bool runtime_run_for(Runtime *runtime, Micros limit)
{
    Timer *timer = timer_new(runtime->loop, time_is_up, runtime->loop);
    timer_start(timer, limit);
    event_loop_run(runtime->loop);
    timer_free(timer);
    bool has_quit = runtime->has_quit;
    runtime->has_quit = false;
    return has_quit;
}

typedef struct {
    Runtime *runtime;
    Health *health;
} Round;

static void surveyed(const NodeReport *reports, void *context)
{
    Round *round = context;
    health_update(round->health, reports);
    runtime_quit(round->runtime);
}

bool runtime_survey(Runtime *runtime, Micros timeout, Health *health, GError **error)
{
    const Conf *conf = runtime->conf;
    Round round = { runtime, health };
    survey_start(runtime->endpoint, conf->cluster, timeout, surveyed, &round);
    runtime_run(runtime);

    for (size_t i = 0; health->nodes_up == 0 && i < conf->cluster->node_count; i++)
        if (health->nodes[i].error == -EKEYREJECTED)
            return fail(error,
                        "node %zu at %s refuses the key \"%s\": it is the wrong key, or the id, "
                        "shards, replicas or nodes in \"%s\" are not that node's" HINT
                        "copy both files from the node",
                        i + 1, conf->cluster->nodes[i].address, conf->key_path, conf->path);
    return true;
}
