/* Real sockets on loopback. Both endpoints share one loop; the test itself plays any other part. */
#include "net/address.h"
#include "net/buffer.h"
#include "net/event_loop.h"
#include "net/frame.h"
#include "net/handshake.h"
#include "tests/unit/net/echo.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

#define PATIENCE (30 * SECONDS)
#define MIB ((size_t)1 << 20)

#define RUN_UNTIL(f, condition)                                                  \
    for (Micros give_up = loop_now((f)->loop) + PATIENCE; !(condition); turn(f)) \
    g_assert_cmpint(loop_now((f)->loop), <, give_up)

static const Credentials member = { "cluster", { { 1 } } };

typedef struct {
    Loop *loop;
    Timer *tick;
    Network *client_network, *server_network;
    EchoNode *client, *server;
    int reserved; /* Holds the server's port while it is not listening. */
    char *address;
    Peer *peer;
} Fixture;

static void quit(void *loop)
{
    event_loop_quit(loop);
}

static void turn(Fixture *f)
{
    timer_start(f->tick, 200);
    event_loop_run(f->loop);
}

static int bind_loopback(int family, char **ret_address)
{
    Address address = { .v4 = { AF_INET, .sin_addr = { htonl(INADDR_LOOPBACK) } } };
    if (family == AF_INET6)
        address.v6 = (struct sockaddr_in6){ AF_INET6, .sin6_addr = in6addr_loopback };
    socklen_t size = address_size(&address);
    int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK, 0), on = 1;
    if (fd < 0)
        return -1;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    if (bind(fd, &address.any, size) < 0) {
        close(fd);
        return -1;
    }
    g_assert_no_errno(getsockname(fd, &address.any, &size));
    *ret_address = address_to_string(&address);
    return fd;
}

static void start_server(Fixture *f)
{
    f->server = echo_node_new(f->loop, f->server_network);
    g_assert_true(endpoint_listen(f->server->endpoint, f->address, NULL));
}

static void start_client(Fixture *f, const Credentials *credentials)
{
    echo_node_free(f->client);
    tcp_network_free(f->client_network);
    f->client_network = tcp_network_new(f->loop, credentials->cluster_id, &credentials->key);
    f->client = echo_node_new(f->loop, f->client_network);
    f->peer = endpoint_peer(f->client->endpoint, f->address, LANE_CONTROL);
}

static void set_up(Fixture *f, const void *encrypt)
{
    f->loop = event_loop_new();
    f->tick = timer_new(f->loop, quit, f->loop);
    f->reserved = bind_loopback(AF_INET, &f->address);
    f->server_network = tcp_network_new(f->loop, member.cluster_id, &member.key);
    if (encrypt)
        tcp_network_always_encrypt(f->server_network);
    start_server(f);
    start_client(f, &member);
}

static void tear_down(Fixture *f, G_GNUC_UNUSED const void *data)
{
    echo_node_free(f->client);
    echo_node_free(f->server);
    tcp_network_free(f->client_network);
    tcp_network_free(f->server_network);
    timer_free(f->tick);
    event_loop_free(f->loop);
    close(f->reserved);
    g_free(f->address);
}

static void begin_call(Fixture *f, const MessageType *type, Outcome *outcome)
{
    Echo echo = { .text = slice_of_string("a secret") };
    peer_call(f->peer, type, &echo, NULL, PATIENCE, outcome_record, outcome);
}

static int await(Fixture *f, Outcome *outcome)
{
    RUN_UNTIL(f, outcome_is_known(outcome));
    return outcome->error;
}

/* Waits out a back-off. */
static int call(Fixture *f)
{
    for (;;) {
        g_auto(Outcome) outcome = { 0 };
        begin_call(f, &echo_request, &outcome);
        if (await(f, &outcome) != -ENOTCONN)
            return outcome.error;
    }
}

