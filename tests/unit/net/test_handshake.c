#include "net/address.h"
#include "net/handshake.h"
#include "tests/unit/net/echo.h"

#include <errno.h>

static const Credentials member = { "cluster", { { 1 } } };

/* One byte at a time. Returns the last result. */
static int tell(Handshake *to, Slice bytes)
{
    int r = 0;
    for (size_t i = 0; i < bytes.len && r == 0; i++) {
        *(uint8_t *)handshake_space(to).iov_base = bytes.data[i];
        r = handshake_filled(to, 1);
    }
    return r;
}

static int pass(Handshake *from, Handshake *to)
{
    return tell(to, handshake_take_output(from));
}

static void test_members_agree_on_tls_and_a_secret(void)
{
    for (int wishes = 0; wishes < 4; wishes++) {
        g_autoptr(Handshake) dialer = handshake_new(&member, true, wishes & 1);
        g_autoptr(Handshake) acceptor = handshake_new(&member, false, wishes & 2);
        g_assert_cmpint(pass(dialer, acceptor), ==, 0);
        g_assert_cmpint(pass(acceptor, dialer), ==, 1);
        Slice proof = handshake_take_output(dialer);
        g_assert_cmpint(tell(acceptor, proof), ==, 1);
        g_assert_cmpint(handshake_needs_tls(dialer), ==, wishes != 0);
        g_assert_cmpint(handshake_needs_tls(acceptor), ==, wishes != 0);

        uint8_t ours[PROOF_SIZE], theirs[PROOF_SIZE];
        handshake_secret(dialer, ours);
        handshake_secret(acceptor, theirs);
        g_assert_cmpmem(ours, PROOF_SIZE, theirs, PROOF_SIZE);
        g_assert_false(slice_equal(proof, slice_of(ours, PROOF_SIZE)));
    }
}

static void test_a_proof_counts_only_once(void)
{
    g_autoptr(Handshake) dialer = handshake_new(&member, true, false);
    g_autoptr(Handshake) first = handshake_new(&member, false, false);
    g_autoptr(Handshake) second = handshake_new(&member, false, false);
    Slice hello = handshake_take_output(dialer);
    tell(first, hello);
    tell(second, hello);
    g_assert_cmpint(pass(first, dialer), ==, 1);
    g_assert_cmpint(pass(dialer, second), ==, -EKEYREJECTED);
}

static void test_a_proof_counts_only_for_its_role(void)
{
    g_autoptr(Handshake) dialer = handshake_new(&member, true, false);
    g_autoptr(Handshake) acceptor = handshake_new(&member, false, false);
    pass(dialer, acceptor);
    Slice said = handshake_take_output(acceptor);
    g_assert_cmpint(tell(acceptor, slice_of(said.data + HELLO_SIZE, PROOF_SIZE)), ==,
                    -EKEYREJECTED);
}

static void test_a_proof_covers_the_wish_for_tls(void)
{
    g_autoptr(Handshake) dialer = handshake_new(&member, true, true);
    g_autoptr(Handshake) acceptor = handshake_new(&member, false, false);
    uint8_t hello[HELLO_SIZE];
    memcpy(hello, handshake_take_output(dialer).data, HELLO_SIZE);
    hello[15] = 0;
    tell(acceptor, slice_of(hello, HELLO_SIZE));
    g_assert_cmpint(pass(acceptor, dialer), ==, -EKEYREJECTED);
}

static void test_a_dialer_notices_that_it_reached_itself(void)
{
    g_autoptr(Handshake) dialer = handshake_new(&member, true, false);
    g_assert_cmpint(pass(dialer, dialer), ==, -ECONNREFUSED);
}

static bool is_loopback(const char *text)
{
    Addresses addresses;
    g_assert_true(address_resolve_literal(text, &addresses));
    g_assert_cmpuint(addresses.count, ==, 1);
    g_autofree char *again = address_to_string(&addresses.items[0]);
    g_assert_cmpstr(again, ==, text);
    return address_is_loopback(&addresses.items[0]);
}

/* These are only parsed. */
static void test_only_loopback_addresses_go_without_tls(void)
{
    g_assert_true(is_loopback("127.0.0.1:1"));
    g_assert_true(is_loopback("127.9.8.7:65535"));
    g_assert_true(is_loopback("[::1]:7401"));
    g_assert_true(is_loopback("[::ffff:127.0.0.1]:7401"));
    g_assert_false(is_loopback("192.0.2.127:7401"));
    g_assert_false(is_loopback("[2001:db8::1]:7401"));
    g_assert_false(is_loopback("[::ffff:192.0.2.1]:7401"));
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD_TEST("handshake", members_agree_on_tls_and_a_secret);
    ADD_TEST("handshake", a_proof_counts_only_once);
    ADD_TEST("handshake", a_proof_counts_only_for_its_role);
    ADD_TEST("handshake", a_proof_covers_the_wish_for_tls);
    ADD_TEST("handshake", a_dialer_notices_that_it_reached_itself);
    ADD_TEST("handshake", only_loopback_addresses_go_without_tls);
    return g_test_run();
}
