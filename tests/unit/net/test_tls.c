#include "net/tls.h"
#include "tests/unit/net/echo.h"

#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

static const uint8_t key[32] = { 1 }, other_key[32] = { 2 };

typedef struct {
    TlsContext *context;
    int fds[2];
    Tls *dialer, *acceptor;
} Fixture;

static void set_up(Fixture *f, const void *acceptor_key)
{
    g_assert_no_errno(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, f->fds));
    f->context = tls_context_new();
    f->dialer = tls_new(f->context, f->fds[0], true, key);
    f->acceptor = tls_new(f->context, f->fds[1], false, acceptor_key);
    g_assert_cmpint(tls_handshake(f->dialer), ==, -EAGAIN);
}

static void tear_down(Fixture *f, G_GNUC_UNUSED const void *data)
{
    tls_free(f->dialer);
    tls_free(f->acceptor);
    tls_context_free(f->context);
    close(f->fds[0]);
    close(f->fds[1]);
}

static void finish_handshake(Fixture *f)
{
    g_assert_cmpint(tls_handshake(f->acceptor), ==, -EAGAIN);
    g_assert_cmpint(tls_handshake(f->dialer), ==, 0);
    g_assert_cmpint(tls_handshake(f->acceptor), ==, 0);
}

static void test_another_key_fails_on_both_sides(Fixture *f, G_GNUC_UNUSED const void *data)
{
    g_assert_cmpint(tls_handshake(f->acceptor), ==, -EBADMSG);
    g_assert_cmpint(tls_handshake(f->dialer), ==, -EBADMSG);
}

/* Each write is a record, and there are more than one traffic key may cover. */
static void test_the_stream_continues_across_a_key_update(Fixture *f,
                                                          G_GNUC_UNUSED const void *data)
{
    finish_handshake(f);
    for (uint32_t sent = 0, got = 0; sent < 70000; sent++) {
        g_assert_cmpint(tls_write(f->dialer, &(struct iovec){ &sent, sizeof sent }, 1), ==, 4);
        g_assert_cmpint(tls_read(f->acceptor, &(struct iovec){ &got, sizeof got }, 1), ==, 4);
        g_assert_cmpuint(got, ==, sent);
    }
}

static void test_a_closed_peer_raises_no_signal(Fixture *f, G_GNUC_UNUSED const void *data)
{
    finish_handshake(f);
    shutdown(f->fds[1], SHUT_RDWR);
    uint8_t byte = 0;
    g_assert_cmpint(tls_write(f->dialer, &(struct iovec){ &byte, 1 }, 1), ==, -EPIPE);
    g_assert_cmpint(tls_read(f->dialer, &(struct iovec){ &byte, 1 }, 1), ==, -ECONNRESET);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD_FIXTURE_TEST("tls", another_key_fails_on_both_sides, other_key);
    ADD_FIXTURE_TEST("tls", the_stream_continues_across_a_key_update, key);
    ADD_FIXTURE_TEST("tls", a_closed_peer_raises_no_signal, key);
    return g_test_run();
}
