/* OpenSSL reads and writes a pair of ring buffers, and we move those to and from the socket: many
 * records with each system call, and without the SIGPIPE that its socket BIO would raise. */
#include "net/tls.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <sys/socket.h>

#define KEY_SIZE 32
#define IDENTITY "hacfs"
#define CIPHER_NAME "TLS_AES_128_GCM_SHA256"
#define CIPHER_ID "\x13\x01"
#define RING_SIZE ((size_t)128 << 10)
#define RECORD_SIZE ((size_t)SSL3_RT_MAX_PLAIN_LENGTH)
#define RECORD_ROOM (RECORD_SIZE + 512) /* With its overhead, and a key update before it. */
#define RECORDS_PER_KEY (1u << 16)      /* AES-GCM is good for 2^24; OpenSSL does not count. */

struct TlsContext {
    SSL_CTX *ssl;
};

struct Tls {
    SSL *ssl;
    SSL_SESSION *key;
    BIO *wire;
    int fd;
    unsigned records;
};

static SSL_SESSION *share_key(SSL *ssl)
{
    Tls *tls = SSL_get_app_data(ssl);
    return SSL_SESSION_dup(tls->key);
}

static int offer_key(SSL *ssl, G_GNUC_UNUSED const EVP_MD *digest, const uint8_t **identity,
                     size_t *identity_size, SSL_SESSION **session)
{
    *identity = (const uint8_t *)IDENTITY;
    *identity_size = strlen(IDENTITY);
    *session = share_key(ssl);
    return 1;
}

static int find_key(SSL *ssl, G_GNUC_UNUSED const uint8_t *identity,
                    G_GNUC_UNUSED size_t identity_size, SSL_SESSION **session)
{
    *session = share_key(ssl);
    return 1;
}

static void require(bool succeeded)
{
    if (!succeeded)
        g_error("OpenSSL could not set up TLS: %s", ERR_error_string(ERR_get_error(), NULL));
}

