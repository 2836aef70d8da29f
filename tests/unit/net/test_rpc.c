#include "tests/unit/net/pair.h"

#include <errno.h>

static void test_a_call_takes_two_message_delays(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_auto(Outcome) outcome = { 0 };
    g_autoptr(GBytes) payload = pattern_new(100);
    Echo echo = { 42, slice_of_string("hello") };
    peer_call(f->peer, &echo_request, &echo, payload, SECONDS, outcome_record, &outcome);
    g_assert_cmpint(await(f, &outcome), ==, 0);
    g_assert_cmpint(world_now(f->world), ==, 2 * LATENCY);

    const Echo *reply = outcome.reply->body;
    g_assert_true(reply->number == 42 && slice_equal(reply->text, echo.text));
    g_assert_true(g_bytes_equal(outcome.reply->payload, payload));
    g_assert_true(outcome.reply->from == f->peer);
}

static void
test_a_deadline_ends_a_call_and_its_late_reply_is_ignored(Fixture *f,
                                                          G_GNUC_UNUSED const void *data)
{
    g_assert_cmpint(call(f, &echo_later), ==, -ETIMEDOUT);
    g_assert_cmpint(world_now(f->world), ==, 2 * SECONDS);
    message_reply(f->server->kept->pdata[0], &(Echo){ 0 }, NULL);
    g_assert_cmpint(call(f, &echo_request), ==, 0);
}

static void test_a_cancelled_call_is_never_reported(Fixture *f, G_GNUC_UNUSED const void *data)
{
    Outcome outcome = { 0 };
    call_cancel(begin_call(f, &echo_request, &outcome));
    world_run_for(f->world, 5 * SECONDS);
    g_assert_cmpuint(f->server->echoed, ==, 1);
    g_assert_false(outcome_is_known(&outcome));
}

static void test_repeated_messages_end_a_call_once(Fixture *f, G_GNUC_UNUSED const void *data)
{
    world_set_faults(f->world, (NetworkFaults){ .duplication = 1 });
    g_auto(Outcome) outcome = { 0 };
    begin_call(f, &echo_request, &outcome);
    world_run_for(f->world, 5 * SECONDS);
    g_assert_cmpuint(f->server->echoed, ==, 2);
    g_assert_cmpuint(outcome.count, ==, 1);
}

static void test_unknown_and_malformed_requests_fail_at_the_caller(Fixture *f,
                                                                   G_GNUC_UNUSED const void *data)
{
    const MessageType unknown = { 99, "unknown", &echo_schema, &echo_schema };
    const MessageType one_way = { echo_note.id, "one-way", &echo_schema, &echo_schema };
    const MessageType bad_body = { echo_request.id, "bad-body", &schema_u64, &echo_schema };
    const MessageType bad_reply = { echo_request.id, "bad-reply", &echo_schema, &schema_u64 };
    g_assert_cmpint(call(f, &unknown), ==, -EOPNOTSUPP);
    g_assert_cmpint(call(f, &one_way), ==, -EOPNOTSUPP);
    g_assert_cmpint(call(f, &bad_body), ==, -EBADMSG);
    g_assert_cmpint(call(f, &bad_reply), ==, -EBADMSG);
    g_assert_cmpint(call(f, &echo_request), ==, 0);
    endpoint_handle(f->server->endpoint, &echo_request, NULL, NULL);
    g_assert_cmpint(call(f, &echo_request), ==, -EOPNOTSUPP);
}

