/* The network and its listening sockets. Connections are in tcp_link.c. */
#include "net/event_loop.h"
#include "net/tcp_link.h"

#include <errno.h>
#include <event2/event.h>
#include <openssl/crypto.h>
#include <unistd.h>

#define ACCEPTED_MAX 4096
#define STRANGERS_MAX 128
#define ACCEPTS_PER_TURN 16 /* Few enough that a burst of members does not evict its own first. */
#define ACCEPT_PAUSE (100 * MILLISECONDS)

typedef struct {
    Listener listener;
    TcpNetwork *network;
    struct event *readable;
    Timer *pause;
    GQueue strangers; /* Links that have not proved the key yet, oldest first. */
} TcpListener;

static void evict_oldest_stranger(TcpListener *self)
{
    tcp_link_close(self->strangers.head->data);
}

static void resume_accepting(void *context)
{
    TcpListener *self = context;
    if (event_add(self->readable, NULL) < 0)
        timer_start(self->pause, ACCEPT_PAUSE);
}

/* The socket stays readable, so without a pause the loop would spin. */
static void pause_accepting(TcpListener *self, const char *reason)
{
    if (tcp_may_complain(self->network))
        g_message("new connections have to wait: %s", reason);
    event_del(self->readable);
    timer_start(self->pause, ACCEPT_PAUSE);
}

static bool accept_one(TcpListener *self, int listening)
{
    if (self->network->accepted_links >= ACCEPTED_MAX) {
        pause_accepting(self, G_STRINGIFY(ACCEPTED_MAX) " are open");
        return false;
    }
    Address from = { 0 };
    socklen_t size = sizeof from;
    int fd = accept4(listening, &from.any, &size, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd < 0) {
        if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED)
            pause_accepting(self, g_strerror(errno));
        return false;
    }

    /* Turning the newcomer away instead would let idle strangers lock members out. */
    if (self->strangers.length >= STRANGERS_MAX)
        evict_oldest_stranger(self);
    tcp_link_accept(self->network, fd, &from, &self->listener, &self->strangers);
    return true;
}

static void on_connection(int fd, G_GNUC_UNUSED short what, void *context)
{
    for (int i = 0; i < ACCEPTS_PER_TURN; i++)
        if (!accept_one(context, fd))
            break;
}

static int listen_on(const Address *address)
{
    int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    int on = 1;
    if (setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) < 0 ||
        bind(fd, &address->any, address_size(address)) < 0 || listen(fd, SOMAXCONN) < 0) {
        int error = -errno;
        close(fd);
        return error;
    }
    return fd;
}

/* Takes the first of a name's addresses that this host has. */
static int listen_on_any(const Addresses *addresses)
{
    int r = -EINVAL;
    for (unsigned i = 0; i < addresses->count; i++) {
        r = listen_on(&addresses->items[i]);
        if (r != -EADDRNOTAVAIL && r != -EAFNOSUPPORT)
            break;
    }
    return r;
}

static Listener *tcp_listen(Network *network, const char *address, Listener handler, GError **error)
{
    Addresses addresses;
    address_resolve(address, &addresses);
    int fd = listen_on_any(&addresses);
    if (fd < 0) {
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(-fd),
                    "could not listen on \"%s\": %s", address,
                    addresses.count ? g_strerror(-fd) : addresses.problem);
        return NULL;
    }

    TcpListener *self = g_new0(TcpListener, 1);
    self->listener = handler;
    self->network = (TcpNetwork *)network;
    Loop *loop = self->network->loop;
    self->readable =
        event_new(event_loop_base(loop), fd, EV_READ | EV_PERSIST, on_connection, self);
    self->pause = timer_new(loop, resume_accepting, self);
    resume_accepting(self);
    return &self->listener;
}

static void tcp_unlisten(Listener *listener)
{
    TcpListener *self = (TcpListener *)listener;
    while (self->strangers.length > 0)
        evict_oldest_stranger(self);
    int fd = event_get_fd(self->readable);
    event_free(self->readable);
    close(fd);
    timer_free(self->pause);
    g_free(self);
}

static const NetworkOps tcp_ops = {
    tcp_listen, tcp_unlisten, tcp_link_dial, tcp_link_send, tcp_link_backlog, tcp_link_close,
};

Network *tcp_network_new(Loop *loop, const char *cluster_id, const ClusterKey *key)
{
    TcpNetwork *self = g_new0(TcpNetwork, 1);
    self->network.ops = &tcp_ops;
    self->loop = loop;
    self->credentials = (Credentials){ g_strdup(cluster_id), *key };
    return &self->network;
}

void tcp_network_always_encrypt(Network *network)
{
    ((TcpNetwork *)network)->always_encrypt = true;
}

void tcp_network_free(Network *network)
{
    TcpNetwork *self = (TcpNetwork *)network;
    if (!self)
        return;
    tls_context_free(self->tls);
    g_free(self->credentials.cluster_id);
    OPENSSL_cleanse(&self->credentials.key, sizeof self->credentials.key);
    g_free(self);
}
