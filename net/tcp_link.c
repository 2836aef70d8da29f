/* NEW -> RESOLVING -> CONNECTING -> GREETING -> SECURING -> OPEN, and from any of them to ENDED.
 * An accepted link starts at GREETING. RESOLVING is for names only, and SECURING for TLS.
 *
 * The owner may close the link inside any of its events, so each entry from the loop holds a
 * reference, and looks at the state again after an event. */
#include "net/tcp_link.h"
#include "net/event_loop.h"
#include "net/frame.h"
#include "net/loop_backend.h"

#include <errno.h>
#include <event2/event.h>
#include <netinet/tcp.h>
#include <openssl/crypto.h>
#include <unistd.h>

#define CONNECT_TIMEOUT (2 * SECONDS) /* For each address of a name. */
#define HANDSHAKE_TIMEOUT (5 * SECONDS)
#define SILENCE_TIMEOUT_MS 5000 /* Of the peer's kernel, to data or to keep-alive probes. */
#define COMPLAINT_INTERVAL (10 * SECONDS)

#define TURN_BYTES ((size_t)1 << 20) /* Then other connections have their turn. */
#define WRITE_VECTORS 64
#define REPLIES_MAX (BACKLOG_MAX / 2)

typedef enum {
    LINK_NEW,
    LINK_RESOLVING,
    LINK_CONNECTING,
    LINK_GREETING,
    LINK_SECURING,
    LINK_OPEN,
    LINK_ENDED,
} LinkState;

typedef struct {
    Link link;
    TcpNetwork *network;
    LinkState state;
    char *address;

    /* A link that dials. */
    bool is_dialer;
    Addresses candidates;
    unsigned tried;

    /* An accepted link, while it has no owner. */
    const Listener *listener;
    GQueue *strangers;

    int fd;
    struct event *readable, *writable;
    bool is_blocked;   /* It waits for `writable`. */
    bool is_throttled; /* It does not read until the peer has read its replies. */
    Timer *deadline;
    Timer *output;
    Timer *resume; /* Goes on with input that has left the socket already. */

    Handshake *handshake;
    Tls *tls;
    FrameReader *reader;
    FrameWriter *writer;
} TcpLink;

static void on_readable(int fd, short what, void *context);
static void on_writable(int fd, short what, void *context);

bool tcp_may_complain(TcpNetwork *network)
{
    Micros now = loop_now(network->loop);
    if (now < network->next_complaint)
        return false;
    network->next_complaint = now + COMPLAINT_INTERVAL;
    return true;
}

/* Descriptors and endings */

static void adopt_fd(TcpLink *self, int fd)
{
    struct event_base *base = event_loop_base(self->network->loop);
    self->fd = fd;
    self->readable = event_new(base, fd, EV_READ | EV_PERSIST, on_readable, self);
    self->writable = event_new(base, fd, EV_WRITE | EV_PERSIST, on_writable, self);
}

static void close_fd(TcpLink *self)
{
    if (self->fd < 0)
        return;
    event_free(self->readable);
    event_free(self->writable);
    close(self->fd);
    self->fd = -1;
}

static void set_watched(struct event *event, bool watched)
{
    if ((watched ? event_add(event, NULL) : event_del(event)) < 0)
        g_error("could not watch a socket: %s", g_strerror(errno));
}

static void set_option(int fd, int level, int option, int value)
{
    setsockopt(fd, level, option, &value, sizeof value);
}

static void configure_socket(int fd)
{
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, 2);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, 1);
    set_option(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, SILENCE_TIMEOUT_MS);
}

static void destroy(void *data)
{
    TcpLink *self = data;
    timer_free(self->deadline);
    timer_free(self->output);
    timer_free(self->resume);
    handshake_free(self->handshake);
    tls_free(self->tls);
    frame_reader_free(self->reader);
    frame_writer_free(self->writer);
    g_free(self->address);
}