static void test_messages_and_queues_are_bounded(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_autoptr(GBytes) whole = g_bytes_new_take(g_malloc0(MESSAGE_MAX), MESSAGE_MAX);
    g_autoptr(GBytes) most = g_bytes_new_from_bytes(whole, 0, MESSAGE_MAX - 100);
    Echo echo = { 0 };
    g_assert_cmpint(peer_send(f->peer, &echo_note, &echo, whole), ==, -EMSGSIZE);
    g_assert_cmpint(peer_send(f->peer, &echo_note, &echo, most), ==, 0);
    g_assert_cmpint(peer_send(f->peer, &echo_note, &echo, most), ==, 0);
    g_assert_cmpint(peer_send(f->peer, &echo_note, &echo, most), ==, -ENOBUFS);
    g_assert_cmpuint(peer_backlog(f->peer), >, MESSAGE_MAX);
    world_run_for(f->world, LATENCY);
    g_assert_cmpuint(peer_backlog(f->peer), ==, 0);
    g_ptr_array_set_size(f->server->kept, 0);

    const int expected[] = { -EMSGSIZE, 0, 0, -ENOBUFS };
    Outcome outcomes[4] = { 0 };
    for (int i = 0; i < 4; i++)
        begin_call(f, &echo_later, &outcomes[i]);
    world_run_for(f->world, LATENCY);
    for (int i = 0; i < 4; i++)
        message_reply(f->server->kept->pdata[i], &echo, i == 0 ? whole : most);
    for (int i = 0; i < 4; i++) {
        g_assert_cmpint(await(f, &outcomes[i]), ==, expected[i]);
        outcome_clear(&outcomes[i]);
    }
}

static void test_a_peer_reconnects_after_a_bounded_back_off(Fixture *f,
                                                            G_GNUC_UNUSED const void *data)
{
    Outcome outcome = { 0 };
    begin_call(f, &echo_later, &outcome);
    world_run_for(f->world, SECONDS);
    crash_server(f, CRASH_PROCESS);
    g_assert_cmpint(await(f, &outcome), ==, -ECONNRESET);
    for (int i = 0; i < 20; i++) {
        g_assert_cmpint(call(f, &echo_request), ==, -ECONNREFUSED);
        g_assert_cmpint(call(f, &echo_request), ==, -ENOTCONN);
        world_run_for(f->world, 200 * MILLISECONDS);
    }
    g_assert_nonnull(peer_failure(f->peer));
    g_assert_cmpuint(f->client->peers_lost, ==, 1);

    restart_server(f);
    g_assert_cmpint(call(f, &echo_request), ==, 0);
    g_assert_null(peer_failure(f->peer));
}

static void test_lanes_are_separate_peers(Fixture *f, G_GNUC_UNUSED const void *data)
{
    Endpoint *endpoint = f->client->endpoint;
    g_assert_true(endpoint_peer(endpoint, "s:1", LANE_CONTROL) == f->peer);
    Peer *bulk = endpoint_peer(endpoint, "s:1", LANE_BULK);
    g_assert_cmpint(call(f, &echo_request), ==, 0);
    g_assert_true(peer_is_connected(f->peer) && !peer_is_connected(bulk));
}

/* Makes the server call the client, which keeps the request. Returns the server's view of it. */
static Peer *call_back(Fixture *f, Outcome *outcome)
{
    send_note(f, 0);
    world_run_for(f->world, SECONDS);
    g_autoptr(Message) note = g_ptr_array_steal_index(f->server->kept, 0);
    peer_call(note->from, &echo_later, note->body, NULL, 9 * SECONDS, outcome_record, outcome);
    world_run_for(f->world, SECONDS);
    return peer_ref(note->from);
}

static void test_an_accepted_peer_can_be_called_but_not_redialed(Fixture *f,
                                                                 G_GNUC_UNUSED const void *data)
{
    Outcome outcome = { 0 };
    Peer *client = call_back(f, &outcome);
    g_assert_cmpuint(f->client->kept->len, ==, 1);
    world_reset_connections(f->world, f->c, f->s);
    g_assert_cmpint(await(f, &outcome), ==, -ECONNRESET);
    g_assert_cmpuint(f->server->peers_lost, ==, 1);

    outcome_clear(&outcome);
    peer_call(client, &echo_request, &(Echo){ 0 }, NULL, SECONDS, outcome_record, &outcome);
    g_assert_cmpint(await(f, &outcome), ==, -ENOTCONN);
    echo_node_free(g_steal_pointer(&f->server));
    g_assert_cmpint(peer_send(client, &echo_note, &(Echo){ 0 }, NULL), ==, -ENOTCONN);
    peer_unref(client);
}

/* A restarted process numbers its calls from the start again. */
static void test_a_reply_never_crosses_into_a_new_connection(Fixture *f,
                                                             G_GNUC_UNUSED const void *data)
{
    Outcome before = { 0 }, after = { 0 };
    peer_unref(call_back(f, &before));
    crash_server(f, CRASH_PROCESS);
    restart_server(f);
    world_run_for(f->world, SECONDS);
    peer_unref(call_back(f, &after));

    message_reply(f->client->kept->pdata[0], &(Echo){ 0 }, NULL);
    g_assert_cmpint(await(f, &after), ==, -ETIMEDOUT);
}