static void expect_failure(Fixture *f, const char *words)
{
    if (!peer_failure(f->peer) || !strstr(peer_failure(f->peer), words))
        g_assert_cmpstr(peer_failure(f->peer), ==, words);
}

/* Sockets of the test's own */

static int dial_server(Fixture *f)
{
    Addresses addresses;
    address_resolve(f->address, &addresses);
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    g_assert_no_errno(connect(fd, &addresses.items[0].any, address_size(&addresses.items[0])));
    return fd;
}

/* Starts a call to a socket of ours instead of the server, and returns our end. */
static int intercept_call(Fixture *f, Outcome *outcome)
{
    g_autofree char *address = NULL;
    int listener = bind_loopback(AF_INET, &address), fd;
    g_assert_no_errno(listen(listener, 1));
    f->peer = endpoint_peer(f->client->endpoint, address, LANE_CONTROL);
    begin_call(f, &echo_request, outcome);
    RUN_UNTIL(f, (fd = accept(listener, NULL, NULL)) >= 0);
    close(listener);
    return fd;
}

static void put(int fd, Slice bytes)
{
    g_assert_cmpint(send(fd, bytes.data, bytes.len, MSG_NOSIGNAL), ==, (ssize_t)bytes.len);
}

/* 0 at the end of the stream. */
static size_t get(Fixture *f, int fd, struct iovec space)
{
    ssize_t size;
    RUN_UNTIL(f, (size = recv(fd, space.iov_base, space.iov_len, MSG_DONTWAIT)) >= 0 ||
                     errno != EAGAIN);
    return (size_t)MAX(size, 0);
}

/* Returns how many bytes came first. */
static size_t await_close(Fixture *f, int fd)
{
    uint8_t bytes[256];
    size_t total = 0;
    for (size_t size; (size = get(f, fd, (struct iovec){ bytes, sizeof bytes }));)
        total += size;
    close(fd);
    return total;
}

static int join_server(Fixture *f)
{
    int fd = dial_server(f);
    g_autoptr(Handshake) handshake = handshake_new(&member, true, false);
    put(fd, handshake_take_output(handshake));
    g_assert_cmpint(handshake_filled(handshake, get(f, fd, handshake_space(handshake))), ==, 1);
    put(fd, handshake_take_output(handshake));
    return fd;
}

static void put_requests(int fd, const MessageType *type, int count)
{
    g_autoptr(FrameWriter) writer = frame_writer_new();
    Frame frame = { FRAME_REQUEST, type->id, 1, .body = slice_of_string("\x90") };
    for (int i = 0; i < count; i++)
        frame_writer_add(writer, &frame);
    struct iovec all;
    frame_writer_peek(writer, &all, 1, SIZE_MAX);
    put(fd, slice_of(all.iov_base, all.iov_len));
}

/* Passes bytes between the client and the server, and keeps a copy. */
typedef struct {
    int client, server;
    GByteArray *seen;
    bool should_damage;
} Relay;

static void relay_one_way(Relay *relay, int from, int to)
{
    uint8_t bytes[4096];
    ssize_t size = recv(from, bytes, sizeof bytes, MSG_DONTWAIT);
    if (size == 0)
        shutdown(to, SHUT_WR);
    if (size <= 0)
        return;
    bytes[size - 1] ^= relay->should_damage;
    g_byte_array_append(relay->seen, bytes, (guint)size);
    put(to, slice_of(bytes, (size_t)size));
}

static bool relay_until_known(Relay *relay, Outcome *outcome)
{
    relay_one_way(relay, relay->client, relay->server);
    relay_one_way(relay, relay->server, relay->client);
    return outcome_is_known(outcome);
}

/* With and without TLS */