TlsContext *tls_context_new(void)
{
    SSL_CTX *ssl = SSL_CTX_new(TLS_method());
    require(ssl && SSL_CTX_set_min_proto_version(ssl, TLS1_3_VERSION) &&
            SSL_CTX_set_ciphersuites(ssl, CIPHER_NAME) && SSL_CTX_set_num_tickets(ssl, 0));
    SSL_CTX_clear_options(ssl, SSL_OP_ALLOW_NO_DHE_KEX);
    SSL_CTX_set_session_cache_mode(ssl, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_psk_use_session_callback(ssl, offer_key);
    SSL_CTX_set_psk_find_session_callback(ssl, find_key);

    TlsContext *context = g_new(TlsContext, 1);
    context->ssl = ssl;
    return context;
}

void tls_context_free(TlsContext *context)
{
    if (!context)
        return;
    SSL_CTX_free(context->ssl);
    g_free(context);
}

Tls *tls_new(TlsContext *context, int fd, bool is_dialer, const uint8_t *key)
{
    Tls *tls = g_new(Tls, 1);
    *tls = (Tls){ .ssl = SSL_new(context->ssl), .key = SSL_SESSION_new(), .fd = fd };
    BIO *inner = NULL;
    require(tls->ssl && tls->key && BIO_new_bio_pair(&inner, RING_SIZE, &tls->wire, RING_SIZE));
    const SSL_CIPHER *cipher = SSL_CIPHER_find(tls->ssl, (const uint8_t *)CIPHER_ID);
    require(cipher && SSL_SESSION_set_cipher(tls->key, cipher) &&
            SSL_SESSION_set_protocol_version(tls->key, TLS1_3_VERSION) &&
            SSL_SESSION_set1_master_key(tls->key, key, KEY_SIZE));

    SSL_set_bio(tls->ssl, inner, inner);
    SSL_set_app_data(tls->ssl, tls);
    if (is_dialer)
        SSL_set_connect_state(tls->ssl);
    else
        SSL_set_accept_state(tls->ssl);
    return tls;
}

void tls_free(Tls *tls)
{
    if (!tls)
        return;
    SSL_free(tls->ssl);
    SSL_SESSION_free(tls->key);
    BIO_free(tls->wire);
    g_free(tls);
}

static int fill_ring(Tls *tls)
{
    char *space = NULL;
    int room = BIO_nwrite0(tls->wire, &space);
    g_assert(room > 0); /* OpenSSL asks for more only when it has emptied the ring. */
    ssize_t size = recv(tls->fd, space, (size_t)room, 0);
    if (size <= 0)
        return size == 0 ? -ECONNRESET : -errno;
    BIO_nwrite(tls->wire, &space, (int)size);
    return 0;
}

static int drain_ring(Tls *tls)
{
    while (tls_has_output(tls)) {
        char *data = NULL;
        int available = BIO_nread0(tls->wire, &data);
        ssize_t size = send(tls->fd, data, (size_t)available, MSG_NOSIGNAL);
        if (size < 0)
            return -errno;
        BIO_nread(tls->wire, &data, (int)size);
    }
    return 0;
}

/* After an OpenSSL call has returned `result`: 0 if it is worth calling again. */
static int feed(Tls *tls, int result)
{
    if (SSL_get_error(tls->ssl, result) == SSL_ERROR_WANT_READ)
        return fill_ring(tls);
    ERR_clear_error();
    return -EBADMSG;
}

int tls_handshake(Tls *tls)
{
    ERR_clear_error();
    for (;;) {
        int result = SSL_do_handshake(tls->ssl);
        /* These few hundred bytes always fit into a new socket's buffer. */
        int r = drain_ring(tls);
        if (r < 0)
            return r;
        /* A peer that passed over the key and showed a certificate has proved nothing. */
        if (result == 1)
            return SSL_session_reused(tls->ssl) ? 0 : -EBADMSG;
        r = feed(tls, result);
        if (r < 0)
            return r;
    }
}

ssize_t tls_read(Tls *tls, const struct iovec *vectors, int count)
{
    ERR_clear_error();
    ssize_t total = 0;
    for (int i = 0; i < count; i++) {
        for (size_t done = 0; done < vectors[i].iov_len;) {
            size_t size = 0;
            int result = SSL_read_ex(tls->ssl, (uint8_t *)vectors[i].iov_base + done,
                                     vectors[i].iov_len - done, &size);
            int r = result == 1 ? 0 : feed(tls, result);
            /* A socket's error shows again at the next call; one of TLS would not. */
            if (r < 0)
                return total > 0 && r != -EBADMSG ? total : r;
            done += size;
            total += (ssize_t)size;
        }
    }
    return total;
}

/* Makes room first: OpenSSL would insist on being given a half-written record again. */
static int write_record(Tls *tls, const void *data, size_t size)
{
    if (BIO_ctrl_get_write_guarantee(SSL_get_wbio(tls->ssl)) < RECORD_ROOM) {
        int r = drain_ring(tls);
        if (r < 0)
            return r;
    }
    if (++tls->records % RECORDS_PER_KEY == 0 &&
        !SSL_key_update(tls->ssl, SSL_KEY_UPDATE_NOT_REQUESTED))
        return -EBADMSG;
    return SSL_write(tls->ssl, data, (int)size) == (int)size ? 0 : -EBADMSG;
}

ssize_t tls_write(Tls *tls, const struct iovec *vectors, int count)
{
    ssize_t total = 0;
    for (int i = 0; i < count; i++) {
        for (size_t done = 0; done < vectors[i].iov_len;) {
            size_t size = MIN(vectors[i].iov_len - done, RECORD_SIZE);
            int r = write_record(tls, (const uint8_t *)vectors[i].iov_base + done, size);
            if (r < 0)
                return r == -EAGAIN ? total : r;
            done += size;
            total += (ssize_t)size;
        }
    }
    int r = drain_ring(tls);
    return r < 0 && r != -EAGAIN ? r : total;
}

bool tls_has_output(const Tls *tls)
{
    return BIO_ctrl_pending(tls->wire) > 0;
}
