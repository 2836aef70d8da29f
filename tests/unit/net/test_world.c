#include "tests/unit/net/pair.h"

#include <errno.h>

static void expect_notes(Fixture *f, const char *expected)
{
    g_autoptr(GString) numbers = g_string_new(NULL);
    for (guint i = 0; i < f->server->kept->len; i++)
        g_string_append_printf(numbers, "%d", (int)echo_number(f->server->kept->pdata[i]));
    g_assert_cmpstr(numbers->str, ==, expected);
}

static void count(void *counter)
{
    ++*(int *)counter;
}

static uint64_t run_in_a_storm(unsigned seed)
{
    Fixture fixture, *f = &fixture;
    set_up(f, GUINT_TO_POINTER(seed));
    world_set_latency(f->world, 10, 1000);
    world_set_faults(f->world, (NetworkFaults){ 0.05, 0.05, 0.1, 0.02, 50 * MILLISECONDS });
    unsigned succeeded = 0;
    for (int i = 0; i < 500; i++) {
        send_note(f, loop_random(host_loop(f->c)));
        succeeded += call(f, &echo_request) == 0;
        if (!f->server)
            restart_server(f);
        else if (world_chance(f->world, 0.05))
            crash_server(f, world_chance(f->world, 0.5) ? CRASH_SILENT : CRASH_PROCESS);
        world_run_for(f->world, world_between(f->world, 0, 100 * MILLISECONDS));
    }
    g_assert_true(succeeded > 200 && succeeded < 480);
    uint64_t digest = world_digest(f->world);
    tear_down(f, NULL);
    return digest;
}

static void test_a_seed_replays_exactly(void)
{
    for (unsigned seed = 1; seed < 10; seed += 2) {
        uint64_t digest = run_in_a_storm(seed);
        g_assert_cmphex(run_in_a_storm(seed), ==, digest);
        g_assert_cmphex(run_in_a_storm(seed + 1), !=, digest);
    }
}

static bool notes_are_in_order(Fixture *f)
{
    g_ptr_array_set_size(f->server->kept, 0);
    for (unsigned i = 0; i < 100; i++)
        send_note(f, i);
    world_run_for(f->world, SECONDS);
    g_assert_cmpuint(f->server->kept->len, ==, 100);
    for (unsigned i = 0; i < 100; i++)
        if (echo_number(f->server->kept->pdata[i]) != i)
            return false;
    return true;
}

static void test_only_a_fault_reorders_a_connection(Fixture *f, G_GNUC_UNUSED const void *data)
{
    world_set_latency(f->world, 1, 10 * MILLISECONDS);
    g_assert_true(notes_are_in_order(f));
    world_set_faults(f->world, (NetworkFaults){ .reordering = 0.5, .reorder_delay = 1000 });
    g_assert_false(notes_are_in_order(f));
}

static void test_a_block_works_in_one_direction(Fixture *f, G_GNUC_UNUSED const void *data)
{
    world_block(f->world, f->s, f->c, true);
    g_assert_cmpint(call(f, &echo_request), ==, -ETIMEDOUT);
    g_assert_cmpuint(f->server->echoed, ==, 1);
    world_isolate(f->world, f->s);
    g_assert_cmpint(call(f, &echo_request), ==, -ETIMEDOUT);
    g_assert_cmpuint(f->server->echoed, ==, 1);
    world_heal(f->world);
    g_assert_cmpint(call(f, &echo_request), ==, 0);
}

static void test_a_silent_crash_shows_only_after_the_restart(Fixture *f,
                                                             G_GNUC_UNUSED const void *data)
{
    g_assert_cmpint(call(f, &echo_request), ==, 0);
    crash_server(f, CRASH_SILENT);
    g_assert_cmpint(call(f, &echo_request), ==, -ETIMEDOUT);
    g_assert_true(peer_is_connected(f->peer));
    restart_server(f);
    g_assert_cmpint(call(f, &echo_request), ==, -ECONNRESET);
    g_assert_cmpint(call(f, &echo_request), ==, 0);
}

static PacketFate crash_sender_at_second(const Packet *packet, G_GNUC_UNUSED void *context)
{
    if (((const Echo *)packet->body)->number == 2)
        host_crash(packet->from, CRASH_PROCESS);
    return PACKET_PASS;
}

static void test_a_crash_loses_what_has_not_left(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_assert_cmpint(call(f, &echo_request), ==, 0);
    world_set_filter(f->world, crash_sender_at_second, NULL);
    for (unsigned i = 1; i <= 3; i++)
        send_note(f, i);
    world_run_for(f->world, SECONDS);
    expect_notes(f, "12");
    g_assert_cmpuint(f->server->peers_lost, ==, 1);
    g_assert_cmpuint(f->client->peers_lost, ==, 0);
}

static PacketFate by_number(const Packet *packet, G_GNUC_UNUSED void *context)
{
    uint64_t number = ((const Echo *)packet->body)->number;
    return number == 1 ? PACKET_HOLD : number == 2 ? PACKET_DROP : PACKET_PASS;
}