static void test_pipelined_calls_of_every_size_come_back_intact(Fixture *f,
                                                                G_GNUC_UNUSED const void *data)
{
    static const size_t sizes[] = { 0, 1, 4096, BUFFER_LARGE, 100000, 4 * MIB + 1 };
    GBytes *payloads[G_N_ELEMENTS(sizes)];
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++)
        payloads[i] = pattern_new(sizes[i]);
    Outcome outcomes[600] = { 0 };
    GBytes *sent[G_N_ELEMENTS(outcomes)];

    for (size_t i = 0; i < G_N_ELEMENTS(outcomes); i++) {
        sent[i] = payloads[i % 150 == 9 ? 5 : i % 5];
        Echo echo = { i, slice_of_bytes(payloads[i % 4]) };
        peer_call(f->peer, &echo_request, &echo, sent[i], PATIENCE, outcome_record, &outcomes[i]);
        RUN_UNTIL(f, peer_backlog(f->peer) < 16 * MIB);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(outcomes); i++) {
        g_assert_cmpint(await(f, &outcomes[i]), ==, 0);
        const Echo *echo = outcomes[i].reply->body;
        g_assert_true(echo->number == i &&
                      slice_equal(echo->text, slice_of_bytes(payloads[i % 4])));
        g_assert_true(g_bytes_equal(outcomes[i].reply->payload, sent[i]));
        outcome_clear(&outcomes[i]);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++)
        g_bytes_unref(payloads[i]);
}

static void test_a_peer_reconnects_to_a_restarted_server(Fixture *f, G_GNUC_UNUSED const void *data)
{
    Outcome outcome = { 0 };
    begin_call(f, &echo_later, &outcome);
    RUN_UNTIL(f, f->server->kept->len == 1);
    echo_node_free(g_steal_pointer(&f->server));
    g_assert_cmpint(await(f, &outcome), ==, -ECONNRESET);
    g_assert_cmpint(call(f), ==, -ECONNREFUSED);
    expect_failure(f, "refused");
    g_assert_cmpuint(f->client->peers_lost, ==, 1);

    start_server(f);
    g_assert_cmpint(call(f), ==, 0);
    echo_node_free(g_steal_pointer(&f->client));
    RUN_UNTIL(f, f->server->peers_lost == 1);
}

static void test_a_full_queue_refuses_and_then_drains(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_autoptr(GBytes) payload = pattern_new(MIB);
    unsigned queued = 0;
    int r;
    while ((r = peer_send(f->peer, &echo_note, &(Echo){ 0 }, payload)) == 0)
        queued++;
    g_assert_cmpint(r, ==, -ENOBUFS);
    g_assert_cmpuint(queued, ==, BACKLOG_MAX / MIB - 1);

    /* Another lane does not wait for it. */
    f->peer = endpoint_peer(f->client->endpoint, f->address, LANE_BULK);
    g_assert_cmpint(call(f), ==, 0);
    g_assert_cmpuint(f->server->kept->len, <, queued / 2);
    RUN_UNTIL(f, f->server->kept->len == queued);
}

static void test_the_wire_is_private_only_with_tls_and_always_checked(Fixture *f,
                                                                      const void *encrypt)
{
    g_auto(Outcome) outcome = { 0 };
    g_autoptr(GByteArray) seen = g_byte_array_new();
    Relay relay = { intercept_call(f, &outcome), dial_server(f), seen, false };
    RUN_UNTIL(f, relay_until_known(&relay, &outcome));
    g_assert_cmpint(outcome.error, ==, 0);
    g_assert_cmpint(memmem(seen->data, seen->len, "a secret", 8) == NULL, ==, encrypt != NULL);

    outcome_clear(&outcome);
    relay.should_damage = true;
    begin_call(f, &echo_request, &outcome);
    RUN_UNTIL(f, relay_until_known(&relay, &outcome));
    g_assert_cmpint(outcome.error, ==, -ECONNRESET);
    g_assert_cmpuint(f->server->echoed, ==, 1);
    close(relay.client);
    close(relay.server);
}