static void link_unref(TcpLink *self)
{
    g_rc_box_release_full(self, destroy);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(TcpLink, link_unref)

static void end(TcpLink *self)
{
    self->state = LINK_ENDED;
    close_fd(self);
    timer_stop(self->deadline);
    timer_stop(self->output);
    timer_stop(self->resume);
}

void tcp_link_close(Link *link)
{
    TcpLink *self = (TcpLink *)link;
    end(self);
    if (self->strangers)
        g_queue_remove(self->strangers, self);
    if (!self->is_dialer)
        self->network->accepted_links--;
    link_unref(self);
}

static void fail(TcpLink *self, int error, const char *reason)
{
    /* A dialer's owner shows the reason. Nobody would on this side. */
    if (!self->is_dialer && error != -ECONNRESET && tcp_may_complain(self->network))
        g_message("dropped the connection from %s: %s", self->address, reason);
    end(self);
    if (self->strangers)
        tcp_link_close(&self->link);
    else
        self->link.events->failed(error, reason, self->link.owner);
}

static void fail_io(TcpLink *self, int error)
{
    if (error == -EBADMSG)
        fail(self, error, "TLS failed: the data was damaged or forged");
    else if (self->state != LINK_OPEN)
        fail(self, -ECONNRESET, "it hung up during the handshake: stopping, or not a hacfs node");
    else
        fail(self, -ECONNRESET, g_strerror(-error));
}

static bool should_retry(ssize_t result)
{
    return result == -EAGAIN || result == -EINTR;
}

/* The end of the stream is -ECONNRESET. */
static ssize_t read_some(TcpLink *self, struct iovec *vectors, int count)
{
    if (self->tls)
        return tls_read(self->tls, vectors, count);
    struct msghdr message = { .msg_iov = vectors, .msg_iovlen = (size_t)count };
    ssize_t size = recvmsg(self->fd, &message, 0);
    if (size == 0)
        return -ECONNRESET;
    return size < 0 ? -errno : size;
}

static ssize_t write_some(TcpLink *self, struct iovec *vectors, int count)
{
    if (self->tls)
        return tls_write(self->tls, vectors, count);
    struct msghdr message = { .msg_iov = vectors, .msg_iovlen = (size_t)count };
    ssize_t size = sendmsg(self->fd, &message, MSG_NOSIGNAL);
    return size < 0 ? -errno : size;
}

/* Frames */

void tcp_link_send(Link *link, const Frame *frame)
{
    TcpLink *self = (TcpLink *)link;
    frame_writer_add(self->writer, frame);
    if (self->state == LINK_OPEN && !self->is_blocked)
        timer_start_at_output(self->output);
}

size_t tcp_link_backlog(const Link *link)
{
    return frame_writer_backlog(((const TcpLink *)link)->writer);
}

/* Only the accepting side stops reading. If both could, they could wait for each other. */
static bool update_throttle(TcpLink *self)
{
    bool throttled = !self->is_dialer && frame_writer_backlog(self->writer) > REPLIES_MAX;
    if (throttled != self->is_throttled) {
        self->is_throttled = throttled;
        set_watched(self->readable, !throttled);
        if (!throttled)
            timer_start(self->resume, 0);
    }
    return throttled;
}

static void write_frames(TcpLink *self)
{
    struct iovec vectors[WRITE_VECTORS];
    int count = frame_writer_peek(self->writer, vectors, WRITE_VECTORS, TURN_BYTES);
    ssize_t size = write_some(self, vectors, count);
    if (size < 0 && !should_retry(size)) {
        fail_io(self, (int)size);
        return;
    }
    if (size > 0)
        frame_writer_consume(self->writer, (size_t)size);

    bool blocked = frame_writer_backlog(self->writer) || (self->tls && tls_has_output(self->tls));
    if (blocked != self->is_blocked)
        set_watched(self->writable, blocked);
    self->is_blocked = blocked;
    update_throttle(self);
}

/* True if the link wants more bytes. */
static bool deliver_frames(TcpLink *self)
{
    while (self->state == LINK_OPEN && !update_throttle(self)) {
        Frame frame;
        int r = frame_reader_next(self->reader, &frame);
        if (r == 0)
            return true;
        if (r < 0)
            fail(self, r, frame_reader_problem(self->reader));
        else
            self->link.events->received(&frame, self->link.owner);
    }
    return false;
}

static void read_frames(TcpLink *self)
{
    size_t total = 0;
    bool is_drained = false;
    while (deliver_frames(self) && !is_drained) {
        if (total >= TURN_BYTES) {
            if (self->tls)
                timer_start(self->resume, 0);
            return;
        }
        struct iovec vectors[FRAME_READER_VECTORS];
        int count = frame_reader_space(self->reader, vectors);
        ssize_t size = read_some(self, vectors, count);
        if (size < 0) {
            if (!should_retry(size))
                fail_io(self, (int)size);
            return;
        }
        frame_reader_filled(self->reader, (size_t)size);
        total += (size_t)size;

        size_t room = 0;
        for (int i = 0; i < count; i++)
            room += vectors[i].iov_len;
        is_drained = (size_t)size < room;
    }
}

/* Handshakes */

static void become_open(TcpLink *self)
{
    self->state = LINK_OPEN;
    self->reader = frame_reader_new();
    timer_stop(self->deadline);
    if (frame_writer_backlog(self->writer))
        timer_start_at_output(self->output);
    if (self->tls)
        timer_start(self->resume, 0);

    if (self->is_dialer) {
        self->link.events->opened(self->link.owner);
        return;
    }
    g_queue_remove(g_steal_pointer(&self->strangers), self);
    self->listener->accepted(&self->link, self->listener->context);
}

static void continue_tls(TcpLink *self)
{
    int r = tls_handshake(self->tls);
    if (r == 0)
        become_open(self);
    else if (!should_retry(r))
        fail_io(self, r);
}

static void begin_tls(TcpLink *self)
{
    TcpNetwork *network = self->network;
    if (!network->tls)
        network->tls = tls_context_new();

    uint8_t secret[PROOF_SIZE];
    handshake_secret(self->handshake, secret);
    self->tls = tls_new(network->tls, self->fd, self->is_dialer, secret);
    OPENSSL_cleanse(secret, sizeof secret);
    self->state = LINK_SECURING;
    continue_tls(self);
}

/* A new socket's buffer has room for these few bytes. */
static bool send_greeting(TcpLink *self)
{
    Slice output = handshake_take_output(self->handshake);
    return output.len == 0 ||
           send(self->fd, output.data, output.len, MSG_NOSIGNAL) == (ssize_t)output.len;
}

static void continue_greeting(TcpLink *self)
{
    struct iovec space = handshake_space(self->handshake);
    ssize_t size = read_some(self, &space, 1);
    if (size < 0) {
        if (!should_retry(size))
            fail_io(self, (int)size);
        return;
    }

    int r = handshake_filled(self->handshake, (size_t)size);
    bool is_sent = send_greeting(self);
    if (r < 0)
        fail(self, r, handshake_problem(self->handshake));
    else if (!is_sent)
        fail_io(self, -ECONNRESET);
    else if (r > 0 && handshake_needs_tls(self->handshake))
        begin_tls(self);
    else if (r > 0)
        become_open(self);
}

static void begin_greeting(TcpLink *self, const Address *peer)
{
    TcpNetwork *network = self->network;
    bool wants_tls = network->always_encrypt || !address_is_loopback(peer);
    self->state = LINK_GREETING;
    self->handshake = handshake_new(&network->credentials, self->is_dialer, wants_tls);
    configure_socket(self->fd);
    set_watched(self->readable, true);
    timer_start(self->deadline, HANDSHAKE_TIMEOUT);
    if (!send_greeting(self))
        fail_io(self, -ECONNRESET);
}

/* Dialing */

static int begin_connect(TcpLink *self, const Address *address)
{
    int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    /* Our local port may be that of a node that is down, and must not keep it from starting. */
    set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    if (connect(fd, &address->any, address_size(address)) < 0 && errno != EINPROGRESS) {
        int error = -errno;
        close(fd);
        return error;
    }
    adopt_fd(self, fd);
    self->state = LINK_CONNECTING;
    set_watched(self->writable, true);
    timer_start(self->deadline, CONNECT_TIMEOUT);
    return 0;
}

/* `error` is why the last candidate failed. */
static void try_next_candidate(TcpLink *self, int error)
{
    close_fd(self);
    while (self->tried < self->candidates.count) {
        error = begin_connect(self, &self->candidates.items[self->tried++]);
        if (error == 0)
            return;
    }
    fail(self, error == -ETIMEDOUT ? error : -ECONNREFUSED,
         self->candidates.count ? g_strerror(-error) : self->candidates.problem);
}

static void finish_connect(TcpLink *self)
{
    int error = 0;
    socklen_t size = sizeof error;
    if (getsockopt(self->fd, SOL_SOCKET, SO_ERROR, &error, &size) < 0)
        error = errno;
    if (error) {
        try_next_candidate(self, -error);
        return;
    }
    set_watched(self->writable, false);
    begin_greeting(self, &self->candidates.items[self->tried - 1]);
}

/* There is no deadline here: the name service has its own. */
static void begin_resolve(TcpLink *self)
{
    if (address_resolve_literal(self->address, &self->candidates)) {
        try_next_candidate(self, 0);
        return;
    }
    int fd = address_resolve_in_background(self->address);
    if (fd < 0) {
        fail(self, -ECONNREFUSED, g_strerror(-fd));
        return;
    }
    adopt_fd(self, fd);
    self->state = LINK_RESOLVING;
    set_watched(self->readable, true);
}

static void finish_resolve(TcpLink *self)
{
    if (read(self->fd, &self->candidates, sizeof self->candidates) == sizeof self->candidates)
        try_next_candidate(self, 0);
    else
        fail(self, -ECONNREFUSED, "could not look up its name");
}

/* Entries from the loop */

static void on_input(void *context)
{
    g_autoptr(TcpLink) self = g_rc_box_acquire(context);
    if (self->state == LINK_OPEN)
        read_frames(self);
    else if (self->state == LINK_SECURING)
        continue_tls(self);
    else if (self->state == LINK_GREETING)
        continue_greeting(self);
    else
        finish_resolve(self);
}

static void on_readable(G_GNUC_UNUSED int fd, G_GNUC_UNUSED short what, void *context)
{
    on_input(context);
}

static void on_writable(G_GNUC_UNUSED int fd, G_GNUC_UNUSED short what, void *context)
{
    g_autoptr(TcpLink) self = g_rc_box_acquire(context);
    if (self->state == LINK_CONNECTING)
        finish_connect(self);
    else
        timer_start_at_output(self->output); /* Not now: the turn's timers come first. */
}

static void on_output(void *context)
{
    g_autoptr(TcpLink) self = g_rc_box_acquire(context);
    if (self->state == LINK_NEW)
        begin_resolve(self);
    else
        write_frames(self);
}

static void on_deadline(void *context)
{
    g_autoptr(TcpLink) self = g_rc_box_acquire(context);
    if (self->state == LINK_CONNECTING)
        try_next_candidate(self, -ETIMEDOUT);
    else
        fail(self, -ETIMEDOUT, "no answer to the handshake: stalled, or not a hacfs node");
}

/* Takes `address`. */
static TcpLink *link_new(TcpNetwork *network, char *address)
{
    TcpLink *self = g_rc_box_new0(TcpLink);
    self->network = network;
    self->address = address;
    self->fd = -1;
    self->deadline = timer_new(network->loop, on_deadline, self);
    self->output = timer_new(network->loop, on_output, self);
    self->resume = timer_new(network->loop, on_input, self);
    self->writer = frame_writer_new();
    return self;
}

Link *tcp_link_dial(Network *network, const char *address)
{
    TcpLink *self = link_new((TcpNetwork *)network, g_strdup(address));
    self->is_dialer = true;
    timer_start_at_output(self->output);
    return &self->link;
}

void tcp_link_accept(TcpNetwork *network, int fd, const Address *from, const Listener *listener,
                     GQueue *strangers)
{
    TcpLink *self = link_new(network, address_to_string(from));
    network->accepted_links++;
    self->listener = listener;
    self->strangers = strangers;
    g_queue_push_tail(strangers, self);
    adopt_fd(self, fd);
    begin_greeting(self, from);
}
