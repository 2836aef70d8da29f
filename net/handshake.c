#include "net/handshake.h"

#include <errno.h>
#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/rand.h>

#define MAGIC "hacfs\0\r\n"
#define FLAG_TLS 1u

typedef struct {
    uint8_t magic[sizeof MAGIC - 1];
    uint32_t version;
    uint32_t flags;
    uint8_t nonce[32];
} Hello;

/* All that one side says. */
typedef struct {
    Hello hello;
    uint8_t proof[PROOF_SIZE];
} Speech;
G_STATIC_ASSERT(sizeof(Hello) == HELLO_SIZE && sizeof(Speech) == HELLO_SIZE + PROOF_SIZE);

typedef enum {
    PURPOSE_DIALER = 'D',
    PURPOSE_ACCEPTOR = 'A',
    PURPOSE_TLS = 'T',
} Purpose;

struct Handshake {
    const Credentials *credentials;
    bool is_dialer;
    Speech ours, theirs;
    size_t ready, sent; /* Of ours. */
    size_t received;    /* Of theirs. */
    char problem[96];
};

Handshake *handshake_new(const Credentials *credentials, bool is_dialer, bool wants_tls)
{
    Handshake *handshake = g_new0(Handshake, 1);
    handshake->credentials = credentials;
    handshake->is_dialer = is_dialer;
    handshake->ready = is_dialer ? sizeof(Hello) : 0;

    Hello *hello = &handshake->ours.hello;
    memcpy(hello->magic, MAGIC, sizeof hello->magic);
    hello->version = GUINT32_TO_BE(PROTOCOL_VERSION);
    hello->flags = GUINT32_TO_BE(wants_tls ? FLAG_TLS : 0);
    if (RAND_bytes(hello->nonce, sizeof hello->nonce) != 1)
        g_error("OpenSSL could not make random bytes");
    return handshake;
}

void handshake_free(Handshake *handshake)
{
    g_free(handshake);
}

static void derive(const Handshake *handshake, Purpose purpose, uint8_t ret[PROOF_SIZE])
{
    const Credentials *credentials = handshake->credentials;
    const Speech *dialer = handshake->is_dialer ? &handshake->ours : &handshake->theirs;
    const Speech *acceptor = handshake->is_dialer ? &handshake->theirs : &handshake->ours;

    g_autoptr(GString) text = g_string_new(NULL);
    g_string_append_c(text, (char)purpose);
    g_string_append_len(text, (const char *)&dialer->hello, sizeof(Hello));
    g_string_append_len(text, (const char *)&acceptor->hello, sizeof(Hello));
    g_string_append(text, credentials->cluster_id);
    if (!HMAC(EVP_sha256(), credentials->key.bytes, CLUSTER_KEY_SIZE, (const uint8_t *)text->str,
              text->len, ret, NULL))
        g_error("OpenSSL could not compute HMAC-SHA256");
}

Slice handshake_take_output(Handshake *handshake)
{
    size_t from = handshake->sent;
    handshake->sent = handshake->ready;
    return slice_of((const uint8_t *)&handshake->ours + from, handshake->ready - from);
}

struct iovec handshake_space(Handshake *handshake)
{
    return (struct iovec){ (uint8_t *)&handshake->theirs + handshake->received,
                           sizeof(Speech) - handshake->received };
}

static int reject(Handshake *handshake, int error, const char *problem)
{
    g_strlcpy(handshake->problem, problem, sizeof handshake->problem);
    return error;
}

static int check_hello(Handshake *handshake)
{
    const Hello *hello = &handshake->theirs.hello;
    uint32_t version = GUINT32_FROM_BE(hello->version);
    if (version != PROTOCOL_VERSION) {
        g_snprintf(handshake->problem, sizeof handshake->problem,
                   "it speaks protocol version %u, but this program speaks version %u", version,
                   PROTOCOL_VERSION);
        handshake->ready = sizeof(Hello);
        return -EPROTONOSUPPORT;
    }
    /* Dialing a free local port can connect a socket to itself. */
    if (memcmp(hello, &handshake->ours.hello, sizeof *hello) == 0)
        return reject(handshake, -ECONNREFUSED, "not a hacfs node: it echoes what it is sent");
    return 0;
}

static void prove(Handshake *handshake)
{
    Purpose role = handshake->is_dialer ? PURPOSE_DIALER : PURPOSE_ACCEPTOR;
    derive(handshake, role, handshake->ours.proof);
    handshake->ready = sizeof(Speech);
}

static bool is_proved(const Handshake *handshake)
{
    uint8_t expected[PROOF_SIZE];
    derive(handshake, handshake->is_dialer ? PURPOSE_ACCEPTOR : PURPOSE_DIALER, expected);
    return CRYPTO_memcmp(expected, handshake->theirs.proof, PROOF_SIZE) == 0;
}

int handshake_filled(Handshake *handshake, size_t size)
{
    bool had_hello = handshake->received >= sizeof(Hello);
    handshake->received += size;

    const Hello *hello = &handshake->theirs.hello;
    if (memcmp(hello->magic, MAGIC, MIN(handshake->received, sizeof hello->magic)) != 0)
        return reject(handshake, -EBADMSG, "not a hacfs node: it speaks another protocol");

    if (!had_hello && handshake->received >= sizeof(Hello)) {
        int r = check_hello(handshake);
        if (r < 0)
            return r;
        if (!handshake->is_dialer)
            prove(handshake);
    }
    if (handshake->received < sizeof(Speech))
        return 0;

    if (!is_proved(handshake))
        return reject(handshake, -EKEYREJECTED, "it has another cluster key or cluster id");
    if (handshake->is_dialer)
        prove(handshake);
    return 1;
}

const char *handshake_problem(const Handshake *handshake)
{
    return handshake->problem;
}

bool handshake_needs_tls(const Handshake *handshake)
{
    return GUINT32_FROM_BE(handshake->ours.hello.flags | handshake->theirs.hello.flags) & FLAG_TLS;
}

void handshake_secret(const Handshake *handshake, uint8_t ret[PROOF_SIZE])
{
    derive(handshake, PURPOSE_TLS, ret);
}
