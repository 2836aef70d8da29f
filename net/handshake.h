/* net/handshake.h: how two processes prove to each other that they hold the cluster key, without
 * I/O of its own.
 *
 *     dialer:   hello ->              proof, and then frames or TLS ->
 *     acceptor:          hello, proof ->
 *
 * A hello is "hacfs\0\r\n", a version, flags and a nonce, of 8, 4, 4 and 32 bytes. Every version
 * keeps this size and the first two fields, so that any two can tell each other what they speak.
 *
 * I1. A proof is an HMAC-SHA256 of its sender's role, the cluster id and both hellos. So it cannot
 *     be replayed or reflected, and nobody between the two can take the wish for TLS away.
 * I2. It asks for no byte beyond the handshake's last, so none is parsed before the proof. */
#pragma once

#include "net/tcp.h"

#include <sys/uio.h>

#define PROTOCOL_VERSION 1
#define HELLO_SIZE 48
#define PROOF_SIZE 32

typedef struct {
    char *cluster_id;
    ClusterKey key;
} Credentials;

typedef struct Handshake Handshake;

/* Borrows `credentials`. */
Handshake *handshake_new(const Credentials *credentials, bool is_dialer, bool wants_tls);
void handshake_free(Handshake *handshake);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Handshake, handshake_free)

/* Returns what to send now, once. There may be some after a failure too. */
Slice handshake_take_output(Handshake *handshake);

/* Where the next bytes go. */
struct iovec handshake_space(Handshake *handshake);
/* Returns 1 once the peer has proved the key, or 0 if it needs more bytes. After -EKEYREJECTED,
 * -EPROTONOSUPPORT, -EBADMSG or -ECONNREFUSED, handshake_problem() says why. */
int handshake_filled(Handshake *handshake, size_t size);
const char *handshake_problem(const Handshake *handshake);

/* After success: whether either side wants TLS, and a secret that only these two now share. */
bool handshake_needs_tls(const Handshake *handshake);
void handshake_secret(const Handshake *handshake, uint8_t ret[PROOF_SIZE]);
