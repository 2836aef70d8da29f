#include "net/address.h"
#include "net/thread.h"

#include <errno.h>
#include <netdb.h>
#include <unistd.h>

typedef struct {
    char *text;
    int fd;
} Lookup;

/* Returns the host, which the caller frees, or NULL if `text` is malformed. */
static char *split(const char *text, const char **ret_port)
{
    const char *colon = strrchr(text, ':');
    if (!colon || colon == text ||
        !g_ascii_string_to_unsigned(colon + 1, 10, 1, G_MAXUINT16, NULL, NULL))
        return NULL;
    *ret_port = colon + 1;

    size_t len = (size_t)(colon - text);
    if (text[0] == '[')
        return len > 2 && colon[-1] == ']' ? g_strndup(text + 1, len - 2) : NULL;
    return memchr(text, ':', len) ? NULL : g_strndup(text, len);
}

/* Returns getaddrinfo()'s result. */
static int resolve(const char *text, int flags, Addresses *ret)
{
    memset(ret, 0, sizeof *ret);
    const char *port = NULL;
    g_autofree char *host = split(text, &port);
    if (!host) {
        g_strlcpy(ret->problem, "expected HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535",
                  sizeof ret->problem);
        return 0;
    }

    struct addrinfo hints = { .ai_socktype = SOCK_STREAM, .ai_flags = flags | AI_NUMERICSERV };
    struct addrinfo *found = NULL;
    int r = getaddrinfo(host, port, &hints, &found);
    if (r != 0) {
        g_strlcpy(ret->problem, r == EAI_SYSTEM ? g_strerror(errno) : gai_strerror(r),
                  sizeof ret->problem);
        return r;
    }
    for (struct addrinfo *one = found; one && ret->count < ADDRESSES_MAX; one = one->ai_next)
        memcpy(&ret->items[ret->count++], one->ai_addr, MIN(one->ai_addrlen, sizeof(Address)));
    freeaddrinfo(found);
    return 0;
}

void address_resolve(const char *text, Addresses *ret)
{
    resolve(text, 0, ret);
}

bool address_resolve_literal(const char *text, Addresses *ret)
{
    return resolve(text, AI_NUMERICHOST, ret) != EAI_NONAME;
}

static void lookup_free(Lookup *lookup)
{
    close(lookup->fd);
    g_free(lookup->text);
    g_free(lookup);
}

static void *run_lookup(void *context)
{
    Lookup *lookup = context;
    Addresses addresses;
    address_resolve(lookup->text, &addresses);
    send(lookup->fd, &addresses, sizeof addresses, MSG_NOSIGNAL);
    lookup_free(lookup);
    return NULL;
}

/* Not a job for loop_offload(): a dead name server must not hold up the disks, nor an exit. */
int address_resolve_in_background(const char *text)
{
    int fds[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, fds) < 0)
        return -errno;

    Lookup *lookup = g_new(Lookup, 1);
    *lookup = (Lookup){ g_strdup(text), fds[1] };
    g_autoptr(GError) error = NULL;
    GThread *thread = thread_start("resolve", run_lookup, lookup, &error);
    if (!thread) {
        lookup_free(lookup);
        close(fds[0]);
        return -EAGAIN;
    }
    g_thread_unref(thread);
    return fds[0];
}

socklen_t address_size(const Address *address)
{
    return address->any.sa_family == AF_INET ? sizeof address->v4 : sizeof address->v6;
}

bool address_is_loopback(const Address *address)
{
    if (address->any.sa_family == AF_INET)
        return ntohl(address->v4.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    const struct in6_addr *host = &address->v6.sin6_addr;
    return IN6_IS_ADDR_LOOPBACK(host) ||
           (IN6_IS_ADDR_V4MAPPED(host) && host->s6_addr[12] == IN_LOOPBACKNET);
}

char *address_to_string(const Address *address)
{
    char host[NI_MAXHOST] = "?", port[NI_MAXSERV] = "?";
    getnameinfo(&address->any, address_size(address), host, sizeof host, port, sizeof port,
                NI_NUMERICHOST | NI_NUMERICSERV);
    return g_strdup_printf(address->any.sa_family == AF_INET ? "%s:%s" : "[%s]:%s", host, port);
}
