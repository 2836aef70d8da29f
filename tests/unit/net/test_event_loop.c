#include "net/event_loop.h"
#include "net/loop_backend.h"
#include "tests/unit/net/echo.h"

#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

typedef struct {
    Loop *loop;
    GString *log;
} Fixture;

typedef struct Step Step;
struct Step {
    Fixture *fixture;
    char name;  /* The loop quits after '.'. */
    Step *then; /* Started at the turn's end. */
    Timer *timer;
};

static void set_up(Fixture *f, G_GNUC_UNUSED const void *data)
{
    *f = (Fixture){ event_loop_new(), g_string_new(NULL) };
}

static void tear_down(Fixture *f, G_GNUC_UNUSED const void *data)
{
    event_loop_free(f->loop);
    g_string_free(f->log, true);
}

static void take_step(void *context)
{
    Step *step = context;
    g_string_append_c(step->fixture->log, step->name);
    g_assert_false(timer_is_started(step->timer));
    timer_free(step->timer);
    if (step->then)
        timer_start_at_turn_end(step->then->timer);
    if (step->name == '.')
        event_loop_quit(step->fixture->loop);
}

static Timer *step_init(Step *step, Fixture *f, char name, Step *then)
{
    *step = (Step){ f, name, then, timer_new(f->loop, take_step, step) };
    return step->timer;
}

static void test_timers_fire_in_order_and_never_early(Fixture *f, G_GNUC_UNUSED const void *data)
{
    Step a, b, stopped, distant, last;
    Micros start = loop_now(f->loop);
    timer_start(step_init(&distant, f, 'x', NULL), INT64_MAX);
    timer_start(step_init(&stopped, f, 'y', NULL), 0);
    timer_start(step_init(&last, f, '.', NULL), 0);
    timer_start(step_init(&a, f, 'a', NULL), 0);
    timer_start(step_init(&b, f, 'b', NULL), 2 * MILLISECONDS);
    timer_start(last.timer, 20 * MILLISECONDS);
    timer_stop(stopped.timer);

    event_loop_run(f->loop);
    g_assert_cmpstr(f->log->str, ==, "ab.");
    g_assert_cmpint(loop_now(f->loop) - start, >=, 20 * MILLISECONDS);
    timer_free(stopped.timer);
    timer_free(distant.timer);
}

static void test_turn_end_timers_all_precede_output(Fixture *f, G_GNUC_UNUSED const void *data)
{
    Step a, b, c, output;
    timer_start_at_output(step_init(&output, f, '.', NULL));
    step_init(&c, f, 'c', NULL);
    timer_start_at_turn_end(step_init(&a, f, 'a', &c));
    timer_start_at_turn_end(step_init(&b, f, 'b', NULL));
    timer_start_at_turn_end(a.timer);
    event_loop_run(f->loop);
    g_assert_cmpstr(f->log->str, ==, "abc.");
}

static void restart(void *timer)
{
    timer_start(*(Timer **)timer, 0);
}

static void quit(void *loop)
{
    event_loop_quit(loop);
}

static void test_a_busy_timer_does_not_starve_input(Fixture *f, G_GNUC_UNUSED const void *data)
{
    Timer *timer = timer_new(f->loop, restart, (void *)&timer);
    timer_start(timer, 0);
    for (int run = 0; run < 100; run++) {
        loop_offload(f->loop, WORK_BULK, NULL, quit, f->loop);
        event_loop_run(f->loop);
    }
    g_assert_true(timer_is_started(timer));
    timer_free(timer);
}

#define JOBS 2000

typedef struct {
    Loop *loop;
    GThread *loop_thread;
    int worked, done;
} Progress;

typedef struct {
    Progress *progress;
    int number;
} Job;

static void work_in_order(void *context)
{
    Job *job = context;
    sigset_t blocked;
    pthread_sigmask(SIG_SETMASK, NULL, &blocked);
    g_assert_true(sigismember(&blocked, SIGTERM));
    g_assert_cmpint(job->progress->worked++, ==, job->number);
}

static void finish_in_order(void *context)
{
    Job *job = context;
    g_assert_true(g_thread_self() == job->progress->loop_thread);
    g_assert_cmpint(job->progress->done++, ==, job->number);
    if (job->progress->done == JOBS)
        event_loop_quit(job->progress->loop);
}

static void wait_at_gate(void *gate)
{
    g_async_queue_pop(gate);
}

static void test_jobs_keep_order_beside_a_stuck_queue(Fixture *f, G_GNUC_UNUSED const void *data)
{
    GAsyncQueue *gate = g_async_queue_new();
    loop_offload(f->loop, WORK_TABLE, wait_at_gate, NULL, gate);
    Progress progress = { .loop = f->loop, .loop_thread = g_thread_self() };
    static Job jobs[JOBS];
    for (int i = 0; i < JOBS; i++) {
        jobs[i] = (Job){ &progress, i };
        loop_offload(f->loop, WORK_JOURNAL, work_in_order, finish_in_order, &jobs[i]);
    }
    event_loop_run(f->loop);
    g_assert_cmpint(progress.done, ==, JOBS);

    g_async_queue_push(gate, gate);
    event_loop_free(g_steal_pointer(&f->loop));
    g_async_queue_unref(gate);
}

static void work_slowly(void *reports)
{
    g_async_queue_push(reports, "started");
    g_usleep(20 * MILLISECONDS);
    g_async_queue_push(reports, "finished");
}

static void report_done(void *reports)
{
    g_async_queue_push(reports, "done");
}

static void test_freeing_waits_for_started_work_only(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_autoptr(GAsyncQueue) reports = g_async_queue_new();
    loop_offload(f->loop, WORK_TABLE, work_slowly, report_done, reports);
    g_assert_cmpstr(g_async_queue_pop(reports), ==, "started");
    event_loop_free(g_steal_pointer(&f->loop));
    g_assert_cmpstr(g_async_queue_try_pop(reports), ==, "finished");
    g_assert_null(g_async_queue_try_pop(reports));
}

static void test_random_numbers_differ_after_a_fork(Fixture *f, G_GNUC_UNUSED const void *data)
{
    int fds[2];
    g_assert_no_errno(pipe(fds));
    loop_random(f->loop);
    pid_t child = fork();
    uint64_t ours = loop_random(f->loop), theirs = 0;
    if (child == 0)
        _exit(write(fds[1], &ours, sizeof ours) != sizeof ours);
    g_assert_cmpint(read(fds[0], &theirs, sizeof theirs), ==, sizeof theirs);
    g_assert_cmphex(ours, !=, theirs);
    waitpid(child, NULL, 0);
    close(fds[0]);
    close(fds[1]);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD_FIXTURE_TEST("event_loop", timers_fire_in_order_and_never_early, NULL);
    ADD_FIXTURE_TEST("event_loop", turn_end_timers_all_precede_output, NULL);
    ADD_FIXTURE_TEST("event_loop", a_busy_timer_does_not_starve_input, NULL);
    ADD_FIXTURE_TEST("event_loop", jobs_keep_order_beside_a_stuck_queue, NULL);
    ADD_FIXTURE_TEST("event_loop", freeing_waits_for_started_work_only, NULL);
    ADD_FIXTURE_TEST("event_loop", random_numbers_differ_after_a_fork, NULL);
    return g_test_run();
}