static void free_server(G_GNUC_UNUSED Message *message, void *f)
{
    g_assert_nonnull(((Fixture *)f)->server);
    echo_node_free(g_steal_pointer(&((Fixture *)f)->server));
}

static void test_a_handler_may_free_its_endpoint_with_frames_unread(Fixture *f,
                                                                    G_GNUC_UNUSED const void *data)
{
    endpoint_handle(f->server->endpoint, &echo_note, free_server, f);
    for (int i = 0; i < 10; i++)
        peer_send(f->peer, &echo_note, &(Echo){ 0 }, NULL);
    g_assert_cmpint(call(f), ==, -ECONNRESET);
}

/* Without TLS */

static void test_a_deadline_ends_a_call(Fixture *f, G_GNUC_UNUSED const void *data)
{
    Outcome outcome = { 0 };
    peer_call(f->peer, &echo_later, &(Echo){ 0 }, NULL, 20 * MILLISECONDS, outcome_record,
              &outcome);
    g_assert_cmpint(await(f, &outcome), ==, -ETIMEDOUT);
    g_assert_cmpint(call(f), ==, 0);
}

static void test_another_key_or_cluster_is_rejected(Fixture *f, G_GNUC_UNUSED const void *data)
{
    const Credentials strangers[] = { { "cluster", { { 2 } } }, { "other", member.key } };
    for (size_t i = 0; i < G_N_ELEMENTS(strangers); i++) {
        start_client(f, &strangers[i]);
        g_assert_cmpint(call(f), ==, -EKEYREJECTED);
        expect_failure(f, "cluster key");
    }
    g_assert_cmpuint(f->server->echoed + f->server->peers_lost, ==, 0);
}

static void test_frames_without_a_proof_reach_no_handler(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_autoptr(Handshake) handshake = handshake_new(&member, true, false);
    int fd = dial_server(f);
    put(fd, handshake_take_output(handshake));
    put_requests(fd, &echo_request, 5);
    await_close(f, fd);
    g_assert_cmpuint(f->server->echoed, ==, 0);
}

static void test_an_unknown_version_is_named(Fixture *f, G_GNUC_UNUSED const void *data)
{
    static const uint8_t hello[HELLO_SIZE] = "hacfs\0\r\n\0\0\0\x2a";
    int fd = dial_server(f);
    put(fd, slice_of(hello, sizeof hello));
    g_assert_cmpuint(await_close(f, fd), ==, HELLO_SIZE);

    Outcome outcome = { 0 };
    fd = intercept_call(f, &outcome);
    put(fd, slice_of(hello, sizeof hello));
    g_assert_cmpint(await(f, &outcome), ==, -EPROTONOSUPPORT);
    expect_failure(f, "version 42");
    close(fd);
}

static void test_another_protocol_is_told_apart(Fixture *f, G_GNUC_UNUSED const void *data)
{
    int fd = dial_server(f);
    put(fd, slice_of_string("GET /\r\n"));
    g_assert_cmpuint(await_close(f, fd), ==, 0);
    g_assert_cmpint(call(f), ==, 0);

    Outcome outcome = { 0 };
    fd = intercept_call(f, &outcome);
    put(fd, slice_of_string("220\r\n"));
    g_assert_cmpint(await(f, &outcome), ==, -EBADMSG);
    expect_failure(f, "not a hacfs node");
    close(fd);
}

static void test_both_sides_give_up_on_silence(Fixture *f, G_GNUC_UNUSED const void *data)
{
    Outcome outcome = { 0 };
    int silent_client = dial_server(f), silent_server = intercept_call(f, &outcome);
    g_assert_cmpint(await(f, &outcome), ==, -ETIMEDOUT);
    expect_failure(f, "handshake");
    await_close(f, silent_client);
    close(silent_server);
}

