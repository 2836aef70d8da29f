/* net/tls.h: TLS 1.3 over a non-blocking socket, with a pre-shared key and no certificates.
 *
 * I1. Each connection also does an ECDHE exchange, so a key that leaks later opens no recording.
 *
 * Functions return -EAGAIN when they have to wait for the socket, and -EBADMSG if TLS fails. */
#pragma once

#include "net/slice.h"

#include <sys/uio.h>

typedef struct TlsContext TlsContext;
typedef struct Tls Tls;

TlsContext *tls_context_new(void);
void tls_context_free(TlsContext *context);

/* Borrows `fd`. `key` has 32 bytes. */
Tls *tls_new(TlsContext *context, int fd, bool is_dialer, const uint8_t *key);
void tls_free(Tls *tls);

/* Call at the start, and whenever the socket is readable, until it returns 0. */
int tls_handshake(Tls *tls);

/* As readv(). If it fills all the vectors, more may be waiting here although the socket is idle. */
ssize_t tls_read(Tls *tls, const struct iovec *vectors, int count);

/* As writev(), but some of what it takes may wait here. While tls_has_output(), call it again when
 * the socket is writable, even with no vectors. */
ssize_t tls_write(Tls *tls, const struct iovec *vectors, int count);
bool tls_has_output(const Tls *tls);