static void free_client_on_reply(G_GNUC_UNUSED int error, G_GNUC_UNUSED Message *reply, void *f)
{
    g_assert_nonnull(((Fixture *)f)->client);
    echo_node_free(g_steal_pointer(&((Fixture *)f)->client));
}

static void free_server_on_loss(G_GNUC_UNUSED Peer *peer, void *f)
{
    g_assert_nonnull(((Fixture *)f)->server);
    echo_node_free(g_steal_pointer(&((Fixture *)f)->server));
}

static void test_reply_handlers_and_watchers_may_free_their_endpoint(Fixture *f,
                                                                     G_GNUC_UNUSED const void *data)
{
    for (int i = 0; i < 3; i++) {
        peer_call(f->peer, &echo_request, &(Echo){ 0 }, NULL, SECONDS, free_client_on_reply, f);
        endpoint_watch(f->server->endpoint, free_server_on_loss, f);
    }
    world_run_for(f->world, 5 * SECONDS);
    g_assert_true(!f->client && !f->server);
}

static void free_server_on_request(Message *request, void *f)
{
    free_server_on_loss(NULL, f);
    message_reply(request, request->body, NULL);
}

static void test_request_and_error_handlers_may_free_their_endpoint(Fixture *f,
                                                                    G_GNUC_UNUSED const void *data)
{
    endpoint_handle(f->server->endpoint, &echo_request, free_server_on_request, f);
    for (int i = 0; i < 3; i++)
        peer_call(f->peer, &echo_request, &(Echo){ 0 }, NULL, SECONDS, free_client_on_reply, f);
    world_run_for(f->world, 2 * LATENCY);
    g_assert_true(!f->client && !f->server);
}

static void cancel_other(int error, G_GNUC_UNUSED Message *reply, void *other)
{
    g_assert_cmpint(error, ==, -ECONNREFUSED);
    call_cancel(g_steal_pointer((Call **)other));
}

static void test_a_failed_call_may_cancel_one_that_failed_with_it(Fixture *f,
                                                                  G_GNUC_UNUSED const void *data)
{
    crash_server(f, CRASH_PROCESS);
    Outcome outcome = { 0 };
    Call *other = NULL;
    peer_call(f->peer, &echo_request, &(Echo){ 0 }, NULL, SECONDS, cancel_other, (void *)&other);
    other = begin_call(f, &echo_request, &outcome);
    world_run_for(f->world, 5 * SECONDS);
    g_assert_true(!other && !outcome_is_known(&outcome));
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD_FIXTURE_TEST("rpc", a_call_takes_two_message_delays, NULL);
    ADD_FIXTURE_TEST("rpc", a_deadline_ends_a_call_and_its_late_reply_is_ignored, NULL);
    ADD_FIXTURE_TEST("rpc", a_cancelled_call_is_never_reported, NULL);
    ADD_FIXTURE_TEST("rpc", repeated_messages_end_a_call_once, NULL);
    ADD_FIXTURE_TEST("rpc", unknown_and_malformed_requests_fail_at_the_caller, NULL);
    ADD_FIXTURE_TEST("rpc", messages_and_queues_are_bounded, NULL);
    ADD_FIXTURE_TEST("rpc", a_peer_reconnects_after_a_bounded_back_off, NULL);
    ADD_FIXTURE_TEST("rpc", lanes_are_separate_peers, NULL);
    ADD_FIXTURE_TEST("rpc", an_accepted_peer_can_be_called_but_not_redialed, NULL);
    ADD_FIXTURE_TEST("rpc", a_reply_never_crosses_into_a_new_connection, NULL);
    ADD_FIXTURE_TEST("rpc", reply_handlers_and_watchers_may_free_their_endpoint, NULL);
    ADD_FIXTURE_TEST("rpc", request_and_error_handlers_may_free_their_endpoint, NULL);
    ADD_FIXTURE_TEST("rpc", a_failed_call_may_cancel_one_that_failed_with_it, NULL);
    return g_test_run();
}