static void test_an_oversized_frame_ends_the_connection(Fixture *f, G_GNUC_UNUSED const void *data)
{
    int fd = join_server(f);
    g_autoptr(GBytes) payload = g_bytes_new_take(g_malloc0(MESSAGE_MAX + 1), MESSAGE_MAX + 1);
    g_autoptr(FrameWriter) writer = frame_writer_new();
    frame_writer_add(writer, &(Frame){ .type_id = echo_note.id, .payload = payload });
    struct iovec header;
    frame_writer_peek(writer, &header, 1, FRAME_HEADER_SIZE);
    put(fd, slice_of(header.iov_base, header.iov_len));
    await_close(f, fd);
    g_assert_cmpuint(f->server->peers_lost, ==, 1);
}

static void reply_with_much(Message *request, void *context)
{
    g_autoptr(GBytes) payload = g_bytes_new_take(g_malloc0(MIB), MIB);
    ++*(int *)context;
    message_reply(request, request->body, payload);
}

static void test_a_peer_that_does_not_read_is_not_served(Fixture *f, G_GNUC_UNUSED const void *data)
{
    int served = 0, fd = join_server(f);
    endpoint_handle(f->server->endpoint, &echo_later, reply_with_much, &served);
    put_requests(fd, &echo_later, 100);
    RUN_UNTIL(f, served > 0);
    for (int i = 0; i < 50; i++)
        g_assert_cmpint(call(f), ==, 0);
    g_assert_cmpint(served, <, 50);

    g_autofree void *sink = g_malloc(MIB);
    for (size_t total = 0; total < 100 * MIB;) {
        size_t size = get(f, fd, (struct iovec){ sink, MIB });
        g_assert_cmpuint(size, >, 0);
        total += size;
    }
    g_assert_cmpint(served, ==, 100);
    close(fd);
}

static void test_idle_connections_do_not_lock_members_out(Fixture *f,
                                                          G_GNUC_UNUSED const void *data)
{
    int idle[200];
    for (size_t i = 0; i < G_N_ELEMENTS(idle); i++) {
        idle[i] = dial_server(f);
        turn(f);
    }
    g_assert_cmpint(call(f), ==, 0);
    char byte;
    g_assert_cmpint(recv(idle[0], &byte, 1, MSG_DONTWAIT), ==, 0);
    for (size_t i = 0; i < G_N_ELEMENTS(idle); i++)
        close(idle[i]);
}

static void test_running_out_of_descriptors_passes(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_assert_cmpint(call(f), ==, 0);
    Peer *connected = f->peer, *late = endpoint_peer(f->client->endpoint, f->address, LANE_BULK);
    int waiting = dial_server(f);
    put(waiting, slice_of_string("?"));

    struct rlimit before;
    g_assert_no_errno(getrlimit(RLIMIT_NOFILE, &before));
    g_assert_no_errno(setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 0, before.rlim_max }));
    f->peer = late;
    g_assert_cmpint(call(f), ==, -ECONNREFUSED);
    expect_failure(f, "Too many open files");
    f->peer = connected;
    g_assert_cmpint(call(f), ==, 0);

    g_assert_no_errno(setrlimit(RLIMIT_NOFILE, &before));
    await_close(f, waiting);
    f->peer = late;
    g_assert_cmpint(call(f), ==, 0);
}

static void test_a_port_in_use_is_named(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_autoptr(GError) error = NULL;
    g_assert_false(endpoint_listen(f->client->endpoint, f->address, &error));
    g_assert_true(error->domain == G_FILE_ERROR);
    g_assert_true(strstr(error->message, f->address) && strstr(error->message, "in use"));
}