static void test_a_filter_holds_and_drops(Fixture *f, G_GNUC_UNUSED const void *data)
{
    world_set_filter(f->world, by_number, NULL);
    for (unsigned i = 1; i <= 3; i++)
        send_note(f, i);
    world_run_for(f->world, SECONDS);
    world_release(f->world, by_number, NULL);
    g_assert_cmpuint(world_held_count(f->world), ==, 1);
    world_release(f->world, NULL, NULL);
    world_run_for(f->world, SECONDS);
    expect_notes(f, "31");
}

static void trace(const Packet *packet, void *text)
{
    packet_describe(text, packet);
    g_string_append_c(text, '\n');
}

static void test_an_observer_can_write_a_trace(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_autoptr(GString) text = g_string_new(NULL);
    world_set_observer(f->world, trace, text);
    send_note(f, 0);
    call(f, &echo_request);
    g_assert_cmpstr(text->str, ==,
                    "c -> s note\n"
                    "c -> s echo number=7\n"
                    "s -> c echo-reply number=7\n");
}

static void test_a_paused_host_catches_up(Fixture *f, G_GNUC_UNUSED const void *data)
{
    int fired = 0;
    Timer *timer = timer_new(host_loop(f->s), count, &fired);
    timer_start(timer, MILLISECONDS);
    host_pause(f->s);
    g_assert_cmpint(call(f, &echo_request), ==, -ETIMEDOUT);
    g_assert_cmpint(fired, ==, 0);
    host_resume(f->s);
    world_run_for(f->world, 0);
    g_assert_true(fired == 1 && f->server->echoed == 1);
    timer_free(timer);
}

static void test_timers_follow_the_clock_of_their_host(Fixture *f, G_GNUC_UNUSED const void *data)
{
    Loop *loop = host_loop(f->c);
    Micros start = loop_now(loop);
    int64_t wall_start = loop_wall_ns(loop);
    host_set_clock_rate(f->c, 0.95);
    host_shift_wall_clock(f->c, -5000);
    g_assert_cmpint(call(f, &echo_later), ==, -ETIMEDOUT);
    g_assert_cmpint(loop_now(loop) - start, ==, 2 * SECONDS);
    g_assert_cmpint(loop_wall_ns(loop) - wall_start, ==, 2 * SECONDS * 1000 - 5000);
    g_assert_cmpint(world_now(f->world) / MILLISECONDS, ==, 2105);
}

static void log_work(void *log)
{
    g_string_append_c(log, 'w');
}

static void log_done(void *log)
{
    g_string_append_c(log, 'd');
}

static void test_jobs_take_turns_stall_and_vanish_in_a_crash(Fixture *f,
                                                             G_GNUC_UNUSED const void *data)
{
    g_autoptr(GString) log = g_string_new(NULL);
    Loop *loop = host_loop(f->s);
    host_set_work_time(f->s, MILLISECONDS, MILLISECONDS);
    host_stall_work(f->s, WORK_JOURNAL, true);
    for (int i = 0; i < 3; i++)
        loop_offload(loop, WORK_JOURNAL, log_work, log_done, log);
    loop_offload(loop, WORK_TABLE, log_work, log_done, log);
    world_run_for(f->world, SECONDS);
    g_assert_cmpstr(log->str, ==, "wd");
    host_stall_work(f->s, WORK_JOURNAL, false);
    world_run_for(f->world, SECONDS);
    g_assert_cmpstr(log->str, ==, "wdwdwdwd");

    g_string_truncate(log, 0);
    loop_offload(loop, WORK_BULK, log_work, log_done, log);
    crash_server(f, CRASH_PROCESS);
    restart_server(f);
    world_run_for(f->world, SECONDS);
    g_assert_cmpstr(log->str, ==, "");

    loop_offload(loop, WORK_BULK, log_work, log_done, log);
    crash_server(f, CRASH_PROCESS);
    host_finish_jobs(f->s);
    g_assert_cmpstr(log->str, ==, "wd");
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD_TEST("world", a_seed_replays_exactly);
    ADD_FIXTURE_TEST("world", only_a_fault_reorders_a_connection, NULL);
    ADD_FIXTURE_TEST("world", a_block_works_in_one_direction, NULL);
    ADD_FIXTURE_TEST("world", a_silent_crash_shows_only_after_the_restart, NULL);
    ADD_FIXTURE_TEST("world", a_crash_loses_what_has_not_left, NULL);
    ADD_FIXTURE_TEST("world", a_filter_holds_and_drops, NULL);
    ADD_FIXTURE_TEST("world", an_observer_can_write_a_trace, NULL);
    ADD_FIXTURE_TEST("world", a_paused_host_catches_up, NULL);
    ADD_FIXTURE_TEST("world", timers_follow_the_clock_of_their_host, NULL);
    ADD_FIXTURE_TEST("world", jobs_take_turns_stall_and_vanish_in_a_crash, NULL);
    return g_test_run();
}