static void test_a_malformed_address_is_explained(Fixture *f, G_GNUC_UNUSED const void *data)
{
    static const char *const addresses[] = {
        "",      ":1",     "127.0.0.1", "127.0.0.1:", "127.0.0.1:0", "127.0.0.1:65536",
        "::1:1", "[::1:1", "[]:1",
    };
    for (size_t i = 0; i < G_N_ELEMENTS(addresses); i++) {
        g_autoptr(GError) error = NULL;
        g_assert_false(endpoint_listen(f->server->endpoint, addresses[i], &error));
        g_assert_nonnull(strstr(error->message, "HOST:PORT"));
        f->peer = endpoint_peer(f->client->endpoint, addresses[i], LANE_CONTROL);
        g_assert_cmpint(call(f), ==, -ECONNREFUSED);
        expect_failure(f, "HOST:PORT");
    }
}

static void test_a_name_can_be_dialed(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_autofree char *address = g_strconcat("localhost", strrchr(f->address, ':'), NULL);
    f->peer = endpoint_peer(f->client->endpoint, address, LANE_CONTROL);
    g_assert_cmpint(call(f), ==, 0);
}

static void test_ipv6_works(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_autofree char *address = NULL;
    int reserved = bind_loopback(AF_INET6, &address);
    if (reserved < 0) {
        g_test_skip("this host has no IPv6 loopback address");
        return;
    }
    g_assert_true(endpoint_listen(f->server->endpoint, address, NULL));
    f->peer = endpoint_peer(f->client->endpoint, address, LANE_CONTROL);
    g_assert_cmpint(call(f), ==, 0);
    close(reserved);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD_FIXTURE_TEST("tcp", pipelined_calls_of_every_size_come_back_intact, NULL);
    ADD_FIXTURE_TEST("tcp-with-tls", pipelined_calls_of_every_size_come_back_intact, "encrypt");
    ADD_FIXTURE_TEST("tcp", a_peer_reconnects_to_a_restarted_server, NULL);
    ADD_FIXTURE_TEST("tcp-with-tls", a_peer_reconnects_to_a_restarted_server, "encrypt");
    ADD_FIXTURE_TEST("tcp", a_full_queue_refuses_and_then_drains, NULL);
    ADD_FIXTURE_TEST("tcp-with-tls", a_full_queue_refuses_and_then_drains, "encrypt");
    ADD_FIXTURE_TEST("tcp", the_wire_is_private_only_with_tls_and_always_checked, NULL);
    ADD_FIXTURE_TEST("tcp-with-tls", the_wire_is_private_only_with_tls_and_always_checked,
                     "encrypt");
    ADD_FIXTURE_TEST("tcp", a_handler_may_free_its_endpoint_with_frames_unread, NULL);
    ADD_FIXTURE_TEST("tcp-with-tls", a_handler_may_free_its_endpoint_with_frames_unread, "encrypt");
    ADD_FIXTURE_TEST("tcp", a_deadline_ends_a_call, NULL);
    ADD_FIXTURE_TEST("tcp", another_key_or_cluster_is_rejected, NULL);
    ADD_FIXTURE_TEST("tcp", frames_without_a_proof_reach_no_handler, NULL);
    ADD_FIXTURE_TEST("tcp", an_unknown_version_is_named, NULL);
    ADD_FIXTURE_TEST("tcp", another_protocol_is_told_apart, NULL);
    ADD_FIXTURE_TEST("tcp", both_sides_give_up_on_silence, NULL);
    ADD_FIXTURE_TEST("tcp", an_oversized_frame_ends_the_connection, NULL);
    ADD_FIXTURE_TEST("tcp", a_peer_that_does_not_read_is_not_served, NULL);
    ADD_FIXTURE_TEST("tcp", idle_connections_do_not_lock_members_out, NULL);
    ADD_FIXTURE_TEST("tcp", running_out_of_descriptors_passes, NULL);
    ADD_FIXTURE_TEST("tcp", a_port_in_use_is_named, NULL);
    ADD_FIXTURE_TEST("tcp", a_malformed_address_is_explained, NULL);
    ADD_FIXTURE_TEST("tcp", a_name_can_be_dialed, NULL);
    ADD_FIXTURE_TEST("tcp", ipv6_works, NULL);
    return g_test_run();
}
